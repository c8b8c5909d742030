"""Each method's final value and best point: as a table, and written for a person."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..results.params import plain
from .gaps import Yardstick
from .measures import Measures

if TYPE_CHECKING:
    from pandas import DataFrame

ANSWER_COLUMNS = ["final_value", "value_lower", "value_upper", "best_x", "best_params"]


def answers(yardstick: Yardstick, measures: Measures) -> "DataFrame":
    """A row for each method, from those of its runs that ended feasible.

    `best_params` is there only if the problem's variables have names.
    """
    import pandas as pd

    rows = [_answer(yardstick, measures, method) for method in measures.methods]
    table = pd.DataFrame(rows, measures.methods, ANSWER_COLUMNS)
    named = any(params and "x[0]" not in params for params in table["best_params"])
    return table if named else table.drop(columns="best_params")


def _answer(yardstick: Yardstick, measures: Measures, method: str) -> tuple[Any, ...]:
    runs = [run for run in measures.cell(yardstick.problem, method) if yardstick.feasible(run)[-1]]
    if not runs:
        return math.nan, math.nan, math.nan, None, None
    finals = np.array([yardstick.values(run)[-1] for run in runs])
    ends = [
        (-value if yardstick.maximize else value, run.result.x.tolist(), run.result.params)
        for run, value in zip(runs, finals, strict=True)
        if run.result and math.isfinite(value)
    ]
    _, x, params = min(ends, key=lambda end: end[:2], default=(None, None, None))
    return *measures.final_value(yardstick.problem, runs), x, params


def in_words(table: "DataFrame", most: int = 8) -> dict[str, tuple[str, str]]:
    """For each method, its value with the interval, and at `most` so many entries of its x."""
    return {
        str(method): (
            _value(row["final_value"], row["value_lower"], row["value_upper"]),
            _point(row["best_x"], row.get("best_params"), most),
        )
        for method, row in table.iterrows()
    }


def _value(mean: float, lower: float, upper: float) -> str:
    if math.isnan(mean):
        return "no feasible answer"
    if not 0 < upper - lower < math.inf:
        return f"{mean:.6g}"
    # Enough digits to tell the ends apart, however large the value.
    digits = min(3 + int(math.log10(max(abs(mean) / (upper - lower), 1))), 15)
    return f"{mean:.{digits}g} ({lower:.{digits}g} to {upper:.{digits}g})"


def _point(x: list[float] | None, params: Mapping[str, Any] | None, most: int) -> str:
    if x is None:
        return "none"
    named = [f"{name} = {_entry(value)}" for name, value in plain(params or {}).items()]
    entries = named or [*map(_entry, x)]
    listed = ", ".join(entries[:most] + [f"and {len(x) - most} more"] * (len(x) > most))
    return listed if named else f"[{listed}]"


def _entry(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    # A whole number keeps all its digits.
    return f"{value:.15g}" if value.is_integer() and abs(value) < 1e15 else f"{value:.5g}"
