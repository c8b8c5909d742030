"""Measure how often `fun` ± 2 `stderr` holds the true mean, with the default validation."""

import argparse

import numpy as np
from scipy import stats

import torchbf
from torchbf import problems

NOISES = ("independent", "tilted", "rough", "growing", "heavy", "binary")


def covered(method: str, noise: str, seed: int) -> bool:
    problem = problems.get("himmelblau", noise=noise)
    result = torchbf.minimize(problem, problem.budget, method=method, seed=seed, progress=False)
    return bool(abs(result.fun - problem.true_mean(result.x[None])) <= 2 * result.stderr)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("method", nargs="?", default="auto")
    parser.add_argument("--runs", type=int, default=20, help="under each kind of noise")
    options = parser.parse_args()
    held = np.zeros((options.runs, len(NOISES)), dtype=bool)
    # A seed of its own for each run, or all would validate on the same inputs.
    for seed, (run, kind) in enumerate(np.ndindex(held.shape)):
        held[run, kind] = covered(options.method, NOISES[kind], seed)
    ends = stats.binomtest(int(held.sum()), held.size).proportion_ci()
    print(f"{held.mean():.1%} ({ends.low:.1%} to {ends.high:.1%}) of {held.size} runs")
    print(dict(zip(NOISES, held.sum(axis=0).tolist(), strict=True)))


if __name__ == "__main__":
    main()
