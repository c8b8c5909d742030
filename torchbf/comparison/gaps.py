"""How far a run's answers are from the best, as a share of the way from `x0`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from .runs import Run
from .statistics import Array


@dataclass(frozen=True)
class Yardstick:
    """What a problem's gaps are measured against.

    Attributes:
        start: The judged mean at `x0`.
        best: The optimum, or the judged mean at the best known point; None if neither is known.
        start_feasible: Whether `x0` meets the constraints; None if there are none of either kind.
    """

    problem: str
    family: str
    budget: float
    maximize: bool
    start: float
    best: float | None
    start_feasible: bool | None = None

    @property
    def constrained(self) -> bool:
        return self.start_feasible is not None

    def values(self, run: Run) -> Array:
        """The judged means of the run's answers, from `x0` on."""
        return np.array([self.start, *run.values])

    def feasible(self, run: Run) -> npt.NDArray[np.bool_]:
        """Whether each of those answers meets the constraints."""
        later = [True] * len(run.values) if run.feasible is None else run.feasible
        return np.array([self.start_feasible is not False, *later])


class Gaps:
    """The gaps on one problem, which may depend on what all its `runs` have reached."""

    def __init__(self, yardstick: Yardstick, runs: Sequence[Run]) -> None:
        # Halved, so that no difference of two values overflows. Gaps are ratios, and stay the same.
        self._yardstick, self._factor = yardstick, -0.5 if yardstick.maximize else 0.5
        losses = [self._losses(run) for run in runs]
        if yardstick.best is None:
            reached = (value for each in losses for value in each if math.isfinite(value))
            self._best = min(reached, default=math.nan)
        else:
            self._best = self._factor * yardstick.best
        finals = (each[-1] - self._best for each in losses)
        worst = max(filter(math.isfinite, finals), default=0.0)
        self._unit = self._factor * yardstick.start - self._best
        if yardstick.start_feasible is False:
            # Such a start may be better than the best, or level with it.
            self._unit = abs(self._unit) or worst
        # No method may gain by giving an infeasible answer in place of a poor one.
        self._if_infeasible = max(1.0, worst / self._unit) if self._unit > 0 else 1.0

    def curve(self, run: Run) -> tuple[list[float], Array]:
        """Costs and gaps from `x0` on. A point that could not be judged counts as no progress."""
        yardstick, excess = self._yardstick, self._losses(run) - self._best
        if self._unit > 0:
            gaps = excess / self._unit
        elif yardstick.start_feasible is False:
            gaps = np.where(excess <= 0, 0.0, 1.0)
        else:
            # Staying at x0 solves a problem only if x0 is known to be the best.
            gaps = 1.0 - ((excess <= excess[0]) & (yardstick.best is not None))
        gaps = np.where(np.isfinite(gaps), gaps, 1.0)
        return [0.0, *run.costs], np.where(yardstick.feasible(run), gaps, self._if_infeasible)

    def _losses(self, run: Run) -> Array:
        """The run's values, with lower as better and NaN where they are infeasible."""
        values = self._factor * self._yardstick.values(run)
        return np.where(self._yardstick.feasible(run), values, math.nan)
