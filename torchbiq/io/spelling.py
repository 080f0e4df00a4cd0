"""Options in messages. Readers write them as the command's flags, and `read` respells them as its arguments."""

import re

from torchbiq._choices import FORMATS, KINDS, NOTATIONS, UNFOLDINGS

_WORDS = "|".join((*KINDS, *NOTATIONS, *FORMATS, *UNFOLDINGS))
_QUOTATION = r"(?<!\w)'[^']*'"  # of the file, which stays as it is
_SWITCH = r"--(?P<switch>axes-first|symmetrize)\b"
_SHAPE = r"--shape (?P<m>\w+) (?P<n>\w+)"
_VALUE = rf'"[^"]*"|(?:1/)?GPa|(?:{_WORDS})\b'
_VALUED = rf"--(?P<name>kind|key|format|components|notation|unit|symmetry|unfolded)\b(?: (?P<value>{_VALUE}))?"
_OPTION = re.compile(rf"{_QUOTATION}|(?<![\w/-])(?:{_SWITCH}|{_SHAPE}|{_VALUED})")


def _argument(found: re.Match[str]) -> str:
    if found["switch"]:
        return f"{found['switch'].replace('-', '_')}=True"
    if found["m"]:
        return f"shape=({found['m'].lower()}, {found['n'].lower()})"
    if found["value"]:
        value = found["value"].strip('"')
        return f'{found["name"]}="{value}"'
    if found["name"]:
        return f"{found['name']}="
    return found[0]


def in_python(message: str) -> str:
    """`--kind stiffness` as `kind="stiffness"`."""
    return _OPTION.sub(_argument, message)
