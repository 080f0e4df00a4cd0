"""What words say of a matrix: its order, notation, unit and symmetry, and whether it is a compliance.

Nothing here decides. Words that touch a convention and cannot be understood give a statement with no value,
which `conventions` refuses.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from torchbiq.io.metadata import components, patterns, units
from torchbiq.io.metadata.components import Order
from torchbiq.io.metadata.units import Unit
from torchbiq.io.parsing.text import plain

Topic = Literal["components", "notation", "unit", "quantity", "symmetry", "dimension"]


@dataclass(frozen=True)
class Statement:
    """One thing that a file says. A `weak` one counts only where nothing firmer is said on its topic."""

    topic: Topic
    value: Order | Unit | str | None
    quote: str
    weak: bool = False


_LONGEST_QUOTE = 100  # characters, so that an error stays readable
_HEDGE_REACH = 40  # characters, which hold the longest hedge with its articles
# Some patterns take quadratic time, so long lines are cut into pieces. The overlap is longer than any phrase.
_PIECE = 1000
_OVERLAP = 200
# A program's output can be huge, and hold no line break.
_REMARK_REACH = 500  # characters on each side
_MOST_REMARKS = 1000

_PROGRAM_ORDERS = {
    "vasp": components.VASP,
    "outcar": components.VASP,
    "abaqus": components.ABAQUS,
    "umat": components.ABAQUS,
    "voigt": components.VOIGT,
    "standard": components.VOIGT,
}


def quoted(line: str) -> str:
    line = " ".join(line.split()).strip("#%*! ")
    if len(line) > _LONGEST_QUOTE:
        line = line[: _LONGEST_QUOTE - 3] + "..."
    return repr(line)


def _hedge(line: str, found: re.Match[str]) -> re.Match[str] | None:
    """The words just before a mention that make it less than a claim about the matrix."""
    return patterns.HEDGE.search(line[max(found.start() - _HEDGE_REACH, 0) : found.start()])


def _may_be_notation(line: str, kelvin: re.Match[str]) -> bool:
    hedge = _hedge(line, kelvin)
    return not (patterns.TEMPERATURE.search(line[: kelvin.start()]) or (hedge and hedge["denied"]))


def _named_notations(line: str) -> Iterator[Statement]:
    for pattern, name in ((patterns.MANDEL, "mandel"), (patterns.VOIGT, "voigt")):
        for found in pattern.finditer(line):
            hedge = _hedge(line, found)
            if hedge:
                # "Not Voigt" and "as in Mandel" leave a doubt. "Not Mandel" and "as in Voigt" do not.
                if bool(hedge["denied"]) == (name == "voigt"):
                    yield Statement("notation", None, quoted(line), weak=True)
            elif name == "voigt" or (patterns.ABOUT_NOTATION.search(line) and not patterns.CITATION.search(line)):
                yield Statement("notation", name, quoted(line))
            else:
                yield Statement("notation", None, quoted(line), weak=True)
    may_be_kelvin = any(_may_be_notation(line, found) for found in patterns.KELVIN.finditer(line))
    if may_be_kelvin and not patterns.MANDEL.search(line):
        yield Statement("notation", None, quoted(line), weak=True)


def _speaks_of_weighted_shears(line: str) -> bool:
    """Whether a line gives the shears a factor, other than that of engineering strains."""
    hedges = [_hedge(line, found) for found in patterns.WEIGHTED_SHEAR.finditer(line)]
    is_claimed = any(not (hedge and hedge["denied"]) for hedge in hedges)
    return is_claimed and not patterns.ENGINEERING.search(line)


def _notation(lines: list[str]) -> list[Statement]:
    said = [statement for line in lines for statement in _named_notations(line)]
    if any(statement.value == "mandel" for statement in said):  # which explains any factors
        return said
    return said + [Statement("notation", None, quoted(line)) for line in lines if _speaks_of_weighted_shears(line)]


def _numbered_order(lines: list[str]) -> Iterator[Statement]:
    """A key such as `4 = xy, 5 = yz, 6 = zx`, on one line or several."""
    for pattern in (patterns.PLACE_TO_LABEL, patterns.LABEL_TO_PLACE):
        key = dict(enumerate(components.VOIGT[:3], 1))
        shears = []
        for line in lines:
            for found in pattern.finditer(line):
                place = int(found["place"])
                label = components.component(found["label"])
                key[place] = label
                if place > 3 and label in components.VOIGT[3:]:
                    shears.append((place, label, line))
        different_shears = {(place, label) for place, label, _ in shears}
        if len(key) == 6 and len(different_shears) == 3:
            order = components.order_of([key[place] for place in range(1, 7)])
            _, _, first_line = shears[0]
            yield Statement("components", order, quoted(first_line))
            return
        for place, label, line in shears:
            if label != components.VOIGT[place - 1]:
                yield Statement("components", None, quoted(line), weak=True)


def _listed_orders(line: str, near: bool) -> Iterator[Statement]:
    announced = bool(patterns.ORDER.search(line) or patterns.THING_ORDERED.search(patterns.LABEL_LIST.sub(" ", line)))
    for found in patterns.LABEL_LIST.finditer(line):
        labels = patterns.LABEL.findall(found[0].replace("and", " "))
        only_shears = sorted(map(components.component, labels)) == sorted(components.VOIGT[3:])
        order = components.order_of([*components.VOIGT[:3], *labels] if only_shears else labels)
        if order is None or (len(labels) < 6 and not announced and not patterns.AXIS_LETTER.search(found[0])):
            continue  # three small numbers are more often a date
        heads_the_matrix = near and not only_shears and not patterns.OTHER_QUANTITY.search(line[: found.start()])
        if not _hedge(line, found) and (announced or heads_the_matrix):
            yield Statement("components", order, quoted(line))
        elif order not in (components.VOIGT, components.PLANE):
            yield Statement("components", None, quoted(line), weak=True)
    digits = patterns.PLACE_LIST.search(line)
    if digits and patterns.ORDER.search(line):
        order = components.order_of(digits[0].replace(",", " ").split())
        if order:
            yield Statement("components", order, quoted(line))


def _order(near: list[str], far: list[str]) -> list[Statement]:
    said = list(_numbered_order(near + far))
    for line, is_near in [(line, True) for line in near] + [(line, False) for line in far]:
        line = patterns.ORDER_IN_ANOTHER_SENSE.sub("", line)
        line = patterns.INDEX_PAIR.sub(r" \1\2 ", line)
        listed = list(_listed_orders(line, is_near))
        named = list(patterns.NAMED_ORDER.finditer(line))
        said += listed
        for found in named:
            program = (found[1] or found[2]).lower()
            hedge = _hedge(line, found)
            if program == "voigt" and not patterns.ORDER.search(found[0]):
                continue  # Voigt's notation, in whatever order
            order = None if hedge or patterns.ABAQUS_EXPLICIT.search(line) else _PROGRAM_ORDERS.get(program)
            said.append(Statement("components", order, quoted(line), weak=True))
        labelled = patterns.ORDER_AS_KEY.search(line)
        unread = (
            patterns.ORDER.search(line)
            and (patterns.THING_ORDERED.search(line) or labelled)
            and not patterns.USUAL.search(line)
        )
        if not listed and not named and (unread or patterns.SHUFFLED.search(line)):
            said.append(Statement("components", None, quoted(line), weak=True))
    return said


def _unit_of(line: str, mention: units.Mention, clause: str, near: bool) -> Statement | None:
    """What one unit in a line says of the matrix. `clause` is the text that leads up to it."""
    unit = mention.unit
    quote = quoted(line)
    after = line[mention.end :]
    ours = list(patterns.MATRIX_WORD.finditer(clause))
    others = list(patterns.OTHER_QUANTITY.finditer(clause))
    is_scale = bool(patterns.BEFORE_A_SCALE.search(clause))

    # The unit of a pressure or a modulus.
    if others:
        if not ours:
            return None
        if others[-1].start() > ours[-1].start() and patterns.NUMBER_AFTER.match(after):
            return None
        if not patterns.ELASTIC.search(clause) and not patterns.COMPLIANCE.search(clause):
            return None

    # Far from the matrix, and not said of it, a unit counts only if it is announced or stands alone.
    if not (near or ours):
        is_announced = is_scale and not mention.number
        stands_alone = not (clause + after).strip("#%!*()[]. ")
        if not (is_announced or stands_alone) or patterns.ASSIGNED_NUMBER_AFTER.match(after):
            return None

    if patterns.CONVERSION_ADVICE.search(clause) or patterns.BEFORE_A_FORMER_UNIT.search(clause):
        return None
    if unit.name == "Pa" and not mention.number and (clause.endswith("of ") or (not clause and after.strip("). "))):
        return None  # protactinium

    is_power_of_ten = str(unit.factor).strip("0/") in ("1", "1/1")
    if mention.number == "plain" and patterns.TITLE_OPENS.search(clause) and is_power_of_ten:
        return Statement("unit", None, quote, weak=True)  # "Stiffness (100 GPa)" may give a unit or a pressure
    if mention.number and not is_scale and (mention.number == "plain" or patterns.BEFORE_AN_AMOUNT.search(clause)):
        return None  # an amount, as in P = 5 GPa
    if mention.number == "plain" and patterns.LOADING_AFTER.match(after):
        return None

    # "C × 10^-11 dyn/cm²" may mean that the unit is multiplied, or that the numbers were.
    either_way = mention.number and clause.rstrip().endswith(("x", "×")) and unit.factor < 1
    if not unit.factor or either_way or patterns.FACTOR_AFTER.match(after):
        return Statement("unit", None, quote)
    return Statement("unit", unit, quote, weak=bool(others))


def _unit(line: str, near: bool) -> Iterator[Statement]:
    done = 0
    rest = ""  # the line without its units, in which a factor is then looked for
    for mention in units.mentions(line):
        lead = line[done : mention.start]
        done = mention.end
        clause = patterns.CLAUSE_END.split(lead)[-1]
        statement = _unit_of(line, mention, clause, near or bool(patterns.ELASTIC.search(line)))
        if statement:
            rest += patterns.BEFORE_A_SCALE.sub("", lead) + " "
            yield statement
        else:
            rest += lead + " ? "
    rest += line[done:]

    if _claims(line, patterns.OVER_DENSITY):
        yield Statement("unit", units.UNKNOWN, f"{quoted(line)} (which gives a unit such as m^2/s^2)")
    for clause in patterns.CLAUSE_END.split(rest):
        if not patterns.RESCALED.search(clause):
            continue
        is_mandels_factor = patterns.MANDEL.search(line) and patterns.SHEAR_FACTOR.search(clause)
        is_of_other_quantity = patterns.OTHER_QUANTITY.search(clause) and not patterns.MATRIX_WORD.search(clause)
        if not is_mandels_factor and not is_of_other_quantity:
            # Advice on how to convert leaves a stated unit as it is.
            yield Statement("unit", None, quoted(line), weak=bool(patterns.CONVERSION_ADVICE.search(clause)))


def _claims(line: str, pattern: re.Pattern[str]) -> bool:
    return any(not _hedge(line, found) for found in pattern.finditer(line))


def _quantity(near: list[str], far: list[str]) -> list[Statement]:
    said: list[Statement] = []
    for line in near:
        compliance = _claims(line, patterns.COMPLIANCE)
        stiffness = _claims(patterns.COMPLIANCE.sub("", line), patterns.STIFFNESS)
        # "Elastic constants (GPa)" is the matrix's own title, whatever stands above it.
        is_title = _claims(line, patterns.ELASTIC) and any(not found.unit.reciprocal for found in units.mentions(line))
        if is_title and not compliance:
            said = [Statement("quantity", "stiffness", quoted(line))]
        elif (compliance and stiffness) or patterns.COMPLIANCE_SYMBOL.match(line):
            said.append(Statement("quantity", None, quoted(line), weak=True))
        elif compliance or stiffness:
            said.append(Statement("quantity", "compliance" if compliance else "stiffness", quoted(line)))
    for line in far:
        if _claims(line, patterns.COMPLIANCE):
            about_it = patterns.IS_A_COMPLIANCE.search(line)
            said.append(Statement("quantity", None, quoted(line), weak=not about_it))
    return said


def effective(statements: Iterable[Statement], topic: Topic) -> list[Statement]:
    """The statements on a topic that count."""
    said = [statement for statement in statements if statement.topic == topic]
    return [statement for statement in said if not statement.weak] or said


def is_of_the_matrix(line: str) -> bool:
    """Whether a line says so itself, wherever it stands."""
    return bool(patterns.ELASTIC.search(line) or patterns.WHOLE_MATRIX.search(line))


def is_default(statement: Statement) -> bool:
    """Whether it says what would be assumed without it."""
    return statement.value in ("voigt", "stiffness", components.VOIGT, components.PLANE)


def says_compliance(statements: Sequence[Statement]) -> bool:
    """Whether a word or a unit marks the matrix as a compliance."""
    quantities = {statement.value for statement in effective(statements, "quantity")}
    reciprocal = any(isinstance(s.value, Unit) and s.value.reciprocal for s in statements)
    return quantities == {"compliance"} or (reciprocal and quantities != {"stiffness"})


def symmetries_in(lines: Iterable[str]) -> list[Statement]:
    """The crystal systems that these lines name."""
    return [
        Statement("symmetry", name, quoted(line))
        for line in lines
        for name, pattern in patterns.CRYSTAL_SYSTEMS.items()
        if _claims(line, pattern)
    ]


def _pieces(lines: Iterable[str]) -> list[str]:
    """Distinct lines, in pieces short enough for every pattern here."""
    whole = dict.fromkeys(units.typed(plain(line)) for line in lines)
    return [line[start : start + _PIECE + _OVERLAP] for line in whole for start in range(0, len(line), _PIECE)]


def statements_in(heading: Iterable[str], elsewhere: Iterable[str] = ()) -> list[Statement]:
    """What the lines that head a matrix say of it, and what the file's other lines do."""
    near = _pieces(heading)
    far = _pieces(elsewhere)
    said = _notation(near + far) + _order(near, far) + _quantity(near, far) + symmetries_in(near + far)
    said += [Statement("dimension", "plane", quoted(line)) for line in near + far if _claims(line, patterns.PLANE)]
    for line in near:
        said += _unit(line, near=True)
    for line in far:
        for statement in _unit(line, near=False):
            # A reciprocal unit far from the matrix may be that of a compliance which is only mentioned.
            if isinstance(statement.value, Unit) and statement.value.reciprocal:
                said.append(Statement("quantity", None, statement.quote, weak=True))
            else:
                said.append(statement)
    return said


def _lower_in_place(text: str) -> str:
    """Lower case with every character at its own position. "İ" would become two, and is left."""
    if text.isascii():
        return text.lower()
    return "".join(c.lower() if len(c.lower()) == 1 else c for c in text)


def remarks_in(text: str) -> list[Statement]:
    """What someone wrote into a program's output. Only the plainest words count, since it says so much else."""
    lines = []
    end = 0
    for found in patterns.REMARK.finditer(_lower_in_place(text)):
        if found.start() < end:
            continue
        start = max(found.start() - _REMARK_REACH, 0)
        limit = min(found.end() + _REMARK_REACH, len(text))
        line_break = text.find("\n", found.end(), limit)
        end = limit if line_break < 0 else line_break
        lines.append(text[start:end].rsplit("\n", 1)[-1])
    return [
        replace(statement, weak=False)
        for statement in statements_in((), lines[:_MOST_REMARKS])
        if statement.topic != "symmetry" and not (statement.weak and statement.value is None)
    ]
