"""Units of stiffness and compliance, as programs and people spell them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

_LENGTH = r"(?:angstroe?ms?|ang|[aå])"
_SQUARE = r"(?:\^|\*\*)?\{?2\}?"
_CUBE = r"(?:\^|\*\*)?\{?3\}?"
_ELECTRONVOLT = Fraction("1.602176634e-19")
_CUBIC_BOHR = Fraction("5.29177210903e-11") ** 3
_PSI = Fraction("4.4482216152605") / Fraction("0.0254") ** 2
#: name: (spellings, size in Pa, or in N/m for a sheet). Longer spellings come first.
_VOLUME: dict[str, tuple[str, int | Fraction]] = {
    "TPa": (r"tpa|terapascals?", 10**12),
    "GPa": (rf"gpa|gigapascals?|gn ?/ ?m{_SQUARE}|kn ?/ ?mm{_SQUARE}|(?<=\d)gp", 10**9),
    "MPa": (rf"mpa|megapascals?|mn ?/ ?m{_SQUARE}|n ?/ ?mm{_SQUARE}", 10**6),
    "kPa": (rf"kpa|kilopascals?|kn ?/ ?m{_SQUARE}", 10**3),
    "Pa": (rf"pa|pascals|(?<=in )pascal|n ?/ ?m{_SQUARE}|n[ .·]?m\^?\{{?-2\}}?|j ?/ ?m{_CUBE}", 1),
    "Mbar": (r"mbars?|megabars?", 10**11),
    "kBar": (r"kbars?|kilobars?", 10**8),
    "bar": (r"(?:(?<=in )|(?<=[(\[\d])|(?<=\d )|^)bars?", 10**5),
    "atm": (r"atm", 101325),
    "dyn/cm^2": (rf"dyn(?:es?)?(?: ?/ ?cm{_SQUARE}|[ .·]?cm\^?\{{?-2\}}?)", Fraction(1, 10)),
    "psi": (r"psi", _PSI),
    "ksi": (r"ksi", 10**3 * _PSI),
    "Msi": (r"msi|mpsi", 10**6 * _PSI),
    "eV/A^3": (rf"ev(?: ?/ ?{_LENGTH}{_CUBE}|[ .·]?{_LENGTH}\^?\{{?-3\}}?)", _ELECTRONVOLT * 10**30),
    "meV/A^3": (rf"mev ?/ ?{_LENGTH}{_CUBE}", _ELECTRONVOLT * 10**27),
    "Ha/bohr^3": (rf"ha(?:rtree)? ?/ ?bohr{_CUBE}", Fraction("4.3597447222071e-18") / _CUBIC_BOHR),
    "Ry/bohr^3": (rf"ry(?:dberg)? ?/ ?bohr{_CUBE}", Fraction("2.1798723611035e-18") / _CUBIC_BOHR),
}
_SHEET: dict[str, tuple[str, int | Fraction]] = {
    "GPa*A": (rf"gpa[*·.]{_LENGTH}|gpa (?:å|angstroe?ms?)", Fraction(1, 10)),
    "N/m": (rf"gpa[ *·.]?nm|n ?/ ?m(?!{_SQUARE})|j ?/ ?m{_SQUARE}", 1),
    "eV/A^2": (rf"ev ?/ ?{_LENGTH}{_SQUARE}", _ELECTRONVOLT * 10**20),
}
_TABLE = _SHEET | _VOLUME
#: Units of compliance that are not written as a reciprocal: spelling, and the unit of the stiffness.
_UPSIDE_DOWN = {
    rf"pm{_SQUARE} ?/ ?n": "TPa",
    rf"mm{_SQUARE} ?/ ?n": "MPa",
    rf"m{_SQUARE} ?/ ?n": "Pa",
    rf"cm{_SQUARE} ?/ ?dyn(?:es?)?": "dyn/cm^2",
    r"m/n": "N/m",
}
_SPELLINGS = [(pattern, name, False) for name, (pattern, _) in _TABLE.items()]
_SPELLINGS += [(pattern, name, True) for pattern, name in _UPSIDE_DOWN.items()]
_NAME = re.compile(rf"(?<![a-z])(?:{'|'.join(f'({pattern})' for pattern, *_ in _SPELLINGS)})(?![a-z\d])", re.I)
_INVERSE_AFTER = re.compile(r"\)? ?(?:\^|\*\*) ?[({]?-1[)}]?(?!\d)|\)?-1(?![\d.])")  # GPa^-1
_POWER_AFTER = re.compile(r"\)? ?(?:\^|\*\*)|/[a-z]", re.I)  # GPa^2 and GPa/K, which are units of something else
_FACTOR_REACH = 48  # characters before a unit, which hold the longest factor
# 10^2 GPa, 1e11 Pa, 1/(100 GPa) and 10^-3 /GPa.
_FACTOR_BEFORE = re.compile(
    r"(?P<over>(?:1 ?/|\bper|\binverse) ?\(?)?(?<![\d.^])(?:"
    r"(?:(?P<mantissa>\d{1,9}(?:\.\d{0,9})?) ?[x×*] ?)?10 ?(?:\^|\*\*) ?[({]?(?P<power>[-+]?\d{1,2})[)}]?"
    r"|(?P<number>\d{1,15}(?:\.\d{0,9})?(?:[ed][-+]?\d{1,2})?))"
    r"[ *×·.]{0,3}(?P<slash>(?:1 ?)?/ ?)?[(\[]?$",
    re.I,
)
# 1/GPa and per GPa.
_OVER_BEFORE = re.compile(r"(?:(?<![\w.])1 ?/|(?:^|(?<=[(\[])|(?<=in ))/|\bper|\binverse) ?\(?$", re.I)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_LATEX = re.compile(r"\$|\\(?:mathrm|text|rm|si)\b|\\[,;! ]|~")


@dataclass(frozen=True)
class Unit:
    """One of a file's numbers is `factor` times `name`, or the reciprocal of that for a compliance."""

    name: str | None  # None if the file names a unit that cannot be told
    factor: Fraction = Fraction(1)
    reciprocal: bool = False

    def agrees(self, other: "Unit") -> bool:
        """Whether both are the same size, however they are spelled."""
        if self.name not in _TABLE or other.name not in _TABLE:
            return self == other
        return self._meaning() == other._meaning()

    def _size(self) -> Fraction:
        """In Pa, or in N/m for a sheet."""
        _, size = _TABLE[str(self.name)]
        return size * self.factor

    def _meaning(self) -> tuple[Fraction, bool, bool]:
        return self._size(), self.name in _SHEET, self.reciprocal

    @property
    def is_of_a_sheet(self) -> bool:
        return self.name in _SHEET

    def standard(self) -> tuple[str | None, Fraction]:
        """The unit to report a stiffness in, and the factor that takes the numbers there."""
        if self.factor == 1 or self.name not in _TABLE:
            return self.name, self.factor
        if self.name in _SHEET:
            return "N/m", self._size()
        return "GPa", self._size() / GPA._size()

    def __str__(self) -> str:
        if self.factor != 1:
            name = f"{float(self.factor):g} {self.name}"
        else:
            name = self.name or "an unknown unit"
        if not self.reciprocal:
            return name
        return f"1/{name}" if name.isalpha() else f"1/({name})"


