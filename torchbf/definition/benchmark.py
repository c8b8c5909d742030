"""A problem with what is needed to judge a solver on it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

from torch import Tensor

from .. import checks
from .arguments import as_point
from .problem import Oracle, Problem, Vector


class Benchmark(Problem):
    """A problem that also knows what is needed to judge a solver. No solver sees any of it.

    Args:
        budget: The usual budget.
        true_mean: The exact mean of `high`, from `[m, d]` to `[m]`. It gets `x` as `high` does.
            With `combine` it gives the exact objective, or the outputs' exact means `[m, k]`.
            An output that has a `risk` is judged on replications all the same.
        true_constraints: The exact means of the constraints, from `[m, d]` to `[m, k]`.
        x_best: The best point known.
        optimum: The exact best mean.
        family: Groups related problems in averages.
        arguments: Those of `Problem`.
    """

    def __init__(
        self,
        high: Oracle,
        low: Oracle | Sequence[Oracle] | None = None,
        *,
        budget: float,
        true_mean: Callable[[Tensor], Tensor] | None = None,
        true_constraints: Callable[[Tensor], Tensor] | None = None,
        x_best: Vector | Mapping[str, Any] | None = None,
        optimum: float | None = None,
        family: str | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(high, low, **arguments)
        self.budget = checks.positive("budget", budget)
        self.true_mean, self.true_constraints = true_mean, true_constraints
        if true_constraints is not None and not self.constraints:
            raise ValueError("true_constraints needs constraints=k as well: give their number")
        if isinstance(x_best, Mapping):
            x_best = self.space.encode(x_best) if self.space else as_point("x_best", x_best, None)
        self.x_best = None if x_best is None else checks.vector("x_best", x_best, self.dim)
        self.optimum = optimum
        self.family = family

    def replace(self, **changes: Any) -> Self:
        """As for a `Problem`. Another `space` also drops an `x_best` that was in the old one."""
        if self.space is not None and changes.get("space") not in (None, self.space):
            changes = {"x_best": None, **changes}
        return super().replace(**changes)

    def _arguments(self) -> dict[str, Any]:
        known = ("budget", "true_mean", "true_constraints", "x_best", "optimum", "family")
        return super()._arguments() | {name: getattr(self, name) for name in known}
