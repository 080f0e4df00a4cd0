"""Many materials in one file: CSV with a column for each constant, or JSON."""

import csv
import io
import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import Content, symmetric_batch
from torchbiq.io.limits import MAX_NESTING, ReadError, at_line
from torchbiq.io.text import decimal_mark, number, plain, unit_in

_COLUMN = re.compile(r"c[ _]?\{?([1-6])[,_]?([1-6])\}?(?:[\W_].*)?", re.I)
_NAME_KEYS = ("name", "materialid", "material", "compound", "formulapretty", "prettyformula", "formula", "id")
_MATRIX_KEYS = ("elastictensor", "elasticity", "ieeeformat", "raw", "voigt", "stiffness", "stiffnessmatrix", "cij", "c")
_LIST_KEYS = ("data", "response", "materials", "results")


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _header(text: str) -> tuple[int, str] | None:
    """The index of the line that names the columns C11 and on, and its delimiter."""
    for index, line in enumerate(text[: 2**16].split("\n")[:100]):
        for delimiter in ";\t,| ":
            cells = [cell.strip(' "') for cell in line.split(delimiter)]
            found = {match.groups() for match in map(_COLUMN.fullmatch, cells) if match}
            if len(found) >= 3 and sum(i == j for i, j in found) >= 2 and not any(number(cell) for cell in cells):
                return index, delimiter
    return None


def _columns(header: list[str], line: int) -> tuple[dict[int, tuple[int, int]], int]:
    """The entry that each column holds, and the size of the matrix."""
    places: dict[int, tuple[int, int]] = {}
    for column, match in enumerate(map(_COLUMN.fullmatch, header)):
        if match:
            if (int(match[1]), int(match[2])) in places.values():
                raise at_line(line, f"there are two columns for C{match[1]}{match[2]}.")
            places[column] = int(match[1]), int(match[2])
    present = set(places.values())
    axes = [1, 2, 6] if {axis for pair in present for axis in pair} == {1, 2, 6} else [1, 2, 3, 4, 5, 6]
    missing = [
        f"C{i}{j}" for i, j in itertools.combinations_with_replacement(axes, 2) if not {(i, j), (j, i)} & present
    ]
    if missing:
        raise at_line(
            line,
            f"the header lacks {', '.join(missing)}. Give all 36 columns or the upper 21, zeros included.",
        )
    return {column: (axes.index(i), axes.index(j)) for column, (i, j) in places.items()}, len(axes)


