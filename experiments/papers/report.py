"""Prints published figures beside ours, and keeps count of those that disagree."""

from dataclasses import dataclass, field
from pathlib import Path

from experiments.tables import markdown


@dataclass
class Report:
    quick: bool
    folder: Path
    checked: int = 0
    disagreements: list[str] = field(default_factory=list)

    def holds(self, claim: str, true: object) -> str:
        self.checked += 1
        if true:
            return "ok"
        self.disagreements.append(claim)
        return "DISAGREES"

    def agree(self, claim: str, ours, expected, tolerance) -> str:
        """Whether each of our figures is within its tolerance of the published, or corrected, one."""
        if len(ours) != len(expected):
            return self.holds(claim, False)
        if not isinstance(tolerance, list):
            tolerance = [tolerance] * len(expected)
        near = [abs(a - b) <= allowed for a, b, allowed in zip(ours, expected, tolerance, strict=True)]
        return self.holds(claim, all(near))

    def table(self, title: str, header: list[str], rows: list[list[object]], note: str = "") -> None:
        print(f"\n## {title}\n\n{markdown(header, rows)}", flush=True)
        if note:
            print(f"\n{note}", flush=True)


def listed(numbers, digits: int = 4) -> str:
    cells = [f"{float(number):z.{digits}f}" for number in numbers]
    return f"[{', '.join(cells)}]"


def distance_up_to_sign(a, b):
    return (a - b).abs().amax(-1).minimum((a + b).abs().amax(-1))
