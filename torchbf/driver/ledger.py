"""The one record of what a run has asked and paid."""

import numpy as np
import torch

from ..definition.budget import Budget
from ..definition.problem import Problem
from ..record.events import FIRST_ID, Asked, GradientSums, Paid
from ..record.rows import Rows
from ..simulation.outputs import Outputs
from .validation import reserved_rows


class Ledger:
    """Takes in requests and payments, whether they are new or come from a checkpoint.

    Attributes:
        budget: What may be spent, and has been.
        constraints: How many values follow the objective in each replication.
        wanted: The rows that the run waits for, answered or not; None if there are none.
        in_flight: The rows of each request that a caller holds and has not answered, oldest first.
        next_id: The first id that no row has had.
        next_input: The first random input that no row has had, by `Rows.validation`.
    """

    def __init__(self, problem: Problem, limit: float, validation_share: float) -> None:
        self.budget = Budget(limit, problem.levels)
        self.constraints = problem.constraints
        self.wanted: Rows | None = None
        self.in_flight: list[Rows] = []
        self.next_id, self.next_input = FIRST_ID, {False: 0, True: 0}
        self._share = validation_share
        self.allow(limit)

    @property
    def owed(self) -> Rows | None:
        """The oldest request in flight, if there is one."""
        return self.in_flight[0] if self.in_flight else None

    def allow(self, limit: float) -> None:
        """Set the budget, and with it the part that is kept back for validation."""
        self.budget.limit = limit
        self.budget.reserved = reserved_rows(limit / self.budget.high_cost, self._share)

    def want(self, rows: Rows | None) -> None:
        """Wait for `rows`, in place of any others."""
        self.wanted = rows
        self._payments: list[Paid] = []
        self._answered, self._first_unanswered = np.zeros(len(rows or ()), dtype=bool), 0

    def next_rows(self, most: int) -> Rows:
        """Up to `most` rows to simulate: owed ones, or else the first that have no value."""
        if self.owed:
            return self.owed[:most]
        assert self.wanted is not None
        first = self._first_unanswered
        return self.wanted[first + np.flatnonzero(~self._answered[first : first + most])]

    def enter(self, event: Asked | Paid) -> None:
        rows = event.rows
        self.next_id = max(self.next_id, int(rows.ids[-1]) + 1)
        used = self.next_input[rows.validation]
        self.next_input[rows.validation] = max(used, int(rows.inputs.max()) + 1)
        if isinstance(event, Asked):
            self.in_flight.append(rows)
        else:
            self._pay(event)

    def answer(self) -> Paid | None:
        """The wanted rows with their values, once all have one."""
        if self.wanted is None or self._first_unanswered < len(self.wanted):
            return None
        parts = self._payments
        order = np.concatenate([part.rows.ids for part in parts]).argsort(kind="stable")
        values = torch.cat([part.outputs.values for part in parts])[torch.from_numpy(order)]
        outputs = Outputs(values, max(part.outputs.precision for part in parts))
        return Paid(self.wanted, outputs, _summed(self.wanted, parts))

    def _pay(self, paid: Paid) -> None:
        rows, ids = paid.rows, paid.rows.ids
        self.budget.charge(rows.fidelity, len(rows), rows.gradient, paid.outputs.n_failed)
        left = (request[~np.isin(request.ids, ids)] for request in self.in_flight)
        self.in_flight = [request for request in left if len(request)]
        if self.wanted:
            self._payments.append(paid)
            self._answered[self.wanted.index(ids)] = True
            rest = self._answered[self._first_unanswered :]
            gap = int(rest.argmin())
            self._first_unanswered += len(rest) if rest[gap] else gap


def _summed(rows: Rows, parts: list[Paid]) -> GradientSums | None:
    """The gradients at each of `rows.points`, from the payments for its `parts`."""
    total = None
    # By their ids, so that the order in which they came does not change the rounding.
    for part in sorted(parts, key=lambda part: int(part.rows.ids[0])):
        if part.gradients is not None:
            total = total or GradientSums(
                *(each.new_zeros(len(rows.points), *each.shape[1:]) for each in part.gradients)
            )
            owners = torch.from_numpy(np.unique(rows.owners[rows.index(part.rows.ids)]))
            for whole, each in zip(total, part.gradients, strict=True):
                whole.index_add_(0, owners, each)
    return total
