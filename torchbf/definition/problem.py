"""The one problem interface of every solver."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NoReturn, Self, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .. import checks
from .arguments import as_point, known_columns, named_values, number_of_constraints
from .criterion import Combine, Criterion
from .equalities import Equalities, broken, check_solvable, checked_equalities
from .fidelities import (
    Differentiable,
    Fidelity,
    Level,
    as_ladder,
    checked_gradient,
    checked_ladder,
    level_index,
    low_names,
    make_levels,
)
from .inputs import check_declared, is_declared
from .integers import Selection, integer_mask
from .modes import plain_tensors
from .risk import Chance, CVaR, Risk, checked_risk
from .space import Space, kinds, start
from .start import feasible_start

Vector: TypeAlias = float | Sequence[float] | npt.NDArray[Any] | Tensor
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
        low: A cheaper, rougher simulator of the same form, or a ladder: a list of up to eight, in
            any order. Without `high`, `low_cost` alone says which there are.
        sample: Declares the random inputs: a torch or frozen SciPy distribution, `Shocks`,
            `Scenarios`, or a tuple or dict of these. Or a function `sample(n, generator)` that
            draws n of them: a tensor `[n, ...]`, or a tuple or dict of tensors. Without it, `xi` is
            an int64 tensor `[m]` of seeds below 2**32.
        quasi_random: Whether a search draws declared inputs evenly. It does not with `crn=False`
            or under a `Chance`.
        x0: The starting point, `[d]`. With a `space` it may be a dict, and a parameter that is
            left out starts in the middle of its range, or at a choice's first name, or
            elsewhere if that breaks `known_constraints`.
        lower: Lower bounds: one number, or `[d]`.
        upper: Upper bounds. A variable with `lower == upper` is fixed.
        integer: The variables that take whole values: their indices, or True or False for each.
        space: Gives the variables their names, kinds and bounds. `lower` and `upper` can narrow it.
        constraints: With k above 0, a simulator returns `(objective [m], constraints [m, k])` or
            `[m, 1 + k]`, and a point is feasible if the mean of each constraint is 0 or less.
        known_constraints: A cheap function from `x` `[m, d]` to `[m, j]`. It must be 0 or less at
            an `x0` that you give, and is so at every point that is simulated. It is given `x` on
            the CPU, unless it works only on `device`.
        equalities: `(A, b)`. Every point that is simulated has A x = b, and `x0` must too.
        risk: What to minimise in place of the mean, such as `CVaR(0.95)`. Or a list, with an entry
            for the objective and then one for each constraint: a `CVaR`, a `Chance` or None.
        outputs: With `combine`, how many numbers a simulator returns for each row: `[m, k]`.
        combine: Makes the objective a function of those outputs' means. `combine(means, x)` is
            written in torch, takes `[p, k]` and `[p, d]`, and returns the objective `[p]`, or
            `(objective, constraints)`. It is given float64 on the CPU, unless it refuses that.
        high_cost: What one replication of `high` costs, in the budget's units.
        low_cost: The same for `low`, and required with it: a list for a ladder.
        both: Returns `(high, low)` from one run, for simulators whose long run contains the
            short one, or the first of a ladder. Charged `high_cost`. Without `high`, True says
            that there is such a run.
        gradient: True if autograd can differentiate every simulator in `x`; `"high"` or `"low"`
            if only those. Such a simulator may instead return `(values, gradients)`.
        gradient_cost: A replication with its gradient costs this many times its own cost.
        crn: Common random numbers: replication j has the same `xi` at every point.
        maximize: Seek the largest mean.
        scale: The size of a sensible first move in each variable. By default a fifth of its box;
            without a finite box, half of `|x0|`, or 1 where `x0` is 0.
        device: Where `x` and `xi` are given to the simulators.
        dtype: The floating-point type of `x`.
        max_batch: The most rows in one call.
        name: Shown in summaries, plots and reports.

    Attributes:
        integer: A mask `[d]` that includes the indices of choices; None if all are continuous.
    """

    @plain_tensors()
    def __init__(
        self,
        high: Oracle | None = None,
        low: Oracle | Sequence[Oracle] | None = None,
        *,
        sample: Sampler | Any = None,
        x0: Vector | Mapping[str, Any] | None = None,
        lower: Vector = -math.inf,
        upper: Vector = math.inf,
        integer: Selection | None = None,
        space: Space | None = None,
        constraints: int = 0,
        known_constraints: Callable[[Tensor], Any] | None = None,
        high_cost: float = 1.0,
        low_cost: float | Sequence[float] | None = None,
        both: Oracle | Literal[True] | None = None,
        crn: bool = True,
        maximize: bool = False,
        scale: Vector | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype = torch.float64,
        max_batch: int | None = None,
        name: str | None = None,
        gradient: Differentiable = False,
        gradient_cost: float = 3.0,
        risk: CVaR | Sequence[Risk] | None = None,
        equalities: tuple[Any, Any] | None = None,
        outputs: int | None = None,
        combine: Callable[[Tensor, Tensor], Any] | None = None,
        quasi_random: bool = True,
    ) -> None:
        self.high: Oracle = elsewhere if high is None else high
        if self.high is elsewhere and low is None and low_cost is not None:
            low = [elsewhere] * math.prod(np.shape(low_cost))
        self.low, self.low_cost = checked_ladder(low, low_cost)
        self.both: Oracle | None = elsewhere if both is True else both
        self.gradient = checked_gradient(gradient, self.low is not None)
        self.gradient_cost = checks.at_least("gradient_cost", gradient_cost, 1)
        self.sample, self.space = sample, space
        self.quasi_random = bool(quasi_random)
        self.x0 = as_point("x0", x0, space)
        # None where x0 is a vector. The parameters that are not named are torchbf's to choose.
        self._named_start = named_values(x0, space)
        self.lower = checks.vector("lower", lower, self.dim)
        self.upper = checks.vector("upper", upper, self.dim)
        self.integer = integer_mask(integer, self.dim)
        self.constraints = number_of_constraints(constraints)
        self.known_constraints = known_constraints
        self.equalities = checked_equalities(equalities, self.dim)
        self.risk = checked_risk(risk, self.constraints)
        self.outputs = None if outputs is None else checks.whole("outputs", outputs)
        self.combine = combine
        # They are called many times for each simulator call, and each would make a GPU wait.
        self._known_on = torch.device("cpu")
        self.high_cost = checks.positive("high_cost", high_cost)
        self.crn, self.maximize = bool(crn), bool(maximize)
        self.scale = None if scale is None else checks.vector("scale", scale, self.dim)
        self.device = torch.device("cpu" if device is None else device)
        self.dtype = dtype
        self.max_batch = None if max_batch is None else checks.whole("max_batch", max_batch)
        self.name = None if name is None else str(name)
        self._check_simulators()
        if space is not None:
            self._adopt(space)
        self._check_variables()
        self._combine = self._checked_combine()

    @property
    def dim(self) -> int:
        """The number of variables, fixed ones included."""
        return len(self.x0)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the `space`, or else `x[0]`, `x[1]` and so on."""
        return self.space.names if self.space else tuple(f"x[{i}]" for i in range(self.dim))

    @property
    def levels(self) -> tuple[Level, ...]:
        """The high fidelity and then each low one, with its `name`, `cost` and `gradient_cost`."""
        lows = () if self.low is None else as_ladder(self.low_cost)
        return make_levels((self.high_cost, *lows), self.gradient, self.gradient_cost)

    def simulator(self, fidelity: Fidelity) -> Oracle:
        """The function for a request of this `fidelity`."""
        if fidelity == "both" and self.both is not None:
            return self.both
        if fidelity == "both" or (index := level_index(self.levels, fidelity)) is None:
            raise checks.unknown_name("fidelity", fidelity, (level.name for level in self.levels))
        simulators: list[Oracle] = [self.high, *as_ladder(self.low)]
        return simulators[index]

    def params(self, x: Vector) -> dict[str, Any]:
        """The values at a point `[d]` by name, as the user knows them."""
        x = checks.vector("x", x, self.dim)
        if self.space is not None:
            return self.space.decode(x)
        whole = [False] * self.dim if self.integer is None else self.integer.tolist()
        entries = zip(self.names, x.tolist(), whole, strict=True)
        return {name: round(value) if rounded else value for name, value, rounded in entries}

    def replace(self, **changes: Any) -> Self:
        """A copy with some arguments changed.

        `low=None` also drops `both`, `low_cost` and `gradient="low"`. Another `space` brings its
        own bounds and kinds, and the parameters that it shares with the old one keep their starts.
        A start that was left out is chosen anew.
        """
        if "low" in changes and changes["low"] is None:
            gradient = self.gradient != "low" and self.gradient
            changes = {"both": None, "low_cost": None, "gradient": gradient, **changes}
        if isinstance(space := changes.get("space"), Space) and space is not self.space:
            changes = {"lower": -math.inf, "upper": math.inf, "integer": None, **changes}
            if self.space is not None:
                given = self.params(self.x0) if self._named_start is None else self._named_start
                shared = {name: value for name, value in given.items() if name in space.names}
                changes = {"x0": shared, "scale": None, **changes}
        elif self._named_start is not None and changes.get("space", self.space) is self.space:
            changes = {"x0": self._named_start, **changes}
        return type(self)(**{**self._arguments(), **changes})

    def __repr__(self) -> str:
        return f"{type(self).__name__}(name={self.name!r}, dim={self.dim})"

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(Problem).parameters}

    @property
    def _criterion(self) -> Criterion:
        listed = isinstance(self.risk, tuple)
        risks: Any = self.risk if listed else (self.risk, *[None] * self.constraints)
        return Criterion(self.maximize, risks, self.outputs, self._combine)

    @property
    def _draws_evenly(self) -> bool:
        # A chance is read from order statistics, whose weights hold for independent rows.
        has_chance = any(isinstance(risk, Chance) for risk in self._criterion.risks)
        return is_declared(self.sample) and self.quasi_random and self.crn and not has_chance

    def _checked_combine(self) -> Combine | None:
        if self.combine is None and self.outputs is None:
            return None
        if self.combine is None or self.outputs is None:
            raise ValueError(
                "outputs and combine go together: give how many numbers a row has, and the "
                "function combine(means, x) that makes the objective of their means"
            )
        if self.risk is not None:
            raise ValueError("risk cannot go with combine, which is given means; leave one out")
        combine = Combine(self.combine, self.constraints, (self.device, self.dtype))
        combine.check(self.outputs, self.x0)
        return combine

    def _left_out(self) -> Tensor:
        """Which variables `[d]` the user's `x0` has no value for."""
        named = self._named_start
        return torch.tensor([named is not None and name not in named for name in self.names])

    def _check_simulators(self) -> None:
        functions = dict(zip(low_names(len(lows := as_ladder(self.low))), lows, strict=True))
        for name in ("high", "both", "sample", "known_constraints", "combine"):
            if getattr(self, name) is not None:
                functions[name] = getattr(self, name)
        if is_declared(self.sample):
            check_declared(functions.pop("sample"))
        for name, function in functions.items():
            if not callable(function):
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

    def _adopt(self, space: Space) -> None:
        """Take the kinds and bounds of `space`, which the other arguments must not contradict."""
        if self.integer is not None and not self.integer.equal(space.integer):
            raise ValueError(
                "integer disagrees with the space; leave it out, and write (low, high, 'int') "
                "in the Space"
            )
        self.integer = space.integer.clone() if space.integer.any() else None
        for side, bound in (("lower", self.lower), ("upper", self.upper)):
            inside = bound.clamp(space.lower, space.upper)
            if (outside := bound.isfinite() & (bound != inside)).any():
                raise ValueError(
                    f"{side} is outside the space for {self.names[checks.first(outside)]}; "
                    "leave it out, and give the range in the Space"
                )
            bound.copy_(inside)

    def _check_variables(self) -> None:
        if (crossed := self.lower > self.upper).any():
            i = checks.first(crossed)
            raise ValueError(
                f"lower[{i}] = {self.lower[i]} is above upper[{i}] = {self.upper[i]}; swap them"
            )
        if self.integer is not None:
            self._round_bounds(self.integer)
        if self.equalities is not None:
            self._check_equalities(self.equalities)
        if self.space is not None and self._left_out().any():
            self._complete_start(self.space)
        check_inside(self, "x0", self.x0)
        if self.scale is not None and (wrong := (self.scale <= 0) | self.scale.isinf()).any():
            checks.positive(f"scale[{checks.first(wrong)}]", float(self.scale[wrong][0]))

    def _complete_start(self, space: Space) -> None:
        """Move the parameters that were left out of `x0` to where the known constraints hold."""
        free = self._left_out()
        self.x0 = self.x0.clamp(self.lower, self.upper).where(free, self.x0)

        def known(x: Tensor) -> Tensor:
            return known_values(self, round_into_box(self, x))

        if ((values := known(self.x0[None])[0]) <= 0).all():
            return
        if self.equalities is not None:
            free &= ~self.equalities.matrix.any(dim=0)
        box = self.lower.where(free, self.x0), self.upper.where(free, self.x0)
        if (found := feasible_start(self.x0, *box, kinds(space), known)) is None:
            j = checks.first(values > 0)
            cause = "x0 breaks" if self._named_start else "no start was found that keeps"
            raise ValueError(
                f"{cause} known_constraints: value {j} is {values[j]:g} at the default start, and "
                "moving the parameters that x0 leaves out did not mend that; check that all values "
                "can be 0 or less together, and give such a point as x0"
            )
        self.x0 = found

    def _check_equalities(self, equalities: Equalities) -> None:
        barred = torch.zeros(self.dim, dtype=torch.bool) if self.integer is None else self.integer
        if self.space is not None:
            barred = barred | torch.tensor([kind.log for kind in kinds(self.space)])
        if (barred := barred & equalities.matrix.any(dim=0) & (self.lower < self.upper)).any():
            raise ValueError(
                f"equalities cannot hold {self.names[checks.first(barred)]}, which is whole, a "
                "choice or on a log scale; give it a coefficient of 0, or solve for it yourself"
            )
        if broken(equalities, self.x0).any():
            check_solvable(equalities, self.lower, self.upper)

    def _round_bounds(self, whole: Tensor) -> None:
        lower = torch.where(whole, self.lower.ceil(), self.lower)
        upper = torch.where(whole, self.upper.floor(), self.upper)
        if (empty := lower > upper).any():
            i = checks.first(empty)
            raise ValueError(
                f"{self.names[i]} has no whole number from {self.lower[i]} to {self.upper[i]}; "
                "widen its bounds, or take it out of integer"
            )
        self.lower, self.upper = lower, upper
        largest = torch.stack([lower, self.x0, upper]).nan_to_num(0, 0, 0).abs().amax(dim=0)
        if (inexact := whole & (largest > (most := 2 / torch.finfo(self.dtype).eps))).any():
            remedy = "leave it unbounded" if most > 1e15 else "give dtype=torch.float64"
            raise ValueError(
                f"{self.dtype} skips whole numbers beyond {most:,.0f}, where "
                f"{self.names[checks.first(inexact)]} can go; narrow its bounds, or {remedy}"
            )


