"""Run the default through the gauntlet, beside a tuned peer and the last release.

Their runs are kept in gauntlet.csv. A case that is missing there gets its peer's on first use.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from concurrent.futures import as_completed
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from loky import ProcessPoolExecutor
from support.trials import LEAST_GAP, ONE_THREAD, Row, declared, geometric_mean
from torch import Tensor

import torchbf
from torchbf import Benchmark, baselines, problems

FAMILIES = [name for name in problems.catalogue() if name.startswith("gauntlet-")]
VARIED = ("good-ladder", "useless-ladder", "wide-batch", "float32", "independent", "near-start")
RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
WIDE_BATCH = 64
# One wild run should not decide a ratio.
WORST_GAP = 10.0


class Case(NamedTuple):
    family: str
    number: int
    variation: str

    def problem(self) -> Benchmark:
        variation = "plain" if self.variation == "wide-batch" else self.variation
        problem: Benchmark = problems.get(self.family, number=self.number, variation=variation)
        return problem


# Each cut's families and variations. A number takes one of each, by its remainder.
CUTS = {
    "common": (FAMILIES[:14], ("plain",)),
    "further": (FAMILIES[14:20], ("plain",)),
    "aside": (FAMILIES[20:], ("plain",)),
    "values": (FAMILIES[:14], ("values",)),
    "varied": (FAMILIES[:19], VARIED),
}


def cases(cut: str, numbers: range) -> list[Case]:
    families, variations = CUTS[cut]
    return [Case(families[i % len(families)], i, variations[i % len(variations)]) for i in numbers]


def gaps(problem: Benchmark, points: Tensor) -> Tensor:
    """The shares `[p]` of the start's distance from the best value that are left."""
    assert problem.true_mean is not None
    assert problem.optimum is not None
    excess = problem.true_mean(torch.cat([problem.x0[None], points])) - problem.optimum
    return (excess[1:] / excess[0]).nan_to_num(1e9).clamp(LEAST_GAP, 1e9)


def run_default(case: Case, declare: bool = False) -> Row:
    problem = declared(case.problem()) if declare else case.problem()
    batch = WIDE_BATCH if case.variation == "wide-batch" else 1
    with warnings.catch_warnings(action="ignore"):
        result = torchbf.minimize(problem, problem.budget, seed=case.number, batch=batch)
    gap = float(gaps(problem, result.x[None]))
    return case._asdict() | {"gap": gap, "converged": result.status == "converged"}


def run_peer(case: Case) -> Row:
    problem = case.problem()
    gap = tuned_antithetic(problem) if case.variation == "values" else tuned_adam(problem)
    return case._asdict() | {"gap": gap, "converged": False}


def tuned_antithetic(problem: Benchmark) -> float:
    """The least gap of one run at each rate, in the variables' own units."""
    problem = problem.replace(scale=1.0)
    methods = [baselines.Antithetic(rate=rate) for rate in RATES]
    runs = [
        torchbf.minimize(problem, problem.budget, method=m, seed=0, validation=0) for m in methods
    ]
    return float(gaps(problem, torch.stack([run.x for run in runs])).min())


def tuned_adam(problem: Benchmark) -> float:
    """Three runs choose among five rates and two batch sizes, and three more give the median."""
    medians = [
        gaps(problem, adam_runs(problem, steps)).view(2, 3, len(RATES)).median(dim=1).values
        for steps in (100, 400)
    ]
    choosing, reported = torch.cat(medians, dim=1)
    return float(reported[choosing.argmin()])


