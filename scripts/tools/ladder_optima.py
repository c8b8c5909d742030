"""Find the `optimum` of the problems in ladders.py again: python ladder_optima.py [name ...]"""

import sys
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from scipy.optimize import Bounds, minimize

import torchbf
from torchbf import Benchmark, problems

Array = npt.NDArray[np.float64]


def least_mean(problem: Benchmark, start: torch.Tensor, iterations: int = 400) -> float:
    """By L-BFGS-B on exact gradients of the true mean."""

    def value_and_gradient(x: Array) -> tuple[float, Array]:
        assert problem.true_mean is not None
        leaf = torch.tensor(x, requires_grad=True)
        value = problem.true_mean(leaf[None]).sum()
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    bounds = Bounds(problem.lower.numpy(), problem.upper.numpy())
    options: Any = {"maxiter": iterations, "maxcor": 50, "ftol": 1e-12, "gtol": 1e-10}
    return minimize(value_and_gradient, start.numpy(), jac=True, bounds=bounds, options=options).fun


def main() -> None:
    for name in sys.argv[1:] or [
        each.family for each in problems.suite("ladders") + problems.suite("ladders-aside")
    ]:
        problem, starts = problems.get(str(name)), []
        if problem.lower.isinf().all():  # A network has many minima.
            longer = 2 * problem.budget
            starts = [
                torchbf.minimize(problem, longer, method="adam-cosine", seed=seed).x
                for seed in (1000, 1001)
            ]
        print(name, [least_mean(problem, start) for start in starts or [problem.x0]], flush=True)


if __name__ == "__main__":
    main()
