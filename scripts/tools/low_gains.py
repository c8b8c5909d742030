"""Measure what the default gains from each low fidelity, for the tests of `check`'s verdict.

Run it with `PYTHONPATH=scripts`.

A problem's `gain` is the gap without the low fidelity divided by the gap with it, as a geometric
mean over the seeds and along the run. Where noise limits the search, that is about the factor on
the budget.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from support.trials import SHARES

from torchbf import Benchmark, compare, problems

# So that a run that lands on the optimum does not decide a geometric mean.
LEAST_GAP = 1e-4
# Which problems of each suite are run.
SUITES = {
    "coarse-step": slice(None),
    "coarse-step-aside": slice(None),
    "published-aside": slice(None),
    "des": slice(None, None, 3),
    "crn": slice(3, 9, 2),
}
# The published pairs are run with these other low fidelities too, to vary both merit and cost.
VARIANTS: dict[str, dict[str, Any]] = {
    "useless low": {"low": "useless"},
    "misleading low": {"low": "misleading"},
    "good low": {"low": "good"},
    "good and dear low": {"low": "good", "low_cost": 0.6},
    "cheap low": {"low_cost": 0.01},
}


def pairs() -> Iterator[tuple[Benchmark, Benchmark]]:
    """Each problem with a low fidelity, and the same without one."""
    for suite, chosen in SUITES.items():
        for problem in problems.suite(suite)[chosen]:
            yield problem, (alone := problem.replace(low=None))
            for changes in VARIANTS.values() if suite == "published-aside" else []:
                yield problems.get(problem.family, **changes), alone


def log_gaps(problem: Benchmark, runs: int, folder: Path) -> np.ndarray:
    store = folder / "runs" / ("with low" if problem.low else "without low")
    found = compare(
        problem, "auto", runs=runs, replications=4000, checkpoints=20, store=store, workers=2
    )
    gaps = found.gaps(str(problem.name), "auto", SHARES)
    return np.asarray(np.log(gaps.clip(min=LEAST_GAP)).mean(axis=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--folder", type=Path, default=Path("output"), help="keeps finished runs")
    parser.add_argument("--out", type=Path, default=Path("tests/data/low-gains.csv"))
    options = parser.parse_args()
    rows = [
        (problem.name, log)
        for problem, alone in pairs()
        for log in np.subtract(
            *(log_gaps(p, options.runs, options.folder) for p in (alone, problem))
        )
    ]
    logs = pd.DataFrame(rows, columns=["problem", "log"]).groupby("problem", sort=False)["log"]
    table = {"seeds": logs.count(), "gain": np.exp(logs.mean()), "log_stderr": logs.sem()}
    pd.DataFrame(table).to_csv(options.out, float_format="%.2f")


if __name__ == "__main__":
    main()
