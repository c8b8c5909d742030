"""A limit on wall time that leaves room for the validation."""

import math
from time import monotonic

from ..definition.budget import Budget
from ..results.result import Status
from ..solvers.interface import Stop
from .validation import reserved_rows

# With fewer, too little is left at the answer once `x0` has had its two.
FEWEST_REPLICATIONS = 8
# The first calls may compile code or start processes, so their pace is not trusted at once.
TRUSTED_AFTER = 0.5


class Deadline:
    """So many `seconds` from now. What an earlier process took does not count.

    A `resumable` run is only paused, and keeps its validation for its end.
    """

    def __init__(self, seconds: float, validation_share: float, resumable: bool) -> None:
        later = (
            "; repeat the call to go on, and to have the answer validated at the end" * resumable
        )
        self.stop = Stop(Status.TIME_LIMIT, f"the time limit of {seconds:g} s is reached{later}")
        self._resumable = resumable
        self._seconds, self._share, self._made = seconds, validation_share, monotonic()

    def watch(self, budget: Budget) -> None:
        """Measure the pace at which `budget` is spent from now on."""
        self._budget, self._watched_since, self._spent_before = budget, monotonic(), budget.spent

    def allows(self, cost: float) -> bool:
        """Whether there is time to spend `cost` more, and then to validate."""
        now, budget = monotonic(), self._budget
        pace = (now - self._watched_since) / (budget.spent - self._spent_before or math.inf)
        needed = pace * (cost + self.replications() * budget.high_cost)
        elapsed = now - self._made
        return elapsed < TRUSTED_AFTER * self._seconds or elapsed + needed < self._seconds

    def replications(self) -> int:
        """How many the validation gets: its share of what was spent in this time."""
        budget = self._budget
        share = reserved_rows((budget.spent - self._spent_before) / budget.high_cost, self._share)
        return 0 if self._resumable else min(budget.reserved, max(FEWEST_REPLICATIONS, share))
