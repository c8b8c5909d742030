"""How far a run's answers are from the best, as a share of the way from `x0`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from .runs import BATCHES, Run
from .statistics import Array

# Of many judged values, one may be so many standard errors too good by luck.
LUCK = 4.0


@dataclass(frozen=True)
class Yardstick:
    """What a problem's gaps are measured against.

    Attributes:
        start: The judged mean at `x0`.
        best: The optimum, or the judged mean at the best known point; None if neither is known.
        start_feasible: Whether `x0` meets the constraints; None if there are none of either kind.
        reference: In place of `best`, the judged mean at a point that other inputs chose as best.
        start_deviations: As in a `Run`; None where the judging had no noise, or did not keep them.
        best_deviations: Likewise, of `best` or of the `reference`.
    """

    problem: str
    family: str
    budget: float
    maximize: bool
    start: float
    best: float | None
    start_feasible: bool | None = None
    reference: float | None = None
    start_deviations: list[float] | None = None
    best_deviations: list[float] | None = None

    @property
    def constrained(self) -> bool:
        return self.start_feasible is not None

    def to_stored(self) -> dict[str, Any]:
        optional = ("reference", "start_deviations", "best_deviations")
        return {k: v for k, v in vars(self).items() if v is not None or k not in optional}

    def values(self, run: Run) -> Array:
        """The judged means of the run's answers, from its start on."""
        return np.array([self.start if run.start is None else run.start.value, *run.values])

    def feasible(self, run: Run) -> npt.NDArray[np.bool_]:
        """Whether each of those answers meets the constraints."""
        later = [True] * len(run.values) if run.feasible is None else run.feasible
        first = self.start_feasible is not False if run.start is None else run.start.feasible
        return np.array([first, *later])

    def deviations(self, run: Run) -> Array:
        """Those of each answer, `[answers, BATCHES]`."""
        first = self.start_deviations if run.start is None else run.start.deviations
        rows = [first, *(run.deviations or [None] * len(run.values))]
        return np.array([row or [0.0] * BATCHES for row in rows])


class Gaps:
    """The gaps on one problem, which may depend on what all its `runs` have reached.

    They are those that the judging would have given `without` one of its batches, if one is named.
    """

    def __init__(
        self, yardstick: Yardstick, runs: Sequence[Run], without: int | None = None
    ) -> None:
        # Halved, so that no difference of two values overflows. Gaps are ratios, and stay the same.
        self._yardstick, self._factor = yardstick, -0.5 if yardstick.maximize else 0.5
        self._shares = (np.arange(BATCHES) == without) / (BATCHES - 1)
        self._deviations = np.array(yardstick.best_deviations or [0.0] * BATCHES)
        losses = [self._losses(run) for run in runs]
        known = yardstick.reference if yardstick.best is None else yardstick.best
        self._best = math.nan
        if known is not None:
            self._best = self._factor * (known - self._deviations @ self._shares)
        if yardstick.best is None:
            for run, own in zip(runs, losses, strict=True):
                bounds = own + LUCK * self._errors(run) * (known is not None)
                self._best = np.fmin.reduce([self._best, *bounds[np.isfinite(bounds)]])
        finals: dict[str, list[float]] = {}
        for run, own in zip(runs, losses, strict=True):
            if math.isfinite(excess := own[-1] - self._best):
                finals.setdefault(run.method, []).append(excess)
        self._worst = max(map(max, finals.values()), default=0.0)
        # A best value that is not known may lie as far again below as the leader is above it.
        leader = min(finals.values(), key=np.median, default=[0.0])
        self._doubt = max(float(np.median(leader)), 0.0) * (yardstick.best is None)
        # It is likely to be much nearer, as the mean of many answers has little of their error.
        self._likely = self._doubt / len(leader)

    def values(self, run: Run) -> Array:
        errors: Array = self._yardstick.deviations(run) @ self._shares
        return self._yardstick.values(run) - errors

    def curve(self, run: Run) -> tuple[list[float], Array]:
        """Costs and gaps from `x0` on. A point that could not be judged counts as no progress."""
        yardstick, excess = self._yardstick, self._losses(run) - self._best
        feasible, if_infeasible = yardstick.feasible(run), 1.0
        if unit := self._unit(run):
            # No method may gain by giving an infeasible answer in place of a poor one.
            gaps, if_infeasible = excess / unit, max(1.0, self._worst / unit)
        elif not feasible[0]:
            gaps = np.where(excess <= 0, 0.0, 1.0)
        else:
            # Staying at x0 solves a problem only if x0 is known to be the best.
            gaps = 1.0 - ((excess <= excess[0]) & (yardstick.best is not None))
        gaps = np.where(np.isfinite(gaps), gaps, 1.0)
        return [0.0, *run.costs], np.where(feasible, gaps, if_infeasible)

    def errors(self, run: Run) -> Array:
        """The standard errors that the judging leaves in those gaps."""
        errors = self._errors(run) / (self._unit(run) or math.inf)
        return np.where(self._yardstick.feasible(run), errors, 0.0)

    def shortfalls(self, run: Run) -> tuple[float, float]:
        """What each gap lacks because the optimum is unknown: likely, and at most."""
        unit = self._unit(run) or math.inf
        return self._likely / unit, self._doubt / unit

    def _unit(self, run: Run) -> float:
        """The start's distance from the best value; 0 if it has none but for rounding."""
        unit = float(self._factor * self.values(run)[0] - self._best)
        if not self._yardstick.feasible(run)[0]:
            # Such a start may be better than the best, or level with it.
            unit = abs(unit) or self._worst
        return unit if unit > max(1e-13 * self._worst, 0) else 0.0

    def _errors(self, run: Run) -> Array:
        apart = (self._yardstick.deviations(run) - self._deviations) / 2
        errors: Array = np.hypot.reduce(apart / math.sqrt(BATCHES * (BATCHES - 1)), axis=1)
        return errors

    def _losses(self, run: Run) -> Array:
        """The run's values, with lower as better and NaN where they are infeasible."""
        return np.where(self._yardstick.feasible(run), self._factor * self.values(run), math.nan)
