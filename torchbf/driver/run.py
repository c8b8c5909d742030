"""The course of a run: a search for as long as it can be paid for, and then the validation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from ..definition.budget import BudgetTooSmallError
from ..definition.scaling import Scaling
from ..record.events import Asked, Ended, Event, GivenUp, Paid, Raised, Recommended, Restarted
from ..record.rows import Layout
from ..results.result import Status
from ..solvers.interface import Query, Stop, has_spares, spares
from .deadline import Deadline
from .history import History
from .ledger import Ledger
from .search import MAX_INITIAL_FAILURES, OUT_OF_BUDGET, begin_search
from .settings import Settings
from .steps import Search, Steps
from .validation import Validation, rows_after, validate

# The share of a search's rows that may still be in flight when its answer is fixed.
NEGLIGIBLE = 0.1


class Run:
    """Puts each query into the ledger, and passes its answer on once that is whole.

    The search is only paused for the validation, so that more budget or time can take it on.

    Attributes:
        stop: Why the search has ended; None while it goes on.
        ended: The terms of the validation; likewise.
        validation: Its outcome, once there is one.
        restored: Whether earlier events were taken as they stand, with no solver to repeat them.
        deadline: Any limit on the time.
        unwritten: Events that a checkpoint is yet to be given, other than requests and payments.
    """

    def __init__(self, settings: Settings, limit: float) -> None:
        self._settings, self._scaling = settings, Scaling(settings.problem)
        self.ledger = Ledger(settings.problem, limit, settings.validation)
        self.history = History(settings, self._scaling, self.ledger.budget)
        self.stop: Stop | None = None
        self.ended: Ended | None = None
        self.validation: Validation | None = None
        self.restored = False
        self.deadline: Deadline | None = None
        self.unwritten: list[Event] = []
        self._search: Search | None = None
        self._validating: Steps[Validation] | None = None
        self._stored: list[Paid] = []
        self._noted, self._limit_when_ended = 1, limit

    @property
    def finished(self) -> bool:
        return self.stop is not None and self.ledger.wanted is None and not self.ledger.in_flight

    def restore(self, events: Iterable[Event]) -> None:
        """Take in what another solver asked, paid and recommended."""
        self.restored = True
        for event in events:
            if isinstance(event, Asked | Paid | GivenUp):
                self.ledger.enter(event)
            if isinstance(event, Paid):
                self._store(event)
            elif isinstance(event, Recommended):
                self.history.extend(event.records)
            elif isinstance(event, Raised):
                self.ledger.allow(event.budget)
        self._noted = len(self.history.records)

    def go_on(self) -> None:
        """Do what is due when a process takes up the run."""
        ledger = self.ledger
        if ledger.in_flight:
            # They are being simulated somewhere, so they count whether or not a solver wants them.
            if ledger.wanted is None and self.stop is None and not self._awaits_last_spares:
                first, *others = ledger.owed
                ledger.want(first, handed_out=True)
                for rows in others:
                    ledger.add_spare(rows, self._store).enter(Asked(rows))
        elif self.stop is None:
            if ledger.wanted is None:
                self.search()
        elif self._budget_has_grown or self._may_have_other_limits(self.stop):
            self.search()

    def search(self) -> None:
        """Begin the search or take it on. If it can go no further, any validation stands."""
        search = self._search or self._begin_search()
        if self.ledger.take_up():
            self.stop = self.ended = self.validation = self._validating = None
            self._pass_on_answer()
            return
        if (
            self.stop
            and self._noted == len(self.history.records)
            and (why := self._reason_to_stop(search))
        ):
            self.stop = why
            if search is not self._search:
                search.close()
            return
        if self.restored and search is not self._search:
            self.unwritten.append(Restarted())
        self._search = search
        self.stop = self.ended = self.validation = self._validating = None
        self._await_query(search)

    @property
    def offers_spares(self) -> bool:
        """Whether there is a search, and it is one that can be asked for spare rows."""
        return self._search is not None and has_spares(self._search.task)

    @property
    def must_wait(self) -> bool:
        """Whether the search is one that has no rows for a worker until its query is answered."""
        return self.stop is None and self._search is not None and not has_spares(self._search.task)

    @property
    def can_spare(self) -> bool:
        """Whether to ask the waiting search for more rows."""
        if self.stop or self._search is None or self.must_wait or self._search.out_of_spares:
            return False
        return self.deadline is None or self.deadline.allows(self.ledger.budget.high_cost)

    def spare(self) -> None:
        """Order the spare rows that the search offers, as far as the budget has room for them."""
        ledger, search = self.ledger, self._search
        assert search is not None
        offered, ordered = spares(search.task), False
        for query, receive in offered:
            if not ledger.can_spare(query.fidelity, int(query.counts.sum())):
                break
            rows, ordered = search.layout.rows(query, ledger.next_id), True
            ledger.add_spare(rows, partial(self._deliver, search, query, receive))
        search.out_of_spares = not ordered
        self._note_records()
        if offered and not ordered and self._last_rows_hardly_matter:
            ledger.set_aside()
            self._end(OUT_OF_BUDGET, ledger.budget.reserved)

    def enter(self, event: Asked | Paid | GivenUp) -> None:
        """Note a request or a payment, and run on to the next rows if it was the last one due."""
        self.ledger.enter(event)
        if not self._awaits_last_spares:
            self._pass_on_answer()
        elif self._search and not self._spares_matter:
            spares(
                self._search.task
            )  # For this the solver takes in what has arrived, and recommends.
            self._await_query(self._search, self.deadline)

    def _pass_on_answer(self) -> None:
        if (paid := self.ledger.answer()) is None:
            return
        self.ledger.want(None)
        if (steps := self._validating or self._search) is None:
            self._store(paid)
            self.search()
            return
        assert steps.query is not None
        self.history.watch(paid, steps.query.points.detach())
        if self._validating:
            self._validating.send(paid)
            self.validation = self._validating.outcome
            if self._budget_has_grown:
                self.search()
        elif self._search:
            if not self._always_fails:
                self._search.send(paid)
            self._await_query(self._search, self.deadline)

    def validate(self, stop: Stop, replications: int, first_input: int) -> None:
        """End the search, and ask for fresh replications at its last point and at `x0`."""
        self.stop, self.ended = stop, Ended(stop, replications, first_input)
        self.unwritten.append(self.ended)
        self.validation, self._limit_when_ended = None, self.ledger.budget.limit
        self.ledger.want(None)
        self.ledger.drop_unused_spares()
        if replications:
            history, crn = self.history, self._settings.problem.crn
            steps = validate(history, replications, crn)
            layout = Layout(self._scaling, crn, True, first_input)
            self._validating = Steps(steps, self._settings, self._scaling, layout)
            assert self._validating.query is not None
            rows = self._validating.layout.rows(self._validating.query, self.ledger.next_id)
            # A restored point may not survive the way through scaled variables to the last bit.
            points = torch.stack([history.records[-1].x, history.records[0].x])
            self.ledger.want(replace(rows, points=points))

    def close(self) -> None:
        """Let the solver release what it holds."""
        if self._search is not None:
            self._search.close()

    @property
    def _last_rows_hardly_matter(self) -> bool:
        """Whether idle workers had better begin the validation than wait for the rows in flight."""
        budget = self.ledger.budget
        owed = sum(budget.cost_of(rows.fidelity, len(rows), False) for rows in self.ledger.owed)
        return budget.reserved > 1 and owed < NEGLIGIBLE * budget.spent

    @property
    def _spares_matter(self) -> bool:
        """Whether enough spare rows are in flight that the answer should wait for them."""
        owed = [rows for rows in self.ledger.in_flight if not rows.validation]
        return self.offers_spares and bool(owed) and not self._last_rows_hardly_matter

    @property
    def _awaits_last_spares(self) -> bool:
        """Whether the budget has ended the search, but for such rows."""
        return self.offers_spares and self.stop is None and self.ledger.wanted is None

    @property
    def _budget_has_grown(self) -> bool:
        return self.ledger.budget.limit > self._limit_when_ended

    @property
    def _always_fails(self) -> bool:
        return not self.history.any_success and self.ledger.budget.n_high >= MAX_INITIAL_FAILURES

    def _may_have_other_limits(self, stop: Stop) -> bool:
        """Whether the search ended at a limit that each call sets anew.

        Any other end stands, even if today's solver would have gone on from there.
        """
        paused = self._search is not None and stop.status is Status.TOLERANCE
        return paused or stop.status is Status.TIME_LIMIT

    def _deliver(
        self, search: Search, query: Query, receive: Callable[[Any], object], paid: Paid
    ) -> None:
        self.history.watch(paid, query.points)
        receive(search.answer(query, paid.outputs, None))

    def _note_records(self) -> None:
        if fresh := self.history.copies(self._noted):
            self.unwritten.append(Recommended(fresh))
            self._noted += len(fresh)

    def _store(self, paid: Paid) -> None:
        self._stored.append(paid)
        self.history.watch(paid, self.history.scaled(paid.rows.points))

    def _begin_search(self) -> Search:
        task, steps = begin_search(self._settings, self.ledger, self.history, self._stored)
        return Search(task, steps, self._settings, self._scaling, self.ledger.next_input[False])

    def _await_query(self, search: Search, deadline: Deadline | None = None) -> None:
        """Wait for the rows of the search's query, or else end the search."""
        self._note_records()
        budget, search.out_of_spares = self.ledger.budget, False
        if self._reason_to_stop(search):
            self.ledger.drop_unused_spares()
        if stop := self._reason_to_stop(search):
            if stop is OUT_OF_BUDGET and self._spares_matter:
                return
            tail = self._settings.problem._criterion.tail_share
            enough = rows_after(budget.spent / budget.high_cost, self._settings.validation, tail)
            self._end(stop, budget.reserved if stop is OUT_OF_BUDGET else enough)
            return
        assert search.query is not None
        query = search.query
        cost = budget.cost_of(query.fidelity, int(query.counts.sum()), query.gradient)
        in_time = partial(deadline.allows, cost) if deadline else lambda: True
        try:
            self.ledger.want(search.layout.rows(query, self.ledger.next_id, in_time))
        except TimeoutError:
            assert deadline is not None
            self._end(deadline.stop, deadline.replications())

    def _reason_to_stop(self, search: Search) -> Stop | None:
        """What keeps the search from going on, if anything but time does."""
        query, budget, name = search.query, self.ledger.budget, self._settings.solver.name
        if self._always_fails:
            return Stop(Status.FAILED, "every replication has failed")
        if query is None:
            return search.outcome
        needed = budget.needed_for(query.fidelity, int(query.counts.sum()), query.gradient)
        if needed > budget.limit and budget.spent == 0:
            raise BudgetTooSmallError(
                f"budget is too small: the first estimate of {name}, with any "
                f"validation, costs {needed:g}; raise the budget from {budget.limit:g}"
            )
        return OUT_OF_BUDGET if needed > budget.limit else None

    def _end(self, stop: Stop, replications: int) -> None:
        budget = self.ledger.budget
        # An earlier validation may have used some of what is kept back.
        count = budget.affordable(min(replications, budget.reserved))
        # A solver may answer from the user's data alone.
        works = self.history.any_success or (self._settings.data is not None and not budget.n_high)
        self.validate(stop, count if works and count >= 2 else 0, self.ledger.next_input[True])
