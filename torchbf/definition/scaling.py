"""The map between a user's variables and the scaled ones that solvers work in."""

import math

import torch
from torch import Tensor

from .problem import Problem

# A move by less than this share of a variable only polishes its digits.
POLISH = 1e-6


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
        return float(self._resolutions(scaled).max())

    def finest_steps(self, scaled: Tensor) -> Tensor:
        """The shortest scaled step from `scaled` `[k]` that matters in each variable, `[k]`."""
        size = (self._origin / self.step + scaled).abs()
        size = torch.where(size == 0, self.other_steps(), size).clamp(max=1)
        return torch.maximum(POLISH * size, 16 * self._resolutions(scaled))

    def _resolutions(self, scaled: Tensor) -> Tensor:
        size = self._origin.abs() / self.step + scaled.abs()
        rounding = torch.finfo(self._problem.dtype).eps * size
        # The least positive float, so that a step from exactly 0 has a length too.
        return rounding.clamp(min=math.ulp(0.0))

    def other_steps(self) -> Tensor:
        """A second guess at each typical step, scaled, `[k]`; 1 where the user gave `scale`.

        The first guess may be far off: a box can span many decades, and a start can be almost 0.
        """
        if self._problem.scale is not None:
            return torch.ones_like(self.step)
        boxed = self._lower.isfinite() & self._upper.isfinite()
        return (
            torch.where(boxed, _step_from_start(self._origin), self.step.clamp(min=1)) / self.step
        )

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
    return torch.where(from_box.isfinite(), from_box, _step_from_start(problem.x0))


def _step_from_start(x0: Tensor) -> Tensor:
    return torch.where(x0 == 0, 1.0, x0.abs() / 2)
