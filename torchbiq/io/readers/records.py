"""Finds the stiffness in a record of named fields, such as a JSON object or a row of a table."""

import functools
import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchbiq.io.content import Content, Matrix
from torchbiq.io.limits import LONGEST_EXCERPT, ReadError
from torchbiq.io.metadata import components
from torchbiq.io.metadata.gather import (
    NAME_KEYS,
    Metadata,
    RawMaterial,
    field_role,
    matrix_of_entries,
    may_speak,
    merge_materials,
    said_by_field,
)
from torchbiq.io.metadata.patterns import COMPLIANCE, COMPLIANCE_SYMBOL
from torchbiq.io.metadata.statements import Statement, effective, quoted, says_compliance, statements_in
from torchbiq.io.metadata.units import GPA, unit_named
from torchbiq.io.parsing.text import plain_key

#: In order of preference. The Materials Project's `raw` is unrounded, and its `ieee_format` in whole GPa.
_KEYS = (
    *("elastictensor", "elasticity", "raw", "ieeeformat", "voigt", "stiffness", "stiffnessmatrix", "stiffnesstensor"),
    *("elasticstiffnesstensor", "aelstiffnesstensor", "elasticconstants", "cij", "c"),
)
_INNER_KEYS = ("matrix", "tensor", "value", "values", "data", "inputarray", "array", "mandel", "kelvin")
_LIKE_A_KEY = re.compile(r"stiffness|elastic_?(?:tensor|constants|matrix)|^c(?:_?ij)?[ _(\[]|^mandel$", re.I)
_FOREIGN = re.compile(
    r"lattice|cell|basis|stress|strain|rotation|orientation|dielectric|piezo|permittivity|position|coord|structure"
    r"|sites|deformation|forces|born|conductivity|expansion|metric|transformation"
)
_PARTS = ("tensor", "matrix", "vectors", "constant", "constants", "parameters", "charges", "total", "gradient")
_ENTRY = re.compile(r"([cs])[ _]?([1-6])([1-6])", re.I)
_FITTED = {"raw", "elastictensororiginal", "elasticstiffnesstensor", "aelstiffnesstensor"}
_FIRST, _SECOND = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])  # the axes of each row in Voigt's order
_DATABASE_KEYS = {"material_id", "ael_stiffness_tensor", "elastic_stiffness_tensor"}
_LIKELY_RANK = len(_KEYS)  # of a key that only looks like one of those
_COMPLIANCE_RANK = len(_KEYS) + 1
_MINOR_ASYMMETRY = 1e-12  # of the largest entry: what a rotation in float64 leaves
_MOST_RIVALS = 6  # keys that a refusal lists
_MOST_NAMED = 5  # fields or entries in a note

_plain = functools.lru_cache(maxsize=4096)(plain_key)


def is_foreign(key: str) -> bool:
    """Whether a key names some other property, and so neither a stiffness nor a material."""
    words = re.findall("[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", key).lower())
    head_words = words[-1:]
    if len(words) == 2 and words[-1] in _PARTS:
        head_words.append(words[0])
    return any(map(_FOREIGN.match, head_words))


def names_compliance(key: str) -> bool:
    """Whether a key is a word or a symbol for the compliance."""
    return bool(COMPLIANCE.search(key) or "compliance" in key.lower() or COMPLIANCE_SYMBOL.match(key.upper()))


@functools.lru_cache(maxsize=4096)
def rank_of(key: str, inner: bool = False) -> int | None:
    """How well a key names the stiffness, 0 being best; None if it does not. `inner` is below such a key."""
    name = _plain(key)
    if name in _KEYS:
        return _KEYS.index(name)
    if names_compliance(key):
        return _COMPLIANCE_RANK
    if _LIKE_A_KEY.search(key) or (inner and (name in _INNER_KEYS or unit_named(key))):
        return _LIKELY_RANK
    return None


def _entries(record: dict[str, Any]) -> dict[str, Any]:
    """The fields such as c_11; those of a compliance only if there are no others."""
    found = {key: value for key, value in record.items() if len(key) <= len("c_11") and _ENTRY.fullmatch(key)}
    found = {key: value for key, value in found.items() if key[0] in "cC"} or found
    if len(found) < 2 or any(isinstance(value, dict | list) for value in found.values()):
        return {}
    return found


def _is_whole(data: Any) -> bool:
    if isinstance(data, list):
        return all(map(_is_whole, data))
    return isinstance(data, float) and data.is_integer()