def start_is_given(problem: Problem) -> bool:
    """Whether the user has put some variable elsewhere than in the middle of a space."""
    if problem.space is None:
        return True
    return bool((problem.x0 != start(problem.space, {}))[~problem._left_out()].any())


def known_values(problem: Problem, x: Tensor) -> Tensor:
    """The known constraints `[p, j]` at points `[p, d]`, in float64 and with infinity for NaN."""
    if problem.known_constraints is None:
        return x.new_empty(len(x), 0, dtype=torch.float64)
    try:
        given = problem.known_constraints(x.to(problem._known_on, problem.dtype, copy=True))
    except RuntimeError:
        if problem._known_on == problem.device:
            raise
        problem._known_on = problem.device  # The function holds tensors of that device.
        return known_values(problem, x)
    return known_columns(given, len(x)).nan_to_num(math.inf, math.inf, -math.inf)


def round_into_box(problem: Problem, x: Tensor) -> Tensor:
    """Round `[..., d]` to whole numbers where needed, and to the dtype, inwards at the bounds."""
    if problem.integer is not None:
        x = torch.where(problem.integer, x.round() + 0.0, x)
    rounded = x.clamp(problem.lower, problem.upper).to(problem.dtype)
    if problem.dtype == torch.float64:
        return rounded
    overshoot = rounded.double() - rounded.double().clamp(problem.lower, problem.upper)
    inwards = rounded.nextafter((-overshoot.sign() * torch.inf).to(problem.dtype))
    return torch.where((overshoot != 0) & (problem.lower < problem.upper), inwards, rounded)


