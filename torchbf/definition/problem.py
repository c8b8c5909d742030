"""The one problem interface of every solver."""

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NoReturn, Self, TypeAlias

import numpy.typing as npt
import torch
from torch import Tensor

from .. import checks
from .modes import plain_tensors

Vector: TypeAlias = float | Sequence[float] | npt.NDArray[Any] | Tensor
Fidelity: TypeAlias = Literal["high", "low", "both"]
Oracle: TypeAlias = Callable[[Tensor, Any], Any]
Sampler: TypeAlias = Callable[[int, torch.Generator], Any]

NO_SIMULATOR = (
    "this problem lacks a simulator; give it one, as in Problem(high, x0=...), or simulate the "
    "rows yourself with Optimizer.ask and Optimizer.tell"
)


def elsewhere(x: Tensor, xi: Any) -> NoReturn:
    """Stands for a simulator that a problem was not given."""
    raise ValueError(NO_SIMULATOR)


class Problem:
    """Minimise the mean of `high(x, xi)` over random inputs `xi`, for `x` in a box.

    Args:
        high: The simulator. Takes `x` `[m, d]` and `xi` `[m, ...]` and returns `[m]`.
            Row i is one replication and depends on `x[i]` and `xi[i]` alone. Leave it out if you
            simulate the rows of an `Optimizer` yourself.
        low: A cheaper, rougher simulator of the same form. Without `high`, `low_cost` alone says
            that there is one.
        sample: `sample(n, generator)` draws n random inputs: a tensor `[n, ...]`, or a tuple or
            dict of them. Without it, `xi` is an int64 tensor `[m]` of seeds below 2**32.
        x0: The starting point, `[d]`.
        lower: Lower bounds: one number, or `[d]`.
        upper: Upper bounds. A variable with `lower == upper` is fixed.
        high_cost: What one replication of `high` costs, in the budget's units.
        low_cost: The same for `low`, and required with it.
        both: Returns `(high, low)` from one run, for simulators whose long run contains the
            short one. Charged `high_cost`. Without `high`, True says that there is such a run.
        crn: Common random numbers: replication j has the same `xi` at every point.
        maximize: Seek the largest mean.
        scale: Each variable's typical step. By default a fifth of its box; without a finite
            box, half of `|x0|`, or 1 where `x0` is 0.
        device: Where `x` and `xi` are given to the simulators.
        dtype: The floating-point type of `x`.
        max_batch: The most rows in one call.
        name: Shown in summaries, plots and reports.
    """

    @plain_tensors()
    def __init__(
        self,
        high: Oracle | None = None,
        low: Oracle | None = None,
        *,
        sample: Sampler | None = None,
        x0: Vector,
        lower: Vector = -math.inf,
        upper: Vector = math.inf,
        high_cost: float = 1.0,
        low_cost: float | None = None,
        both: Oracle | Literal[True] | None = None,
        crn: bool = True,
        maximize: bool = False,
        scale: Vector | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        max_batch: int | None = None,
        name: str | None = None,
    ) -> None:
        self.high: Oracle = elsewhere if high is None else high
        if self.high is elsewhere and low is None and low_cost is not None:
            low = elsewhere
        self.both: Oracle | None = elsewhere if both is True else both
        self.low, self.sample = low, sample
        self.x0 = checks.vector("x0", x0)
        self.lower = checks.vector("lower", lower, self.dim)
        self.upper = checks.vector("upper", upper, self.dim)
        self.high_cost = checks.positive("high_cost", high_cost)
        self.low_cost = None if low_cost is None else checks.positive("low_cost", low_cost)
        self.crn, self.maximize = bool(crn), bool(maximize)
        self.scale = None if scale is None else checks.vector("scale", scale, self.dim)
        self.device = torch.device("cpu" if device is None else device)
        self.dtype = dtype
        self.max_batch = None if max_batch is None else checks.whole("max_batch", max_batch)
        self.name = None if name is None else str(name)
        self._check_simulators()
        self._check_variables()

    @property
    def dim(self) -> int:
        """The number of variables, fixed ones included."""
        return len(self.x0)

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed. `low=None` also drops `both` and `low_cost`."""
        if "low" in changes and changes["low"] is None:
            changes = {"both": None, "low_cost": None, **changes}
        return type(self)(**{**self._arguments(), **changes})

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r}, dim={self.dim})"

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(Problem).parameters}

    def _check_simulators(self) -> None:
        for name in ("high", "low", "both", "sample"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, not {function!r}")
        if self.low is not None and self.low_cost is None:
            raise ValueError(
                "low_cost is required with low: give what one replication of low costs, "
                f"where one of high costs {self.high_cost:g}"
            )
        if self.both is not None and self.low is None:
            raise ValueError("both needs low as well: give the short run as a simulator of its own")
        if not (isinstance(self.dtype, torch.dtype) and self.dtype.is_floating_point):
            raise ValueError(f"dtype must be a torch floating-point type, not {self.dtype!r}")
        if self.device.type == "mps" and self.dtype == torch.float64:
            raise ValueError(
                "the mps device has no float64, which is the default dtype; give "
                "dtype=torch.float32, and draw float32 inputs in sample"
            )

    def _check_variables(self) -> None:
        if (crossed := self.lower > self.upper).any():
            i = checks.first(crossed)
            raise ValueError(
                f"lower[{i}] = {self.lower[i]} is above upper[{i}] = {self.upper[i]}; swap them"
            )
        check_inside(self, "x0", self.x0)
        if self.scale is not None:
            for i, step in enumerate(self.scale.tolist()):
                checks.positive(f"scale[{i}]", step)


def check_inside(problem: Problem, name: str, x: Tensor) -> None:
    """Refuse a point `[d]` that is infinite or outside the box."""
    if (outside := (x < problem.lower) | (x > problem.upper) | x.isinf()).any():
        i = checks.first(outside)
        raise ValueError(
            f"{name}[{i}] = {x[i]} must be finite and within its bounds "
            f"[{problem.lower[i]}, {problem.upper[i]}]; move it, or widen lower and upper"
        )


def check_problem(problem: object, simulated: bool = True) -> None:
    """Refuse what is no `Problem`, and one that is to be `simulated` but lacks a simulator."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a torchbf.Problem, not {problem!r}; wrap a simulator in "
            "Problem(high, x0=...), or take a built-in one from torchbf.problems.get(name)"
        )
    if simulated and any(each is elsewhere for each in (problem.high, problem.low, problem.both)):
        raise ValueError(NO_SIMULATOR)


class Benchmark(Problem):
    """A problem that also knows what is needed to judge a solver. No solver sees any of it.

    Args:
        budget: The usual budget.
        true_mean: The exact mean of `high`, from `[m, d]` to `[m]`.
        x_best: The best point known.
        optimum: The exact best mean.
        family: Groups related problems in averages.
        arguments: Those of `Problem`.
    """

    def __init__(
        self,
        high: Oracle,
        low: Oracle | None = None,
        *,
        budget: float,
        true_mean: Callable[[Tensor], Tensor] | None = None,
        x_best: Vector | None = None,
        optimum: float | None = None,
        family: str | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(high, low, **arguments)
        self.budget = checks.positive("budget", budget)
        self.true_mean = true_mean
        self.x_best = None if x_best is None else checks.vector("x_best", x_best, self.dim)
        self.optimum = optimum
        self.family = family

    def _arguments(self) -> dict[str, Any]:
        known = ("budget", "true_mean", "x_best", "optimum", "family")
        return super()._arguments() | {name: getattr(self, name) for name in known}
