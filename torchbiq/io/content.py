"""What a reader is given, and what it hands back."""

import functools
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import IO, Literal

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from torchbiq.io import limits
from torchbiq.io.limits import MIB, ReadError
from torchbiq.io.metadata.statements import Statement
from torchbiq.io.options import Options
from torchbiq.io.parsing.text import NOT_TEXT, decode, encoding_of

Matrix = NDArray[np.float64]

HEAD_BYTES = 2**16  #: of a file, in which its format shows
_PIECE_BYTES = 2**24  # that are read at a time, so that a stream which never ends is stopped at its limit


@dataclass
class File:
    """An open file, unpacked if it was gzipped. Its bytes and its text are read when first asked for."""

    stream: IO[bytes]
    size: int  # on disk
    suffixes: list[str]
    key: str | None
    format_is_named: bool
    options: Options
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.head = self.rewound().read(HEAD_BYTES)
        self.limit = limits.unpacked_limit(self.size, limits.MAX_ARRAY_BYTES)

    def rewound(self) -> IO[bytes]:
        self.stream.seek(0)
        return self.stream

    def seekable(self) -> IO[bytes]:
        """A stream in which seeking is cheap, as archives need."""
        if isinstance(self.stream, io.BufferedReader | io.BytesIO):
            return self.rewound()
        return io.BytesIO(everything(self.rewound(), self.limit))

    @functools.cached_property
    def start(self) -> str:
        """The head as text."""
        return self.head.decode(encoding_of(self.head), errors="replace").replace("\r", "\n")

    @functools.cached_property
    def text(self) -> str:
        if "\0" in self.start.rstrip("\0") or not self.start.strip("\0"):
            raise ReadError(NOT_TEXT if self.head else "it is empty.")
        text, self.notes = decode(everything(self.rewound(), limits.MAX_TEXT_BYTES))
        return text

    @functools.cached_property
    def lowered(self) -> str:
        return self.text.lower()

    def matches(self, *signatures: str) -> bool:
        """Whether the text matches one of these lower-case patterns. Each opens with a word, for a quick first test."""
        for signature in signatures:
            word = re.split(r"[^a-z_]", signature, maxsplit=1)[0]
            if word in self.lowered and re.search(signature, self.lowered):
                return True
        return False


def everything(stream: IO[bytes], limit: int) -> bytes:
    """The rest of a stream, if that is at most `limit` bytes."""
    pieces = []
    size = 0
    while piece := stream.read(_PIECE_BYTES):
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            raise ReadError(f"it holds more than the limit of {limit // MIB} MiB for its format.")
    return b"".join(pieces)


@dataclass
class Content:
    """The numbers of a file as it has them, and what it says of them.

    Attributes:
        is_stiffness: whether the format itself says that these are elastic matrices, `(d, d)` or `(N, d, d)`.
        shape_is_guessed: whether the format gives no sizes, only indices.
        place: names where row `i` of matrix `k` stands in the file, as `place(k, i)`.
        gaps: what an entry is that the file leaves out, and that is NaN here: "zero" once the diagonal is
            whole, or "unknown". With "none", a NaN is the file's own.
        symmetries: what the file says of each matrix's own crystal system.
        fitted: whether the program fits each entry alone, so that it differs from its mirror.
        is_by_columns: whether the format's own program lays a matrix out by columns, as MATLAB does.
        faults: why each material that was left out could not be read.
    """

    data: Tensor
    is_stiffness: bool = False
    shape_is_guessed: bool = False
    names: list[str] | None = None
    statements: list[Statement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    place: Callable[[int, int], str] | None = None
    gaps: Literal["none", "zero", "unknown"] = "none"
    symmetries: list[tuple[Statement, ...]] | None = None
    fitted: bool = False
    is_by_columns: bool = False
    faults: list[str] = field(default_factory=list)
