"""Hold `check`'s verdict on a low fidelity against its gain, on pairs that it was not tuned on.

The gain is the late gap without the low fidelity, divided by that with it.
"""

import argparse

import numpy as np
import pandas as pd

import torchbf
from torchbf import Benchmark, problems

PAIRS = ("currin", "booth", "branin", "rosenbrock", "hartmann6")
KINDS: tuple[dict[str, str], ...] = ({}, {"low": "good"}, {"low": "useless"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs, rows = parser.parse_args().runs, []

    def late_gap(problem: Benchmark) -> float:
        comparison = torchbf.compare(problem, "auto", runs=runs, checkpoints=20, progress=False)
        return float(comparison.late_gap("auto")[0])

    for name in PAIRS:
        alone = late_gap(problems.get(f"published-{name}").replace(low=None))
        for problem in (problems.get(f"published-{name}", **kind) for kind in KINDS):
            verdict = torchbf.check(problem, seed=0).findings["low fidelity"].verdict
            rows.append({"verdict": verdict, "log": np.log(alone / late_gap(problem))})
    logs = pd.DataFrame(rows).groupby("verdict")["log"]
    print(logs.agg(["mean", "min", "max"]).map(np.exp).round(2).assign(pairs=logs.size()))


if __name__ == "__main__":
    main()
