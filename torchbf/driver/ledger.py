"""The one record of what a run has asked and paid."""

from collections.abc import Callable

import numpy as np
import torch

from ..definition.budget import Budget
from ..definition.problem import Problem
from ..record.events import FIRST_ID, Asked, GivenUp, GradientSums, Paid
from ..record.rows import Rows
from ..record.table import Latest
from ..simulation.oracles import Ids
from ..simulation.outputs import Outputs
from .validation import reserved_rows


class Order:
    """The `rows` of one query, and the payments for them so far.

    Attributes:
        receive: Takes the whole answer of a spare query; None for the one that the run waits for.
    """

    def __init__(self, rows: Rows, receive: Callable[[Paid], object] | None = None) -> None:
        self.rows, self.receive, self.unanswered = rows, receive, len(rows)
        self._payments: list[Paid] = []
        self._taken, self._first_free = np.zeros(len(rows), dtype=bool), 0

    def free(self, most: int) -> Rows:
        """The first rows, up to `most`, that are neither answered nor handed out."""
        rest = self._taken[self._first_free :]
        self._first_free += len(rest) if rest.all() else int(rest.argmin())
        first = self._first_free
        return self.rows[first + np.flatnonzero(~self._taken[first : first + most])]

    def enter(self, event: Asked | Paid | GivenUp) -> None:
        own = self.rows.index(event.ids if isinstance(event, GivenUp) else event.rows.ids)
        self._taken[own] = not isinstance(event, GivenUp)
        if isinstance(event, GivenUp):
            self._first_free = 0
        elif isinstance(event, Paid) and len(own):
            self._payments.append(event.part(self.rows.ids[own]))
            self.unanswered -= len(own)

    def answer(self) -> Paid:
        """The rows with their values, once all have one."""
        parts = self._payments
        order = np.concatenate([part.rows.ids for part in parts]).argsort(kind="stable")
        values = torch.cat([part.outputs.values for part in parts])[torch.from_numpy(order)]
        outputs = Outputs(values, max(part.outputs.precision for part in parts))
        gradients = _summed(self.rows, [(part.rows, part.gradients) for part in parts])
        incomplete = _summed(self.rows, [(part.rows, part.incomplete) for part in parts])
        return Paid(self.rows, outputs, gradients, incomplete)


