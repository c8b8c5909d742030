"""The one place where replications are counted and priced."""

from dataclasses import dataclass

from .problem import Fidelity


@dataclass
class Budget:
    """What a run may spend and has spent. A replication of `both` counts as one of `high`."""

    limit: float
    high_cost: float
    low_cost: float | None
    n_high: int = 0
    n_low: int = 0
    n_failed: int = 0

    @property
    def spent(self) -> float:
        return self.spent_after("high", 0)

    def spent_after(self, fidelity: Fidelity, rows: int) -> float:
        """The total cost once `rows` more replications are paid for."""
        # From the counts, so that rounding does not pile up over a long run.
        high, low = (0, rows) if fidelity == "low" else (rows, 0)
        return (self.n_high + high) * self.high_cost + (self.n_low + low) * (self.low_cost or 0.0)

    def affords(self, fidelity: Fidelity, rows: int) -> bool:
        return self.spent_after(fidelity, rows) <= self.limit

    def charge(self, fidelity: Fidelity, rows: int, failed: int) -> None:
        if fidelity == "low":
            self.n_low += rows
        else:
            self.n_high += rows
        self.n_failed += failed
