"""A comparison as one HTML page that needs no other file."""

import base64
import io
import math
from importlib import resources
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

from .answers import ANSWER_COLUMNS, in_words
from .outcome import TOLERANCES
from .plots import plot_profiles
from .runs import CRASHED, TIMED_OUT

if TYPE_CHECKING:
    from .outcome import Comparison

# More panels than this make a page that nobody scrolls through.
MOST_CURVES = 12
MOST_COORDINATES = 250


def render(comparison: "Comparison") -> str:
    table = comparison.table().sort_values("score", ascending=False)
    leader, *others = table.index
    shown = comparison.select(comparison.problems[:MOST_CURVES])
    profiles = {f"{100 * gap:g}% gap": (comparison, gap) for gap in TOLERANCES}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["cell"] = _cell
    environment.filters["answers"] = lambda table: in_words(table, MOST_COORDINATES)
    environment.filters["standings"] = lambda table: table.drop(
        columns=ANSWER_COLUMNS, errors="ignore"
    )
    template = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(
        comparison=comparison,
        runs=len({run.seed for run in comparison.runs}),
        table=table,
        verdicts=[
            comparison.versus(leader, other, by)
            for other in others
            for by in ("score", "final_gap")
        ],
        profiles=_embedded(plot_profiles(profiles, None)),
        curves=_embedded(shown.plot_progress()),
        curves_shown=len(shown.problems),
        by_problem={name: comparison.select([name]).table() for name in comparison.problems},
        mishaps=[run for run in comparison.runs if run.status in (CRASHED, TIMED_OUT)],
    )


def _embedded(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110)
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _cell(value: Any) -> str:
    if math.isinf(value):
        return "not reached"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
