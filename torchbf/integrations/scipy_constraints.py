"""SciPy's several forms of bounds and constraints, which a custom method receives as given."""

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..simulation.outputs import as_row

Array: TypeAlias = npt.NDArray[np.float64]


@dataclass(frozen=True)
class Limits:
    """`lower <= function(x) <= upper`, each `[n]`. An infinite limit is none.

    Attributes:
        jacobian: That of `function`, `[n, d]`; None if it has none.
    """

    function: Callable[[Array], Any]
    lower: Array
    upper: Array
    jacobian: Callable[[Array], Any] | None

    @property
    def count(self) -> int:
        return int(np.isfinite([self.lower, self.upper]).sum())

    def excess(self, x: Array) -> Array:
        """How far each finite limit is overstepped at `x`."""
        values = as_row(self.function(x.copy())).numpy()
        if len(values) == 1 and not np.isfinite(values[0]):  # One NaN stands for a whole failure.
            values = np.full_like(self.lower, math.nan)
        if len(values) != len(self.lower):
            raise ValueError(
                f"a constraint gave {len(self.lower)} values at x0 and {len(values)} at {x}; "
                "return as many each time, and start where the constraints work"
            )
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.concatenate(
            [self.lower[below] - values[below], values[above] - self.upper[above]]
        )

    def normals(self, x: Array) -> Array:
        """The gradients of `excess`, `[count, d]`."""
        assert self.jacobian is not None
        found = self.jacobian(x.copy())
        rows = as_row(found.toarray() if hasattr(found, "toarray") else found).view(-1, len(x))
        slopes = np.broadcast_to(rows.numpy(), (len(self.lower), len(x)))
        return np.concatenate([-slopes[np.isfinite(self.lower)], slopes[np.isfinite(self.upper)]])


class Inequalities:
    """Several constraints as one function, whose `count` values must be 0 or less."""

    def __init__(self, limits: list[Limits]) -> None:
        self._limits = [each for each in limits if each.count]
        self.count = sum(each.count for each in limits)
        self.differentiable = all(each.jacobian for each in self._limits)

    def at(self, x: Array) -> Array:
        """From `[d]` to `[count]`."""
        return np.concatenate([each.excess(x) for each in self._limits])

    def normals(self, x: Array) -> Array:
        """From `[d]` to `[count, d]`."""
        return np.concatenate([np.empty((0, len(x))), *(each.normals(x) for each in self._limits)])

    def of_rows(self, x: Tensor) -> Tensor:
        """From `[m, d]` to `[m, count]`."""
        values = np.array([self.at(point) for point in x.numpy()])
        return torch.from_numpy(values.reshape(len(x), self.count))


def read_bounds(bounds: Any, dim: int) -> tuple[Array, Array]:
    """The lower and the upper bounds, each `[dim]`."""
    from scipy.optimize import Bounds

    try:
        if isinstance(bounds, Bounds):
            lower, upper = list(bounds.lb), list(bounds.ub)
        else:
            lower, upper = map(
                list, zip(*[(None, None)] if bounds is None else bounds, strict=True)
            )
        return _side(lower, -math.inf, dim), _side(upper, math.inf, dim)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds must be a Bounds or a (min, max) for each of the {dim} variables, "
            f"not {bounds!r}"
        ) from error


def read_constraints(
    constraints: Any, x0: Array, upper_bounds: Array | None = None
) -> tuple[Inequalities, Inequalities, tuple[Array, Array]]:
    """Those that must hold at the answer, those that must hold throughout, and `(A, b)`.

    Each function is called once at `x0`, to learn how many values it has. With `upper_bounds`,
    gradients are wanted, and one without a `jac` is called again, to learn if it has noise.
    """
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint):
        constraints = [constraints]
    simulated: list[Limits] = []
    known: list[Limits] = []
    matrix, target = np.empty((0, len(x0))), np.empty(0)
    for constraint in () if constraints is None else constraints:
        function, jacobian, *terms = _as_range(constraint)
        size = max(len(first := as_row(function(x0.copy()))), *map(np.size, terms))
        if not callable(jacobian):
            quiet = upper_bounds is not None and first.equal(as_row(function(x0.copy())))
            jacobian = partial(_by_differences, function, upper_bounds) if quiet else None
        lower, upper, kept = (np.broadcast_to(each, size) for each in terms)
        equal = (lower == upper) & isinstance(constraint, LinearConstraint)
        if (lower >= upper)[~equal].any():
            raise ValueError(
                "torchbf takes equality constraints only as a LinearConstraint, and lb must not be "
                "above ub; solve an equality for one of the variables, or allow a range"
            )
        if equal.any():
            matrix, target = (
                np.vstack([matrix, function(np.eye(len(x0)))[equal]]),
                np.r_[target, lower[equal]],
            )
        for chosen, group in ((kept & ~equal, known), (~kept & ~equal, simulated)):
            limits = np.where(chosen, lower, -math.inf), np.where(chosen, upper, math.inf)
            group.append(Limits(function, *limits, jacobian))
    return Inequalities(simulated), Inequalities(known), (matrix, target)


def _by_differences(function: Callable[[Array], Any], upper: Any, x: Array) -> Array:
    steps = 1.5e-8 * np.maximum(1, abs(x))
    steps = np.where(x + steps <= upper, steps, -steps)
    here, *ahead = (as_row(function(point)).numpy() for point in [x.copy(), *(x + np.diag(steps))])
    return np.asarray((np.array(ahead) - here).T / steps)


def _side(limits: list[Any], missing: float, dim: int) -> Array:
    numbers = [missing if each is None else np.asarray(each).item() for each in limits]
    return np.broadcast_to(np.array(numbers, dtype=np.float64), dim)


def _as_range(constraint: Any) -> tuple[Callable[[Array], Any], Any, Any, Any, Any]:
    """A constraint's function, any Jacobian, its two limits, and its `keep_feasible`."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint

    if isinstance(constraint, LinearConstraint | NonlinearConstraint):
        limits = constraint.lb, constraint.ub, np.asarray(constraint.keep_feasible, bool)
        if isinstance(constraint, NonlinearConstraint):
            return constraint.fun, constraint.jac, *limits
        return partial(operator.matmul, constraint.A), lambda x: constraint.A, *limits
    match constraint:
        case {"type": str(kind), "fun": fun} if kind.lower() in ("eq", "ineq") and callable(fun):
            args, upper = constraint.get("args", ()), 0.0 if kind.lower() == "eq" else math.inf
            jacobian = (jac := constraint.get("jac")) and (lambda x: jac(x, *args))
            return lambda x: fun(x, *args), jacobian, 0.0, upper, False
    raise TypeError(
        "a constraint must be a LinearConstraint, a NonlinearConstraint or "
        f"{{'type': 'ineq', 'fun': function}}, not {constraint!r}"
    )
