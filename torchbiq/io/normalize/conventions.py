"""Applies what a file and its user say of elastic matrices. Every format passes through here.

1. Decide the order, the notation and the unit: an option overrules the file, and a doubt is refused.
2. Make each matrix symmetric, and put its rows in the standard order.
3. Fill what is left out from the crystal system, invert a compliance, and convert the unit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from torchbiq._choices import SYMMETRIES, Notation
from torchbiq.io.content import Content, Matrix
from torchbiq.io.limits import ReadError
from torchbiq.io.metadata import components
from torchbiq.io.metadata.components import Order
from torchbiq.io.metadata.statements import Statement, Topic, effective
from torchbiq.io.metadata.units import UNKNOWN, Unit
from torchbiq.io.normalize import crystals, mirror, telltales
from torchbiq.io.options import Options

_SUBJECTS = {
    "components": ("the order of the components", 'Pass --components, such as "11 22 33 23 13 12".'),
    "notation": ("the notation", "Pass --notation voigt or --notation mandel."),
    "unit": ("the unit or a factor", 'Pass the unit of its numbers, such as --unit GPa or --unit "10^2 GPa".'),
    "quantity": (
        "a compliance",
        "Pass --unit GPa or the like for a stiffness, or --unit 1/GPa to invert a compliance.",
    ),
    "symmetry": ("the symmetry", f"Pass --symmetry, one of {', '.join(SYMMETRIES)}."),
}
_ACROSS = [2, 3, 4]  # the components 33, 23 and 13, which leave the plane
_WORST_CONDITION = 1e10  # of a compliance that is inverted


@dataclass
class NormalizedMatrices:
    """Symmetric stiffness matrices `(N, d, d)` in the standard order, and what became of the file's on the way."""

    matrices: Matrix
    notes: list[str] = field(default_factory=list)
    notation: Notation = "voigt"
    unit: str | None = None
    faults: dict[int, tuple[int, str]] = field(default_factory=dict)  # matrix: (row, what is wrong)
    converted: bool = False  # by arithmetic that rounds


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, Unit) and isinstance(second, Unit):
        return first.agrees(second)
    return first == second


def _decide(statements: Sequence[Statement], topic: Topic, option: Any, notes: list[str]) -> Any:
    """The option if there is one, else what the file says, else None."""
    said = effective(statements, topic)
    if option is not None:
        against = [statement for statement in said if not _agree(statement.value, option)]
        if against:
            shown = " ".join(option) if isinstance(option, tuple) else option
            notes.append(f"took the {topic} as {shown}, by the option, over {against[0].quote}")
        # The file's spelling of the same unit may carry a conversion, as an OUTCAR's does.
        return said[0].value if said and not against else option
    subject, remedy = _SUBJECTS[topic]
    for statement in said:
        if statement.value is None:
            raise ReadError(f"{statement.quote} speaks of {subject}, but leaves the matrix in doubt. {remedy}")
        if not _agree(statement.value, said[0].value):
            both = f"{said[0].quote} against {statement.quote}" if statement.quote != said[0].quote else statement.quote
            raise ReadError(f"it says two things of {subject}: {both}. {remedy}")
    return said[0].value if said else None


def decide_unit(statements: Sequence[Statement], option: Unit | None, notes: list[str]) -> Unit:
    """The unit of the file's numbers, which is reciprocal if they are a compliance."""
    quantities = effective(statements, "quantity")
    if option is not None and quantities and all(statement.value == "compliance" for statement in quantities):
        option = Unit(option.name, option.factor, reciprocal=True)
    unit = _decide(statements, "unit", option, notes) or UNKNOWN
    quantity = "compliance" if unit.reciprocal else "stiffness"
    if option is not None:
        _decide(statements, "quantity", quantity, notes)
        return unit
    if unit.name is not None:  # a unit settles what words leave open
        statements = [s for s in statements if not (s.topic == "quantity" and s.weak and s.value is None)]
    stated = _decide(statements, "quantity", None, notes)
    if stated == "compliance" and not unit.reciprocal:
        raise ReadError(
            f"it holds a compliance, by {quantities[0].quote}, with no unit of one. "
            "Pass the unit, such as --unit 1/GPa, to have it inverted."
        )
    if stated == "stiffness" and unit.reciprocal:
        raise ReadError(f"{quantities[0].quote} has the unit of a compliance, {unit}. {_SUBJECTS['quantity'][1]}")
    return unit


def in_standard_unit(data: Any, unit: Unit, notes: list[str]) -> tuple[Any, str | None]:
    """Numbers in `unit` as numbers in a unit that has no factor, and its name."""
    name, factor = unit.standard()
    if factor == 1:
        return data, name
    spelled = "kBar" if unit.agrees(Unit("kBar")) else Unit(unit.name, unit.factor)
    notes.append(f"converted {spelled} to {name}")
    with np.errstate(over="ignore"):
        if Fraction(factor).numerator == 1:  # dividing by 10 is rounded once, and multiplying by 0.1 twice
            return data / float(1 / factor), name
        return data * float(factor), name


