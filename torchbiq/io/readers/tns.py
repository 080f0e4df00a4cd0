"""The two .tns formats: FROSTT's list of entries, and the Tensor Toolbox's dense or sparse text."""

import io
import itertools
import math
import re
from collections.abc import Iterator

import numpy as np
import torch

from torchbiq.io.content import Content, File, Matrix
from torchbiq.io.limits import MAX_ARRAY_BYTES, MAX_NESTING, MIB, ReadError, at_line, excerpt, require_array_size
from torchbiq.io.metadata.statements import statements_in
from torchbiq.io.parsing.text import number, plain

_LARGEST_INDEX = 2**31  # where no header gives the sizes
_HEAD_LINES = 9  # more than a stiffness matrix has with its headers
_MOST_COMMENTS = 1000


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    for line, content in enumerate(io.StringIO(text), 1):
        cells = re.split("[#%]", content, maxsplit=1)[0].replace(";", " ").split()
        if cells:
            yield line, cells


def _table(rows: list[tuple[int, list[str]]], width: int) -> Matrix:
    for line, cells in rows:
        if len(cells) != width:
            raise at_line(line, f"expected {width} numbers, but found {len(cells)}.")
    values = [number(cell) for _, cells in rows for cell in cells]
    for place, value in enumerate(values):
        if value is None or not math.isfinite(value):
            line, cells = rows[place // width]
            raise at_line(line, f"{excerpt(cells[place % width])} is not a finite number.")
    return np.array(values, dtype=np.float64).reshape(len(rows), width)


def _sparse(rows: list[tuple[int, list[str]]], order: int, shape: list[int] | None) -> Content:
    table = _table(rows, order + 1)
    indices = table[:, :-1]
    is_out_of_range = (indices < 1) | (indices > (shape or _LARGEST_INDEX))
    bad = (is_out_of_range | (indices != np.round(indices))).any(1)
    if bad.any():
        raise at_line(rows[int(bad.argmax())][0], "indices must be whole numbers from 1 up to the tensor's size.")
    sizes = shape or [int(size) for size in indices.max(0)]
    if math.prod(sizes) >= 2**63:
        raise ReadError(f"it declares shape {tuple(sizes)}, which is above the limit for a sparse tensor.")
    places = torch.from_numpy(indices.T.astype(np.int64) - 1)
    values = torch.from_numpy(table[:, -1])
    tensor = torch.sparse_coo_tensor(places, values, sizes, check_invariants=True).coalesce()
    notes = []
    if len(tensor.values()) < len(rows):
        notes.append("summed entries with the same indices")
    return Content(tensor, shape_is_guessed=shape is None, notes=notes)


def _sizes(lines: Iterator[tuple[int, list[str]]], count: int, what: str) -> list[int]:
    line, cells = next(lines, (0, []))
    if not line:
        raise ReadError(f"it is cut off before {what}.")
    if len(cells) != count or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in cells):
        plural = "s" if count > 1 else ""
        raise at_line(line, f"expected {what}: {count} whole number{plural}.")
    return [int(cell) for cell in cells]


def _toolbox(kind: str, lines: Iterator[tuple[int, list[str]]]) -> Content:
    if kind not in ("tensor", "sptensor", "matrix"):
        raise ReadError(f"it holds a Tensor Toolbox {kind}; export full(X) instead.")
    (order,) = _sizes(lines, 1, "the number of axes")
    if not 1 <= order <= MAX_NESTING:
        raise ReadError(f"it declares {order} axes; the limit is {MAX_NESTING}.")
    shape = _sizes(lines, order, "the size of each axis")
    if kind == "sptensor":
        (count,) = _sizes(lines, 1, "the number of entries")
        rows = list(lines)
    else:
        require_array_size(shape, 8, MAX_ARRAY_BYTES)
        count = math.prod(shape)
        rows = [(line, [cell]) for line, cells in lines for cell in cells]
    if len(rows) != count:
        raise at_line(rows[-1][0] if rows else 3, f"the header declares {count} entries, but {len(rows)} follow.")
    if kind == "sptensor":
        return _sparse(rows, order, shape)
    by_column = kind == "tensor"
    array = np.ascontiguousarray(_table(rows, 1).reshape(shape, order="F" if by_column else "C"))
    notes = ["read the entries in column-major order"] if by_column else []
    return Content(torch.from_numpy(array), notes=notes)


def _head(file: File) -> tuple[str, list[tuple[int, list[str]]]]:
    """The Tensor Toolbox's word for what follows, if there is one, and the first lines."""
    head = list(itertools.islice(_lines(plain(file.text[:MIB])), _HEAD_LINES))
    first_cells = head[0][1] if head else []
    if len(first_cells) == 1 and first_cells[0].lower() in ("tensor", "sptensor", "matrix", "ktensor", "ttensor"):
        return first_cells[0].lower(), head
    return "", head


def recognises(file: File) -> bool:
    """The suffix settles what content alone cannot."""
    kind, head = _head(file)
    named = ".tns" in file.suffixes
    if kind:
        return named or (len(head) > 1 and len(head[1][1]) == 1)
    width = len(head[0][1]) if head else 0
    for _, cells in head[:1] if named else head:
        has_indices = all(re.fullmatch("[0-9]+", cell) for cell in cells[:-1])
        if len(cells) != width or not has_indices:
            return False
    # A few rows of whole numbers could as well be a stiffness matrix, unless they are five wide.
    is_no_matrix = width == 5 or (len(head) == _HEAD_LINES and width not in (6, 7))
    return 4 <= width <= MAX_NESTING and (named or is_no_matrix)


def read(file: File) -> Content:
    kind, head = _head(file)
    lines = _lines(plain(file.text))
    if kind:
        content = _toolbox(kind, itertools.islice(lines, 1, None))
    elif head and 2 <= len(head[0][1]) <= MAX_NESTING:
        content = _sparse(list(lines), len(head[0][1]) - 1, None)
    else:
        raise ReadError("expected lines of indices and a value, or a Tensor Toolbox header.")
    content.statements = statements_in(re.findall("[#%](.*)", file.text)[:_MOST_COMMENTS])
    return content
