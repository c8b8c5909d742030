"""Time a method against SciPy's COBYQA on 20-d Rosenbrock, side by side."""

import argparse
import time

import torch
from scipy import optimize

import torchbf


def cobyqa_seconds(problem: torchbf.Benchmark) -> float:
    """COBYQA on one fixed replication a point, with the same first step."""
    assert problem.sample is not None
    xi = problem.sample(1, torch.Generator().manual_seed(0))
    started = time.perf_counter()
    optimize.minimize(  # type: ignore[call-overload]
        lambda x: float(problem.high(torch.tensor(x)[None], xi)),
        problem.x0.numpy(),
        method="COBYQA",
        bounds=optimize.Bounds(problem.lower.numpy(), problem.upper.numpy()),
        options={"maxfev": int(problem.budget), "initial_tr_radius": 0.8},
    )
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="+")
    problem = torchbf.problems.get("rosenbrock")
    methods = parser.parse_args().methods
    reference = cobyqa_seconds(problem)
    for method in methods:
        started = time.perf_counter()
        torchbf.minimize(problem, problem.budget, method=method, seed=0, progress=False)
        ratio = (time.perf_counter() - started) / reference
        print(f"{method}: {ratio:.3f} of COBYQA's {reference:.1f} s")


if __name__ == "__main__":
    main()
