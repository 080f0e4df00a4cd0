"""The phrases that `statements.py` looks for, each with a text that holds it and a similar one that does not.

A pattern that ends in `$` is tried on the text before a mention, and one named `..._AFTER` on the text after it.
"""

import re
from typing import NamedTuple


class Example(NamedTuple):
    """A text in which a pattern is found, and a near miss."""

    pattern: re.Pattern[str]
    matches: str
    misses: str


EXAMPLES: list[Example] = []


def _pattern(regex: str, *, matches: str, misses: str, ignore_case: bool = True) -> re.Pattern[str]:
    """Compile a pattern, and keep its examples for the tests."""
    compiled = re.compile(regex, re.IGNORECASE if ignore_case else re.NOFLAG)
    EXAMPLES.append(Example(compiled, matches, misses))
    return compiled


def _words(regex: str, *, matches: str, misses: str) -> re.Pattern[str]:
    """Whole words, where an underscore or a digit parts words too."""
    return _pattern(rf"(?<![a-z])(?:{regex})(?![a-z])", matches=matches, misses=misses)


# Stiffness or compliance

STIFFNESS = _words(
    r"stiffness(?:es)?|c ?_?\{?ij\}?|steifigkeit\w*|rigidités?",
    matches="C_ij of quartz",
    misses="a stiff fibre",
)
ELASTIC = _words(
    rf"{STIFFNESS.pattern}|elastic(?:ity)?[ _](?:constants?|tensors?|moduli|matrix)",
    matches="elastic_constants",
    misses="elastic strain",
)
COMPLIANCE = _words(
    r"complian(?:ces?)|flexibility|s ?_?\{?ij\}?|nachgiebigkeit\w*|souplesses?|inv\(c\)|(?:c|cij|stiffness)\^[({]?-1"
    r"|(?:stiffness|matrix)\W+(?:is )?inverted"
    r"|invers?(?:e|ted)[ _](?:of[ _])?(?:the[ _])?(?:stiffness|elastic|c(?:ij)?(?![a-z]))\w*",
    matches="inverse of the stiffness",
    misses="IEEE compliant axes",
)
COMPLIANCE_SYMBOL = _pattern(
    r"\W*S(?: ?=|_?11 ?=|\W*$| \(|[ _](?i:matrix|tensor|voigt|mandel))",
    matches="# S (1/GPa)",
    misses="# S wave speeds",
    ignore_case=False,
)
IS_A_COMPLIANCE = _pattern(
    r"\b(?:is|are|gives|shows|holds) (?:\w+ ){0,2}complian",
    matches="this is the compliance",
    misses="see also the compliance",
)

# Whether a mention is a claim about the matrix

HEDGE = _pattern(
    r"(?<![a-z])(?:(?P<denied>not|no|non|never|without|rather than|instead of|unlike)|from|for|was|were|originally"
    r"|if|or|inverse of|inverting|to get|to obtain|to give|convert to)[- ](?:(?:in|the|a|an|its|any) ){0,2}$",
    matches="rather than the ",
    misses="given in the ",
)
WHOLE_MATRIX = _pattern(r"\b(?:all|above)\b", matches="All in GPa", misses="alloy in GPa")
CLAUSE_END = _pattern(r"[,;]|\. ", matches="at 5 K; in GPa", misses="at 4.2 K")
#: Tried on lower-case text.
REMARK = _pattern(
    r"mandel|kelvin[- _][a-z]|\border(?:ing|ed)?\b|all (?:values|entries|numbers|constants)|(?:values|matrix) above",
    matches="all values halved",
    misses="all forces converged",
    ignore_case=False,
)

# Voigt or Mandel notation