class Ledger:
    """Takes in requests and payments, whether they are new or come from a checkpoint.

    Attributes:
        budget: What may be spent, and has been.
        in_flight: The rows of each request that a caller holds and has not answered, oldest first.
        latest: The payments that a result keeps.
        next_input: The first random input that no row has had, by `Rows.validation`.
    """

    def __init__(self, problem: Problem, limit: float, validation_share: float) -> None:
        self.budget = Budget(limit, problem.levels)
        self._tail_share = problem._criterion.tail_share
        self.in_flight: list[Rows] = []
        self.latest = Latest(problem)
        self._main: Order | None = None
        self._aside: Order | None = None
        self._spares: list[Order] = []
        self._next_id, self.next_input = FIRST_ID, {False: 0, True: 0}
        self._share = validation_share
        self.allow(limit)

    @property
    def wanted(self) -> Rows | None:
        """The rows that the run waits for, answered or not; None if there are none."""
        return self._main.rows if self._main else None

    @property
    def next_id(self) -> int:
        """The first id that no row has had."""
        return max([self._next_id, *(int(order.rows.ids[-1]) + 1 for order in self._spares)])

    @property
    def owed(self) -> list[Rows]:
        """The rows in flight, joined kind by kind, and with the oldest kind first."""
        kinds = dict.fromkeys(rows.kind for rows in self.in_flight)
        return [
            Rows.joined([rows for rows in self.in_flight if rows.kind == kind]) for kind in kinds
        ]

    def allow(self, limit: float) -> None:
        """Set the budget, and with it the part that is kept back for validation."""
        self.budget.limit = limit
        rows = limit / self.budget.high_cost
        self.budget.reserved = reserved_rows(rows, self._share, self._tail_share)

    def want(self, rows: Rows | None, handed_out: bool = False) -> None:
        """Wait for `rows`, in place of any others."""
        self._main = None if rows is None else Order(rows)
        if self._main and handed_out:
            self._main.enter(Asked(self._main.rows))

    def add_spare(self, rows: Rows, receive: Callable[[Paid], object]) -> Order:
        """Set aside the cost of `rows` that nothing waits for."""
        self._spares.append(order := Order(rows, receive))
        self.budget.promise(rows.fidelity, len(rows), rows.gradient)
        return order

    def set_aside(self) -> None:
        """Stop waiting for the wanted rows, which are all handed out, but keep their answers."""
        assert self._main is not None
        order = self._aside = self._main
        self._main, order.receive = None, lambda _: None
        self._spares.append(order)
        self.budget.promise(order.rows.fidelity, order.unanswered, order.rows.gradient)

    def take_up(self) -> bool:
        """Wait again for any rows that were set aside. False if there are none."""
        if (order := self._aside) is None:
            return False
        self._main, self._aside, order.receive = order, None, None
        self._spares = [each for each in self._spares if each is not order]
        self.budget.promise(order.rows.fidelity, -order.unanswered, order.rows.gradient)
        return True

    def can_spare(self, fidelity: str, rows: int) -> bool:
        """Whether the budget has room for so many more, beside all that is ordered."""
        budget, waiting = self.budget, 0.0
        if main := self._main:
            waiting = budget.cost_of(main.rows.fidelity, main.unanswered, main.rows.gradient)
        return budget.needed_for(fidelity, rows, False) + waiting <= budget.limit * (1 - 1e-12)

    def drop_unused_spares(self) -> None:
        """Release those of which no row has been handed out."""
        for order in [
            each for each in self._spares if len(each.free(len(each.rows))) == len(each.rows)
        ]:
            self._next_id = self.next_id
            self._spares.remove(order)
            self.budget.promise(order.rows.fidelity, -len(order.rows), order.rows.gradient)

    def free_rows(self, most: int) -> Rows | None:
        """Up to `most` rows of one kind that have not been handed out; None if there are none."""
        found = [rows for order in self._orders if len(rows := order.free(most))]
        return (
            Rows.joined([rows for rows in found if rows.kind == found[0].kind])[:most]
            if found
            else None
        )

    def includes(self, rows: Rows) -> bool:
        """Whether each of `rows` has been ordered, with the same id and to the last bit."""
        parts = [(order.rows, rows[rows.index(order.rows.ids)]) for order in self._orders]
        return sum(len(part) for own, part in parts if len(part) and own.include(part)) == len(rows)

    def enter(self, event: Asked | Paid | GivenUp) -> None:
        if isinstance(event, GivenUp):
            self._land(event.ids)
        else:
            rows = event.rows
            self._next_id = max(self._next_id, int(rows.ids[-1]) + 1)
            used = self.next_input[rows.validation]
            self.next_input[rows.validation] = max(used, int(rows.inputs.max()) + 1)
        if isinstance(event, Asked):
            self.in_flight.append(rows)
        elif isinstance(event, Paid):
            self.budget.charge(rows.fidelity, len(rows), rows.gradient, event.outputs.n_failed)
            self._land(rows.ids)
            self.latest.add(event)
        for order in self._orders:
            before = order.unanswered
            order.enter(event)
            if order.receive and order.unanswered < before:
                self.budget.promise(
                    order.rows.fidelity, order.unanswered - before, order.rows.gradient
                )
        for order in [each for each in self._spares if each.receive and not each.unanswered]:
            self._spares.remove(order)
            assert order.receive is not None
            order.receive(order.answer())

    def answer(self) -> Paid | None:
        """The wanted rows with their values, once all have one."""
        return self._main.answer() if self._main and not self._main.unanswered else None

    @property
    def _orders(self) -> list[Order]:
        return [self._main, *self._spares] if self._main else self._spares

    def _land(self, ids: Ids) -> None:
        left = (request[~np.isin(request.ids, ids)] for request in self.in_flight)
        self.in_flight = [request for request in left if len(request)]


def _summed(rows: Rows, parts: list[tuple[Rows, GradientSums | None]]) -> GradientSums | None:
    """The gradients at each of `rows.points`, from the rows and the sums of its `parts`."""
    total = None
    # By their ids, so that the order in which they came does not change the rounding.
    for own, sums in sorted(parts, key=lambda part: int(part[0].ids[0])):
        if sums is not None:
            total = total or GradientSums(
                *(each.new_zeros(len(rows.points), *each.shape[1:]) for each in sums)
            )
            # A part may list one point several times, if its rows came from several requests.
            firsts = own.ids[np.unique(own.owners, return_index=True)[1]]
            owners = torch.from_numpy(rows.owners[rows.index(firsts)])
            for whole, each in zip(total, sums, strict=True):
                whole.index_add_(0, owners, each)
    return total
