"""The error that readers raise, and how much they will read."""

import math
from collections.abc import Sequence

KIB = 2**10
MIB = 2**20

MAX_ARRAY_BYTES = 2**31  # of a binary file, and of an array once unpacked
MAX_TEXT_BYTES = 2**28  # of a text file other than an OUTCAR, once unpacked
MAX_OUTCAR_BYTES = 2**34
MAX_PACKING = 200  # how many times its packed size a file may unpack to, beyond SMALL_BYTES
SMALL_BYTES = 2**28
MAX_MATRIX_TEXT = 2**17  # characters that are searched for one stiffness matrix
MAX_YAML_TEXT = 2**24
MAX_CELLS = 2**24  # of a spreadsheet, empty ones within its rows included
MAX_NESTING = 32  # of JSON and YAML, and the most axes of an array
MAX_SPARSE_UNFOLDING = 2**24  # m × n of a sparse tensor
MAX_SPARSE_SIDE = 2**17

# So that a message stays readable.
LONGEST_EXCERPT = 40  # characters of a cell
LONGEST_TITLE = 80  # characters of a name or a title
MOST_LISTED = 12  # names


class ReadError(ValueError):
    """A file that cannot be read. The message names the file, the line where there is one, and the cause."""


class MissingFileError(ReadError, FileNotFoundError):
    """There is no such file."""


def excerpt(cell: str) -> str:
    """The beginning of a file's own text, in quotes, for a message."""
    return repr(cell[:LONGEST_EXCERPT])


def at_line(number: int, problem: str) -> ReadError:
    return ReadError(f"line {number}: {problem}")


def unpacked_limit(packed_bytes: int, limit: int) -> int:
    return min(limit, max(SMALL_BYTES, MAX_PACKING * packed_bytes))


def require_array_size(shape: Sequence[int], item_bytes: int, limit: int) -> None:
    """Refuse a declared shape before anything of that size is made. An empty axis excuses no huge one."""
    if len(shape) > MAX_NESTING or any(size < 0 for size in shape):
        raise ReadError(f"it declares an impossible shape of {len(shape)} axes.")
    if math.prod(max(size, 1) for size in shape) * max(item_bytes, 1) > limit:
        raise ReadError(f"it declares shape {tuple(shape)}, above the limit of {limit // MIB} MiB for this file.")
