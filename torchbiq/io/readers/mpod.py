"""The Material Properties Open Database: a CIF loop of labels, indices and values, with stiffness in GPa."""

import re
from collections.abc import Iterator

from torchbiq.io.content import Content, File
from torchbiq.io.limits import ReadError, at_line, excerpt
from torchbiq.io.metadata.gather import RawMaterial, matrix_of_entries, merge_materials
from torchbiq.io.metadata.statements import Statement, remarks_in
from torchbiq.io.metadata.units import GPA
from torchbiq.io.parsing.text import number, plain

_COLUMNS = ("_prop_data_label", "_prop_data_tensorial_index", "_prop_data_value")
#: Point groups in Hermann-Mauguin symbols. The first pattern that fits names the system.
_POINT_GROUPS = {
    "cubic": r"23|m-?3m?|432|-43m",
    "hexagonal": r"-?6.*",
    "tetragonal": r"-?4.*",
    "trigonal": r"-?3.*",
    "orthorhombic": r"[2m]{3}",
}
_LONGEST_INDEX = 20  # characters that a message quotes


def recognises(file: File) -> bool:
    return _COLUMNS[1] in file.lowered


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """The rows of the loops that hold properties."""
    columns: list[str] = []
    in_header = False
    for line, content in enumerate(plain(text).split("\n"), 1):
        cells = [cell.strip("'\"") for cell in re.findall(r"'[^']*'|\"[^\"]*\"|\S+", content.split("#")[0])]
        if cells and cells[0].lower() == "loop_":
            columns = []
            in_header = True
        elif cells and cells[0].startswith("_"):
            columns = [*columns, *map(str.lower, cells)] if in_header else []
        elif cells:
            in_header = False
            if set(_COLUMNS) <= set(columns):
                if len(cells) != len(columns):
                    raise at_line(line, f"this row has {len(cells)} values, but its loop has {len(columns)} columns.")
                yield line, dict(zip(columns, cells, strict=True))


def _stated_system(text: str) -> list[Statement]:
    group = re.search(r"_symmetry_point_group_name_H-M[ \t]+([^\n]{1,20})", text, re.I)
    if not group:
        return []
    symbol = re.sub(r"['\"\s]", "", group[1])
    for system, pattern in _POINT_GROUPS.items():
        if re.fullmatch(pattern, symbol):
            return [Statement("symmetry", system, repr(group[0]))]
    return []


def read(file: File) -> Content:
    tensors: dict[str, tuple[int, dict[tuple[int, int], float]]] = {}
    for line, row in _rows(file.text):
        label, index, value = (row[column] for column in _COLUMNS)
        if not re.fullmatch("[cs]ij[EDST]?", label, re.I):
            continue
        constant = number(re.sub(r"\(\d+\)$", "", value))
        if constant is None or not re.fullmatch("[1-6]{2}", index):
            problem = f"expected two indices from 1 to 6 and a number, not {index[:_LONGEST_INDEX]!r}"
            raise at_line(line, f"{problem} and {excerpt(value)}.")
        conditions = [f"{key.split('_')[-1]} {cell}" for key, cell in row.items() if "conditions" in key]
        _, entries = tensors.setdefault(", ".join([label, *conditions]), (line, {}))
        if entries.setdefault((int(index[0]), int(index[1])), constant) != constant:
            raise at_line(line, f"{label} {index} is given twice.")
    if not tensors:
        raise ReadError("this MPOD file has no elastic constants, cij or sij.")
    stiffness = [name for name in tensors if name[0] in "cC"]
    if stiffness:
        said = [Statement("unit", GPA, "MPOD's unit, GPa", weak=True)]
    else:
        said = [Statement("quantity", "compliance", "'sij'")]
    said += _stated_system(file.text)
    materials = []
    for name in stiffness or tensors:
        line, entries = tensors[name]
        materials.append(RawMaterial(name, matrix_of_entries(entries), [f"line {line}"], tuple(said)))
    content = merge_materials(materials, many=False, gaps="zero", notes=["took the elastic constants of an MPOD file"])
    content.statements += remarks_in(file.text)
    return content
