"""The picture of one run."""

import io
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pandas import DataFrame

from .storage import PathLike, as_path, write_atomically

BLUE, ORANGE, GREEN = "#0072B2", "#E69F00", "#009E73"
# Characters in a line of the title.
TITLE_WIDTH = 70

STAGE_COLOURS = {
    "pooled": GREEN,
    "sweep": "#56B4E9",
    # Only stored results of version 0.1.0 have these.
    "low path": ORANGE,
    "high path": BLUE,
    "scout": "#CC79A7",
}

# The panels below the objective: label, scale, and the diagnostics that each shows if present.
PANELS = [
    ("largest\nconstraint", "linear", {"violation": ("largest constraint mean", ORANGE)}),
    (
        "radius\n(typical steps)",
        "log",
        {"radius": ("trust region", BLUE), "low_radius": ("low-fidelity region", ORANGE)},
    ),
    ("correlation\nconstant", "linear", {"correlation": ("correlation constant", GREEN)}),
    ("fidelities' noise\ncorrelation", "linear", {"noise_correlation": ("correlation", GREEN)}),
]


def new_figure(path: PathLike | None, **options: Any) -> Figure:
    """A figure that pyplot can show, or one that needs no display if it is bound for a file."""
    options["layout"] = "constrained"
    return plt.figure(**options) if path is None else Figure(**options)


def finish_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Save `figure` if it is bound for a file."""
    if path is not None:
        target, picture = as_path(path), io.BytesIO()
        if not target.suffix:
            target = target.with_suffix(f".{plt.rcParams['savefig.format']}")
        figure.savefig(picture, format=target.suffix[1:], dpi=130)
        write_atomically(target, picture.getvalue())
    return figure


def plot_history(history: DataFrame, title: str, path: PathLike | None) -> Figure:
    """Draw a run's records, which are the rows of `history`."""
    panels = [panel for panel in PANELS if any(key in history for key in panel[2])]
    heights = [2.6] + [1.0] * len(panels)
    figure = new_figure(path, figsize=(7.5, 1 + 1.2 * sum(heights)))
    axes = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[:, 0]

    axes[0].set_title(title, parse_math=False)
    _draw_objective(axes[0], history)
    for axis, (label, scale, lines) in zip(axes[1:], panels, strict=True):
        for key, (name, colour) in lines.items():
            if key in history:
                axis.step(history["cost"], history[key], where="post", label=name, color=colour)
        axis.set(ylabel=label, yscale=scale)
        if len(axis.lines) > 1:
            axis.legend(frameon=False, fontsize="small")
        if "violation" in lines:
            axis.axhline(0, color="black", linewidth=0.8, linestyle="--")
        elif scale == "linear":
            axis.set_ylim(-0.05, 1.05)
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    axes[-1].set_xlabel("cost")
    figure.align_ylabels()
    return finish_figure(figure, path)


def _draw_objective(axis: Axes, history: DataFrame) -> None:
    cost, fun, margin = history["cost"], history["fun"], 2 * history["stderr"]
    axis.step(cost, fun, where="post", color="black", linewidth=1.2, label="estimate")
    band = (fun - margin, fun + margin)
    axis.fill_between(cost, *band, step="post", color="0.85", label="± 2 standard errors")
    for fidelity, colour, marker in (("high", BLUE, "o"), ("low", ORANGE, "D")):
        if "step" in history and (taken := history["step"] == fidelity).any():
            label = f"step from the {fidelity}-fidelity model"
            axis.plot(cost[taken], fun[taken], marker, color=colour, markersize=5, label=label)
    for stage, colour in STAGE_COLOURS.items():
        if "stage" in history and (within := history["stage"] == stage).any():
            style: dict[str, Any] = {"color": colour, "label": f"{stage} stage"}
            if fun[within].notna().any():
                axis.plot(cost[within], fun[within], "o", markersize=4, **style)
            else:  # A sweep moves the run without an estimate, so only its moment can be shown.
                axis.vlines(
                    cost[within], 0, 1, linestyle=":", transform=axis.get_xaxis_transform(), **style
                )
    axis.set_ylabel("objective")
    axis.legend(frameon=False, fontsize="small")