def _as_plane(matrices: Matrix, content: Content, options: Options, notes: list[str]) -> Matrix:
    """3 × 3, if only constants of the plane are given, and the file speaks of a sheet. Else they may be a solid's."""
    if matrices.shape[-1] == 3 or content.gaps == "none":
        return matrices
    if not (np.isnan(matrices[:, _ACROSS]).all() and np.isnan(matrices[:, :, _ACROSS]).all()):
        return matrices
    says_plane = any(statement.value == "plane" for statement in content.statements)
    is_sheet = says_plane or decide_unit(content.statements, options.unit, []).is_of_a_sheet
    if not is_sheet or len(options.components or ()) == 6:
        return matrices
    notes.append("took the constants as those of a plane material")
    return np.delete(np.delete(matrices, _ACROSS, 1), _ACROSS, 2)


def _order(matrices: Matrix, content: Content, option: Order | None, notes: list[str]) -> tuple[Matrix, Order | None]:
    """The matrices, cut to 3 × 3 if their entries are numbered as a plane's, and the order of their rows."""
    only_first_three = np.isnan(matrices[:, 3:]).all() and np.isnan(matrices[:, :, 3:]).all()
    names_a_plane = option is not None and len(option) == 3
    if matrices.shape[-1] == 6 and content.gaps != "none" and only_first_three and names_a_plane:
        matrices = matrices[:, :3, :3]
    size = matrices.shape[-1]
    if option is not None and len(option) != size:
        raise ReadError(f"components names {len(option)} components, but the matrix is {size} × {size}.")
    said = []
    for statement in content.statements:
        if not isinstance(statement.value, tuple):
            said.append(statement)
        elif order := components.within(statement.value, size):
            said.append(replace(statement, value=order))
    return matrices, _decide(said, "components", option, notes)


def _lacking(names: list[str]) -> str:
    return ", ".join(f"C{name}" for name in names)


def _why_incomplete(given: list[str], missing: list[str], content: Content) -> str:
    """The refusal of a matrix with gaps and no crystal system to fill them by."""
    if given == ["11", "12", "22"]:
        return "it gives a plane material that lacks C66, its shear modulus. Add that."
    if given == ["11", "12", "13", "22", "23", "33"] and content.gaps == "unknown":
        return (
            "it gives only C11 to C33. If that is a plane material, as in C2DB, pass its order and its notation, "
            'such as --components "11 22 12" --notation mandel.'
        )
    if content.gaps == "zero":
        diagonal = [name for name in missing if name[0] == name[1]]
        problem = f"the list ends without {_lacking(diagonal)}"
    else:
        problem = f"it lacks {_lacking(missing)}"
    _, remedy = _SUBJECTS["symmetry"]
    return f"{problem}. Give every entry, or fill them from these. {remedy}"


def _complete(
    matrices: Matrix, weights: Matrix, content: Content, said: Sequence[Statement], option: str | None, notes: list[str]
) -> tuple[Matrix, dict[int, str]]:
    """Matrices with the same gaps, filled, and the fault of each that contradicts its stated symmetry.

    An entry is a component of the tensor times its weight.
    """
    gaps = np.isnan(matrices[0])
    given = crystals.constants(~gaps)
    missing = crystals.constants(gaps)
    zeros_will_do = content.gaps == "zero" and not gaps.diagonal().any()
    if option is None and zeros_will_do:
        # A system that the file names still tells that an unlisted C23 is C13, and not 0.
        systems = {str(statement.value) for statement in said} & set(SYMMETRIES)
        fills = [crystals.filled(matrices / weights, system) for system in systems]
        if not any(np.nan_to_num(fill)[:, gaps].any() for fill, _ in fills):
            notes.append("took the entries that are not listed as 0")
            return np.nan_to_num(matrices), {}

    system = _decide(said, "symmetry", option, notes) or crystals.system_told_by(given)
    if system is None or system not in SYMMETRIES:
        raise ReadError(_why_incomplete(given, missing, content))
    result, lacking = crystals.filled(matrices / weights, system)
    if lacking:
        raise ReadError(f"a {system} material needs {_lacking(lacking)} too. Add that, or pass another --symmetry.")
    result = result * weights

    known = np.nan_to_num(matrices)
    is_free = gaps
    if option is not None:  # the user's symmetry also fills the zeros that stand for gaps
        is_free = gaps | (known == 0)
    change = np.where(is_free, 0, np.abs(result - known)).max((1, 2))
    allowed = 2 * mirror.rounding(known) if change.any() else 0
    against = change > allowed
    notes.append(f"filled the matrix from its {system} constants")
    if option is None:
        fault = f"its constants are not those of a {system} material. Give every entry, or pass --symmetry."
        return np.where(gaps, result, known), dict.fromkeys(np.flatnonzero(against).tolist(), fault)
    if against.any():
        notes.append(f"made it {system}, by the option, which changed given entries by up to {change.max():.3g}")
    return result, {}


