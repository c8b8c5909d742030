"""The ask-and-tell protocol, on which `minimize` and comparisons are built."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NoReturn, overload

from .. import checks
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, check_problem
from ..files.storage import PathLike
from ..record.checkpoint import Checkpoint, stored_setting
from ..record.data import Data, read_data
from ..record.events import Asked, Event, GivenUp, Paid, Raised, Spared
from ..record.rows import Rows
from ..results.failures import REPLAYED, Failures, blaming, notes
from ..results.result import Record, Result, Status
from ..simulation.calls import call, in_parts, is_pointwise, part_of
from ..simulation.oracles import Request, is_out_of_memory
from ..simulation.outputs import Outputs
from ..simulation.streams import resolve_seed
from ..solvers.interface import Solver, Stop
from ..solvers.registry import DEFAULT_METHOD, resolve_method
from . import answers
from .deadline import Deadline
from .multistart import Starts, checked_starts
from .replay import replay
from .requests import Requests
from .run import Run
from .search import chosen_solver
from .settings import MAX_BATCH, Settings
from .summary import return_to_start, summarise
from .tails import warn_of_thin_tail
from .validation import DEFAULT_VALIDATION

Callback = Callable[[Record], object]


class Optimizer:
    """A run that the caller drives: `ask` for rows, simulate them anywhere, `tell` the values.

    Takes the arguments of `minimize`, and gives the same result. The problem needs no simulator.
    A checkpoint stays locked until the run ends or `stop` is called; another process may then
    open it, and tell the rows that this one asked for.

    Example:
        >>> optimizer = Optimizer(Problem(x0=[0.5, 0.5], lower=0, upper=1), budget=1000, seed=0)
        >>> while not optimizer.done:
        ...     request = optimizer.ask()
        ...     optimizer.tell(simulate(request.x, request.xi), ids=request.ids)
        >>> optimizer.result()
    """

    @plain_tensors()
    def __init__(
        self,
        problem: Problem,
        budget: float,
        *,
        method: str | Solver = DEFAULT_METHOD,
        seed: int | None = None,
        batch: int = 1,
        starts: Starts = 1,
        validation: float = DEFAULT_VALIDATION,
        callback: Callback | None = None,
        checkpoint: PathLike | None = None,
        data: "Data | None" = None,
        time_limit: float | None = None,
        tolerance: float | None = None,
    ) -> None:
        check_problem(problem, simulated=False)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one record, not {callback!r}")
        budget = checks.positive("budget", budget)
        warn_of_thin_tail(problem, budget)
        share = 0.0 if validation == 0 else checks.between("validation", validation, 0, 1)
        deadline = None
        if time_limit is not None:
            seconds = checks.positive("time_limit", time_limit)
            deadline = Deadline(seconds, share, resumable=checkpoint is not None)
        self._settings = Settings(
            problem=problem,
            solver=resolve_method(method),
            seed=resolve_seed(seed),
            batch=checks.whole("batch", batch, most=MAX_BATCH),
            starts=checked_starts(problem, starts),
            validation=share,
            data=None
            if data is None
            else read_data(data, problem, stored_setting(checkpoint, "data")),
            tolerance=0.0 if tolerance is None else checks.at_least("tolerance", tolerance, 0),
        )
        stored = stored_setting(checkpoint, "method")
        self._settings = replace(
            self._settings, solver=chosen_solver(self._settings, budget, stored)
        )
        self._callback, self._failures = callback, Failures()
        self._stop: Stop | None = None
        self._last_asked: Rows | None = None
        self._checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            described, drawn = self._settings.describe(), self._settings.seed
            self._checkpoint = Checkpoint(
                checkpoint, described, drawn, seed is None, budget, problem.space
            )
            self._settings = replace(self._settings, seed=self._checkpoint.seed)
        self._run = Run(self._settings, budget)
        with self._working():
            self._requests = Requests(self._settings)
            self._take_up(budget)
        if deadline is not None:
            deadline.watch(self._run.ledger.budget)
            self._run.deadline = deadline

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "an Optimizer cannot be pickled or copied; give it checkpoint='run.jsonl', and make "
            "another with the same arguments to go on from there"
        )

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._stop is not None

    @property
    def cost(self) -> float:
        """What has been spent so far."""
        return self._run.ledger.budget.spent

    @property
    def pending(self) -> Request:
        """The rows that were asked for, in any process, and have no value yet; perhaps none.

        If they are of several fidelities, it holds those of the oldest request's.
        """
        return self._all_pending()[0]

    @overload
    def ask(self, n: None = None) -> Request: ...
    @overload
    def ask(self, n: int) -> Request | None: ...

    def ask(self, n: int | None = None) -> Request | None:
        """The next rows to simulate. Until all are told, asking again gives those that are left.

        Args:
            n: Hand out up to so many rows of one fidelity that nobody has had yet, while others are
                pending. There may be none until more values are told, and the answer is then None.
        """
        ledger = self._run.ledger
        with plain_tensors():
            rows = self._next_rows() if n is None else self._new_rows(checks.whole("n", n))
            if rows is None:
                return None
            request = self._requests.of(rows)
        if n is not None or not ledger.in_flight:
            self._enter(Asked(rows))
        self._last_asked = rows
        return request

    def give_up(self, ids: Any) -> None:
        """Take back pending rows whose values will never come, so that they are asked for again.

        They are not charged. For a row that cannot be simulated at all, tell NaN instead.
        """
        self._check_running()
        self._enter(GivenUp(answers.owed_ids(self._run.ledger, ids)))

    def tell(self, values: Any, ids: Any = None, gradients: Any = None) -> None:
        """Answer any of the pending rows, in any order.

        A wrong shape, or an id that is unknown or repeated, is refused. Nothing of the call is
        then stored or charged, and its rows stay pending.

        Args:
            values: `[m]`, or a pair of them for `both`. With k constraints, `[m]` becomes a tuple
                `(objective, constraints)` or `[m, 1 + k]`, and with k outputs `[m, k]`. A dict
                names its rows by its keys, and a DataFrame by an `id` column. Any fidelity, seed
                or variable that a DataFrame repeats must be its row's.
            ids: The rows that `values` are for, from `Request.ids`. Without them, a pandas index
                names the rows, unless it is the default 0, 1, 2, ... Values that name no rows are
                for all that is left of the last request, in its order.
            gradients: Required if `Request.gradient` is set, and ignored if not: each value's
                gradient in `Request.x`, `[m, d]` or `[m, values, d]`, or those of the sums that
                `Request.weights` asks for. They are matched as the values
                are. One that is not finite is left out, and its value kept.
        """
        with plain_tensors():
            problem, ledger = self._settings.problem, self._run.ledger
            payments = answers.payments(
                problem, ledger, self._last_asked, self._requests.of, values, ids, gradients
            )
        if payments:
            self._check_running()
        for paid in payments:
            self._pay(paid, Failures())

    def step(self) -> None:
        """Answer a request with the problem's simulator, or halve it if memory is short."""
        problem = self._settings.problem
        with plain_tensors():
            rows = self._next_rows()
        paying = False
        try:
            with plain_tensors():
                request = self._requests.of(rows, is_pointwise(problem, rows.fidelity))
            with in_parts(problem, request, early=self._checkpoint is not None) as parts:
                for index, simulator in parts:
                    outputs, reported = call(problem, part_of(request, index), simulator)
                    with plain_tensors():
                        paid = Paid.of(rows[index], outputs)
                    paying = True
                    self._pay(paid, reported)
                    paying = False
                    if self.done:
                        return
        except Exception as error:
            if paying or not is_out_of_memory(error) or len(rows) == 1:
                raise
            self._requests.halve(rows)

    def stop(self, message: str = "stopped by the caller", status: Status = Status.STOPPED) -> None:
        """End the run now, unless it has ended already, and release any checkpoint."""
        self._stop = self._stop or Stop(status, message)
        try:
            self._run.close()
        finally:
            if self._checkpoint is not None:
                self._checkpoint.close()

    def result(self) -> Result:
        """The result so far; final once `done`."""
        return summarise(self._run, self._settings, self._stop, self._failures)

    def _take_up(self, budget: float) -> None:
        """Begin the run, or go on with the one in the checkpoint."""
        if (checkpoint := self._checkpoint) is not None:
            self._run = replay(self._settings, checkpoint.first_budget, checkpoint.stored())
        ledger = self._run.ledger
        self._reported = len(self._run.history.records) if ledger.budget.spent else 1
        if budget > ledger.budget.limit:
            ledger.allow(budget)
            self._run.unwritten.append(Raised(budget))
        self._run.go_on()
        self._failures.add(REPLAYED, ledger.budget.n_failed)
        if checkpoint is not None:
            checkpoint.begin()
        self._catch_up()

    def _check_running(self) -> None:
        if self.done:
            raise RuntimeError("the run has ended: check done before each step, and call result()")

    def _next_rows(self) -> Rows:
        self._check_running()
        ledger, most = self._run.ledger, self._requests.size
        rows = ledger.owed[0][:most] if ledger.in_flight else ledger.free_rows(most)
        assert rows is not None
        return rows

    def _new_rows(self, count: int) -> Rows | None:
        """Rows that were never handed out. The method is asked for spare ones if it must be."""
        self._check_running()
        run, most = self._run, min(count, self._requests.size)
        while len(run.ledger.free_rows(most) or ()) == 0 and run.can_spare:
            self._enter(Spared())
        if (rows := run.ledger.free_rows(most)) is None and run.must_wait:
            name = self._settings.solver.name
            message = f"{name} waits for each whole batch here, so workers may stand idle"
            warnings.warn(message, RuntimeWarning, stacklevel=3)
        return rows

    def _all_pending(self) -> list[Request]:
        """A request for each kind of pending row, or one empty request."""
        with plain_tensors():
            return [self._requests.of(rows) for rows in self._run.ledger.owed] or [
                self._requests.of(None)
            ]

    def _tell(self, request: Request, outputs: Outputs, reported: Failures) -> None:
        """Answer a `request`, with what the simulator `reported` of the rows that failed."""
        self._check_running()
        with plain_tensors():
            (rows,) = filter(len, (each[each.index(request.ids)] for each in self._run.ledger.owed))
            paid = Paid.of(rows, outputs)
        self._pay(paid, reported)

    def _pay(self, paid: Paid, reported: Failures) -> None:
        self._failures.include(reported, paid.outputs.n_failed)
        self._enter(paid)
        fresh = self._run.history.copies(self._reported)
        self._reported += len(fresh)
        fresh += return_to_start(self._run)
        if self._callback is not None and _asks_to_stop(self._callback, fresh):
            self.stop("the callback asked to stop")

    def _enter(self, event: Asked | Paid | GivenUp | Spared) -> None:
        with self._working():
            self._write(event)
            with blaming(f"the method {self._settings.solver.name}, not from the simulator"):
                if isinstance(event, Spared):
                    self._run.spare()
                else:
                    self._run.enter(event)
            self._catch_up()

    def _catch_up(self) -> None:
        """Write what the run has done by itself, and see whether that was the end."""
        run = self._run
        while run.unwritten:
            self._write(run.unwritten.pop(0))
        if run.finished:
            self._stop = run.stop

    def _write(self, event: Event) -> None:
        if self._checkpoint is not None:
            self._checkpoint.add(event)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Keep the solver's algebra on the CPU, and release the checkpoint once the run is over."""
        try:
            with plain_tensors():
                yield
        except BaseException as error:
            status = Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR
            self._stop = self._stop or Stop(status, f"cut short by {error!r}{notes(error)}")
            raise
        finally:
            if self.done:
                self.stop()


def _asks_to_stop(callback: Callback, records: list[Record]) -> bool:
    with blaming("the callback, not from the simulator"):
        try:
            # Not `any(map(...))`, which would take a StopIteration for the end of the records.
            for record in records:
                if callback(record):
                    return True
        except StopIteration:
            return True
    return False
