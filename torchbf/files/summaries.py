"""Finding the rows of totals and averages that spreadsheets put among a table's data."""

import math
import re
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from .numerals import is_numeral, rounds_from

LABEL = re.compile(
    r"((grand|sub|overall|column)[ -]?)?"
    r"(totals?|sum|averages?|avg|mean|median|min(imum)?|max(imum)?|count|variance|summary"
    r"|st(an)?d(ard)?\.? ?(dev(iation)?|err(or)?)?|stdev|sd)( of .*| ?\(.*\))?[.:]?",
    re.IGNORECASE,
)


def first_summary(
    labels: Sequence[Sequence[str]], numbers: npt.NDArray[np.float64], after_gap: Sequence[bool]
) -> int | None:
    """The index of a row that sums up others, if there is one.

    Args:
        labels: Each column that is not read, as text.
        numbers: The columns that are, `[rows, columns]`, with NaN for what is no number.
        after_gap: Whether each row follows an empty one.
    """
    named = [row for column in labels if (row := _named(column)) is not None]
    # In other languages, and without a label, a summary is set apart and adds up.
    apart = {row for column in labels for row in _out_of_place(column)}
    apart |= {row for row, gap in enumerate(after_gap) if gap}
    return min([*named, *(row for row in apart if _adds_up(numbers, row))], default=None)


def _named(column: Sequence[str]) -> int | None:
    """The first row with a summary's label, unless the column holds such words as its values."""
    marked = [row for row, cell in enumerate(column) if LABEL.fullmatch(cell)]
    others = [cell for cell in column if not LABEL.fullmatch(cell)]
    if not marked or not others:
        return None
    at_the_end = marked[0] == len(others) and len({column[row] for row in marked}) == len(marked)
    identifiers = len(set(others)) == len(others) > 1 and marked[0] > 1
    plain = all(not cell or is_numeral(cell) for cell in others)
    return marked[0] if at_the_end or identifiers or plain else None


def _out_of_place(column: Sequence[str]) -> list[int]:
    """The first row that breaks a column of numbers, or of empty cells."""
    kinds = [is_numeral(cell) if cell else None for cell in column]
    return [row for row, kind in enumerate(kinds) if kind != kinds[0]][:1]


def _adds_up(numbers: npt.NDArray[np.float64], row: int) -> bool:
    """Whether every number of `row` is the mean, or every one the sum, of the rows above."""
    given = np.isfinite(numbers[row]) & (np.isfinite(numbers[:row]).sum(axis=0) > 1)
    if not given.any():
        return False
    above, own = numbers[:row, given], numbers[row, given].tolist()
    if (np.nanmin(above, axis=0) == np.nanmax(above, axis=0)).all():
        return False
    with np.errstate(all="ignore"):
        return any(
            all(
                math.isclose(shown, exact, rel_tol=0.02) and rounds_from(shown, exact)
                for shown, exact in zip(own, summary(above, axis=0).tolist(), strict=True)
            )
            for summary in (np.nanmean, np.nansum)
        )
