"""The default method as a custom `method` of `scipy.optimize.minimize`."""

import inspect
import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from .. import checks
from ..definition.problem import Problem, Vector
from ..driver.optimizer import Optimizer
from ..results.result import Record, Result, Status
from ..simulation.outputs import as_values
from .scipy_constraints import Array, Inequalities, read_bounds, read_constraints

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

WithGradient = Callable[[Array, tuple[Any, ...]], tuple[Any, torch.Tensor]]

# As for SciPy's Nelder-Mead.
CALLS_PER_VARIABLE = 200
# SciPy's own methods give 99 for a callback that stops them.
FINISHED, ALL_FAILED, INFEASIBLE, MAXITER, STOPPED = 0, 1, 2, 3, 99


def scipy_method(
    fun: Callable[..., Any],
    x0: Vector,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., object] | None = None,
    tol: float | None = None,
    maxfev: float | None = None,
    maxiter: int | None = None,
    seed: int | None = None,
    scale: Vector | None = None,
    disp: bool = False,
    **others: Any,
) -> "OptimizeResult":
    """Minimise the mean of a noisy `fun`, as `scipy.optimize.minimize(..., method=scipy_method)`.

    The arguments from `maxfev` on go in SciPy's `options`. A `jac` is used unless there is a
    `tol`, or a noisy constraint without a `jac` of its own. Hessians are ignored, and any other
    option gives an `OptimizeWarning`.

    Args:
        fun: `fun(x, *args)` is one replication at the array `x` `[d]`. NaN means that it failed.
        x0: The start. It is moved inside the bounds.
        bounds: A `Bounds`, or a `(min, max)` for each variable, with None for no bound.
        constraints: Inequalities, in any of SciPy's forms. They are called with each replication,
            and their means must hold at the answer. Those with `keep_feasible` must be cheap, free
            of noise and true at `x0`, and hold wherever `fun` is called. So do the equalities of
            a `LinearConstraint`.
        callback: `callback(intermediate_result)` or `callback(xk)`, after each iteration. It may
            raise `StopIteration`.
        tol: End once the gain still to be had is below this, in the units of `fun`.
        maxfev: The most calls of `fun`, those of the validation included; by default 200 d.
        maxiter: The most iterations. A run that this ends has no validation, and is no success.
        seed: Fixes the method's random choices, but not the noise of `fun`.
        scale: Each variable's scale, as for `Problem`.
        disp: Whether to print the result.

    Returns:
        `x`, `fun`, `stderr`, `nfev`, `nit`, `message`, `success`, `status`, and torchbf's own
        `Result` as `result`. Spending `maxfev` is the usual end of a noisy run, and a success.
    """
    _warn_of_unknown(others)
    fun, with_gradient = _functions(fun, others.get("jac"))
    start = checks.vector("x0", x0).numpy()
    lower, upper = read_bounds(bounds, len(start))
    start = start.clip(lower, upper)
    budget = CALLS_PER_VARIABLE * len(start) if maxfev is None else maxfev
    budget = checks.at_least("maxfev", budget, 1)
    iterations = _Iterations(callback, maxiter)
    simulated, known, equalities = read_constraints(
        constraints, start, upper if with_gradient else None
    )
    problem = Problem(
        x0=start,
        lower=lower,
        upper=upper,
        scale=scale,
        crn=False,
        constraints=simulated.count,
        known_constraints=known.of_rows if known.count else None,
        equalities=equalities,
        gradient=with_gradient is not None and simulated.differentiable,
        gradient_cost=1,  # The budget counts calls of `fun`.
    )
    try:
        optimizer = Optimizer(problem, budget, seed=seed, tolerance=tol, callback=iterations.note)
    except ValueError as error:
        error.add_note("To SciPy, the budget is options['maxfev'] and the tolerance is tol.")
        raise
    while not optimizer.done:
        points = (request := optimizer.ask()).x.numpy()
        if request.gradient and with_gradient:
            values, gradients = zip(*(with_gradient(x, args) for x in points), strict=True)
            normals = cache(lambda key: torch.from_numpy(simulated.normals(np.frombuffer(key))))
            optimizer.tell(
                torch.stack(
                    [_row(value, x, simulated) for value, x in zip(values, points, strict=True)]
                ),
                gradients=[
                    torch.cat([each[None], normals(x.tobytes())])
                    if simulated.count and len(each) == len(x)
                    else each
                    for each, x in zip(gradients, points, strict=True)
                ],
            )
        else:
            optimizer.tell(torch.stack([_row(fun(x.copy(), *args), x, simulated) for x in points]))
    if disp:
        print(optimizer.result())
    return _as_scipy(optimizer.result(), iterations.stopped)


