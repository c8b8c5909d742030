"""The figures of a comparison."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from ..files.storage import PathLike
from ..results.plotting import finish_figure, given_axes, new_figure
from .statistics import SHARES, Array, Band

# A curve for each method, by its label.
Curves = Mapping[str, Band]

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999999")
SMALLEST_GAP = 1e-5


def plot_profiles(panels: Mapping[str, Curves], path: PathLike | None, ax: Any = None) -> Figure:
    """A panel for each title, with the share of problems solved."""
    figure, axes = _grid(len(panels), path, ax)
    styles = _styles(panels.values())
    for axis, (title, curves) in zip(axes, panels.items(), strict=True):
        _draw_shares(axis, SHARES, curves, styles)
        _label(axis, title, "share of the budget", "share solved")
        axis.xaxis.set_major_formatter(PercentFormatter(1))
    return _finish(figure if ax is None else axes[0], styles, path)


def plot_progress(
    panels: Mapping[str, Curves],
    feasible: Mapping[str, Curves],
    budgets: Mapping[str, float],
    path: PathLike | None,
    values: bool,
    ax: Any,
) -> Figure:
    """A panel for each problem, with the mean gap, and then one with any share `feasible`."""
    feasible = {} if ax is not None and np.size(ax) == len(panels) else feasible
    figure, axes = _grid(len(panels) + len(feasible), path, ax, len(feasible) == len(panels))
    first = axes[0]
    styles = _styles(panels.values())
    for problem, curves in panels.items():
        axis, costs = axes.pop(0), SHARES * budgets[problem]
        for method, band in curves.items():
            _draw(
                axis,
                costs,
                band if values else Band(*np.maximum(band, SMALLEST_GAP)),
                styles[method],
            )
        _label(axis, problem, "cost", "mean objective" if values else "mean gap")
        axis.set_yscale("linear" if values else "log")
        if problem in feasible:
            axis = axes.pop(0)
            _draw_shares(axis, costs, feasible[problem], styles)
            _label(axis, problem, "cost", "share feasible")
    return _finish(figure if ax is None else first, styles, path)


def _grid(
    panels: int, path: PathLike | None, ax: Any, in_pairs: bool = False
) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        return given_axes(ax, panels)
    columns = 2 if in_pairs or panels == 4 else min(panels, 3)
    rows = math.ceil(panels / columns)
    figure = new_figure(path, figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.9))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def _styles(panels: Iterable[Curves]) -> dict[str, dict[str, Any]]:
    methods = dict.fromkeys(itertools.chain.from_iterable(panels))
    looks = itertools.cycle(itertools.product(("-", "--", ":"), COLOURS))
    return {
        method: {"linestyle": dashes, "color": colour}
        for method, (dashes, colour) in zip(methods, looks, strict=False)
    }


def _draw(axis: Axes, x: Array, band: Band, style: dict[str, Any]) -> None:
    axis.step(x, band.mean, where="post", linewidth=1.5, **style)
    axis.fill_between(
        x, band.lower, band.upper, step="post", color=style["color"], alpha=0.15, lw=0
    )


def _draw_shares(axis: Axes, x: Array, curves: Curves, styles: dict[str, dict[str, Any]]) -> None:
    for method, band in curves.items():
        _draw(axis, x, band, styles[method])
    axis.set_ylim(-0.02, 1.02)
    axis.yaxis.set_major_formatter(PercentFormatter(1))


def _label(axis: Axes, title: str, x: str, y: str) -> None:
    axis.set_title(textwrap.fill(title, 44), parse_math=False, fontsize="medium")
    axis.set(xlabel=x, ylabel=y)
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)


def _finish(
    owner: Figure | Axes, styles: dict[str, dict[str, Any]], path: PathLike | None
) -> Figure:
    """With a legend: below our own figure, or within a user's axes."""
    entries: Any = [Line2D([], [], **style) for style in styles.values()], ["x"] * len(styles)
    if isinstance(owner, Figure):
        columns = max(1, int(owner.get_figwidth() * 11 / (8 + max(map(len, styles)))))
        legend = owner.legend(*entries, loc="outside lower center", ncols=columns, frameon=False)
        figure = owner
    else:
        legend, figure = owner.legend(*entries, frameon=False), given_axes(owner)[0]
    # Set afterwards, as matplotlib hides labels that start with _ and parses those with $.
    for text, method in zip(legend.get_texts(), styles, strict=True):
        text.set(text=method, parse_math=False)
    return finish_figure(figure, path)
