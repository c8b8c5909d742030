"""A comparison as one HTML page that needs no other file."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2
import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from pandas import DataFrame

from .answers import ANSWER_COLUMNS, in_words
from .runs import CRASHED, TIMED_OUT, Run

# More panels than this make a page that nobody scrolls through.
MOST_CURVES = 12
MOST_COORDINATES = 250


def render(
    *,
    table: DataFrame,
    by_problem: Mapping[str, DataFrame],
    verdicts: Sequence[str],
    profiles: Figure,
    curves: Figure,
    runs: Sequence[Run],
    cautions: Sequence[str],
) -> str:
    """The page. `curves` shows the first problems. The figures are closed."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    environment.filters["answers"] = lambda table: in_words(table, MOST_COORDINATES)
    environment.filters["standings"] = _standings
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        table=table,
        by_problem=by_problem,
        verdicts=verdicts,
        profiles=_embedded(profiles),
        curves=_embedded(curves),
        curves_shown=MOST_CURVES,
        seeds=len({run.seed for run in runs}),
        mixed=cautions,
        unfinished=[run for run in runs if run.status in (CRASHED, TIMED_OUT)],
    )


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _standings(table: DataFrame) -> DataFrame:
    """`table` without the answers, which have their own, and without counts that are all 0."""
    unused = [status for status in (CRASHED, TIMED_OUT) if not table[status].any()]
    return table.drop(columns=ANSWER_COLUMNS + unused, errors="ignore")


def _cell(value: Any, column: str) -> str:
    if column == "feasible":
        return f"{100 * value:.3g}%"
    if math.isinf(value):
        return "not reached"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
