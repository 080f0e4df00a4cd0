"""The *ELASTIC cards of an Abaqus or CalculiX input file, whose order is 11 22 33 12 13 23."""

import re
from collections.abc import Iterator

import numpy as np

from torchbiq.io.content import Content, File, Matrix
from torchbiq.io.limits import LONGEST_TITLE, ReadError, at_line, excerpt
from torchbiq.io.metadata import components
from torchbiq.io.metadata.gather import RawMaterial, merge_materials, standard_conventions
from torchbiq.io.metadata.statements import effective, remarks_in, statements_in
from torchbiq.io.parsing.text import number, plain, plain_key

_KEYWORD = re.compile(r"^[ \t]*\*[ \t]*(material|elastic)[ \t]*(?:,([^\n]*))?$", re.I | re.M)
_DATA = re.compile(r"(?:\n[ \t]*+(?:\*\*[^\n]*+|[^*\n][^\n]*+|(?=\n)))*+")
_COUNTS = {"isotropic": 2, "orthotropic": 9, "anisotropic": 21, "engineeringconstants": 9}
_SHORT_NAMES = {"iso": "isotropic", "ortho": "orthotropic", "aniso": "anisotropic"}
_PER_LINE = 8
_WORST_CONDITION = 1e12  # of a compliance that is inverted
_UNIT_COMMENT = re.compile(r"\*\*.{0,80}units?\b.*", re.I)
_MOST_COMMENTS = 100


def recognises(file: File) -> bool:
    return "*" in file.text and any(found[1].lower() == "elastic" for found in _KEYWORD.finditer(file.text))


def _stiffness(kind: str, values: list[float]) -> Matrix:
    matrix = np.zeros((6, 6))
    if kind == "anisotropic":
        matrix[np.tril_indices(6)] = values
    elif kind == "orthotropic":
        matrix[np.tril_indices(3)] = values[:6]
        matrix[[3, 4, 5], [3, 4, 5]] = values[6:]
    else:
        numbers = np.array(values)
        with np.errstate(all="ignore"):
            if kind == "isotropic":  # E, ν and G are the same for each axis
                numbers = np.repeat([*numbers[:2], numbers[0] / (2 + 2 * numbers[1])], 3)
            young, poisson, shear = numbers.reshape(3, 3)
            couplings = -poisson / young[[0, 0, 1]]
            compliance = np.diag(1 / young)
            compliance[[0, 0, 1], [1, 2, 2]] = couplings
            compliance[[1, 2, 2], [0, 0, 1]] = couplings
        if not (np.isfinite(compliance).all() and np.linalg.cond(compliance) < _WORST_CONDITION):
            raise ReadError("these constants have no finite stiffness, as with E = 0 or an incompressible material.")
        matrix[:3, :3] = np.linalg.inv(compliance)
        matrix[[3, 4, 5], [3, 4, 5]] = shear
    return np.tril(matrix) + np.tril(matrix, -1).T


def _sets(data: str, first: int, count: int, notes: list[str]) -> Iterator[tuple[int, list[float]]]:
    """The line and the numbers of each temperature's set. A line holds eight, and an empty field is 0."""
    values: list[float] = []
    for line, content in enumerate(data.split("\n"), first):
        if not content.strip() or content.lstrip().startswith("**"):
            continue
        cells = [cell.strip() for cell in content.strip().removesuffix(",").split(",")]
        if not all(cells):
            notes.append("took empty fields as 0, as Abaqus does")
            cells = [cell or "0" for cell in cells]
        numbers = []
        for cell in cells:
            value = number(cell)
            if value is None:
                raise at_line(line, f"{excerpt(cell)} is not a number.")
            numbers.append(value)
        wanted = min(count - len(values), _PER_LINE)
        most = min(wanted + 1, _PER_LINE)  # with a temperature
        if not wanted <= len(numbers) <= most:
            raise at_line(line, f"expected {wanted} constants on this line, but found {len(numbers)}.")
        values += numbers
        if len(values) >= count:
            yield line, values
            values = []
    if values or not re.search(r"\d", re.sub(r"\*\*.*", "", data)):
        raise at_line(first, f"this card ends after {len(values)} of its {count} constants.")


def _card(text: str, keyword: re.Match[str], line: int, name: str, notes: list[str]) -> Iterator[tuple[str, Matrix]]:
    parameters = _parameters(keyword)
    kind = plain_key(parameters.get("type", "isotropic"))
    kind = _SHORT_NAMES.get(kind, kind)
    if kind not in _COUNTS or parameters.get("dependencies", "0") != "0":
        raise at_line(
            line,
            f"{keyword[0].strip()[:LONGEST_TITLE]!r} is not read: the types are ISOTROPIC, ORTHOTROPIC, ANISOTROPIC "
            "and ENGINEERING CONSTANTS, without field dependencies.",
        )
    count = _COUNTS[kind]
    data = _DATA.match(text, keyword.end())
    sets = list(_sets(data[0] if data else "", line, count, notes))
    for last, values in sets:
        has_temperature = len(values) > count
        if len(sets) == 1 and has_temperature:
            notes.append("took the number after a card's constants as its temperature")
        try:
            matrix = _stiffness(kind, values[:count])
        except ReadError as error:
            raise at_line(last, str(error)) from None
        if len(sets) == 1:
            yield name, matrix
        else:
            temperature = values[count] if has_temperature else 0
            yield f"{name} at {temperature:g}", matrix


def _parameters(keyword: re.Match[str]) -> dict[str, str]:
    pairs = (parameter.partition("=") for parameter in (keyword[2] or "").split(","))
    return {plain_key(key): value.strip(' \t"') for key, _, value in pairs}


def read(file: File) -> Content:
    text = plain(file.text)
    # Abaqus has no units of its own, and its comments say what they like.
    comments = _UNIT_COMMENT.findall(text)[:_MOST_COMMENTS]
    stated = [statement for statement in effective(statements_in(comments), "unit") if statement.value]
    said = standard_conventions("Abaqus", components.ABAQUS) + tuple(stated)
    materials = []
    faults = []
    name = ""
    line = 1
    done = 0
    notes: list[str] = []
    for keyword in _KEYWORD.finditer(text):
        line = line + text.count("\n", done, keyword.start())
        done = keyword.start()
        if keyword[1].lower() == "material":
            name = _parameters(keyword).get("name", "")
            continue
        try:
            cards = list(_card(text, keyword, line, name or f"line {line}", notes))
            materials += [RawMaterial(title, matrix, [f"line {line}"], said) for title, matrix in cards]
        except ReadError as error:
            faults.append(str(error))
    content = merge_materials(
        materials, many=False, faults=faults, notes=["took the *ELASTIC cards of an Abaqus input file"]
    )
    content.notes += dict.fromkeys(notes)
    content.names = [material.name for material in materials]
    content.statements += remarks_in(text)
    return content
