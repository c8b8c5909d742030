"""Measure the default on functions of means, under limits, and on declared random inputs."""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence
from itertools import product
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import torch
from gauntlet import cases
from loky import get_reusable_executor
from support.trials import LATE_SHARES, LEAST_GAP, ONE_THREAD, declared, geometric_mean
from torch import Tensor

import torchbf
from torchbf import Benchmark, Result, Solver, baselines, problems

PEERS = [baselines.FixedSample(evaluations=count) for count in (12, 25, 50, 100)]


def each(function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> np.ndarray:
    pool = get_reusable_executor(2, timeout=600, env=ONE_THREAD)
    return np.array(list(pool.map(function, *zip(*arguments, strict=True))))


def run(problem: Benchmark, seed: int, method: str | Solver = "auto") -> Result:
    with warnings.catch_warnings(action="ignore"):
        return torchbf.minimize(problem, problem.budget, method=method, seed=seed, progress=False)


def judged(problem: Any, seed: int, method: str | Solver = "auto") -> tuple[float, float, bool]:
    """The late gap's logarithm, the final gap, and whether the answer keeps the true limits.

    A violation counts at twice its multiplier.
    """
    history = run(problem, seed, method).history
    held = np.searchsorted([r.cost for r in history], problem.budget * LATE_SHARES, "right") - 1
    points = torch.stack([history[i].x for i in [0, *held]])
    excess = (problem.true_mean(points) - problem.optimum) * (-1 if problem.maximize else 1)
    limits = problem.true_constraints(points) if problem.constraints else 0 * points
    if problem.constraints:
        excess = excess + 2 * limits.relu() @ multipliers(problem)
    gaps = (excess[1:] / excess[0]).nan_to_num(1.0).clamp(min=LEAST_GAP)
    return float(gaps.log().mean()), float(gaps[-1]), bool((limits[-1] <= 0).all())


def multipliers(problem: Any) -> Tensor:
    """Those at the best point, by least squares in the variables that are off their bounds."""
    x = problem.x_best
    free = (problem.lower + 1e-6 < x) & (x < problem.upper - 1e-6)
    slope, normals = (
        torch.autograd.functional.jacobian(f, x[None]).view(-1, len(x))[:, free].T  # type: ignore[no-untyped-call]
        for f in (problem.true_mean, problem.true_constraints)
    )
    found: Tensor = torch.linalg.lstsq(normals, -slope).solution[:, 0].relu()
    return found


def against_peer(chosen: Sequence[Benchmark], seeds: range) -> None:
    table = {}
    for problem in chosen:
        # The peer's narrow differences miss jumps, and its SLSQP takes hours in many variables.
        suited = PEERS * (problem.gradient and problem.dim < 1000)
        own, *peers = (
            each(judged, [(problem, seed, method) for seed in seeds])
            for method in ["auto", *suited]
        )
        best = min(peers, key=lambda runs: runs[:, 0].mean(), default=own * math.nan)
        table[problem.name] = {
            "late gap": geometric_mean(own[:, 0]),
            "fixed-sample": geometric_mean(best[:, 0]),
            "ratio": geometric_mean(own[:, 0] - best[:, 0]),
            "feasible": f"{own[:, 2].sum():.0f} and {best[:, 2].sum():.0f} of {len(seeds)}",
        }
    print(pd.DataFrame(table).T.to_string())


def means(seeds: range) -> None:
    against_peer(problems.suite("means-aside"), seeds)


def limited(seeds: range) -> None:
    against_peer([*problems.suite("limited-aside"), problems.get("channels", count=200)], seeds)


def tower(segments: int = 40, chance: float = 0.02) -> Benchmark:
    """The least mass whose sway under one lognormal load passes its limit with that `chance`."""
    levers = torch.linspace(1, 0.05, segments, dtype=torch.float64) ** 3
    load = math.exp(0.3 * NormalDist().inv_cdf(1 - chance))

    def sway(x: Tensor) -> Tensor:
        return (levers / x**3).mean(dim=1)

    return Benchmark(
        lambda x, z: (x.mean(dim=1), sway(x) * (0.3 * z).exp() - 1),
        sample=lambda n, generator: torch.randn(n, generator=generator, dtype=torch.float64),
        x0=[1.3] * segments,
        lower=0.05,
        upper=2,
        gradient=True,
        constraints=1,
        risk=[None, torchbf.Chance(at_most=chance)],
        budget=60_000,
        true_constraints=lambda x: load * sway(x)[:, None] - 1,
        optimum=float(load ** (1 / 3) * (levers**0.25).mean() ** (4 / 3)),
    )


def chance(seeds: range) -> None:
    problem: Any = tower()
    x = torch.tensor(each(lambda seed: run(problem, seed).x.numpy(), [(s,) for s in seeds]))
    holds, extra = problem.true_constraints(x)[:, 0] <= 0, x.mean(dim=1) / problem.optimum - 1
    print(f"The limit holds at {holds.sum()} of {len(x)} answers. Their mass is above the least by")
    print(", ".join(f"{share:.1%}" for share in extra.sort().values))


def gauntlet(seeds: range) -> None:
    """A run is lost as in the gauntlet, with `fixed-sample` at its best size as the peer."""

    def lost(case: Any) -> tuple[float, bool, bool]:
        problem = problems.get(case.family, number=case.number, variation="limit")
        late, gap, feasible = judged(problem, case.number)
        peers = (judged(problem, case.number, peer)[1] for peer in PEERS)
        return late, gap >= 0.9 or (gap > 0.05 and gap > 10 * min(peers)), feasible

    runs = each(lost, [(case,) for case in cases("common", seeds)])
    print(
        f"Of {len(runs)} runs {runs[:, 1].sum():.0f} are lost and {runs[:, 2].sum():.0f} feasible."
    )
    print(f"The late gap is {geometric_mean(runs[:, 0])}.")


def coverage(seeds: range) -> None:
    """How often `fun` ± 2 `stderr` covers the exact objective at the answer."""
    tail = NormalDist().pdf(NormalDist().inv_cdf(0.99)) / 0.01
    risky = Benchmark(
        lambda x, z: (x[:, 0] - 1) ** 2 + (1 + x[:, 0] ** 2) * z / 4,
        sample=lambda n, generator: torch.randn(n, generator=generator, dtype=torch.float64),
        x0=[2.0],
        risk=torchbf.CVaR(0.99),
        budget=20_000,
        true_mean=lambda x: (x[:, 0] - 1) ** 2 + (1 + x[:, 0] ** 2) * tail / 4,
    )
    chosen = {
        "a calibration": problems.get("volatilities").replace(budget=4000),
        "a ratio": problems.get("upkeep").replace(budget=1000),
        "a CVaR at 0.99": risky,
        "declared inputs": declared(problems.get("gauntlet-logistic", number=2), budget=600),
    }

    def covers(problem: Any, seed: int) -> bool:
        result = run(problem, seed)
        return bool(abs(problem.true_mean(result.x[None]) - result.fun) <= 2 * result.stderr)

    for name, problem in chosen.items():
        print(f"{name}: {each(covers, [(problem, seed) for seed in seeds]).sum()} of {len(seeds)}")


def equations(seeds: range, names: Sequence[str] = ("epidemic", "portfolio")) -> None:
    """The late gap on smooth equations with plain inputs, over that with declared ones."""
    for name, gradient in product(names, (True, False)):
        problem = problems.get(name).replace(low=None, gradient=gradient)
        if gradient or problem.dim <= 20:
            problem = problem.replace(budget=max(problem.budget, 3000 * gradient))
            even = declared(problem)
            runs = [(problem, "auto"), (even, "auto"), *((even, p) for p in PEERS * gradient)]
            plain, own, *peers = (each(judged, [(p, s, m) for s in seeds])[:, 0] for p, m in runs)
            row = {"late gap": geometric_mean(own), "plain / that": geometric_mean(plain - own)}
            if peers:
                row["that / fixed-sample"] = geometric_mean(own - min(peers, key=np.mean))
            print(name, "with gradients" if gradient else "on values", row, flush=True)


def unsuited(seeds: range) -> None:
    """The late gap with declared inputs over that with plain ones, where little is to gain."""
    spread = torch.distributions.Normal(torch.zeros(20_000), 1.0)
    wide = Benchmark(
        lambda x, z: (
            (x - 1 + z.view(len(z), 10, 2, -1).prod(dim=2).sum(dim=2) / 32).square().sum(1)
        ),
        sample=lambda n, generator: torch.randn(n, 20_000, generator=generator),
        x0=[0.0] * 10,
        gradient=True,
        budget=1500,
        true_mean=lambda x: (x - 1).square().sum(dim=1),
        optimum=0.0,
    )
    jumps = problems.get("stockpile").replace(low=None, budget=4000)
    rare = [problems.get("gauntlet-rare-cost", number=seed) for seed in seeds]
    pairs = {
        "jumps": [(jumps, declared(jumps))] * len(seeds),
        "20,000 dimensions": [(wide, wide.replace(sample=spread))] * len(seeds),
        "rare costs": [(problem, declared(problem)) for problem in rare],
    }
    for name, own in pairs.items():
        runs = [(problem, seed) for pair, seed in zip(own, seeds, strict=True) for problem in pair]
        print(name, geometric_mean(np.diff(each(judged, runs)[:, 0].reshape(-1, 2))[:, 0]))


def main() -> None:
    counts = {
        means: 10,
        limited: 10,
        chance: 20,
        gauntlet: 70,
        coverage: 200,
        equations: 10,
        unsuited: 20,
    }
    named = {experiment.__name__: experiment for experiment in counts}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=list(named))
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, help="of seeds, in place of the manual's")
    options = parser.parse_args()
    for experiment in map(named.__getitem__, options.experiments):
        experiment(range(options.first, options.first + (options.count or counts[experiment])))


if __name__ == "__main__":
    main()
