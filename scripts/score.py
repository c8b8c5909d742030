"""Score methods on the suites `crn`, `indep` and `des`. docs/benchmarks.md defines the score."""

import argparse
from collections import defaultdict
from statistics import mean

import torch

import torchbf

TOLERANCES = (0.1, 0.01, 0.001)
CHECKPOINTS = 20
REPLICATIONS = 4000


def true_mean(problem: torchbf.Benchmark, x: torch.Tensor) -> float:
    if problem.true_mean is not None:
        return float(problem.true_mean(x[None]))
    return torchbf.evaluate(problem, x, REPLICATIONS, seed=0).mean


def score(problem: torchbf.Benchmark, result: torchbf.Result, start: float, best: float) -> float:
    costs = [problem.budget * (i + 1) / CHECKPOINTS for i in range(CHECKPOINTS)]
    latest = [[r.x for r in result.history if r.cost <= cost][-1] for cost in costs]
    points, index = torch.unique(torch.stack(latest), dim=0, return_inverse=True)
    gaps = torch.tensor([(true_mean(problem, x) - best) / (start - best) for x in points])[index]
    return float((gaps[:, None] <= torch.tensor(TOLERANCES)).double().mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--suites", nargs="+", default=["crn", "indep", "des"])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    for suite in options.suites:
        for method in options.methods:
            scores = defaultdict(list)
            for problem in torchbf.problems.suite(suite):
                start, best = true_mean(problem, problem.x0), true_mean(problem, problem.x_best)
                for seed in seeds:
                    result = torchbf.minimize(problem, problem.budget, method=method, seed=seed)
                    scores[problem.family].append(score(problem, result, start, best))
            families = {family: mean(values) for family, values in scores.items()}
            detail = ", ".join(f"{family} {value:.2f}" for family, value in families.items())
            print(f"{suite:<6} {method:<12} {mean(families.values()):.2f}  ({detail})", flush=True)


if __name__ == "__main__":
    main()
