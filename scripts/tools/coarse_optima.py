"""Find the best points of the coarse-step problems again, for `X_BEST` in coarse_step.py."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
import scipy.optimize
import torch
from torch import Tensor

from torchbf import Problem, problems

Array = npt.NDArray[np.float64]


def descend(mean: Callable[[Tensor], Tensor], problem: Problem, start: Tensor) -> Tensor:
    """The minimum of `mean` in the problem's box, by L-BFGS-B on exact gradients."""
    width = problem.upper - problem.lower

    def value_and_gradient(unit: Array) -> tuple[float, Array]:
        leaf = torch.tensor(unit, requires_grad=True)
        value = mean((problem.lower + width * leaf)[None]).sum()
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    found = scipy.optimize.minimize(
        value_and_gradient,
        ((start - problem.lower) / width).numpy(),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, 1)] * problem.dim,
        options={"ftol": 1e-11, "gtol": 1e-7},
    )
    return problem.lower + width * torch.from_numpy(found.x)


if __name__ == "__main__":
    both = problems.suite("coarse-step") + problems.suite("coarse-step-aside")
    for name, problem in {problem.family: problem for problem in both}.items():
        best = descend(problem.true_mean, problem, problem.x0)
        print(f'    "{name}": {[round(value, 4) for value in best.tolist()]},')