def adam_runs(problem: Benchmark, steps: int) -> Tensor:
    """The ends of six runs at each rate, with a cosine schedule. They share calls, for speed."""
    assert problem.sample is not None
    generator = torch.Generator().manual_seed(0)
    x = problem.x0.repeat(6, 1).to(problem.dtype)
    runs = [x.clone().requires_grad_() for _ in RATES]
    groups = [{"params": [run], "lr": rate} for run, rate in zip(runs, RATES, strict=True)]
    adam = torch.optim.Adam(groups, betas=(0.9, 0.99), eps=1e-30)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    size = max(1, math.floor(problem.budget / 3 / steps))
    for _ in range(steps):
        inputs = problem.sample(len(x) * size, generator).repeat(len(RATES), 1)
        adam.zero_grad()
        rows = torch.cat(runs).repeat_interleave(size, dim=0)
        problem.simulator("high")(rows, inputs).sum().backward()
        adam.step()
        schedule.step()
        for run in runs:
            run.detach().clamp_(problem.lower.to(x), problem.upper.to(x))
    return torch.stack(runs, dim=1).detach().flatten(0, 1).double()


def run_all(run: Callable[[Case], Row], wanted: list[Case], workers: int) -> pd.DataFrame:
    with ProcessPoolExecutor(workers, env=ONE_THREAD) as pool:
        rows = [each.result() for each in as_completed([pool.submit(run, c) for c in wanted])]
    return pd.DataFrame(rows).set_index(list(Case._fields)).loc[wanted]


def kept(path: Path, method: str) -> pd.DataFrame:
    rows = pd.read_csv(path).drop_duplicates([*Case._fields, "method"], keep="last")
    return rows[rows["method"] == method].set_index(list(Case._fields))


def keep(path: Path, method: str, runs: pd.DataFrame) -> None:
    runs.assign(method=method).to_csv(path, mode="a", header=False, float_format="%.4g")


def lost(runs: pd.DataFrame, peer: pd.DataFrame) -> "pd.Series[bool]":
    gap = runs["gap"]
    far_behind = (gap > 0.05) & (gap > 10 * peer["gap"])
    return (gap >= 0.9) | far_behind | runs["converged"].eq(True) & (gap > 1e-3)


def show(cut: str, own: pd.DataFrame, release: pd.DataFrame, peer: pd.DataFrame) -> None:
    def logs(runs: pd.DataFrame) -> "pd.Series[float]":
        return runs["gap"].clip(upper=WORST_GAP).map(np.log)

    print(f"\n{cut}: {len(own)} runs")
    for name, runs in (("now", own), ("last release", release)):
        if runs["gap"].notna().all():
            print(
                f"{name}: {lost(runs, peer).sum()} lost, {(runs['gap'] > 1 + 1e-6).sum()} worse "
                f"than the start, {geometric_mean(logs(runs) - logs(peer))} of the peer's gap"
            )
    table = pd.DataFrame({"peer": logs(own) - logs(peer), "release": logs(own) - logs(release)})
    if table["release"].notna().all():
        print(f"now / last release: {geometric_mean(table['release'])}")
    ratios = table.groupby("variation" if cut == "varied" else "family").mean().map(np.exp)
    print(ratios.dropna(axis=1).add_prefix("now / ").to_string(float_format="{:.2g}".format))
    if len(losses := own.assign(peer=peer["gap"])[lost(own, peer)]):
        print(f"lost:\n{losses.to_string(float_format='{:.2g}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cuts", nargs="+", choices=list(CUTS), default=["common"])
    parser.add_argument("--first", type=int, default=0, help="the first case's number")
    parser.add_argument("--count", type=int, default=70, help="cases in each cut")
    parser.add_argument("--release", action="store_true", help="keep the runs as the release's")
    parser.add_argument("--declared", action="store_true", help="declare the random inputs")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--file", type=Path, default=Path(__file__).with_name("gauntlet.csv"))
    options = parser.parse_args()
    for cut in options.cuts:
        wanted = cases(cut, range(options.first, options.first + options.count))
        known = kept(options.file, "peer").index
        if missing := [case for case in wanted if case not in known]:
            keep(options.file, "peer", run_all(run_peer, missing, options.workers))
        own = run_all(partial(run_default, declare=options.declared), wanted, options.workers)
        if options.release:
            keep(options.file, "release", own)
        release, peer = (
            kept(options.file, name).reindex(own.index) for name in ("release", "peer")
        )
        show(cut, own, release, peer)


if __name__ == "__main__":
    main()