_NOTATION_NOUN = (
    r"(?:[- _]+(?:notation|form|format|matrix|convention|basis|representation|scaling|scaled|weight\w*"
    r"|map(?:ping|ped)?|vectors?|style|layout))"
)
MANDEL = _words(
    rf"mandel(?! et al)|kelvin(?={_NOTATION_NOUN})"
    r"|(?<=notation: )kelvin|(?<=notation = )kelvin|(?<=convention: )kelvin"
    r"|(?<=stiffness \()kelvin|(?<=stiffness_)kelvin|(?<=stiffness, )kelvin|(?<=pa, )kelvin"
    r"|(?<=\bc_)kelvin",
    matches="Kelvin notation",
    misses="300 Kelvin",
)
#: Any other Kelvin may be the notation too, unless it is the temperature's unit or the viscoelastic model.
KELVIN = _words(r"kelvin(?![- ]voigt)", matches="matrix [Kelvin]", misses="Kelvin-Voigt solid")
TEMPERATURE = _pattern(
    r"(?:\d|degrees?|°) ?\(?$|(?:temp\w*|(?<![a-z])T(?![a-z]))[^,;]{0,20}$",
    matches="temperature in ",
    misses="matrix in ",
)
ABOUT_NOTATION = _pattern(
    rf"{ELASTIC.pattern}|{_NOTATION_NOUN}|notation|convention|complian|pa\b|^\W*(?:c_)?mandel\W*$",
    matches="GPa, Mandel",
    misses="sample from Mandel",
)
CITATION = _pattern(
    r"[Mm]andel,? \(?\d{4}|Mandel (?:and|&) [A-Z]|\b(?:[A-Z]\.|by|after|Dr\.?|Prof\.?) (?:\w+ )?Mandel"
    r"|Mandel (?:lab|group)",
    matches="Mandel (1965)",
    misses="Mandel notation",
    ignore_case=False,
)
VOIGT = _words(
    rf"(?<!kelvin-)voigt(?={_NOTATION_NOUN})"
    r"|(?<=notation: )voigt|(?<=\()voigt(?=[,)])|(?<=to )voigt(?![- ]order)",
    matches="Voigt notation",
    misses="Voigt average",
)
WEIGHTED_SHEAR = _words(
    r"sqrt ?[({]?2|√ ?\(?2|root (?:of )?(?:2|two)|factors? (?:of )?(?:2|two)(?![\d.])"
    r"|(?:shear|c44)[^,;]{0,30}doubled|doubled shear|twice the shear"
    r"|tensor(?:ial)? (?:shear )?strains?|normali[sz]ed (?:voigt|notation|basis)|orthonormal (?:tensor )?basis"
    r"|(?<![\d.])2 ?[*x×]? ?c44|kelvin(?=[,)])(?<!\d kelvin)(?<!in kelvin)(?<!\(kelvin)",
    matches="shears carry a factor of 2",
    misses="a factor of 20",
)
#: Engineering strains carry a factor of 2 as well, and are Voigt's own.
ENGINEERING = _pattern("engineering", matches="Engineering shear strains", misses="tensor shear strains")
SHEAR_FACTOR = _pattern("shear|sqrt|√", matches="multiplied by sqrt(2)", misses="multiplied by 100")

# The order of the components

_LABEL = r"(?:2?\\?(?:sigma|sig|(?:var)?epsilon|eps|gamma|tau|[sepσεγτ])_?\{?)?(?:[xyz]{1,2}|[123]{2})\}?"
_ARROW = r" ?(?:=|<?-+>|=>|:|→|↔| is ) ?"
_PROGRAMS = r"vasp|outcar|abaqus|umat|vumat|ansys|ls-?dyna|nastran|comsol|calculix|lammps|marc|febio|voigt|mfront"

