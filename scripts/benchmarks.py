"""Measure the default method beside others, and print the tables of docs/benchmarks.md.

Finished runs are kept, so the script can be stopped and started again. When a method changes,
delete its subfolders.
"""

from functools import partial

import numpy as np
import pandas as pd
from support.benchmark_plan import DEFAULT, EXPERIMENTS, Entry
from support.common import Lab, run_experiments
from support.trials import geometric_mean


def runs_of(lab: Lab, name: str, entry: Entry) -> pd.DataFrame:
    """A row for each run, with the logarithm of its late gap, and with the entry's score."""
    experiment = EXPERIMENTS[name]
    chosen = experiment.problems(entry)
    comparison = lab.compare(
        f"{name}/{entry.label}",
        {key: p.replace(budget=entry.multiple * p.budget) for key, p in chosen.items()},
        {entry.label: entry.method},
        entry.seeds,
        replications=experiment.replications,
        checkpoints=experiment.checkpoints,
        batch=experiment.batch,
    )
    runs = comparison.to_dataframe()
    families = runs["problem"].map({key: y.family for key, y in comparison.yardsticks.items()})
    score = float(comparison.score(entry.label).mean)
    return runs.assign(family=families, late=np.log(runs["late_gap"]), score=score)


def by_seed(runs: pd.DataFrame) -> "pd.Series[float]":
    """Averaged within each family and then over the families, as `Comparison.late_gap` is."""
    return runs.groupby(["seed", "family"])["late"].mean().groupby("seed").mean()


def measure(name: str, lab: Lab) -> None:
    """The ratio of late gaps is on each entry's own problems and seeds."""
    made = {entry.label: runs_of(lab, name, entry) for entry in EXPERIMENTS[name].entries}
    table = {}
    for label, theirs in made.items():
        ours = made[DEFAULT][made[DEFAULT]["problem"].isin(theirs["problem"])]
        table[label] = {
            "late gap": geometric_mean(by_seed(theirs)),
            "default / this": geometric_mean((by_seed(ours) - by_seed(theirs)).dropna()),
            "score": f"{theirs['score'].mean():.2f}",
            "feasible": theirs["feasible"].mean() if "feasible" in theirs else "",
            "crashed": (theirs["status"] == "crashed").sum(),
        }
    each = pd.concat(made).pivot_table("late", "problem", "method", sort=False).map(np.exp)
    print(f"\n{name}\n{pd.DataFrame(table).T.to_string()}")
    print(each.to_string(float_format="{:.2g}".format), flush=True)


if __name__ == "__main__":
    run_experiments(__doc__, {name: partial(measure, name) for name in EXPERIMENTS})