def _path_through(record: Any, key: str) -> list[str] | None:
    if not isinstance(record, dict):
        return None
    for name, value in record.items():
        rest = path_to_matrix(value, inner=True) if name == key else _path_through(value, key)
        if rest is not None:
            return [name, *rest]
    return None


def path_to_matrix(record: Any, key: str | None = None, inner: bool = False) -> list[str] | None:
    """The keys that lead from a record to its matrix, by way of `key` if there is one; None if there are none."""
    if key is not None:
        return _path_through(record, key)
    if isinstance(record, list):
        is_matrix = len(record) == 36 or (record and isinstance(record[0], list))
        return [] if is_matrix else None
    if not isinstance(record, dict):
        return None
    inner = inner or record.get("@class") in ("ElasticTensor", "ComplianceTensor")
    paths = []
    for name, value in record.items():
        if not isinstance(value, list | dict):
            continue
        rank = rank_of(name, inner)
        if rank is None:
            continue
        rest = path_to_matrix(value, inner=True)
        if rest is not None:
            paths.append((rank, [name, *rest]))
    best_rank = min((rank for rank, _ in paths), default=_COMPLIANCE_RANK)
    if best_rank == _COMPLIANCE_RANK and _entries(record):
        return []
    best = [path for rank, path in paths if rank == best_rank]
    if not best:
        return None
    if len(best) > 1:
        rivals = ", ".join(path[0][:LONGEST_EXCERPT] for path in best[:_MOST_RIVALS])
        raise ReadError(f"it has several matrices, {rivals}; choose with --key.")

    # The Materials Project rounds its `elastic_tensor` to whole GPa.
    original = record.get("elastic_tensor_original")
    if best[0] == ["elastic_tensor"] and original and _is_whole(record["elastic_tensor"]) and not _is_whole(original):
        return ["elastic_tensor_original"]
    return best[0]


def numbers(data: Any, name: str) -> Matrix:
    """Nested lists as an array. A ragged triangle is padded with zeros."""
    lengths = [len(row) for row in data] if all(isinstance(row, list) for row in data) else []
    size = len(data)
    if size in (3, 6) and lengths == list(range(size, 0, -1)):
        data = [[0.0] * (size - len(row)) + row for row in data]
    elif size in (3, 6) and lengths == list(range(1, size + 1)):
        data = [row + [0.0] * (size - len(row)) for row in data]
    array = np.array(data, dtype=object)
    for cell in array.flat:
        if isinstance(cell, list):
            raise ReadError(f"{name}: its rows differ in length.")
        if not isinstance(cell, float) or math.isnan(cell):
            raise ReadError(f"{name}: {json.dumps(cell)[:LONGEST_EXCERPT]} is not a number.")
    return array.astype(np.float64)


def _matrix(data: Any, place: str, compliance: bool) -> Matrix:
    if isinstance(data, dict):
        fields = _entries(data)
        indices = [(int(key[-2]), int(key[-1])) for key in fields]
        values = numbers(list(fields.values()), place).tolist()
        return matrix_of_entries(dict(zip(indices, values, strict=True)))
    array = numbers(data, place)
    if array.shape == (3, 3, 3, 3):
        mirrors = np.stack([array.swapaxes(0, 1), array.swapaxes(2, 3)])
        allowed = _MINOR_ASYMMETRY * np.abs(array).max()
        if not np.isfinite(array).all() or np.abs(mirrors / 2 - array / 2).max() > allowed:
            raise ReadError(f"{place}: the tensor lacks the minor symmetries of a stiffness. Save it as a bare array.")
        weights = np.repeat([1.0, 2.0 if compliance else 1.0], 3)
        return array[_FIRST[:, None], _SECOND[:, None], _FIRST, _SECOND] * np.outer(weights, weights)
    if array.shape not in ((6, 6), (3, 3), (36,)):
        raise ReadError(f"{place} has shape {array.shape}; all must be 6 × 6, or all plane 3 × 3.")
    return array.reshape(6, 6) if array.ndim == 1 else array


def _text(value: Any) -> str | None:
    """A field's value as words, if it could state a convention."""
    if isinstance(value, list) and 0 < len(value) <= 6 and all(isinstance(v, str | float) for v in value):
        return " ".join(str(_text(item)) for item in value)
    if isinstance(value, list) and len(value) == 6 and all(isinstance(v, list) and len(v) == 2 for v in value):
        return "pairs " + json.dumps(value)
    if isinstance(value, float):
        return f"{value:g}"
    if isinstance(value, str | bool):
        return str(value)
    return None


