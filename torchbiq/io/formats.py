"""Recognises a file by its content and hands it to the reader of its format."""

import contextlib
import gzip
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from torchbiq._checks import numeric_tensor
from torchbiq.io import limits
from torchbiq.io.content import Content
from torchbiq.io.limits import MissingFileError, ReadError, unpacked_limit
from torchbiq.io.readers import arrays
from torchbiq.io.readers.documents import read_json
from torchbiq.io.readers.matrix import read_matrix
from torchbiq.io.readers.tables import IncompleteHeaderError, read_table
from torchbiq.io.readers.tns import read_tns
from torchbiq.io.readers.vasp import is_outcar, read_outcar
from torchbiq.io.text import decode, encoding_of

_HEAD = 2**16


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a ReadError that names it."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"{path}{', ' if str(error).startswith('line ') else ': '}{error}") from None
    except FileNotFoundError:
        raise MissingFileError(f"{path}: there is no such file.") from None
    except Exception as error:
        # Damaged archives and arrays make their libraries raise errors of a dozen unrelated types.
        cause = getattr(error, "strerror", None) or str(error).split("\n")[0][:300] or type(error).__name__
        plain = isinstance(error, ValueError | TypeError) or getattr(error, "strerror", None)
        raise ReadError(f"{path}: {cause}" if plain else f"{path}: it is damaged or cut off ({cause}).") from error


def _everything(stream: IO[bytes], limit: int) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(2**24):
        pieces.append(piece)
        size += len(piece)
        if size > limit:
            raise ReadError(f"it holds more than the limit of {limit >> 20} MiB for its format.")
    return b"".join(pieces)


def _read_plain(text: str, named_tns: bool) -> Content:
    try:
        table = read_table(text)
    except IncompleteHeaderError:
        with contextlib.suppress(ReadError):
            content = read_matrix(text)
            if content.data.shape == (6, 6):
                return content
        raise
    return table or read_tns(text, named_tns) or read_matrix(text)


def read_content(path: Path, key: str | None) -> Content:
    with path.open("rb") as file:
        stream: IO[bytes] = file if file.seekable() else io.BytesIO(_everything(file, limits.MAX_TEXT_BYTES))
        size = stream.seek(0, io.SEEK_END)
        stream.seek(0)
        packed = stream.read(2) == b"\x1f\x8b"
        stream.seek(0)
        if packed:
            stream = cast(IO[bytes], gzip.GzipFile(fileobj=stream))
        head = stream.read(_HEAD)
        stream.seek(0)
        limit = unpacked_limit(size, limits.MAX_ARRAY_BYTES)
        if head.startswith(b"\x93NUMPY"):
            return Content(numeric_tensor(arrays.read_npy(stream, limit), "the array"))
        if head.startswith(b"PK\x03\x04"):
            return arrays.read_zip(io.BytesIO(_everything(stream, limit)) if packed else stream, limit, key)
        if head[:1] == b"\x80" and head[1:2] in b"\x02\x03\x04\x05":
            return arrays.read_torch(io.BytesIO(_everything(stream, limit)), limit, key)
        if head.startswith(b"MATLAB") and head[126:128] in (b"IM", b"MI") and 0 in head[124:126]:
            return arrays.read_mat(_everything(stream, limit), limit, key)

        encoding = encoding_of(head)
        start = head.decode(encoding, errors="replace")
        if is_outcar(start.replace("\r", "\n")):
            text_stream = io.TextIOWrapper(stream, encoding, errors="replace")
            return read_outcar(text_stream, unpacked_limit(size, limits.MAX_OUTCAR_BYTES))
        if "\0" in start.rstrip("\0") or not start.strip("\0"):
            raise ReadError(
                "it is neither text nor one of the binary formats .npy, .npz, .pt and .mat." if head else "it is empty."
            )
        text, notes = decode(_everything(stream, limits.MAX_TEXT_BYTES))
    if "(kBar)" in text and is_outcar(text):
        return read_outcar(io.StringIO(text), len(text))
    content = read_json(text) or _read_plain(text, ".tns" in map(str.lower, path.suffixes))
    content.notes[:0] = notes
    return content