LABEL = _pattern(_LABEL, matches="sigma_12", misses="sigma_4")
AXIS_LETTER = _pattern("[xyz]", matches="xy yz zx", misses="12 23 31")
INDEX_PAIR = _pattern(r"[(\[]([1-3xyz]), ?([1-3xyz])[)\]]", matches="(2, 3)", misses="(6, 6)", ignore_case=False)
LABEL_LIST = _pattern(
    rf"(?<![\w./-])(?<!\d:){_LABEL}(?:(?:[\s,;|&/()\[\]'\"$-]|and){{1,9}}{_LABEL}){{2,}}(?![\w:/]|[.-]\d)",
    matches="11, 22, 33, 12, 13, 23",
    misses="at 11:22:33",
)
PLACE_LIST = _pattern(
    r"(?<![\w.])[1-6](?:[ ,]+[1-6]){5}(?![\w.])",
    matches="1 2 3 6 4 5",
    misses="1 2 3 6 4 5.5",
)
PLACE_TO_LABEL = _pattern(
    rf"(?<![\w.])(?P<place>[1-6]){_ARROW}(?P<label>{_LABEL})(?!\w|[.:]\d)",
    matches="4 = xy",
    misses="4 = 12.5",
)
LABEL_TO_PLACE = _pattern(
    rf"(?<![\w.:])(?P<label>{_LABEL}){_ARROW}(?P<place>[1-6])(?!\w|[.:]\d)",
    matches="yz -> 4",
    misses="yz = 4.5",
)
ORDER = _words(r"(?:re)?order(?:ing|ed)?|sequence|reihenfolge", matches="reordered", misses="disordered")
ORDER_IN_ANOTHER_SENSE = _pattern(
    r"(?:second|third|fourth|first|higher|\d(?:st|nd|rd|th))[- ]order|in order to|ordered (?:alloy|phase|structure)",
    matches="second-order constants",
    misses="in the order below",
)
ORDER_AS_KEY = _pattern(
    r"order(?:ing)? ?[:=] ?(?![\d.]+\b(?![ ,]+\d))\S",
    matches="order: custom",
    misses="order: 2",
)
THING_ORDERED = _words(
    r"components?|shears?|ind(?:ex|ices)|rows?|columns?|notation|convention|voigt|basis|xy|yz|zx|xz",
    matches="order of the rows",
    misses="order parameter",
)
USUAL = _pattern("standard|usual", matches="the usual order", misses="another order", ignore_case=False)
SHUFFLED = _words(
    r"ddsdde|total elastic moduli|swapped|permuted|interchanged|order\W+(?:\d+\W+){4}"
    rf"|(?:{_PROGRAMS}).{{0,40}}(?:re)?order(?:ing|ed)?",
    matches="4 and 6 swapped",
    misses="computed with VASP",
)
NAMED_ORDER = _words(
    rf"({_PROGRAMS})(?:'s|/\w+)?[- _](?:(?:style|like|component|index|own)[- ])?"
    r"(?:order(?:ing|ed)?|convention|notation|layout)"
    rf"|(?:order(?:ing|ed)?|convention)(?: ?[:=]| of| as in| as| like| used by| follows| is) ({_PROGRAMS}|standard)",
    matches="Abaqus ordering",
    misses="Abaqus input",
)
#: Abaqus/Explicit orders its shears otherwise than Abaqus/Standard.
ABAQUS_EXPLICIT = _pattern("explicit|vumat", matches="Abaqus/Explicit order", misses="UMAT order")

# The unit

