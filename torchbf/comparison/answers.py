"""Each method's final value and best point, written for a person."""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame

ANSWER_COLUMNS = ["final_value", "value_lower", "value_upper", "best_x"]


def in_words(table: "DataFrame", most: int = 8) -> dict[str, tuple[str, str]]:
    """For each method, its value with the interval, and at `most` so many entries of its x."""
    return {
        method: (_value(mean, lower, upper), _point(x, most))
        for method, mean, lower, upper, x in table[ANSWER_COLUMNS].itertuples()
    }


def _value(mean: float, lower: float, upper: float) -> str:
    if not 0 < upper - lower < math.inf:
        return f"{mean:.6g}"
    # Enough digits to tell the ends apart, however large the value.
    digits = min(3 + int(math.log10(max(abs(mean) / (upper - lower), 1))), 15)
    return f"{mean:.{digits}g} ({lower:.{digits}g} to {upper:.{digits}g})"


def _point(x: list[float] | None, most: int) -> str:
    if x is None:
        return "none"
    rest = [f"and {len(x) - most} more"] * (len(x) > most)
    return f"[{', '.join([*(f'{each:.5g}' for each in x[:most]), *rest])}]"
