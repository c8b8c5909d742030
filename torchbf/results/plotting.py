"""The picture of one run."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator, PercentFormatter
from pandas import DataFrame
from torch import Tensor

from ..files.storage import PathLike, as_path, write_atomically
from .params import in_words, plain
from .wording import with_error

BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
LOWS = (ORANGE, GREEN, "#CC79A7", "#F0E442", RED, "#56B4E9", "#999999", "#000000")
# Characters in a line of the title, and in a variable's name or value.
TITLE_WIDTH, LABEL_WIDTH = 70, 24
# So many variables get a panel each. More share one heat map, which names up to `MOST_NAMES`.
MOST_PANELS, MOST_NAMES = 8, 25
# Positive values that span this factor are drawn on a logarithmic axis.
LOG_SPAN = 50

STAGES = {
    "sweep": ("jump to a far point", "#56B4E9"),
    # Only stored results of version 0.1.0 have these.
    "low path": ("low path stage", ORANGE),
    "high path": ("high path stage", BLUE),
    "scout": ("scout stage", "#CC79A7"),
}

# The solver's state: a panel's label, its kind, and the diagnostics that it shows if present.
DIAGNOSTICS = [
    (
        "radius, in\nunits of scale",
        "length",
        {"radius": ("trust region", BLUE), "low_radius": ("low-fidelity region", ORANGE)},
    ),
    ("correlation\nconstant", "correlation", {"correlation": ("correlation constant", GREEN)}),
    ("noise\ncorrelation", "correlation", {"noise_correlation": ("correlation", GREEN)}),
]


class Plotted(NamedTuple):
    """What the picture shows of a `Result`, under the same names."""

    history: Sequence[Any]
    x: Tensor
    params: dict[str, Any]
    fun: float
    stderr: float
    improved: bool | None
    failure_rate: float
    constraints: Tensor
    constraint_stderrs: Tensor
    feasible: bool | None
    cost: float
    n_high: int
    n_low: int


def new_figure(path: PathLike | None, **options: Any) -> Figure:
    """A figure that pyplot can show, or one that needs no display if it is bound for a file."""
    options["layout"] = "constrained"
    return plt.figure(**options) if path is None else Figure(**options)


def given_axes(ax: Any, count: int | None = None) -> tuple[Figure, list[Axes]]:
    """A user's axes, of which there must be any `count`, and the figure that they are in."""
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in axes) or len(axes) != (count or len(axes) or 1):
        raise ValueError(f"ax must be {count or 'some'} of matplotlib's Axes here, not {ax!r}")
    return axes[0].figure.figure, axes


def finish_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Save `figure` if it is bound for a file."""
    if path is not None:
        target, picture = as_path(path), io.BytesIO()
        if not target.suffix:
            target = target.with_suffix(f".{plt.rcParams['savefig.format']}")
        figure.savefig(picture, format=target.suffix[1:], dpi=130)
        write_atomically(target, picture.getvalue())
    return figure


def plot_run(result: Plotted, title: str, path: PathLike | None, ax: Any) -> Figure:
    """Draw the outputs and the solver's state against cost on the left, the variables beside."""
    history = DataFrame(result.history)
    if ax is not None:
        figure, (axis,) = given_axes(ax, 1)
        _draw_objective(axis, history, result)
        axis.set_xlabel("cost")
        return finish_figure(figure, path)
    shown = [key for key in history if key not in ("x", "params") and history[key].any()]
    diagnostics = [panel for panel in DIAGNOSTICS if any(key in shown for key in panel[2])]
    constrained, two_fidelities = len(result.constraints) > 0, "cost_low" in history
    heights = [2.6] + [1.4] * constrained + [1.0] * (two_fidelities + len(diagnostics))
    figure = new_figure(path, figsize=(11, max(5.5, 1 + 1.1 * sum(heights))))
    grid = figure.add_gridspec(1, 2, width_ratios=[3, 2], wspace=0.05)

    column = _column(figure, grid[0], heights)
    axes = iter(column)
    _draw_objective(next(axes), history, result)
    if constrained:
        _draw_constraints(next(axes), history, result)
    if two_fidelities:
        _draw_shares(next(axes), history)
    for axis, panel in zip(axes, diagnostics, strict=True):
        _draw_diagnostics(axis, history, *panel)

    lines = [title]
    if "params" in history:
        lines += textwrap.wrap(in_words(result.params), TITLE_WIDTH)
    if result.feasible is False:
        lines.append("no feasible point was found")
    column[0].set_title("\n".join(lines), fontsize="medium", parse_math=False)
    column[-1].set_xlabel(f"cost ({result.n_high:,} high and {result.n_low:,} low replications)")
    figure.align_ylabels(column)
    _draw_variables(figure, grid[1], result)
    return finish_figure(figure, path)