def check_inside(problem: Problem, name: str, x: Tensor) -> None:
    """Refuse a point `[d]` that the simulator must not see."""
    if (outside := (x < problem.lower) | (x > problem.upper) | x.isinf()).any():
        i = checks.first(outside)
        remedy = "move it, or widen lower and upper"
        if problem.space is not None:
            remedy = f"it stands for {problem.names[i]}, so use space.encode, or give x0 as a dict"
        raise ValueError(
            f"{name}[{i}] = {x[i]} must be finite and within its bounds "
            f"[{problem.lower[i]}, {problem.upper[i]}]; {remedy}"
        )
    if problem.integer is not None and (fraction := problem.integer & (x != x.round())).any():
        i = checks.first(fraction)
        raise ValueError(
            f"{name}[{i}] = {x[i]} must be a whole number, as {problem.names[i]} takes no others; "
            "round it"
        )
    if problem.equalities is not None and (missed := broken(problem.equalities, x)).any():
        row, target = (each[checks.first(missed)] for each in problem.equalities)
        raise ValueError(
            f"{name} breaks row {checks.first(missed)} of equalities: A x is {row @ x:.10g} "
            f"where b is {target:.10g}; give as {name} a point that meets them"
        )
    if problem.known_constraints is not None:
        values = known_values(problem, round_into_box(problem, x[None]))[0]
        if (above := values > 0).any():
            j = checks.first(above)
            raise ValueError(
                f"{name} breaks known_constraints: value {j} is {values[j]:g} there; "
                f"give as {name} a point where each is 0 or less"
            )


def simulators(problem: Problem) -> list[Oracle]:
    """All that it has."""
    return [problem.high, *as_ladder(problem.low), *as_ladder(problem.both)]


def check_problem(problem: object, simulated: bool = True) -> None:
    """Refuse what is no `Problem`, and one that is to be `simulated` but lacks a simulator."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a torchbf.Problem, not {problem!r}; wrap a simulator in "
            "Problem(high, x0=...), or take a built-in one from torchbf.problems.get(name)"
        )
    if simulated and any(each is elsewhere for each in simulators(problem)):
        raise ValueError(NO_SIMULATOR)
