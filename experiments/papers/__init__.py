"""Every table and figure of the three papers, from fixed seeds and through the public API."""

from pathlib import Path

from experiments.papers import ling, methods, qi_cui_intervals, qi_cui_search, zeng_zhou
from experiments.papers.report import Report


def reproduce(quick: bool, folder: Path) -> int:
    """Print the tables and write the figures to `folder`. Returns 1 if a comparable figure disagrees."""
    folder.mkdir(parents=True, exist_ok=True)
    report = Report(quick, folder)
    for paper in (qi_cui_intervals, qi_cui_search, ling, zeng_zhou, methods):
        paper.run(report)
    print(f"\n{report.checked - len(report.disagreements)} of {report.checked} comparisons agree.")
    for claim in report.disagreements:
        print(f"disagrees: {claim}")
    return int(bool(report.disagreements))