def said_beside(record: dict[str, Any]) -> Iterator[Statement]:
    """What the fields of a record say of the matrix in it."""
    for key, value in record.items():
        if isinstance(value, dict):
            if field_role(key) == "unit":  # a unit for each property
                for name, unit in value.items():
                    if rank_of(name) not in (None, _COMPLIANCE_RANK):
                        yield from said_by_field(key, str(unit))
            elif field_role(key) or _plain(key) in ("meta", "metadata", "attrs", "header", "conventions"):
                yield from said_beside(value)
        elif key != "@class" and (field_role(key) or isinstance(value, str)):
            text = _text(value)
            if text and may_speak(key, text):
                yield from said_by_field(key, text)
    if record.get("@class") == "ComplianceTensor":
        yield Statement("quantity", "compliance", "'@class: ComplianceTensor'")


@functools.lru_cache(maxsize=4096)
def said_by_key(key: str) -> Metadata:
    """What the name of a matrix says, as `stiffness_mandel` or `GPa` do."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]{3})", " ", key)
    if _plain(key) in ("voigt", "mandel", "kelvin"):
        words += " notation"
    said = statements_in([words])
    return tuple(replace(statement, quote=f"the key {quoted(key)}") for statement in said)


def name_of(record: Any) -> str | None:
    if not isinstance(record, dict):
        return None
    names = {_plain(key): value for key, value in record.items() if isinstance(value, str) and value}
    return next((names[key] for key in NAME_KEYS if key in names), None)


def _is_from_jarvis(record: Any) -> bool:
    """JARVIS-DFT keeps each OUTCAR's rows as they stand, and divides by 10 for GPa."""
    return isinstance(record, dict) and str(record.get("jid")).startswith("JVASP")


def _material(name: str, place: str, record: Any, path: list[str], outer: Metadata) -> RawMaterial:
    said = list(outer)
    data = record
    for key in path:
        said += [*said_beside(data), *said_by_key(key)]
        data = data[key]
    if isinstance(data, dict):
        said += said_beside(data)
        first_key = next(iter(_entries(data)), "")
        if first_key.startswith(("s", "S")):
            said.append(Statement("quantity", "compliance", repr(first_key)))
    from_database = isinstance(record, dict) and not _DATABASE_KEYS.isdisjoint(record)
    if _is_from_jarvis(record):
        said.append(Statement("components", components.VASP, "JARVIS's order, which is VASP's", weak=True))
        from_database = True
    if from_database and not says_compliance(said) and not effective(said, "unit"):
        said.append(Statement("unit", GPA, "the database's unit, GPa", weak=True))
    matrix = _matrix(data, place, says_compliance(said))
    if np.ndim(data) == 4:  # a whole tensor has no order or notation
        said = [statement for statement in said if statement.topic not in ("components", "notation")]
    return RawMaterial(name, matrix, [place], tuple(said))


def read_records(records: Iterable[tuple[str, str, Any, Metadata]], key: str | None, faults: list[str]) -> Content:
    """Materials from the name, place and record of each, and what is said around it."""
    materials = []
    without = []
    keys = dict[str, None]()
    fitted = False
    for name, place, record, outer in records:
        fitted |= _is_from_jarvis(record)
        path = path_to_matrix(record, key)
        if path is None:
            without.append(name)
            continue
        keys |= dict.fromkeys(path[-1:])
        try:
            materials.append(_material(name, place, record, path, outer))
        except ReadError as error:
            faults.append(str(error))
    if not materials and not faults:
        if key is not None:
            raise ReadError(f"it has no matrix under the key {key!r}.")
        raise ReadError(
            'it holds no stiffness matrix: expected {"name": [[...]]}, or records with an "elastic_tensor". '
            "Name another field with --key."
        )
    notes = []
    if keys:
        notes.append(f"took the field {', '.join(map(repr, list(keys)[:_MOST_NAMED]))}")
    if without:
        examples = ", ".join(without[:_MOST_NAMED])
        notes.append(f"left out {len(without)} entries with no stiffness matrix, such as {examples}")
    fitted |= bool(_FITTED & set(map(_plain, keys)))
    return merge_materials(materials, many=True, faults=faults, gaps="unknown", fitted=fitted, notes=notes)