UNKNOWN = Unit(None)
GPA = Unit("GPa")


@dataclass(frozen=True)
class Mention:
    """A unit in a line, from `start` to `end`, with the number before it if there is one."""

    unit: Unit
    start: int
    end: int
    number: str  # "", "plain" as in 5 GPa, or "power" as in 10^2 GPa


def typed(line: str) -> str:
    """A line with its superscripts and LaTeX as one types them."""
    line = re.sub("[⁰¹²³⁴-⁹⁻⁺]+", lambda found: "^" + found[0].translate(_SUPERSCRIPTS), line)
    line = line.replace("\\times", "×").replace("\\AA", "A").replace("\u212b", "å")
    return " ".join(_LATEX.sub(" " if "\\" in line else "", line).split())


def _factor_of(scale: re.Match[str]) -> tuple[Fraction, str]:
    """The number before a unit, and how it is written, as `Mention.number` says it."""
    digits = scale["number"] or f"{scale['mantissa'] or 1}e{scale['power']}"
    digits = digits.lower().replace("d", "e")
    is_power = scale["power"] or re.fullmatch(r"1(\.0*)?e.*", digits)
    return Fraction(digits), "power" if is_power else "plain"


def mentions(line: str) -> Iterator[Mention]:
    """Every unit in a `typed` line."""
    for found in _NAME.finditer(line):
        _, name, upside_down = _SPELLINGS[(found.lastindex or 1) - 1]
        inverse = _INVERSE_AFTER.match(line, found.end())
        if not inverse and _POWER_AFTER.match(line, found.end()):
            continue
        offset = max(found.start() - _FACTOR_REACH, 0)
        before = line[offset : found.start()]
        scale = _FACTOR_BEFORE.search(before)
        over = _OVER_BEFORE.search(before)
        if scale and over and scale["number"] == "1" and scale.start() == over.start():
            scale = None  # the 1 of 1/GPa

        factor = Fraction(1)
        number = ""
        reciprocal = bool(upside_down or inverse or over)
        start = found.start()
        if scale:
            factor, number = _factor_of(scale)
            reciprocal |= bool(scale["over"] or scale["slash"])
            # In 10^-3 /GPa the factor is the compliance's. In 1/(100 GPa) and (100 GPa)^-1 it is the stiffness's.
            closes_after_unit = inverse and inverse[0].startswith(")") and not before.endswith("(")
            if reciprocal and factor and not (scale["over"] or closes_after_unit):
                factor = 1 / factor
            start = offset + scale.start()
        elif over:
            start = offset + over.start()
        end = inverse.end() if inverse else found.end()
        yield Mention(Unit(name, factor, reciprocal), start, end, number)


def unit_named(text: str) -> Unit | None:
    """The unit that is all of `text`, if it is one."""
    line = typed(text)
    found = [mention for mention in mentions(line) if mention.unit.factor]
    if len(found) != 1:
        return None
    (mention,) = found
    around = line[: mention.start] + line[mention.end :]
    if around.strip("()[]{} x×"):
        return None
    return mention.unit