def _fill(materials: NormalizedMatrices, content: Content, option: str | None, compliance: bool) -> None:
    matrices = materials.matrices
    gaps = np.isnan(matrices)
    if option is None and not gaps.any():
        return
    if materials.notation == "mandel":
        shear = np.sqrt(2)
    elif compliance:  # Voigt's engineering strains
        shear = 2.0
    else:
        shear = 1.0
    weights = np.array([1.0, 1, 1, shear, shear, shear] if matrices.shape[-1] == 6 else [1.0, 1, shear])
    weights = np.outer(weights, weights)

    # Matrices with the same gaps and the same stated symmetry are filled together.
    groups: dict[tuple[bytes, tuple[Statement, ...]], list[int]] = {}
    for k in range(len(matrices)):
        if k not in materials.faults and (option is not None or gaps[k].any()):
            own = content.symmetries[k] if content.symmetries else ()
            groups.setdefault((gaps[k].tobytes(), own), []).append(k)
    materials.matrices = matrices.copy()
    for (_, own), members in groups.items():
        said = own or content.statements
        try:
            filled, faults = _complete(matrices[members], weights, content, said, option, materials.notes)
            materials.matrices[members] = filled
        except ReadError as error:
            if len(members) == len(matrices) > 1:
                raise
            faults = dict.fromkeys(range(len(members)), str(error))
        materials.faults |= {members[k]: (0, fault) for k, fault in faults.items()}


def _invert(materials: NormalizedMatrices, unit: Unit) -> None:
    matrices = materials.matrices.copy()
    matrices[list(materials.faults)] = np.eye(matrices.shape[-1])
    sizes = np.abs(np.linalg.eigvalsh(matrices))
    singular = ~(sizes.min(1) > sizes.max(1) / _WORST_CONDITION)
    fault = "the compliance is singular, or so nearly that its inverse would be noise."
    materials.faults |= dict.fromkeys(np.flatnonzero(singular).tolist(), (0, fault))
    matrices[singular] = np.eye(matrices.shape[-1])
    inverse = np.linalg.inv(matrices)
    materials.matrices = inverse / 2 + inverse.swapaxes(1, 2) / 2
    growth = (sizes.max(1)[~singular] / sizes.min(1)[~singular]).max(initial=1)
    materials.notes.append(
        f"inverted the compliance, in {unit}; that can enlarge the rounding of its digits {growth:.2g} times"
    )


def apply_conventions(matrices: Matrix, content: Content, options: Options) -> NormalizedMatrices:
    """Stiffness matrices from a file's `(N, d, d)`."""
    notes: list[str] = []
    matrices = _as_plane(matrices, content, options, notes)
    matrices, order = _order(matrices, content, options.components, notes)
    notation: Notation = _decide(content.statements, "notation", options.notation, notes) or "voigt"
    unit = decide_unit(content.statements, options.unit, notes)

    gaps = np.isnan(matrices) & (content.gaps != "none")
    if gaps.any():
        matrices = np.where(gaps, matrices.swapaxes(1, 2), matrices)
        gaps = gaps & gaps.swapaxes(1, 2)
    asymmetry = mirror.FITTED if content.fitted else mirror.EXACT
    if options.symmetrize:
        asymmetry = mirror.ANY
    matrices, changes, faults = mirror.symmetrised(np.where(gaps, 0, matrices), asymmetry)
    materials = NormalizedMatrices(np.where(gaps, np.nan, matrices), notes + changes, notation, faults=faults)

    standard = components.VOIGT if matrices.shape[-1] == 6 else components.PLANE
    order = order or standard
    if order != standard:
        places = [order.index(component) for component in standard]
        materials.matrices = materials.matrices[:, places][:, :, places]
        materials.notes.append(f"reordered rows and columns from {' '.join(order)} to {' '.join(standard)}")
    with np.errstate(all="ignore"):  # what overflows is refused below
        _fill(materials, content, options.symmetry, unit.reciprocal)
        if unit.reciprocal:
            _invert(materials, unit)
    materials.matrices, materials.unit = in_standard_unit(materials.matrices, unit, materials.notes)
    materials.converted = unit.reciprocal or unit.standard()[1] != 1 or notation == "mandel"
    for k in np.flatnonzero(~np.isfinite(materials.matrices).all((1, 2))).tolist():
        materials.faults.setdefault(k, (0, "an entry is too large to convert."))
    materials.notes += telltales.notes_on(materials.matrices, notation, is_reordered=order != standard)
    materials.notes = list(dict.fromkeys(materials.notes))
    return materials