def _records(text: str, skipped: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text.split("\n", skipped)[-1]), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if any(cell.strip("-: ") for cell in cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                yield reader.line_num + skipped, cells
    except csv.Error as error:
        raise at_line(reader.line_num + skipped, f"{error}.") from None


def read_table(text: str) -> Content | None:
    """A material for each row under a header C11 to C66; None if the text has no such header."""
    found = _header(text)
    if found is None:
        return None
    (header_line, header), *records = _records(text, *found)
    places, size = _columns(header, header_line)
    footers = []
    while records and _key(records[-1][1][0]) in ("total", "sum", "grandtotal", "average", "mean"):
        footers.append(f"left out line {records.pop()[0]}, a summary row")
    if not records:
        raise at_line(header_line, "no rows follow the header.")
    for line, cells in records:
        if len(cells) <= max(places) or any(cells[len(header) :]):
            raise at_line(line, f"this row has {len(cells)} cells, but the header has {len(header)}.")
    mark = decimal_mark(((line, plain(cells[c])) for line, cells in records for c in places), found[1] == ";")
    matrices = np.zeros((len(records), size, size))
    for index, (line, cells) in enumerate(records):
        for column, (i, j) in places.items():
            value = number(plain(cells[column]), mark)
            if value is None:
                raise at_line(line, f"column {header[column]} holds {cells[column][:40]!r}, which is not a number.")
            matrices[index, i, j] = value
    mirrored = [(i, j) for i, j in places.values() if (j, i) not in places.values()]
    for i, j in mirrored:
        matrices[:, j, i] = matrices[:, i, j]
    matrices, notes = symmetric_batch(matrices, lambda index: f"line {records[index][0]}")
    notes += ["mirrored the triangle that the columns give"] * bool(mirrored) + ["read commas as decimal marks"] * (
        mark == ","
    )
    others = [column for column in range(len(header)) if column not in places]
    titled = [column for key in _NAME_KEYS for column in others if _key(header[column]) == key]
    worded = [
        c for c in others if any(c < len(cells) and cells[c] and number(cells[c]) is None for _, cells in records)
    ]
    naming = (titled + worded + [len(header)])[0]
    names = [(cells[naming] if naming < len(cells) else "") or f"line {line}" for line, cells in records]
    units = {unit_in(header[column]) for column in places} - {None}
    if len(units) > 1:
        raise at_line(header_line, "the columns are in different units; convert them to one.")
    unit = units.pop() if units else unit_in("\n".join(text[: 2**16].split("\n")[: found[0]]))
    return Content(torch.from_numpy(matrices), True, names=names, unit=unit, notes=notes + footers)


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if key in record:
            raise ReadError(f"the key {key[:40]!r} occurs twice in one object, so one would be lost.")
        record[key] = value
    return record


def _nesting(text: str) -> int:
    brackets = np.frombuffer(re.sub(r'"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text, flags=re.S).encode(), np.uint8)
    return int(np.cumsum(np.where(np.isin(brackets, list(b"[{")), 1, -1), dtype=np.int32).max(initial=0))


def _array(data: Any, name: str) -> np.ndarray[Any, np.dtype[np.float64]]:
    lengths = [len(row) for row in data] if all(isinstance(row, list) for row in data) else []
    if len(data) in (3, 6) and lengths in (list(range(len(data), 0, -1)), list(range(1, len(data) + 1))):
        pad = [[0.0] * (len(data) - len(row)) for row in data]
        data = [p + row if lengths[0] > 1 else row + p for p, row in zip(pad, data, strict=True)]
    array = np.array(data, dtype=object)
    for cell in array.flat:
        if isinstance(cell, list):
            raise ReadError(f"{name}: its rows differ in length.")
        if not isinstance(cell, float):
            raise ReadError(f"{name}: {json.dumps(cell)[:40]} is not a number.")
    return array.astype(np.float64)


def _field(record: dict[str, Any], keys: tuple[str, ...]) -> Any:
    by_key = {_key(name): value for name, value in record.items() if value is not None}
    return next((by_key[key] for key in keys if key in by_key), None)


def _matrix_of(record: Any) -> Any:
    while isinstance(record, dict):
        record = _field(record, _MATRIX_KEYS)
    return record if isinstance(record, list) and record else None


def _materials(document: Any) -> list[tuple[str, Any]]:
    """(name, record) for each material of a JSON document."""
    if isinstance(document, dict):
        inner = _field(document, _LIST_KEYS)
        if isinstance(inner, dict) or (isinstance(inner, list) and inner and isinstance(inner[0], dict)):
            return _materials(inner)
        others = [value for key, value in document.items() if _key(key) not in _MATRIX_KEYS]
        if _matrix_of(document) is None or (_key_of_matrix_is_a_name(document) and any(map(_matrix_of, others))):
            return list(document.items())
        document = [document]
    names = [_field(record, _NAME_KEYS) if isinstance(record, dict) else None for record in document]
    return [
        (name if isinstance(name, str) else f"#{index}", record)
        for index, (name, record) in enumerate(zip(names, document, strict=True))
    ]


def _key_of_matrix_is_a_name(document: dict[str, Any]) -> bool:
    """In {"C": ..., "Si": ...} the C is carbon, not the symbol of the stiffness."""
    return _field(document, _MATRIX_KEYS[:-1]) is None


def read_json(text: str) -> Content | None:
    """Materials keyed by name or in the Materials Project's layout, or a bare array; None if it is not JSON."""
    preamble = re.match(r"(?:\s*+(?://|#)[^\n]*+)*+", text)
    text = "\n" * preamble[0].count("\n") + text[preamble.end() :] if preamble else text
    if not re.match(r"\s*[\[{]", text):
        if re.search(r'\{\s*"[^"\n]{0,200}"\s*:', text[: 2**16]):
            raise at_line(1, "there is text before the JSON; remove it.")
        return None
    if _nesting(text) > MAX_NESTING:
        raise ReadError(f"its brackets nest deeper than the limit of {MAX_NESTING}.")
    try:
        document = json.loads(text, object_pairs_hook=_unique_keys, parse_int=float)
    except json.JSONDecodeError as error:
        if re.match(r'[\s\[]*\{\s*["\']', text):
            raise at_line(error.lineno, f"this is not valid JSON: {error.msg}.") from None
        return None  # perhaps a matrix pasted from MATLAB or NumPy
    if isinstance(document, list) and not any(isinstance(item, dict) for item in document):
        if all(isinstance(row, list) and not any(isinstance(cell, list) for cell in row) for row in document) and len(
            document
        ) in (3, 5, 6):
            return None  # one matrix: the text reader can name the line of a fault
        return Content(torch.from_numpy(_array(document, "the array")))
    materials = [(name, _matrix_of(record)) for name, record in _materials(document)]
    names = [name for name, matrix in materials if matrix is not None]
    arrays = [_array(matrix, f"material {name!r}") for name, matrix in materials if matrix is not None]
    if not arrays:
        raise ReadError(
            'it holds no stiffness matrix: expected {"name": [[...]]}, or records with an "elastic_tensor".'
        )
    for name, array in zip(names, arrays, strict=True):
        if array.shape not in ((6, 6), (3, 3)) or array.shape != arrays[0].shape:
            raise ReadError(f"material {name!r} has shape {array.shape}; all must be 6 × 6, or all plane 3 × 3.")
    matrices, notes = symmetric_batch(np.stack(arrays), lambda index: f"material {names[index]!r}")
    without = [name for name, matrix in materials if matrix is None]
    if without:
        notes.append(f"left out {len(without)} entries with no stiffness matrix, such as {', '.join(without[:5])}")
    stated = _field(document, ("unit", "units")) if isinstance(document, dict) else None
    unit = unit_in(stated) if isinstance(stated, str) else "GPa" if '"material_id"' in text else None
    return Content(torch.from_numpy(matrices), True, names=names, unit=unit, notes=notes)