class _Iterations:
    """Counts the iterations, and shows each to a callback in the form that it asks for.

    Attributes:
        stopped: Whether the callback has raised `StopIteration`.
    """

    def __init__(self, callback: Callable[..., object] | None, most: int | None) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}")
        self._callback, self._count, self.stopped = callback, 0, False
        self._most = math.inf if most is None else checks.at_least("maxiter", most, 1)

    def note(self, record: Record) -> bool:
        """Whether the run is to end with `record`. As in SciPy, a returned True does not end it."""
        self._count += 1
        x = record.x.numpy().copy()
        try:
            if self._callback is not None and _takes_result(self._callback):
                state = {"stderr": record.stderr, "nit": self._count, "nfev": round(record.cost)}
                self._callback(intermediate_result=_result(x=x, fun=record.fun, **state))
            elif self._callback is not None:
                self._callback(x)
        except StopIteration:
            self.stopped = True
        return self.stopped or self._count >= self._most


def _takes_result(callback: Callable[..., object]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # Some built-in functions have no signature.
        return False


def _warn_of_unknown(options: dict[str, Any]) -> None:
    from scipy.optimize import OptimizeWarning

    # A later SciPy may pass arguments of its own, which are None unless the user gave them.
    given = {name for name, value in options.items() if value is not None}
    if unknown := ", ".join(sorted(given - {"jac", "hess", "hessp"})):
        known = "maxfev, maxiter, tol, seed, scale and disp"
        message = f"Unknown solver options: {unknown}. torchbf takes {known}."
        warnings.warn(message, OptimizeWarning, stacklevel=4)


def _functions(fun: Callable[..., Any], jac: Any) -> tuple[Callable[..., Any], WithGradient | None]:
    """One that returns the value alone, and any for both. Each simulates anew at each call."""
    # For `jac=True`, SciPy wraps `fun` in a cache, which would pass one draw off as many.
    if getattr(jac, "__self__", None) is fun and type(fun).__name__ == "MemoizeJac":
        fun, jac = vars(fun)["fun"], True
    if jac is True:
        return lambda x, *args: fun(x, *args)[0], lambda x, args: _copied(*fun(x.copy(), *args))
    if callable(jac):
        return fun, lambda x, args: _copied(fun(x.copy(), *args), jac(x.copy(), *args))
    return fun, None


def _copied(value: Any, gradient: Any) -> tuple[Any, torch.Tensor]:
    """A function may write each gradient into the same array."""
    return value, as_values(gradient).flatten()


def _row(output: Any, x: Array, constraints: Inequalities) -> torch.Tensor:
    """The objective at `x`, followed by the constraints if there are any."""
    value = _number(output)
    return torch.from_numpy(np.r_[float(value), constraints.at(x)]) if constraints.count else value


def _number(output: Any) -> torch.Tensor:
    try:
        return as_values(output).reshape(())
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"fun must return one number, not {output!r}") from error


def _as_scipy(result: Result, stopped: bool) -> "OptimizeResult":
    status, message = FINISHED, result.message
    if stopped:
        status, message = STOPPED, "`callback` raised `StopIteration`."
    elif result.status is Status.FAILED:
        status = ALL_FAILED
    elif result.feasible is False:
        status = INFEASIBLE
    elif result.status is Status.STOPPED:
        status, message = MAXITER, "maxiter was reached before the answer could be validated"
    return _result(
        x=result.x.numpy().copy(),
        fun=result.fun,
        stderr=result.stderr,
        nfev=result.n_high,
        nit=result.nit,
        success=status == FINISHED,
        status=status,
        message=message,
        result=result,
    )


def _result(**fields: Any) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    return OptimizeResult(**fields)
