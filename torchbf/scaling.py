"""The map between a user's variables and the scaled ones that solvers work in."""

import torch
from torch import Tensor

from .problem import Problem


class Scaling:
    """Puts `x0` at the origin, makes a typical step 1 long, and hides fixed variables."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._free = problem.lower < problem.upper
        self._origin = problem.x0[self._free]
        self.step = _typical_step(problem)[self._free]
        self._lower, self._upper = problem.lower[self._free], problem.upper[self._free]
        self.lower = (self._lower - self._origin) / self.step
        self.upper = (self._upper - self._origin) / self.step

    def resolution(self, scaled: Tensor) -> float:
        """The shortest scaled step from `scaled` `[k]` that rounding keeps in every variable."""
        size = self._origin.abs() / self.step + scaled.abs()
        return torch.finfo(self._problem.dtype).eps * max(1.0, float(size.max()))

    def from_user(self, x: Tensor) -> Tensor:
        """Map `[p, d]` to `[p, k]`."""
        return (x[:, self._free] - self._origin) / self.step

    def to_user(self, scaled: Tensor) -> Tensor:
        """Map `[p, k]` to `[p, d]` in the problem's dtype, on the CPU and inside the box."""
        free = self._origin + scaled * self.step
        # A scaled bound stands for the bound itself, whatever the rounding on the way back.
        free = torch.where(scaled <= self.lower, self._lower, free)
        free = torch.where(scaled >= self.upper, self._upper, free)
        x = self._problem.x0.repeat(len(scaled), 1)
        x[:, self._free] = free
        return round_into_box(self._problem, x)


def round_into_box(problem: Problem, x: Tensor) -> Tensor:
    """Round `[..., d]` to the problem's dtype, inwards at the bounds."""
    rounded = x.clamp(problem.lower, problem.upper).to(problem.dtype)
    if problem.dtype == torch.float64:
        return rounded
    overshoot = rounded.double() - rounded.double().clamp(problem.lower, problem.upper)
    inwards = rounded.nextafter((-overshoot.sign() * torch.inf).to(problem.dtype))
    return torch.where((overshoot != 0) & (problem.lower < problem.upper), inwards, rounded)


def _typical_step(problem: Problem) -> Tensor:
    if problem.scale is not None:
        return problem.scale
    from_box = problem.upper / 5 - problem.lower / 5
    from_start = torch.where(problem.x0 == 0, 1.0, problem.x0.abs() / 2)
    return torch.where(from_box.isfinite(), from_box, from_start)
