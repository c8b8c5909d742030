"""The tables and the picture of docs/benchmarks.md, from a row for each run."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from scipy import stats

from .benchmark_plan import DEFAULT, WITHOUT_LOW, Experiment
from .trials import GAPS, SHARES, TOLERANCES

RESAMPLES = 2000
# In the picture, so that a run that lands on the optimum does not decide a geometric mean.
LEAST_GAP = 1e-4
# Okabe and Ito's colours.
COLOURS = {
    DEFAULT: "#000000",
    WITHOUT_LOW: "#999999",
    "cma n=1": "#0072B2",
    "cma n=5": "#56B4E9",
    "bads": "#D55E00",
    "optuna": "#009E73",
    "botorch": "#CC79A7",
    "astro-bfdf": "#E69F00",
    "catcma n=1": "#882255",
}


def scored(runs: pd.DataFrame) -> pd.DataFrame:
    """With each run's score, its mean gap over the budget, and its final gap."""
    gaps = runs[GAPS].to_numpy()
    score = (gaps[..., None] <= TOLERANCES).mean(axis=(1, 2))
    return runs.assign(score=score, gap=gaps.mean(axis=1), final=gaps[:, -1])


def by_seed(runs: pd.DataFrame, measure: str = "score") -> "pd.Series[float]":
    """Averaged within each family and then over the families, as `Comparison.score` is."""
    return runs.groupby(["seed", "family"])[measure].mean().groupby("seed").mean()


def estimate(values: "pd.Series[float]", sign: str = "") -> str:
    """The mean, with Student's 95% interval if there are three seeds or more."""
    values = values.dropna()
    if values.empty:
        return ""
    mean = f"{values.mean():{sign}.3f}"
    if len(values) < 3:
        return mean
    return f"{mean} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.3f}"


def standings(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each entry. The default's lead is on the entry's own problems and seeds."""
    ours, rows = runs[runs["label"] == DEFAULT], {}
    for label, theirs in runs.groupby("label", sort=False):
        alike = ours[ours["problem"].isin(theirs["problem"])]
        leads = {
            "lead in score": estimate(by_seed(alike) - by_seed(theirs), "+"),
            "lead in gap": estimate(by_seed(theirs, "gap") - by_seed(alike, "gap"), "+"),
        }
        rows[label] = {
            "problems": theirs["problem"].nunique(),
            "seeds": theirs["seed"].nunique(),
            "score": estimate(by_seed(theirs)),
            "mean gap": estimate(by_seed(theirs, "gap")),
            **(dict.fromkeys(leads, "") if label == DEFAULT else leads),
            "median final gap": f"{theirs['final'].median():.2g}",
            "feasible": theirs["feasible"].sum(),
            "crashed": (theirs["status"] == "crashed").sum(),
            "seconds": f"{theirs['seconds'].mean():.2f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def by_problem(runs: pd.DataFrame, measure: str) -> pd.DataFrame:
    return runs.pivot_table(measure, "problem", "label", sort=False).astype(float)


def worth(runs: pd.DataFrame, experiment: Experiment) -> str | None:
    """The multiple of the budget that the default needs without `low` to score as it does with it.

    It is interpolated in the logarithm of the budget. Its interval is a bootstrap over the seeds.
    """
    multiples = {each.label: each.multiple for each in experiment.entries if each.low == "none"}
    scores = pd.DataFrame(
        {label: by_seed(runs[runs["label"] == label]) for label in (DEFAULT, *multiples)}
    )
    scores = scores.dropna(axis="columns", how="all").dropna()
    if DEFAULT not in scores or scores.shape[1] < 3:
        return None
    doublings = np.log2([multiples[label] for label in scores.columns[1:]])

    def multiple(means: np.ndarray) -> float:
        with_low, without = means[0], np.maximum.accumulate(means[1:])
        if with_low < without[0]:  # Extrapolated from the first doubling.
            return float(2 ** ((with_low - without[0]) / max(without[1] - without[0], 0.01)))
        return float(2 ** np.interp(with_low, without, doublings))

    table = scores.to_numpy()
    draws = np.random.default_rng(0).integers(len(table), size=(RESAMPLES, len(table)))
    lower, upper = np.quantile([*map(multiple, table[draws].mean(axis=1))], [0.025, 0.975])
    return (
        f"{multiple(table.mean(axis=0)):.2f} ({lower:.2f} to {upper:.2f}) over {len(table)} seeds, "
        f"measured up to {2 ** doublings[-1]:g}"
    )


def draw(panels: Mapping[str, pd.DataFrame], path: Path) -> None:
    """The geometric mean of the gap along the run, for the entries that ran on a whole suite."""
    figure = Figure(figsize=(11, 6.8), layout="constrained")
    lines = {}
    for place, (title, runs) in enumerate(panels.items(), 1):
        axis = figure.add_subplot(2, 3, place, title=title, yscale="log", xlim=(0, 1))
        for label, colour in COLOURS.items():
            own = runs[runs["label"] == label]
            if own["problem"].nunique() == runs["problem"].nunique():
                gaps = np.exp(np.log(own[GAPS].clip(lower=LEAST_GAP)).mean(axis=0))
                width = 2.5 if label == DEFAULT else 1.3
                (lines[label],) = axis.plot(SHARES, gaps, color=colour, label=label, lw=width)
        axis.set(xlabel="share of the budget", ylabel="gap")
        axis.xaxis.set_major_formatter(PercentFormatter(1))
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    handles = [lines[label] for label in COLOURS if label in lines]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