def _column(figure: Figure, place: SubplotSpec, heights: list[float]) -> list[Axes]:
    """Panels above one another that share the cost axis."""
    grid = place.subgridspec(len(heights), 1, height_ratios=heights)
    axes: list[Axes] = list(np.ravel(np.array(grid.subplots(sharex=True), dtype=object)))
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    return axes


def _draw_objective(axis: Axes, history: DataFrame, result: Plotted) -> None:
    cost, fun, margin = history["cost"], history["fun"], 2 * history["stderr"]
    axis.step(cost, fun, where="post", color="black", linewidth=1.2, label="the search's estimate")
    for fidelity, colour, marker in (("high", BLUE, "o"), ("low", ORANGE, "D")):
        if "step" in history and (taken := history["step"] == fidelity).any():
            label = f"step from the {fidelity}-fidelity model"
            axis.plot(cost[taken], fun[taken], marker, color=colour, markersize=5, label=label)
    for stage, (label, colour) in STAGES.items():
        if "stage" in history and (within := history["stage"] == stage).any():
            style: dict[str, Any] = {"color": colour, "label": label}
            if fun[within].notna().any():
                axis.plot(cost[within], fun[within], "o", markersize=4, **style)
            else:  # A jump comes without an estimate, so only its moment can be shown.
                axis.vlines(
                    cost[within], 0, 1, linestyle=":", transform=axis.get_xaxis_transform(), **style
                )
    validated = result.improved is not None or math.isfinite(result.failure_rate)
    if validated and math.isfinite(result.fun):
        label = f"validated: {with_error(result.fun, result.stderr)}"
        _draw_validated(axis, result.cost, result.fun, result.stderr, label)
    if fun.nunique() > 1:  # The first errors are often so wide that they would flatten the curve.
        axis.set_ylim(axis.get_ylim())
    band = (fun - margin, fun + margin)
    axis.fill_between(cost, *band, step="post", color="0.85", label="± 2 standard errors", zorder=0)
    axis.set_ylabel("objective")
    axis.legend(fontsize="small", edgecolor="none")


def _draw_validated(axis: Axes, cost: float, mean: float, stderr: float, label: str) -> None:
    margin = 2 * stderr if math.isfinite(stderr) else None
    axis.errorbar(cost, mean, margin, fmt="o", color=RED, capsize=3, label=label)


def _draw_constraints(axis: Axes, history: DataFrame, result: Plotted) -> None:
    if "violation" in history:
        label = "the search's estimate"
        axis.step(history["cost"], history["violation"], where="post", color="black", label=label)
    if result.constraints.isfinite().any():
        i = int(result.constraints.nan_to_num(-math.inf).argmax())
        mean, stderr = float(result.constraints[i]), float(result.constraint_stderrs[i])
        label = f"validated: constraint[{i}] = {with_error(mean, stderr)}"
        _draw_validated(axis, result.cost, mean, stderr, label)
    axis.axhline(0, color=GREEN, linewidth=1, linestyle="--", label="feasible at or below 0")
    axis.set_ylabel("largest\nconstraint")
    axis.legend(frameon=False, fontsize="small")


def _draw_shares(axis: Axes, history: DataFrame) -> None:
    paid = history[history["cost"] > 0].dropna(subset="cost_low")
    if len(paid):
        # The share at each record is drawn over the cost that led up to it.
        cost = [0, *paid["cost"]]
        style: dict[str, Any] = {"step": "pre", "alpha": 0.55, "linewidth": 0}
        ladder = [key for key in paid if str(key).startswith("cost_low[")] or ["cost_low"]
        shares = paid[ladder].to_numpy().T / paid["cost"].to_numpy()
        shares = np.vstack([shares, 1 - shares.sum(axis=0)])
        shares = np.hstack([shares[:, :1], shares])
        names = [str(key).removeprefix("cost_") for key in ladder] + ["high"]
        labels = [f"{name}: {share:.0%}" for name, share in zip(names, shares[:, -1], strict=True)]
        axis.stackplot(cost, shares, labels=labels, colors=[*LOWS[: len(ladder)], BLUE], **style)
        axis.legend(fontsize="small", loc="upper left", ncols=5, reverse=True, framealpha=0.9)
    axis.set(ylabel="share of the\ncost so far", ylim=(0, 1))
    axis.yaxis.set_major_formatter(PercentFormatter(1))


