"""Makes one content of the materials in a file, each of which may say its own things."""

import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchbiq.io.content import Content, Matrix
from torchbiq.io.limits import ReadError
from torchbiq.io.metadata import components
from torchbiq.io.metadata.statements import (
    Statement,
    Topic,
    effective,
    is_default,
    quoted,
    statements_in,
    symmetries_in,
)
from torchbiq.io.metadata.units import UNKNOWN, Unit, unit_named
from torchbiq.io.parsing.text import number, plain_key

Metadata = tuple[Statement, ...]

NAME_KEYS = ("name", "materialid", "material", "compound", "formulapretty", "prettyformula", "formula", "id")
_OF_THE_MATRIX = (
    r"(?:(?:stiffness|elastic|elasticity|cij|c|tensor|matrix|voigt|component|index|shear)(?:tensor|constants?)?)?"
)
_FIELDS = {
    "unit": "units?",
    "notation": "notation|convention",
    "order": "order|ordering|components|labels",
    "factor": "scale|scaling|scalefactor|factor|multiplier",
    "flag": "(?:is)?(?:mandel|kelvin|compliance)",
    "symmetry": "symmetry|crystalsystem|system|crystalclass|latticetype",
    "title": "type|kind|quantity|property|title",
    "comment": "description|comments?|notes?|remarks?|info|readme|source",
}
_TELLING = re.compile("mandel|kelvin[- _][a-z]|complian", re.I)


@dataclass
class RawMaterial:
    """One matrix with NaN for what is not given. `places` has where each row stands, or one place for all."""

    name: str
    matrix: Matrix
    places: Sequence[str]
    said: Metadata = ()


@functools.lru_cache(maxsize=1024)
def field_role(key: str) -> str | None:
    """What a field or a column of this name tells of the matrix beside it, if anything."""
    name = plain_key(key)
    return next((role for role, names in _FIELDS.items() if re.fullmatch(f"{_OF_THE_MATRIX}(?:{names})", name)), None)


def may_speak(key: str, text: str) -> bool:
    """A quick test of whether `said_by_field` could find something in this text."""
    return field_role(key) is not None or _TELLING.search(text) is not None


@functools.lru_cache(maxsize=4096)
def said_by_field(key: str, text: str) -> Metadata:
    """What one field says, such as `units: GPa`."""
    role = field_role(key)
    quote = quoted(f"{key}: {text}")
    said: list[Statement] = []
    if not text.strip() or not may_speak(key, text):
        return ()
    if role == "unit":
        unit = unit_named(text)
        said = [Statement("unit", unit, quote)] if unit else statements_in([f"unit: {text}"])
        if not effective(said, "unit"):
            said.append(Statement("unit", UNKNOWN, quote))
    elif role == "notation":
        said = statements_in([f"notation: {text}"])
        if not said and not re.search("ieee|standard|engineering", text, re.I):
            said.append(Statement("notation", None, quote))
    elif role == "order" and re.search(r"[a-z]|\d\W+\d+\W+\d", text, re.I):
        said = statements_in([f"order: {text}"] if "order" in key.lower() else [text])
    elif role == "factor" and number(text) != 1:
        said = [Statement("unit", None, quote)]
    elif role == "flag" and text.lower() in ("true", "yes", "1", "1.0"):
        said = statements_in([f"{plain_key(key).removeprefix('is')} matrix"])
    elif role == "symmetry":
        said = symmetries_in([text])
    elif role == "title":
        said = statements_in([text])
    elif role in ("comment", None):
        said = [s for s in statements_in((), [text]) if not (s.topic == "quantity" and s.weak)]
        if re.fullmatch(r"(\w+\W)?compliances?(\W\w+)?", text, re.I):
            said.append(Statement("quantity", None, quote))
    return tuple(replace(statement, quote=quote) for statement in said)


def _of_some_only(statement: Statement) -> Statement:
    """A statement that holds for only some materials. A plain unit is then unknown, and all else is in doubt."""
    unit = statement.value
    harmless = isinstance(unit, Unit) and unit.factor == 1 and not unit.reciprocal
    return Statement(statement.topic, UNKNOWN if harmless else None, f"{statement.quote}, said of some materials only,")


def said_of_all(each: Sequence[Metadata]) -> list[Statement]:
    """One set of statements for materials that each have theirs. Where they differ, the result is in conflict."""
    shared: list[Statement] = []
    topics: tuple[Topic, ...] = ("components", "notation", "unit", "quantity", "dimension")
    different = dict.fromkeys(each)
    for topic in topics:
        versions = list(dict.fromkeys(tuple(effective(said, topic)) for said in different))
        statements = [statement for version in versions for statement in version]
        if len(versions) == 1:
            shared += statements
        elif all(versions):
            shared += [replace(statement, weak=False) for statement in statements]
        else:
            shared += [_of_some_only(statement) for statement in statements if not is_default(statement)]
    return shared


def symmetries_of(each: Sequence[Metadata]) -> list[Metadata]:
    own = {said: tuple(effective(said, "symmetry")) for said in dict.fromkeys(each)}
    return [own[said] for said in each]


def standard_conventions(program: str, order: components.Order = components.VOIGT) -> Metadata:
    """The order and notation that a program's manual gives."""
    of_order = Statement("components", order, f"{program}'s own order")
    of_notation = Statement("notation", "voigt", f"{program}'s Voigt notation")
    return of_order, of_notation


def merge_materials(materials: list[RawMaterial], many: bool, faults: Sequence[str] = (), **fields: Any) -> Content:
    """The content of these materials. Unless the format is one of `many`, a single one has no batch axis or name."""
    if not materials:
        raise ReadError(faults[0] if faults else "it holds no stiffness matrix.")
    for material in materials:
        if material.matrix.shape != materials[0].matrix.shape:
            raise ReadError(
                f"{material.places[0]} has shape {material.matrix.shape}; all must be 6 × 6, or all plane 3 × 3."
            )
    many = many or len(materials) > 1 or bool(faults)
    matrices = torch.from_numpy(np.stack([m.matrix for m in materials]))
    each = [m.said for m in materials]
    names = [material.name for material in materials]

    def place(index: int, row: int) -> str:
        places = materials[index].places
        return places[row % len(places)]

    return Content(
        matrices if many else matrices[0],
        is_stiffness=True,
        names=names if many else None,
        statements=said_of_all(each),
        place=place,
        symmetries=symmetries_of(each),
        faults=list(faults),
        **fields,
    )


def distinct(materials: list[RawMaterial]) -> list[RawMaterial]:
    """Without those that repeat an earlier one's numbers."""
    first: dict[bytes, RawMaterial] = {}
    for material in materials:
        first.setdefault(material.matrix.tobytes(), material)
    return list(first.values())


def matrix_of_entries(entries: dict[tuple[int, int], float]) -> Matrix:
    """Entries numbered from 1, with NaN for the rest. All six of C11, C12, C16, C22, C26 and C66 make a plane."""
    matrix = np.full((6, 6), np.nan)
    for (i, j), value in entries.items():
        matrix[i - 1, j - 1] = value
    if is_plane(list(entries)):
        return matrix[[0, 1, 5]][:, [0, 1, 5]]
    return matrix


def is_plane(indices: Sequence[tuple[int, int]]) -> bool:
    return {axis for pair in indices for axis in pair} == {1, 2, 6} and (2, 2) in indices
