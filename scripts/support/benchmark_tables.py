"""The tables of docs/benchmarks.md, from a row for each run."""

import numpy as np
import pandas as pd
from scipy import stats

from .benchmark_plan import DEFAULT
from .trials import GAPS, TOLERANCES, log_late_gaps


def scored(runs: pd.DataFrame) -> pd.DataFrame:
    """With each run's score, the logarithm of its late gap, and its final gap."""
    gaps = runs[GAPS].to_numpy()
    score = (gaps[..., None] <= TOLERANCES).mean(axis=(1, 2))
    return runs.assign(score=score, late=log_late_gaps(runs), final=gaps[:, -1])


def by_seed(runs: pd.DataFrame, measure: str) -> "pd.Series[float]":
    """Averaged within each family and then over the families, as `Comparison.score` is."""
    return runs.groupby(["seed", "family"])[measure].mean().groupby("seed").mean()


def geometric(logs: "pd.Series[float]") -> str:
    """The geometric mean, with Student's 95% interval if there are three seeds or more."""
    logs = logs.dropna()
    mean = f"{np.exp(logs.mean()):.2g}"
    if len(logs) < 3:
        return mean
    margin = stats.t.ppf(0.975, len(logs) - 1) * stats.sem(logs)
    return f"{mean} ({np.exp(logs.mean() - margin):.2g} to {np.exp(logs.mean() + margin):.2g})"


def standings(runs: pd.DataFrame) -> pd.DataFrame:
    """A row for each entry. The ratio of late gaps is on the entry's own problems and seeds."""
    ours, rows = runs[runs["label"] == DEFAULT], {}
    for label, theirs in runs.groupby("label", sort=False):
        alike = ours[ours["problem"].isin(theirs["problem"])]
        ratio = geometric(by_seed(alike, "late") - by_seed(theirs, "late"))
        rows[label] = {
            "problems": theirs["problem"].nunique(),
            "seeds": theirs["seed"].nunique(),
            "late gap": geometric(by_seed(theirs, "late")),
            "default / this": "" if label == DEFAULT else ratio,
            "score": f"{by_seed(theirs, 'score').mean():.2f}",
            "feasible": theirs["feasible"].sum(),
            "crashed": (theirs["status"] == "crashed").sum(),
            "seconds": f"{theirs['seconds'].mean():.2f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def by_problem(runs: pd.DataFrame, measure: str) -> pd.DataFrame:
    means = runs.pivot_table(measure, "problem", "label", sort=False).astype(float)
    return means.map(np.exp) if measure == "late" else means
