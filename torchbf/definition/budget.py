"""The one place where replications are counted and priced."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence

from .fidelities import Fidelity, Level, level_index

# A level's index, and whether its rows come with gradients.
Kind = tuple[int, bool]
PLAIN_HIGH: Kind = (0, False)


class BudgetTooSmallError(ValueError):
    """The budget cannot pay for a solver's first query."""


class Budget:
    """What a run may spend and has spent. A replication of `both` counts as one of `high`.

    Attributes:
        reserved: High-fidelity replications that are kept back from the solver, for validation.
    """

    def __init__(self, limit: float, levels: Sequence[Level]) -> None:
        self.limit, self.levels, self.high_cost = limit, tuple(levels), levels[0].cost
        self.reserved = self.n_failed = 0
        self._prices = {
            (index, gradient): price
            for index, level in enumerate(levels)
            for gradient, price in ((False, level.cost), (True, level.gradient_cost))
            if price is not None
        }
        self._rows: Counter[Kind] = Counter()
        self._promised: Counter[Kind] = Counter()

    @property
    def spent(self) -> float:
        return self._total({kind: -rows for kind, rows in self._promised.items()})

    @property
    def remaining(self) -> float:
        return self.limit - self._total({PLAIN_HIGH: self.reserved})

    @property
    def n_high(self) -> int:
        return self.replications()["high"]

    @property
    def n_gradient(self) -> int:
        return sum(rows for (_, gradient), rows in self._rows.items() if gradient)

    def replications(self) -> dict[Fidelity, int]:
        """How many each level has had."""
        rows = self._rows
        return {level.name: rows[i, False] + rows[i, True] for i, level in enumerate(self.levels)}

    def costs(self) -> dict[Fidelity, float]:
        """What has gone to each level."""
        costs = {level.name: 0.0 for level in self.levels}
        for kind, price in self._prices.items():
            costs[self.levels[kind[0]].name] += price * self._rows[kind]
        return costs

    def needed_for(self, fidelity: Fidelity, rows: int, gradient: bool) -> float:
        """The least limit that allows `rows` more replications."""
        more = Counter({PLAIN_HIGH: self.reserved})
        more[self._kind(fidelity, gradient)] += rows
        return self._total(more)

    def cost_of(self, fidelity: Fidelity, rows: int, gradient: bool) -> float:
        return rows * self._prices[self._kind(fidelity, gradient)]

    def affordable(self, most: int) -> int:
        """How many high-fidelity replications, up to `most`, the rest and the reserve pay for."""
        rows = range(1, most + 1)
        return bisect_right(rows, self.limit, key=lambda count: self._total({PLAIN_HIGH: count}))

    def charge(self, fidelity: Fidelity, rows: int, gradient: bool, failed: int = 0) -> None:
        self._rows[self._kind(fidelity, gradient)] += rows
        self.n_failed += failed

    def promise(self, fidelity: Fidelity, rows: int, gradient: bool) -> None:
        """Count rows as gone from what remains, though not yet as spent; or release them."""
        self._promised[self._kind(fidelity, gradient)] += rows

    def _kind(self, fidelity: Fidelity, gradient: bool) -> Kind:
        if (index := level_index(self.levels, fidelity)) is None:
            raise ValueError(f"the method needs a problem with {fidelity}")
        if (index, gradient) not in self._prices or (gradient and fidelity == "both"):
            raise ValueError(f"the method needs a problem with gradients of {fidelity}")
        return index, gradient

    def _total(self, more: dict[Kind, int]) -> float:
        # From the counts, so that rounding does not pile up over a long run.
        total = 0.0
        for kind, price in self._prices.items():
            total += (self._rows[kind] + self._promised[kind] + more.get(kind, 0)) * price
        return total
