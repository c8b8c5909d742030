"""Whether the replications at a point show that it meets the constraints, or that it does not."""

import math
from typing import NamedTuple

from torch import Tensor

from ..results.result import Feasibility
from ..results.wording import with_error
from .moments import mean_and_stderr, student
from .noise import Noise

# Of each one-sided test.
LEVEL = 0.025
# Of the tests for a violation together. Searches end near a limit, where false alarms are costly.
VIOLATION_LEVEL = 0.01
# A point in a race is infeasible if a mean is above 0 by so many standard errors.
RACE_MARGIN = 2.0


class Assessment(NamedTuple):
    """The constraints' means at one point, and what follows from them.

    Attributes:
        objection: Why the point is not feasible, as the rest of a sentence; empty if it is.
    """

    means: tuple[float, ...]
    stderrs: tuple[float, ...]
    feasibility: Feasibility
    objection: str = ""

    @property
    def feasible(self) -> bool:
        return self.feasibility is not Feasibility.VIOLATED


class Constraints:
    """Watches a run's values of `count` constraints, to judge samples of them later."""

    def __init__(self, count: int) -> None:
        self._each = [_Constraint() for _ in range(count)]

    def watch(self, points: Tensor, owners: Tensor, values: Tensor) -> None:
        """Note `values` `[m, count]`. The sorted `owners` index their scaled `points` `[p, k]`."""
        for constraint, column in zip(self._each, values.T, strict=True):
            constraint.watch(points, owners, column)

    def verdict(self, values: Tensor, violation: float) -> Assessment:
        """Judge `values` `[n, count]`.

        Too few to contradict anything must not clear a point that the search itself gave a
        `violation` above 0.
        """
        values, level = values[values.isfinite().all(dim=1)], VIOLATION_LEVEL / len(self._each)
        columns = zip(self._each, values.T, strict=True)
        estimates = [constraint.estimate(column, level) for constraint, column in columns]
        means, stderrs, lowers, uppers = zip(*estimates, strict=True)
        if all(upper <= 0 for upper in uppers):
            return Assessment(means, stderrs, Feasibility.SHOWN)
        if not len(values):
            objection = "failed in every fresh replication"
        elif broken := [i for i, lower in enumerate(lowers) if lower > 0]:
            listed = (f"constraint[{i}] by {with_error(means[i], stderrs[i])}" for i in broken)
            objection = f"broke {' and '.join(listed)} on fresh replications"
        elif violation > 0:
            objection = f"broke a constraint by {violation:.2g} in the search's own estimate"
        else:
            return Assessment(means, stderrs, Feasibility.NOT_CONTRADICTED)
        return Assessment(means, stderrs, Feasibility.VIOLATED, objection)


def excess(values: Tensor) -> Tensor:
    """How far `[p]` points clearly are from feasible, by their constraints' `values` `[p, n, j]`.

    It is 0 for a point on a limit, whose estimate is above 0 half of the time.
    """
    means, count = values.nanmean(dim=1), values.isfinite().sum(dim=1)
    variances = (values - means[:, None]).square().nansum(dim=1) / (count - 1).clamp(min=1)
    broken = means.where(means > RACE_MARGIN * (variances / count).sqrt(), 0.0)
    # Each constraint has units of its own.
    return (broken / broken.amax(dim=0)).nansum(dim=1)


class _Estimate(NamedTuple):
    """A mean, with a one-sided confidence bound on each side."""

    mean: float
    stderr: float
    lower: float
    upper: float


class _Constraint:
    """One constraint, which may be the indicator of a rare event."""

    def __init__(self) -> None:
        self._noise = Noise()
        self._levels: set[float] = set()

    def watch(self, points: Tensor, owners: Tensor, values: Tensor) -> None:
        self._noise.watch(points, owners, values)
        if len(self._levels) <= 2:
            self._levels.update(values[values.isfinite()].tolist())

    def estimate(self, values: Tensor, level: float) -> _Estimate:
        """From finite `values` `[n]`. The lower bound is at `level`, and the upper at `LEVEL`."""
        from scipy.special import betaincinv

        (mean, stderr), n = mean_and_stderr(values), len(values)
        if n < 2:
            return _Estimate(mean, stderr, mean, math.inf)
        low, high = float(values.min()), float(values.max())
        if low == high:
            # The event may have a chance as large as this, and yet not happen in n tries.
            chance = 1 - LEVEL ** (1 / n)
            return _Estimate(low, self._jump / n, low, low + chance * self._jump)
        lower = mean - student(n - 1, 1 - level) * stderr
        upper = mean + student(n - 1, 1 - LEVEL) * stderr
        if n > 2 and len(set(values.tolist())) == 2:
            # Student's t is far off for a few events, so these are Clopper and Pearson's bounds.
            events = int((values == high).sum())
            lower = low + (high - low) * float(betaincinv(events, n - events + 1, level))
            upper = low + (high - low) * float(betaincinv(events + 1, n - events, 1 - LEVEL))
        return _Estimate(mean, stderr, lower, upper)

    @property
    def _jump(self) -> float:
        """How far one more replication might lie from values that are all equal."""
        if len(self._levels) > 2:
            return self._noise.spread
        # With one value at all points, it is taken for an indicator that has never fired.
        return max(self._levels, default=0.0) - min(self._levels, default=0.0) or 1.0
