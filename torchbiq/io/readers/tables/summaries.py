"""The rows that sum up a table, and are no part of it: totals, means and deviations.

One is told by its label, or by its numbers if they are a statistic of the rows above.
"""

import re

import numpy as np

from torchbiq.io.content import Matrix

_CLEAR = (
    r"(?:grand ?|sub-? ?)?totals?|sum(?:me|ma)?|gesamt|somme|averages?|avg|means?|median|mittelwert|moyenne|promedio"
    r"|(?:std|st|standard)[ ._]*(?:dev(?:iation)?|err(?:or)?)s?|std|stdevp|variance|minimum|maximum|∑"
)
_SHORT = r"s\.?d|s\.?e\.?m?|var|min|max|count|range|overall|\d\d?%"  # these may be names too
_AROUND = r"[\W_]*(?:(?:column|overall|sample|arithmetic) )?(?:{})(?: values?| of .*| ?[(\[].*)?[\W_]*"
_CLEAR_LABEL = re.compile(_AROUND.format(_CLEAR), re.I)
_ANY_LABEL = re.compile(_AROUND.format(f"{_CLEAR}|{_SHORT}"), re.I)

_MOST_UNLABELLED = 4  # rows at the end: a total, a mean and two deviations
_FEWEST_ABOVE = 4  # of fewer, one may well be the mean of the others, as Hill's is of Voigt's and Reuss's
_FEWEST_COLUMNS = 3  # that vary; in fewer, a row may match by chance
_ROUNDING = 0.05  # of a column's deviation: what printing a statistic may do to it
_NEARER = 10  # than any row above, which a sample seldom is by chance


def labels_a_summary(label: str, closes_table: bool) -> bool:
    """A word that may be a name too counts only among the rows that close a table."""
    return (_ANY_LABEL if closes_table else _CLEAR_LABEL).fullmatch(label) is not None


def _are_statistics(rows: Matrix, above: Matrix) -> bool:
    spread = above.std(0)
    varies = spread > 0
    if varies.sum() < _FEWEST_COLUMNS:
        return False

    def misfits(table: Matrix, statistic: Matrix) -> Matrix:
        return np.max(np.abs(table - statistic)[:, varies] / spread[varies], axis=1)

    is_statistic = np.zeros(len(rows), bool)
    for statistic in (above.sum(0), above.mean(0), spread, above.std(0, ddof=1)):
        own = misfits(rows, statistic)
        if (own <= _ROUNDING).any():
            is_statistic |= (own <= _ROUNDING) & (_NEARER * own < misfits(above, statistic).min())
    return bool(is_statistic.all())


def count_closing_statistics(values: Matrix) -> int:
    """How many of the last rows are the sums, the means or the deviations of those above."""
    with np.errstate(all="ignore"):
        for count in range(min(_MOST_UNLABELLED, len(values) - _FEWEST_ABOVE), 0, -1):
            if _are_statistics(values[-count:], values[:-count]):
                return count
    return 0


def note_on(line: int) -> str:
    return f"left out line {line}, a summary row"
