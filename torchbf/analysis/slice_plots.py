"""The picture of an explanation."""

import math
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..definition.parameters import Index
from ..files.storage import PathLike
from ..results.plotting import BLUE, RED, finish_figure, given_axes, new_figure
from .slices import Slice

MOST_PANELS, COLUMNS = 12, 4
LOSS = "worse than the answer by"
# Characters in a line of a panel's title, and in a choice's label.
TITLE_WIDTH, LABEL_WIDTH = 28, 12


def plot_slices(
    slices: list[Slice], importance: dict[str, float], path: PathLike | None, ax: Any
) -> Figure:
    figure, axes = _grid(len(slices), path) if ax is None else given_axes(ax)
    shown = slices[: len(axes)]
    for axis, each in zip(axes, shown, strict=False):
        _draw(axis, each)
        share = "unknown" if math.isnan(importance[each.name]) else f"{importance[each.name]:.0%}"
        most = 2 * TITLE_WIDTH
        shortened = each.name if len(each.name) <= most else each.name[: most - 3] + "..."
        name = textwrap.wrap(shortened, TITLE_WIDTH)
        axis.set_title(
            "\n".join([*name, f"importance: {share}"]), fontsize="medium", parse_math=False
        )
    # Far from the rows the bands are so wide that they would flatten every curve.
    top = (
        2.5 * max(float((each.losses.abs() + each.errors)[each.near].max()) for each in shown)
        or 1.0
    )
    for axis in axes[: len(shown)]:
        axis.set_ylim(-0.3 * top, top)
    if ax is not None:
        axes[0].set_ylabel(LOSS)
    return finish_figure(figure, path)


def _grid(variables: int, path: PathLike | None) -> tuple[Figure, list[Axes]]:
    count = min(variables, MOST_PANELS)
    columns, rows = min(COLUMNS, count), math.ceil(count / COLUMNS)
    figure = new_figure(path, figsize=(max(6.5, 3 * columns), 0.8 + 2.6 * rows))
    axes = list(figure.subplots(rows, columns, sharey=True, squeeze=False).ravel())
    for axis in axes[count:]:
        axis.remove()
    figure.supylabel(LOSS, fontsize="medium")
    which = f"\nThese are {count} of {variables} variables." * (count < variables)
    title = f"One variable at a time, ± 2 standard errors. Dotted is infeasible.{which}"
    figure.suptitle(title, fontsize="medium")
    return figure, axes[:count]


def _draw(axis: Axes, each: Slice) -> None:
    losses, margins, feasible = each.losses.numpy(), 2 * each.errors.numpy(), each.feasible.numpy()
    if isinstance(each.kind, Index):
        x = np.arange(len(losses))
        labels = [each.kind.choice.labels[int(i)][:LABEL_WIDTH] for i in each.held]
        axis.errorbar(x, losses, margins, fmt="o", color=BLUE, markerfacecolor="white", capsize=3)
        axis.plot(x[feasible], losses[feasible], "o", color=BLUE, zorder=2.5)
        axis.set_xticks(x, labels, rotation=30, ha="right", parse_math=False)
    else:
        x = np.array([each.value(held) for held in each.held.tolist()])
        axis.fill_between(x, losses - margins, losses + margins, color=BLUE, alpha=0.2, linewidth=0)
        axis.plot(x, losses, ":", x, np.where(feasible, losses, np.nan), "-", color=BLUE)
        if each.kind.log:
            axis.set_xscale("log")
        else:
            axis.xaxis.set_major_locator(MaxNLocator(4, integer=each.kind.whole))
    axis.plot(x[each.here], 0, "o", color=RED, zorder=3)
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)
