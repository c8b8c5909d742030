"""The measures of a comparison's runs, and intervals that include the noise of their judging."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from .. import checks
from .gaps import Gaps, Yardstick
from .runs import BATCHES, LATE_SHARES, Run
from .statistics import Array, Band, bootstrap, first_reached, in_force, jackknife_margin, t_band

TOLERANCES = (0.1, 0.01, 0.001)
SCORE_SHARES = np.arange(1, 21) / 20  # The score averages over these shares of the budget.
LEAST_GAP = 1e-7
RESOLVED = 2.5  # A gap is told from 0 by so many standard errors.

Measure = Literal["score", "final_gap", "late_gap"]
# Where within their doubts gaps are taken to be: the unresolved ones at their least (-1), their
# likeliest (0) or their most (1), and with an unknown optimum's likely shortfall (0) or most (1).
Guess = tuple[int, int]


class Measures:
    """Those of `runs`, as judged `without` one batch of inputs if one is named."""

    def __init__(
        self, yardsticks: Mapping[str, Yardstick], runs: Sequence[Run], without: int | None = None
    ) -> None:
        self._yardsticks, self._runs = yardsticks, runs
        self.methods = list(dict.fromkeys(run.method for run in runs))
        self._cells: dict[tuple[str, str], list[Run]] = {}
        for run in sorted(runs, key=lambda run: run.seed):
            self._cells.setdefault((run.problem, run.method), []).append(run)
        self.gaps = {
            name: Gaps(each, [run for m in self.methods for run in self.cell(name, m)], without)
            for name, each in yardsticks.items()
        }

    def cell(self, problem: str, method: str) -> list[Run]:
        return self._cells[problem, checks.known_name("method", method, self.methods)]

    def at(self, run: Run, figures: Array, shares: Iterable[float]) -> Array:
        """Of `figures` for each of its answers, those in force at these shares of the budget."""
        # Nudged up, so that rounding cannot put a moment just before a cost that equals it.
        moments = np.asarray(shares) * self._yardsticks[run.problem].budget * (1 + 1e-12)
        return in_force([0.0, *run.costs], figures, moments)

    def curve(self, run: Run) -> Array:
        return self.gaps[run.problem].curve(run)[1]

    def cost_to(self, run: Run, tolerance: float) -> float:
        return first_reached(*self.gaps[run.problem].curve(run), tolerance)

    def unresolved(self, run: Run) -> Array:
        """1 for each late gap that the judging cannot tell from 0, and else 0."""
        errors = self.gaps[run.problem].errors(run)
        hidden = (self.curve(run) < RESOLVED * errors) & (errors > LEAST_GAP)
        return self.at(run, hidden.astype(float), LATE_SHARES)

    def log_late_gap(self, run: Run, guess: Guess = (0, 0)) -> float:
        own = self.gaps[run.problem]
        gaps, errors = (self.at(run, f, LATE_SHARES) for f in (self.curve(run), own.errors(run)))
        unknown = [gaps.clip(min=errors), gaps.clip(min=0) + RESOLVED * errors, 0 * gaps][guess[0]]
        gaps = np.where(gaps < RESOLVED * errors, unknown, gaps).clip(min=0)
        shortfall = own.shortfalls(run)[guess[1]]
        return float(np.log(((gaps + shortfall) / (1 + shortfall)).clip(min=LEAST_GAP)).mean())

    def by_seed(self, method: str, measure: Measure, guess: Guess = (0, 0)) -> Array:
        """One number for each seed, averaged within each family and then over families."""

        def of(run: Run) -> float:
            if measure == "late_gap":
                return self.log_late_gap(run, guess)
            gaps = self.at(run, self.curve(run), SCORE_SHARES)
            return float((gaps[:, None] <= TOLERANCES).mean() if measure == "score" else gaps[-1])

        values = [list(map(of, self.cell(problem, method))) for problem in self._yardsticks]
        families = [each.family for each in self._yardsticks.values()]
        sizes = Counter(families)
        return np.asarray(np.average(values, 0, [1 / sizes[name] for name in families]))

    def band(
        self, samples: Callable[["Measures"], Array], interval: Callable[[Array], Band] = bootstrap
    ) -> Band:
        """The mean of `samples` `[runs, ...]`, with an `interval` that the judging widens."""
        mean, lower, upper = interval(samples(self))
        if not self._replicas:
            return Band(mean, lower, upper)
        margin = jackknife_margin(np.array([samples(m).mean(axis=0) for m in self._replicas]))
        below, above = np.hypot(mean - lower, margin), np.hypot(upper - mean, margin)
        return Band(mean, mean - below, mean + above)

    def log_ratio(self, first: str, second: str | None = None) -> Band:
        """Of two methods' late gaps, or of one's alone. The interval holds for every guess."""

        def logs(measures: Measures, side: int = 0, shortfall: int = 0) -> Array:
            own = measures.by_seed(first, "late_gap", (side, shortfall))
            return own - (measures.by_seed(second, "late_gap", (-side, shortfall)) if second else 0)

        interval = t_band if second else bootstrap
        bands = [self.band(logs, interval)]
        if self._replicas or any(each.best is None for each in self._yardsticks.values()):
            bands += [interval(logs(self, side, most)) for side in (-1, 1) for most in (0, 1)]
        ends = np.array(bands)
        return Band(bands[0].mean, ends[:, 1].min(), ends[:, 2].max())

    def final_value(self, problem: str, runs: Sequence[Run]) -> tuple[float, ...]:
        """The mean of those `runs`' last answers, and its interval."""
        yardstick = self._yardsticks[problem]
        # The squares of values near the largest float overflow. Scaling by a power of two is exact.
        sizes = [abs(value) for run in runs for value in yardstick.values(run)]
        unit = 2.0**600 if max(filter(math.isfinite, sizes), default=0) > 2.0**480 else 1.0
        found = self.band(lambda m: np.array([m.values(run)[-1] for run in runs]) / unit, t_band)
        return tuple(unit * float(each) for each in found)

    def values(self, run: Run) -> Array:
        """As with gaps, a point that could not be judged counts as no progress."""
        values = self.gaps[run.problem].values(run)
        return np.where(np.isfinite(values), values, values[0])

    @cached_property
    def _replicas(self) -> list["Measures"]:
        noisy = any(run.deviations for run in self._runs)
        if not (noisy or any(each.start_deviations for each in self._yardsticks.values())):
            return []
        return [Measures(self._yardsticks, self._runs, batch) for batch in range(BATCHES)]
