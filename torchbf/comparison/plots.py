"""The figures of a comparison."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ..results.plotting import finish_figure, new_figure
from ..results.storage import PathLike
from .outcome import SHARES
from .statistics import Array, Band

if TYPE_CHECKING:
    from .outcome import Comparison

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999999")
SMALLEST_GAP = 1e-5


def plot_profiles(
    panels: Mapping[str, tuple["Comparison", float]], path: PathLike | None
) -> Figure:
    """One panel for each title, comparison and tolerance."""
    figure, axes = _grid(len(panels), path)
    styles = _styles(method for comparison, _ in panels.values() for method in comparison.methods)
    for axis, (title, (comparison, tolerance)) in zip(axes, panels.items(), strict=True):
        for method in comparison.methods:
            _draw(axis, SHARES, comparison.profile(method, tolerance), styles[method])
        _label(axis, title, "share of the budget", "share solved")
        axis.set_ylim(-0.02, 1.02)
        axis.xaxis.set_major_formatter(PercentFormatter(1))
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    return _finish(figure, styles, path)


def plot_progress(comparison: "Comparison", path: PathLike | None) -> Figure:
    """One panel for each problem."""
    figure, axes = _grid(len(comparison.problems), path)
    styles = _styles(comparison.methods)
    for axis, (problem, yardstick) in zip(axes, comparison.yardsticks.items(), strict=True):
        for method in comparison.methods:
            band = Band(*np.maximum(comparison.progress(problem, method), SMALLEST_GAP))
            _draw(axis, SHARES * yardstick.budget, band, styles[method])
        _label(axis, problem, "cost", "mean gap")
        axis.set_yscale("log")
    return _finish(figure, styles, path)


def _grid(panels: int, path: PathLike | None) -> tuple[Figure, list[Axes]]:
    columns = 2 if panels == 4 else min(panels, 3)
    rows = math.ceil(panels / columns)
    figure = new_figure(path, figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.9))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def _styles(methods: Iterable[str]) -> dict[str, dict[str, Any]]:
    looks = itertools.cycle(itertools.product(("-", "--", ":"), COLOURS))
    return {
        method: {"linestyle": dashes, "color": colour}
        for method, (dashes, colour) in zip(dict.fromkeys(methods), looks, strict=False)
    }


def _draw(axis: Axes, x: Array, band: Band, style: dict[str, Any]) -> None:
    axis.step(x, band.mean, where="post", linewidth=1.5, **style)
    axis.fill_between(
        x, band.lower, band.upper, step="post", color=style["color"], alpha=0.15, lw=0
    )


def _label(axis: Axes, title: str, x: str, y: str) -> None:
    axis.set_title(textwrap.fill(title, 44), parse_math=False, fontsize="medium")
    axis.set(xlabel=x, ylabel=y)
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)


def _finish(figure: Figure, styles: dict[str, dict[str, Any]], path: PathLike | None) -> Figure:
    handles = [Line2D([], [], **style) for style in styles.values()]
    columns = max(1, int(figure.get_figwidth() * 11 / (8 + max(map(len, styles)))))
    legend = figure.legend(
        handles, ["x"] * len(styles), loc="outside lower center", ncols=columns, frameon=False
    )
    # Set afterwards, as matplotlib hides labels that start with _ and parses those with $.
    for text, method in zip(legend.get_texts(), styles, strict=True):
        text.set(text=method, parse_math=False)
    return finish_figure(figure, path)
