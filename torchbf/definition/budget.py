"""The one place where replications are counted and priced."""

from bisect import bisect_right
from dataclasses import dataclass

from torch import Tensor

from ..results.failures import count_failed
from .problem import Fidelity


@dataclass
class Budget:
    """What a run may spend and has spent. A replication of `both` counts as one of `high`.

    `reserved` high-fidelity replications are kept back from the solver, for validation.
    """

    limit: float
    high_cost: float
    low_cost: float | None
    reserved: int = 0
    n_high: int = 0
    n_low: int = 0
    n_failed: int = 0

    @property
    def spent(self) -> float:
        return self._price(0, 0)

    @property
    def remaining(self) -> float:
        return self.limit - self._price(self.reserved, 0)

    def needed_for(self, fidelity: Fidelity, rows: int) -> float:
        """The least limit that allows `rows` more replications."""
        high, low = (0, rows) if fidelity == "low" else (rows, 0)
        return self._price(self.reserved + high, low)

    def cost_of(self, fidelity: Fidelity, rows: int) -> float:
        return rows * ((self.low_cost or 0.0) if fidelity == "low" else self.high_cost)

    def affordable(self, most: int) -> int:
        """How many high-fidelity replications, up to `most`, the rest and the reserve pay for."""
        return bisect_right(range(1, most + 1), self.limit, key=lambda rows: self._price(rows, 0))

    def charge(self, fidelity: Fidelity, values: Tensor) -> None:
        """Pay for the rows of `values`, in which NaN marks a failure."""
        rows = len(values)
        if fidelity == "low":
            self.n_low += rows
        else:
            self.n_high += rows
        self.n_failed += count_failed(values)

    def _price(self, more_high: int, more_low: int) -> float:
        # From the counts, so that rounding does not pile up over a long run.
        low = (self.n_low + more_low) * (self.low_cost or 0.0)
        return (self.n_high + more_high) * self.high_cost + low
