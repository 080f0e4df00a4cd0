"""Many materials in JSON: keyed by name, or as the Materials Project's records."""

import json
import re
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import Content, symmetric_batch
from torchbiq.io.limits import MAX_NESTING, ReadError, at_line
from torchbiq.io.readers.tables import NAME_KEYS, plain_key
from torchbiq.io.text import unit_in

_MATRIX_KEYS = ("elastictensor", "elasticity", "ieeeformat", "raw", "voigt", "stiffness", "stiffnessmatrix", "cij", "c")
_LIST_KEYS = ("data", "response", "materials", "results")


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
    by_key = {plain_key(name): value for name, value in record.items() if value is not None}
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
        others = [value for key, value in document.items() if plain_key(key) not in _MATRIX_KEYS]
        if _matrix_of(document) is None or (_key_of_matrix_is_a_name(document) and any(map(_matrix_of, others))):
            return list(document.items())
        document = [document]
    names = [_field(record, NAME_KEYS) if isinstance(record, dict) else None for record in document]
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
