"""DAMASK's YAML files: the Hooke constants of each phase, in Pa, filled by the phase's lattice."""

import re
from collections.abc import Iterator
from typing import Any

from torchbiq.io.content import Content, File
from torchbiq.io.limits import MAX_NESTING, MAX_YAML_TEXT, MIB, ReadError, at_line, excerpt
from torchbiq.io.metadata.gather import RawMaterial, matrix_of_entries, merge_materials, standard_conventions
from torchbiq.io.metadata.statements import Statement, remarks_in
from torchbiq.io.metadata.units import Unit
from torchbiq.io.parsing.text import number, plain

_SYSTEMS = {"c": "cubic", "h": "hexagonal", "t": "tetragonal", "o": "orthorhombic"}
_LONGEST_SYMBOL = 20  # characters that a message quotes


def recognises(file: File) -> bool:
    return file.matches(r"type[\"']?\s*:\s*[\"']?hooke")


def _document(text: str) -> Any:
    """The tree of nodes. Nothing is constructed from it, so tags run no code and aliases are not expanded."""
    import yaml

    if len(text) > MAX_YAML_TEXT:
        raise ReadError(f"it is above the limit of {MAX_YAML_TEXT // MIB} MiB for YAML.")
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    depth = 0
    try:
        for event in yaml.parse(text, loader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_NESTING:
                raise ReadError(f"it nests deeper than the limit of {MAX_NESTING}.")
        return yaml.compose(text, loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).split("\n")[0]
        raise at_line(mark.line + 1 if mark else 1, f"this is not valid YAML: {problem}.") from None


def _fields(node: Any) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    if getattr(node, "id", None) != "mapping":
        return fields
    for key, value in node.value:
        if not isinstance(key.value, str) or key.value in fields or key.value == "<<":
            raise at_line(
                key.start_mark.line + 1, "this key is repeated, merged or no word, so a constant could be lost."
            )
        fields[key.value] = value
    return fields


def _word(node: Any) -> str:
    return node.value if getattr(node, "id", None) == "scalar" else ""


def _phases(document: Any) -> Iterator[tuple[str, Any, Any]]:
    """The name, the elastic block and the lattice of each phase, in a material file or any part of one."""
    top = _fields(document)
    if "phase" in top:
        phases = _fields(top["phase"])
    elif {"type", "mechanical", "elastic"} & set(top):  # a part of one phase
        phases = {"": document}
    else:
        phases = top
    for name, phase in phases.items():
        node = phase
        fields = _fields(phase)
        for key in ("mechanical", "elastic"):
            node = _fields(node).get(key, node)
        if _word(_fields(node).get("type")).lower() == "hooke":
            yield name, node, _fields(node).get("lattice", fields.get("lattice"))


def _material(name: str, node: Any, lattice: Any) -> RawMaterial:
    entries = {}
    for key, value in _fields(node).items():
        index = re.fullmatch(r"C_([1-6])([1-6])", key, re.I)
        if index:
            constant = number(plain(_word(value)))
            if constant is None:
                raise at_line(value.start_mark.line + 1, f"{key} is {excerpt(_word(value))}, which is not a number.")
            entries[int(index[1]), int(index[2])] = constant
    said = [*standard_conventions("DAMASK"), Statement("unit", Unit("Pa"), "DAMASK's unit, Pa", weak=True)]
    symbol = _word(lattice)  # Pearson's, such as cF
    if symbol:
        system = _SYSTEMS.get(symbol[0]) if re.fullmatch("[a-z][PFIS]", symbol) else None
        said.append(Statement("symmetry", system, repr(f"lattice: {symbol[:_LONGEST_SYMBOL]}")))
    return RawMaterial(name, matrix_of_entries(entries), [f"line {node.start_mark.line + 1}"], tuple(said))


def read(file: File) -> Content:
    materials = [_material(*phase) for phase in _phases(_document(file.text))]
    notes = ["took DAMASK's Hooke constants"]
    if ",T" in file.text:
        notes.append("left out their dependence on temperature")
    content = merge_materials(materials, many=False, gaps="unknown", notes=notes)
    content.names = [material.name for material in materials] if materials[0].name else None
    content.statements += remarks_in(file.text)
    return content