def _draw_diagnostics(
    axis: Axes, history: DataFrame, label: str, kind: str, lines: dict[str, tuple[str, str]]
) -> None:
    for key, (name, colour) in lines.items():
        if key in history:
            axis.step(history["cost"], history[key], where="post", label=name, color=colour)
    axis.set_ylabel(label)
    if len(axis.lines) > 1:
        axis.legend(frameon=False, fontsize="small")
    if kind == "correlation":
        axis.set_ylim(min(0, axis.dataLim.ymin) - 0.05, 1.05)
    elif _spans_decades(axis.dataLim.ymin, axis.dataLim.ymax):
        axis.set_yscale("log")
    else:
        axis.set_ylim(bottom=0)


def _spans_decades(least: float, most: float) -> bool:
    return 0 < LOG_SPAN * least <= most


def _draw_variables(figure: Figure, place: SubplotSpec, result: Plotted) -> None:
    # The last recommendation stands until the run ends.
    records = [*result.history, result.history[-1]]
    cost = [record.cost for record in result.history] + [result.cost]
    points = torch.stack([record.x for record in records]).numpy()
    rows = [plain(record["params"]) for record in records if "params" in record]
    names = list(rows[0]) if rows else [f"x[{i}]" for i in range(len(result.x))]
    axes = _column(figure, place, [1.0] * (len(names) if len(names) <= MOST_PANELS else 1))
    if len(names) > MOST_PANELS:
        _draw_heat_map(axes[0], cost, points, names)
    else:
        for axis, name, column in zip(axes, names, points.T, strict=True):
            _draw_variable(axis, cost, name, [row[name] for row in rows] or column.tolist())
    axes[-1].set_xlabel("cost")


def _draw_variable(axis: Axes, cost: list[float], name: str, values: list[Any]) -> None:
    last = values[-1]
    if not all(type(value) in (int, float) for value in values):
        labels = list(dict.fromkeys(map(str, values)))
        values = [labels.index(str(value)) for value in values]
        axis.set_yticks(range(len(labels)), map(_short, labels), parse_math=False)
        axis.set_ylim(-0.5, len(labels) - 0.5)
    elif _spans_decades(min(values), max(values)):
        axis.set_yscale("log")
    elif all(type(value) is int for value in values):
        axis.yaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axis.step(cost, values, where="post", color=BLUE, linewidth=1.2)
    value = f"{last:.4g}" if isinstance(last, float) else str(last)
    title = f"{_short(name)} = {_short(value)}"
    axis.set_title(title, fontsize="medium", pad=2, parse_math=False)


def _draw_heat_map(axis: Axes, cost: list[float], points: np.ndarray, names: list[str]) -> None:
    """Show when each variable settled. They have no common unit, so each row has its own."""
    away = points[:-1] - points[-1]
    farthest = np.abs(away).max(axis=0)
    shares = away / np.where(farthest > 0, farthest, 1)
    edges = np.arange(len(names) + 1) - 0.5
    mesh = axis.pcolormesh(cost, edges, shares.T, cmap="RdBu_r", vmin=-1, vmax=1, rasterized=True)
    every = math.ceil(len(names) / MOST_NAMES)
    ticks = range(0, len(names), every)
    axis.set_yticks(ticks, map(_short, names[::every]), fontsize="small", parse_math=False)
    axis.invert_yaxis()
    axis.grid(visible=False)
    label = "distance from the final value, as a share of the largest"
    axis.figure.colorbar(mesh, ax=axis, label=label, format=PercentFormatter(1), aspect=40)


def _short(text: str) -> str:
    return text if len(text) <= LABEL_WIDTH else f"{text[: LABEL_WIDTH - 3]}..."
