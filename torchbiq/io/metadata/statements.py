"""What words say of a matrix: its order, notation, unit and symmetry, and whether it is a compliance.

Nothing here decides. Words that touch a convention and cannot be understood give a statement with no value,
which `conventions` refuses.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from torchbiq.io.metadata import components, units
from torchbiq.io.metadata.components import Order
from torchbiq.io.metadata.units import Unit
from torchbiq.io.parsing.text import plain

Topic = Literal["components", "notation", "unit", "quantity", "symmetry"]


@dataclass(frozen=True)
class Statement:
    """One thing that a file says. A `weak` one counts only where nothing firmer is said on its topic."""

    topic: Topic
    value: Order | Unit | str | None
    quote: str
    weak: bool = False


def _words(pattern: str) -> re.Pattern[str]:
    """Whole words, where an underscore or a digit parts words too."""
    return re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])", re.I)


STIFFNESS = _words(r"stiffness(?:es)?|c ?_?\{?ij\}?|steifigkeit\w*|rigidités?")
ELASTIC = _words(rf"{STIFFNESS.pattern}|elastic(?:ity)?[ _](?:constants?|tensors?|moduli|matrix)")
COMPLIANCE = _words(
    r"complian(?:ces?)|flexibility|s ?_?\{?ij\}?|nachgiebigkeit\w*|souplesses?|inv\(c\)|(?:c|cij|stiffness)\^[({]?-1"
    r"|(?:stiffness|matrix)\W+(?:is )?inverted"
    r"|invers?(?:e|ted)[ _](?:of[ _])?(?:the[ _])?(?:stiffness|elastic|c(?:ij)?(?![a-z]))\w*"
)
COMPLIANCE_SYMBOL = re.compile(r"\W*S(?: ?=|_?11 ?=|\W*$| \(|[ _](?i:matrix|tensor|voigt|mandel))")
_HEDGE = re.compile(
    r"(?<![a-z])(?:(?P<denied>not|no|non|never|without|rather than|instead of|unlike)|from|for|was|were|originally"
    r"|if|or|inverse of|inverting|to get|to obtain|to give|convert to)[- ](?:(?:in|the|a|an|its|any) ){0,2}$",
    re.I,
)

_FORM = (
    r"(?:[- _]+(?:notation|form|format|matrix|convention|basis|representation|scaling|scaled|weight\w*"
    r"|map(?:ping|ped)?|vectors?|style|layout))"
)
_MANDEL = _words(
    rf"mandel(?! et al)|kelvin(?={_FORM})|(?<=notation: )kelvin|(?<=notation = )kelvin|(?<=convention: )kelvin"
    r"|(?<=stiffness \()kelvin|(?<=stiffness_)kelvin|(?<=stiffness, )kelvin|(?<=pa, )kelvin"
    r"|(?<=\bc_)kelvin"
)
# Any other Kelvin may be the notation too, unless it is the temperature's unit or the viscoelastic model.
_KELVIN = _words(r"kelvin(?![- ]voigt)")
_TEMPERATURE = re.compile(r"(?:\d|degrees?|°) ?\(?$|(?:temp\w*|(?<![a-z])T(?![a-z]))[^,;]{0,20}$", re.I)
_ABOUT_NOTATION = re.compile(
    rf"{ELASTIC.pattern}|{_FORM}|notation|convention|complian|pa\b|^\W*(?:c_)?mandel\W*$", re.I
)
_CITATION = re.compile(
    r"[Mm]andel,? \(?\d{4}|Mandel (?:and|&) [A-Z]|\b(?:[A-Z]\.|by|after|Dr\.?|Prof\.?) (?:\w+ )?Mandel"
    r"|Mandel (?:lab|group)"
)
_VOIGT = _words(rf"(?<!kelvin-)voigt(?={_FORM})|(?<=notation: )voigt|(?<=\()voigt(?=[,)])|(?<=to )voigt(?![- ]order)")
_WEIGHTED = _words(
    r"sqrt ?[({]?2|√ ?\(?2|root (?:of )?(?:2|two)|factors? (?:of )?(?:2|two)(?![\d.])"
    r"|(?:shear|c44)[^,;]{0,30}doubled|doubled shear|twice the shear"
    r"|tensor(?:ial)? (?:shear )?strains?|normali[sz]ed (?:voigt|notation|basis)|orthonormal (?:tensor )?basis"
    r"|(?<![\d.])2 ?[*x×]? ?c44|kelvin(?=[,)])(?<!\d kelvin)(?<!in kelvin)(?<!\(kelvin)"
)

_LABEL = r"(?:2?\\?(?:sigma|sig|(?:var)?epsilon|eps|gamma|tau|[sepσεγτ])_?\{?)?(?:[xyz]{1,2}|[123]{2})\}?"
_LIST = re.compile(
    rf"(?<![\w./-])(?<!\d:){_LABEL}(?:(?:[\s,;|&/()\[\]'\"$-]|and){{1,9}}{_LABEL}){{2,}}(?![\w:/]|[.-]\d)", re.I
)
_ARROW = r" ?(?:=|<?-+>|=>|:|→|↔| is ) ?"
_MAPS = [
    re.compile(rf"(?<![\w.])(?P<place>[1-6]){_ARROW}(?P<label>{_LABEL})(?!\w|[.:]\d)", re.I),
    re.compile(rf"(?<![\w.:])(?P<label>{_LABEL}){_ARROW}(?P<place>[1-6])(?!\w|[.:]\d)", re.I),
]
_OTHER_ORDER = re.compile(
    r"(?:second|third|fourth|first|higher|\d(?:st|nd|rd|th))[- ]order|in order to|ordered (?:alloy|phase|structure)",
    re.I,
)
_ORDER = _words(r"(?:re)?order(?:ing|ed)?|sequence|reihenfolge")
_ORDERED = _words(r"components?|shears?|ind(?:ex|ices)|rows?|columns?|notation|convention|voigt|basis|xy|yz|zx|xz")
_PROGRAMS = r"vasp|outcar|abaqus|umat|vumat|ansys|ls-?dyna|nastran|comsol|calculix|lammps|marc|febio|voigt|mfront"
_SHUFFLED = _words(
    rf"ddsdde|total elastic moduli|swapped|permuted|interchanged|order\W+(?:\d+\W+){{4}}"
    rf"|(?:{_PROGRAMS}).{{0,40}}(?:re)?order(?:ing|ed)?"
)
_NAMED_ORDER = _words(
    rf"({_PROGRAMS})(?:'s|/\w+)?[- _](?:(?:style|like|component|index|own)[- ])?"
    r"(?:order(?:ing|ed)?|convention|notation|layout)"
    rf"|(?:order(?:ing|ed)?|convention)(?: ?[:=]| of| as in| as| like| used by| follows| is) ({_PROGRAMS}|standard)"
)
_ORDERS = {"vasp": components.VASP, "outcar": components.VASP, "abaqus": components.ABAQUS, "umat": components.ABAQUS}
_ORDERS |= {"voigt": components.VOIGT, "standard": components.VOIGT}

_OURS = _words(
    rf"{ELASTIC.pattern}|{COMPLIANCE.pattern}|all|values?|entries|numbers|units?|matrix|constants|above|c\d*"
)
_OTHERS = _words(
    r"pressures?|press|p|stress(?:es)?(?!.strain)|load|bulk|young'?s?|(?:shear )?modulus|shear moduli|hardness|strength"
    r"|tolerance|errors?|uncertaint\w+|eigenvalues?|compressibilit\w+|energy|[kgeb](?=_|[ (]+(?:in )?$)"
)
_AT = re.compile(r"(?<![a-z])(?:at|under|to|of|p|pressure|stress|load)[ =:~≈]*$|[=±<>-] ?$", re.I)
_SCALE = re.compile(
    r"(?:(?<![a-z])(?:units?|multiples)(?: of| ?[:=]| is| are)?|(?<![a-z])in|(?<![a-z]{2})x|×) ?[(\[]?$", re.I
)
_TITLE_OPENS = re.compile(rf"{ELASTIC.pattern} ?[(\[]$", re.I)
_HINT = _words(r"multiply|divide|convert|to (?:get|obtain)")
_RESCALED = _words(
    r"(?:multiplied|divided|scaled|rescaled) (?:by|with)|normali[sz]ed (?:by|to)|scal(?:e|ing)(?:[ _]factor)? ?[:=]"
    r"|(?:common )?factor ?[:=]|multiplier|in (?:tens|hundreds|thousands|millions)|in (?:units|multiples) of"
    r"|(?<![\w.)] )(?<![\w.)])[x×] ?(?:10+|1(?:\.0*)?e|\d[\d.]+ ?=)(?! ?[x×])"
    r"|(?:values|entries|all|stiffness|cij|c|matrix|constants) ?[x×*/] ?\d"
    r"|(?<!\d )times \d|(?:multiply|divide) (?:\w+ ){0,3}by"
)
_ITS_OWN_NUMBER = re.compile(r"(?:/\d+)?[)\]]? ?[:=] ?-?\d")  # after the unit, as in "Maximum in GPa: 19"
# Constants over the density are squares of speeds, whatever unit they had before.
_OVER_DENSITY = _words(
    r"density[- ]normali[sz]ed|(?:c|cij|stiffness) ?/ ?(?:rho|ρ|density)|(?:per|over) (?:unit )?density"
)
_FACTOR_AFTER = re.compile(r"[)\]]? ?(?:[x×/]|\*(?= ?10)) ?(?:10|1e|1\.0*e)", re.I)

_SYSTEMS = {
    "cubic": "cubic|fcc|bcc",
    "hexagonal": "hexagonal|hcp|transversely[- ]isotropic|transverse isotropy",
    "tetragonal": "tetragonal",
    "trigonal": "trigonal|rhombohedral",
    "orthorhombic": "orthorhombic|orthotropic",
    "isotropic": "(?<!transversely.)isotropic",
    "monoclinic": "monoclinic",
    "triclinic": "triclinic",
}
_SYSTEM = {name: _words(pattern) for name, pattern in _SYSTEMS.items()}
_REMARK = re.compile(
    r"mandel|kelvin[- _][a-z]|\border(?:ing|ed)?\b|all (?:values|entries|numbers|constants)|(?:values|matrix) above"
)


def quoted(line: str) -> str:
    line = " ".join(line.split()).strip("#%*! ")
    return repr(line if len(line) <= 100 else line[:97] + "...")


def _hedge(line: str, found: re.Match[str]) -> re.Match[str] | None:
    """The words just before a mention that make it less than a claim about the matrix."""
    return _HEDGE.search(line[max(found.start() - 40, 0) : found.start()])


def _may_be_notation(line: str, kelvin: re.Match[str]) -> bool:
    hedge = _hedge(line, kelvin)
    return not (_TEMPERATURE.search(line[: kelvin.start()]) or (hedge and hedge["denied"]))


def _notation(lines: list[str]) -> list[Statement]:
    said = []
    weighted = []
    for line in lines:
        for pattern, name in ((_MANDEL, "mandel"), (_VOIGT, "voigt")):
            for found in pattern.finditer(line):
                hedge = _hedge(line, found)
                if not hedge:
                    sure = name == "voigt" or (_ABOUT_NOTATION.search(line) and not _CITATION.search(line))
                    said.append(Statement("notation", name if sure else None, quoted(line), weak=not sure))
                elif bool(hedge["denied"]) == (name == "voigt"):
                    said.append(Statement("notation", None, quoted(line), weak=True))
        if not _MANDEL.search(line) and any(_may_be_notation(line, found) for found in _KELVIN.finditer(line)):
            said.append(Statement("notation", None, quoted(line), weak=True))
        factors = [_hedge(line, found) for found in _WEIGHTED.finditer(line)]
        if any(not (hedge and hedge["denied"]) for hedge in factors) and not re.search("engineering", line, re.I):
            weighted.append(Statement("notation", None, quoted(line)))
    return said if any(statement.value == "mandel" for statement in said) else said + weighted


def _numbered_order(lines: list[str]) -> Iterator[Statement]:
    """A key such as `4 = xy, 5 = yz, 6 = zx`, on one line or several."""
    for pattern in _MAPS:
        pairs = [
            (int(f["place"]), components.component(f["label"]), line) for line in lines for f in pattern.finditer(line)
        ]
        key = dict(enumerate(components.VOIGT[:3], 1)) | {place: label for place, label, _ in pairs}
        shears = [(place, label, line) for place, label, line in pairs if place > 3 and label in components.VOIGT[3:]]
        if shears and len(key) == 6 and len({pair[:2] for pair in shears}) == 3:
            yield Statement("components", components.order_of([key[i] for i in range(1, 7)]), quoted(shears[0][2]))
            return
        for place, label, line in shears:
            if label != components.VOIGT[place - 1]:
                yield Statement("components", None, quoted(line), weak=True)


def _listed_orders(line: str, near: bool) -> Iterator[Statement]:
    announced = bool(_ORDER.search(line) or _ORDERED.search(_LIST.sub(" ", line)))
    for found in _LIST.finditer(line):
        labels = re.findall(_LABEL, found[0].replace("and", " "), re.I)
        shears = sorted(map(components.component, labels)) == sorted(components.VOIGT[3:])
        order = components.order_of(["11", "22", "33"] * shears + labels)
        if order is None or (len(labels) < 6 and not announced and not re.search("[xyz]", found[0], re.I)):
            continue  # three small numbers are more often a date
        hedged = _hedge(line, found)
        if not hedged and (announced or (near and not shears and not _OTHERS.search(line[: found.start()]))):
            yield Statement("components", order, quoted(line))
        elif order not in (components.VOIGT, components.PLANE):
            yield Statement("components", None, quoted(line), weak=True)
    digits = re.search(r"(?<![\w.])[1-6](?:[ ,]+[1-6]){5}(?![\w.])", line)
    if digits and _ORDER.search(line) and (order := components.order_of(re.findall(r"\d", digits[0]))):
        yield Statement("components", order, quoted(line))


def _order(near: list[str], far: list[str]) -> list[Statement]:
    said = list(_numbered_order(near + far))
    for line, is_near in [(line, True) for line in near] + [(line, False) for line in far]:
        line = re.sub(r"[(\[]([1-3xyz]), ?([1-3xyz])[)\]]", r" \1\2 ", _OTHER_ORDER.sub("", line))
        listed = list(_listed_orders(line, is_near))
        named = list(_NAMED_ORDER.finditer(line))
        said += listed
        for found in named:
            program = (found[1] or found[2]).lower()
            hedge = _hedge(line, found)
            if program == "voigt" and not _ORDER.search(found[0]):
                continue  # Voigt's notation, in whatever order
            order = None if hedge or re.search("explicit|vumat", line, re.I) else _ORDERS.get(program)
            said.append(Statement("components", order, quoted(line), weak=True))
        labelled = re.search(r"order(?:ing)? ?[:=] ?(?![\d.]+\b(?![ ,]+\d))\S", line, re.I)
        unread = _ORDER.search(line) and (_ORDERED.search(line) or labelled) and not re.search("standard|usual", line)
        if not listed and not named and (unread or _SHUFFLED.search(line)):
            said.append(Statement("components", None, quoted(line), weak=True))
    return said


def _unit_of(line: str, mention: units.Mention, clause: str, near: bool) -> Statement | None:
    """What one unit in a line says of the matrix. `clause` is the text that leads up to it."""
    unit = mention.unit
    quote = quoted(line)
    after = line[mention.end :]
    ours = list(_OURS.finditer(clause))
    others = list(_OTHERS.finditer(clause))
    scales = bool(_SCALE.search(clause))
    if others and (not ours or (others[-1].start() > ours[-1].start() and re.match(r"[)\] :=]*-?\d", after))):
        return None  # the unit of a pressure or a modulus
    if others and not ELASTIC.search(clause) and not COMPLIANCE.search(clause):
        return None
    if not (near or ours or (scales and not mention.number) or not (clause + after).strip("#%!*()[]. ")):
        return None
    if not (near or ours) and _ITS_OWN_NUMBER.match(after):
        return None
    if _HINT.search(clause) or re.search(r"(?<![a-z])(?:from|not|for|was|were|originally)(?: in)? $", clause, re.I):
        return None
    if unit.name == "Pa" and not mention.number and (clause.endswith("of ") or (not clause and after.strip("). "))):
        return None  # protactinium
    if mention.number == "plain" and _TITLE_OPENS.search(clause) and str(unit.factor).strip("0/") in ("1", "1/1"):
        return Statement("unit", None, quote, weak=True)  # "Stiffness (100 GPa)" may give a unit or a pressure
    if mention.number and not scales and (mention.number == "plain" or _AT.search(clause)):
        return None  # an amount, as in P = 5 GPa
    if mention.number == "plain" and re.match(r" (?:pressure|steps?|increments?|stress)", after, re.I):
        return None
    # "C × 10^-11 dyn/cm²" may mean that the unit is multiplied, or that the numbers were.
    either_way = mention.number and clause.rstrip().endswith(("x", "×")) and unit.factor < 1
    if not unit.factor or either_way or _FACTOR_AFTER.match(after):
        return Statement("unit", None, quote)
    return Statement("unit", unit, quote, weak=bool(others))


def _unit(line: str, near: bool) -> Iterator[Statement]:
    done = 0
    rest = ""
    for mention in units.mentions(line):
        lead = line[done : mention.start]
        statement = _unit_of(line, mention, re.split(r"[,;]|\. ", lead)[-1], near or bool(ELASTIC.search(line)))
        rest += _SCALE.sub("", lead) + " " if statement else lead + " ? "
        done = mention.end
        if statement:
            yield statement
    rest += line[done:]
    if _claims(line, _OVER_DENSITY):
        yield Statement("unit", units.UNKNOWN, f"{quoted(line)} (which gives a unit such as m^2/s^2)")
    for clause in re.split(r"[,;]|\. ", rest):
        found = _RESCALED.search(clause)
        if (
            found
            and not (_MANDEL.search(line) and re.search("shear|sqrt|√", clause, re.I))
            and (_OURS.search(clause) or not _OTHERS.search(clause))
        ):
            # Advice on how to convert leaves a stated unit as it is.
            yield Statement("unit", None, quoted(line), weak=bool(_HINT.search(clause)))


def _claims(line: str, pattern: re.Pattern[str]) -> bool:
    return any(not _hedge(line, found) for found in pattern.finditer(line))


def _quantity(near: list[str], far: list[str]) -> list[Statement]:
    said: list[Statement] = []
    for line in near:
        compliance = _claims(line, COMPLIANCE)
        stiffness = _claims(COMPLIANCE.sub("", line), STIFFNESS)
        # "Elastic constants (GPa)" is the matrix's own title, whatever stands above it.
        if not compliance and _claims(line, ELASTIC) and any(not m.unit.reciprocal for m in units.mentions(line)):
            said = [Statement("quantity", "stiffness", quoted(line))]
        elif (compliance and stiffness) or COMPLIANCE_SYMBOL.match(line):
            said.append(Statement("quantity", None, quoted(line), weak=True))
        elif compliance or stiffness:
            said.append(Statement("quantity", "compliance" if compliance else "stiffness", quoted(line)))
    for line in far:
        if _claims(line, COMPLIANCE):
            about_it = re.search(r"\b(?:is|are|gives|shows|holds) (?:\w+ ){0,2}complian", line, re.I)
            said.append(Statement("quantity", None, quoted(line), weak=not about_it))
    return said


def effective(statements: Iterable[Statement], topic: Topic) -> list[Statement]:
    """The statements on a topic that count."""
    said = [statement for statement in statements if statement.topic == topic]
    return [statement for statement in said if not statement.weak] or said


def is_of_the_matrix(line: str) -> bool:
    """Whether a line says so itself, wherever it stands."""
    return bool(ELASTIC.search(line) or re.search(r"\b(?:all|above)\b", line, re.I))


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
        for name, pattern in _SYSTEM.items()
        if _claims(line, pattern)
    ]


def _prepared(lines: Iterable[str]) -> list[str]:
    """Distinct lines, in pieces short enough for every pattern here."""
    whole = dict.fromkeys(units.typed(plain(line)) for line in lines)
    return [line[start : start + 1200] for line in whole for start in range(0, len(line), 1000)]


def statements_in(heading: Iterable[str], elsewhere: Iterable[str] = ()) -> list[Statement]:
    """What the lines that head a matrix say of it, and what the file's other lines do."""
    near = _prepared(heading)
    far = _prepared(elsewhere)
    said = _notation(near + far) + _order(near, far) + _quantity(near, far) + symmetries_in(near + far)
    said += [statement for line in near for statement in _unit(line, True)]
    for statement in (statement for line in far for statement in _unit(line, False)):
        # A reciprocal unit far from the matrix may be that of a compliance which is only mentioned.
        aside = isinstance(statement.value, Unit) and statement.value.reciprocal
        said.append(Statement("quantity", None, statement.quote, weak=True) if aside else statement)
    return said


def remarks_in(text: str) -> list[Statement]:
    """What someone wrote into a program's output. Only the plainest words count, since it says so much else."""
    lowered = text.lower() if text.isascii() else "".join(c if len(c.lower()) != 1 else c.lower() for c in text)
    lines = []
    end = 0
    for found in _REMARK.finditer(lowered):
        if found.start() >= end:
            end = text.find("\n", found.end(), found.end() + 500) % (len(text) + 1)
            end = min(end, found.end() + 500)
            lines.append(text[max(found.start() - 500, 0) : end].rsplit("\n", 1)[-1])
    return [
        replace(statement, weak=False)
        for statement in statements_in((), lines[:1000])
        if statement.topic != "symmetry" and not (statement.weak and statement.value is None)
    ]