MATRIX_WORD = _words(
    rf"{ELASTIC.pattern}|{COMPLIANCE.pattern}|all|values?|entries|numbers|units?|matrix|constants|above|c\d*",
    matches="entries in ",
    misses="pressure in ",
)
OTHER_QUANTITY = _words(
    r"pressures?|press|p|stress(?:es)?(?!.strain)|load|bulk|young'?s?|(?:shear )?modulus|shear moduli|hardness|strength"
    r"|tolerance|errors?|uncertaint\w+|eigenvalues?|compressibilit\w+|energy|[kgeb](?=_|[ (]+(?:in )?$)",
    matches="stress in ",
    misses="stress-strain matrix in ",
)
BEFORE_AN_AMOUNT = _pattern(
    r"(?<![a-z])(?:at|under|to|of|p|pressure|stress|load)[ =:~≈]*$|[=±<>-] ?$",
    matches="measured at ",
    misses="measured in ",
)
BEFORE_A_SCALE = _pattern(
    r"(?:(?<![a-z])(?:units?|multiples)(?: of| ?[:=]| is| are)?|(?<![a-z])in|(?<![a-z]{2})x|×) ?[(\[]?$",
    matches="in units of ",
    misses="a pressure of ",
)
BEFORE_A_FORMER_UNIT = _pattern(
    r"(?<![a-z])(?:from|not|for|was|were|originally)(?: in)? $",
    matches="originally in ",
    misses="now in ",
)
TITLE_OPENS = _pattern(rf"{ELASTIC.pattern} ?[(\[]$", matches="Stiffness (", misses="Stiffness at ")
CONVERSION_ADVICE = _words(
    r"multiply|divide|convert|to (?:get|obtain)",
    matches="divide by 10 to get",
    misses="divided by 10",
)
RESCALED = _words(
    r"(?:multiplied|divided|scaled|rescaled) (?:by|with)|normali[sz]ed (?:by|to)|scal(?:e|ing)(?:[ _]factor)? ?[:=]"
    r"|(?:common )?factor ?[:=]|multiplier|in (?:tens|hundreds|thousands|millions)|in (?:units|multiples) of"
    r"|(?<![\w.)] )(?<![\w.)])[x×] ?(?:10+|1(?:\.0*)?e|\d[\d.]+ ?=)(?! ?[x×])"
    r"|(?:values|entries|all|stiffness|cij|c|matrix|constants) ?[x×*/] ?\d"
    r"|(?<!\d )times \d|(?:multiply|divide) (?:\w+ ){0,3}by",
    matches="values x 10",
    misses="a 10 x 10 x 10 grid",
)
#: Constants over the density are squares of speeds, whatever unit they had before.
OVER_DENSITY = _words(
    r"density[- ]normali[sz]ed|(?:c|cij|stiffness) ?/ ?(?:rho|ρ|density)|(?:per|over) (?:unit )?density",
    matches="Cij/rho",
    misses="Cij and rho",
)
NUMBER_AFTER = _pattern(r"[)\] :=]*-?\d", matches=") 37.5", misses=") of quartz")
#: As in "Maximum in GPa: 19".
ASSIGNED_NUMBER_AFTER = _pattern(r"(?:/\d+)?[)\]]? ?[:=] ?-?\d", matches=": 19", misses=" at 19 K")
FACTOR_AFTER = _pattern(r"[)\]]? ?(?:[x×/]|\*(?= ?10)) ?(?:10|1e|1\.0*e)", matches=" x 10^2", misses=", 6 x 6")
LOADING_AFTER = _pattern(r" (?:pressure|steps?|increments?|stress)", matches=" pressure", misses=" units")

# The material

UNCERTAINTY = _pattern(
    r"(?<![a-z])(?:err(?:ors?)?|unc(?:ertaint\w+)?|sd|std(?:ev)?|sigma)(?![a-z])|±|\+/-",
    matches="C11_err",
    misses="ferrite",
)
PLANE = _words("2-?d|two[- ]dimensional|monolayers?", matches="A 2D layer", misses="a 3D solid")

CRYSTAL_SYSTEMS = {
    "cubic": _words("cubic|fcc|bcc", matches="fcc copper", misses="pseudocubic"),
    "hexagonal": _words(
        "hexagonal|hcp|transversely[- ]isotropic|transverse isotropy",
        matches="transversely isotropic",
        misses="isotropic",
    ),
    "tetragonal": _words("tetragonal", matches="Tetragonal rutile", misses="tetragonality"),
    "trigonal": _words("trigonal|rhombohedral", matches="rhombohedral", misses="orthorhombic"),
    "orthorhombic": _words("orthorhombic|orthotropic", matches="orthotropic wood", misses="orthogonal axes"),
    "isotropic": _words("(?<!transversely.)isotropic", matches="isotropic steel", misses="transversely isotropic"),
    "monoclinic": _words("monoclinic", matches="monoclinic_2", misses="pseudomonoclinic"),
    "triclinic": _words("triclinic", matches="(triclinic)", misses="triclinicity"),
}
