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
        if not true:
            self.disagreements.append(claim)
        return "ok" if true else "DISAGREES"

    def agree(self, claim: str, ours, expected, tolerance) -> str:
        """Whether each of our figures is within its tolerance of the published, or corrected, one."""
        tolerances = tolerance if isinstance(tolerance, list) else [tolerance] * len(expected)
        near = len(ours) == len(expected) and all(
            abs(a - b) <= t for a, b, t in zip(ours, expected, tolerances, strict=True)
        )
        return self.holds(claim, near)

    def table(self, title: str, header: list[str], rows: list[list[object]], note: str = "") -> None:
        print(f"\n## {title}\n\n{markdown(header, rows)}" + (f"\n\n{note}" if note else ""), flush=True)


def listed(numbers, digits: int = 4) -> str:
    return "[" + ", ".join(f"{round(float(number), digits) + 0.0:.{digits}f}" for number in numbers) + "]"


def distance_up_to_sign(a, b):
    return (a - b).abs().amax(-1).minimum((a + b).abs().amax(-1))
