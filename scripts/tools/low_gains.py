"""Measure what the default gains from each low fidelity, for the tests of `check`'s verdict.

Run it with `PYTHONPATH=scripts`.

The runs are shared with benchmarks.py, and the missing ones are made. A problem's `gain` is the
gap without the low fidelity divided by the gap with it, as a geometric mean over the seeds and
along the run. Where noise limits the search, that is about the factor on the budget.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from support.benchmark_plan import default, without_low
from support.benchmark_runs import Job, make
from support.trials import GAPS

from torchbf import problems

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


def comparisons(seed: int) -> Iterator[tuple[Job, Job]]:
    """Each run of the default with a low fidelity, and the same run without one."""
    for suite, chosen in SUITES.items():
        for problem in problems.suite(suite)[chosen]:
            job = Job(suite, default(), str(problem.name), problem, seed)
            alone = job._replace(entry=without_low(1)[0], problem=problem.replace(low=None))
            yield job, alone
            for label, changes in VARIANTS.items() if suite == "published-aside" else []:
                variant = problems.get(problem.family, **changes)
                yield job._replace(entry=job.entry._replace(label=label), problem=variant), alone


def log_gap(job: Job, folder: Path) -> float:
    path = job.path(folder)
    row = json.loads(path.read_text()) if path.exists() else make(job, folder)
    return float(np.log([max(row[gap], LEAST_GAP) for gap in GAPS]).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--folder", type=Path, default=Path("output"), help="keeps finished runs")
    parser.add_argument("--out", type=Path, default=Path("tests/data/low-gains.csv"))
    options = parser.parse_args()
    folder = options.folder / "runs"
    rows = [
        (job.problem.name, log_gap(alone, folder) - log_gap(job, folder))
        for seed in range(options.runs)
        for job, alone in comparisons(seed)
    ]
    logs = pd.DataFrame(rows, columns=["problem", "log"]).groupby("problem", sort=False)["log"]
    table = {"seeds": logs.count(), "gain": np.exp(logs.mean()), "log_stderr": logs.sem()}
    pd.DataFrame(table).to_csv(options.out, float_format="%.2f")


if __name__ == "__main__":
    main()
