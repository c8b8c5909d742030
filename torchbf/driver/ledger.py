"""The one record of what a run has asked and paid."""

import numpy as np
import torch

from ..definition.budget import Budget
from ..definition.problem import Problem
from ..record.events import FIRST_ID, Asked, Paid
from ..record.rows import Rows
from .validation import reserved_rows


class Ledger:
    """Takes in requests and payments, whether they are new or come from a checkpoint.

    Attributes:
        budget: What may be spent, and has been.
        constraints: How many values follow the objective in each replication.
        wanted: The rows that the run waits for, answered or not; None if there are none.
        owed: Those that were handed to a caller and have no value yet; likewise.
        next_id: The first id that no row has had.
        next_input: The first random input that no row has had, by `Rows.validation`.
    """

    def __init__(self, problem: Problem, limit: float, validation_share: float) -> None:
        self.budget = Budget(limit, problem.high_cost, problem.low_cost)
        self.constraints = problem.constraints
        self.wanted: Rows | None = None
        self.owed: Rows | None = None
        self.next_id, self.next_input = FIRST_ID, {False: 0, True: 0}
        self._share = validation_share
        self.allow(limit)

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
            self.owed = rows
        else:
            self._pay(event)

    def answer(self) -> Paid | None:
        """The wanted rows with their values, once all have one."""
        if self.wanted is None or self._first_unanswered < len(self.wanted):
            return None
        parts = self._payments
        order = np.concatenate([part.rows.ids for part in parts]).argsort(kind="stable")
        values = torch.cat([part.values for part in parts])[torch.from_numpy(order)]
        return Paid(self.wanted, values, max(part.precision for part in parts))

    def _pay(self, paid: Paid) -> None:
        ids = paid.rows.ids
        self.budget.charge(paid.rows.fidelity, paid.values)
        if self.owed:
            self.owed = self.owed[~np.isin(self.owed.ids, ids)] or None
        if self.wanted:
            self._payments.append(paid)
            self._answered[self.wanted.index(ids)] = True
            rest = self._answered[self._first_unanswered :]
            gap = int(rest.argmin())
            self._first_unanswered += len(rest) if rest[gap] else gap
