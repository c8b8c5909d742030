"""Measure the late gap of the default beside tuned first-order peers, on the torch simulators.

Finished runs are kept, so the command can be repeated until it is through.
"""

import argparse
import dataclasses
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from support.trials import geometric_mean

import torchbf
from torchbf import baselines, problems

RATES = (0.03, 0.1, 0.3, 1.0)
# Fifty full calls of rows with their gradients.
WIDTH, WIDE_BUDGET = 1024, 50 * 1024 * 3


def unrelated(x: torch.Tensor, xi: torch.Tensor) -> torch.Tensor:
    noise = (1000 * xi.flatten(1).sum(dim=1)).sin()
    return (3 * x).sin().mean(dim=1) + noise * x.cos().mean(dim=1)


# What is stated of a problem, as changes to it.
SETTINGS: dict[str, dict[str, Any]] = {
    "ladder and gradients": {},
    "gradients": {"low": None, "gradient": True},
    "ladder": {"gradient": False},
    "values": {"low": None, "gradient": False},
    "low gradients": {"gradient": "low"},
    "useless level": {"low": unrelated, "low_cost": 0.1},
    "narrow calls": {"low": None, "budget": WIDE_BUDGET},
    "wide calls": {"low": None, "budget": WIDE_BUDGET},
}
# Each peer's setting, its solver, and the argument that takes each of `RATES`.
PEERS = {
    "Adam, fine": ("gradients", baselines.CosineAdam, "rate"),
    "Adam, coarse to fine": ("ladder and gradients", baselines.CosineAdam, "rate"),
    "antithetic": ("values", baselines.Antithetic, "rate"),
    "sep-cma": ("values", baselines.SepCMA, "initial_step"),
    "pgpe": ("values", baselines.PGPE, "initial_step"),
}
# Each ratio's numerator, and the methods whose best is its denominator.
RATIOS = {
    "all stated / tuned Adam": ("ladder and gradients", ["Adam, fine", "Adam, coarse to fine"]),
    "gradients alone / tuned Adam, fine": ("gradients", ["Adam, fine"]),
    "values alone / best tuned peer": ("values", ["antithetic", "sep-cma", "pgpe"]),
    "with / without the ladder, with gradients": ("ladder and gradients", ["gradients"]),
    "with / without the ladder, on values": ("ladder", ["values"]),
    "with / without gradients": ("gradients", ["values"]),
    "differentiable low levels / values alone": ("low gradients", ["values"]),
    "with / without a useless level": ("useless level", ["gradients"]),
    "wide / narrow calls": ("wide calls", ["narrow calls"]),
}


class Job(NamedTuple):
    """The runs of a peer at one `rate`, or those of the default in one of `SETTINGS`."""

    problem: str
    method: str
    rate: float = 0.0


def run(job: Job, options: argparse.Namespace) -> pd.DataFrame:
    setting, solver = job.method, "auto"
    if job.method in PEERS:
        setting, kind, argument = PEERS[job.method]
        solver = kind(**{argument: job.rate})
        if job.method.endswith("coarse to fine"):
            solver = dataclasses.replace(solver, coarse_to_fine=True)
    problem = problems.get(job.problem).replace(**SETTINGS[setting])
    batch = WIDTH if setting == "wide calls" else 1
    runs = torchbf.compare(
        problem,
        solver,
        runs=options.runs,
        seed=options.seed,
        batch=batch,
        checkpoints=1,
        workers=options.workers,
        store=options.folder / f"{job.method} from {options.seed}",
    ).to_dataframe()
    return pd.DataFrame(job._asdict() | {"seed": runs["seed"], "log gap": np.log(runs["late_gap"])})


def show(rows: pd.DataFrame) -> None:
    by_seed = rows.pivot(index=["method", "problem", "rate"], columns="seed", values="log gap")
    tuned = by_seed.loc[by_seed.mean(axis=1).groupby(["method", "problem"]).idxmin()].droplevel(
        "rate"
    )
    table = tuned.mean(axis=1).map(np.exp).unstack().reindex([*SETTINGS, *PEERS]).dropna()
    table.columns.name = None
    print(table.to_string(float_format="{:.2g}".format), "\n")
    for title, (ours, others) in RATIOS.items():
        if {ours, *others} <= set(table.index):
            best = table.loc[others].idxmin()
            logs = tuned.loc[[(ours, name) for name in best.index]].to_numpy()
            logs = logs - tuned.loc[list(zip(best, best.index, strict=True))].to_numpy()
            each = ", ".join(f"{ratio:.2g}" for ratio in np.exp(logs.mean(axis=1)))
            print(f"{title}: {geometric_mean(logs.mean(axis=0))}; each {each}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", nargs="?", default="ladders-aside")
    parser.add_argument(
        "--methods", nargs="+", choices=[*SETTINGS, *PEERS], default=[*SETTINGS, *PEERS]
    )
    parser.add_argument("--problems", nargs="+", help="these in place of the suite's")
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("output/runs/ladders"))
    options = parser.parse_args()
    names = options.problems or [str(problem.name) for problem in problems.suite(options.suite)]
    jobs = [
        Job(name, method, rate)
        for method, name in product(options.methods, names)
        for rate in (RATES if method in PEERS else [0.0])
    ]
    show(pd.concat(run(job, options) for job in jobs))


if __name__ == "__main__":
    main()
