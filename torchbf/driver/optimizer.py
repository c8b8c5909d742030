"""The driver: it stands between a solver and a simulator, and owns the budget."""

import math
import sys
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor

from .. import checks
from ..definition import sizes
from ..definition.budget import Budget
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, check_problem
from ..definition.scaling import Scaling
from ..results.failures import REPLAYED, Failures, blaming, count_failed, notes
from ..results.result import Record, Result, Status
from ..results.storage import PathLike
from ..simulation.calls import call
from ..simulation.oracles import Request, is_out_of_memory, output_precision, read_output
from ..simulation.streams import Purpose, make_generator, resolve_seed
from ..solvers.interface import Asking, Query, Solver, Stop, T, Task
from ..solvers.registry import DEFAULT_METHOD, resolve_method
from .checkpoint import Checkpoint, Payment
from .history import History
from .identity import describe_problem, describe_solver
from .multistart import Starts, checked_starts, search_from, spread_out
from .rows import Layout, Rows
from .validation import DEFAULT_VALIDATION, Validation, reserved_rows, rows_after, validate

Callback = Callable[[Record], object]

# A simulator that fails half the time fails this often in a row once in a million runs.
HOPELESS_FAILURES = 20
# Bounds a call's `x` and `xi` where neither `max_batch` nor `batch` says what the simulator takes.
CALL_BYTES = 2**25

OUT_OF_BUDGET = Stop(Status.BUDGET, "what is left of the budget cannot pay for the next step")
DIVERGED = (
    "the replay asked for other rows than the checkpoint holds, as it may after an upgrade or on "
    "another machine; x is the last stored recommendation, and read_checkpoint has every value. "
    "To go on, start from x with a new checkpoint"
)


class Optimizer:
    """A run that the caller drives: `ask` for rows, simulate them anywhere, `tell` the values.

    Takes the arguments of `minimize`, and gives the same result. A checkpoint stays locked until
    the run ends or `stop` is called.

    Example:
        >>> optimizer = Optimizer(problem, budget=1000, seed=0)
        >>> while not optimizer.done:
        ...     request = optimizer.ask()
        ...     optimizer.tell(getattr(problem, request.fidelity)(request.x, request.xi))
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
    ) -> None:
        check_problem(problem)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one record, not {callback!r}")
        budget = checks.positive("budget", budget)
        batch = sizes.count("batch", batch, sizes.MAX_BATCH, "give that many or fewer")
        self._share = 0.0 if validation == 0 else checks.between("validation", validation, 0, 1)
        self._problem, self._callback = problem, callback
        self._solver, self._seed = resolve_method(method), resolve_seed(seed)
        self._starts = checked_starts(problem, starts)
        self._sign = -1.0 if problem.maximize else 1.0
        self._rows_in_memory = sys.maxsize
        self._stop: Stop | None = None
        self._validation: Validation | None = None
        self._asked, self._reported = False, 1
        self._failures, self._path = Failures(), checkpoint

        self._checkpoint: Checkpoint | None = None
        if checkpoint is not None:
            settings = {
                "method": describe_solver(self._solver),
                "batch": batch,
                "validation": self._share,
            }
            if isinstance(self._starts, Tensor) or self._starts > 1:
                settings["starts"] = torch.as_tensor(self._starts).tolist()
            settings |= describe_problem(problem)
            self._checkpoint = Checkpoint(checkpoint, settings, self._seed, seed is None, budget)
            self._seed, budget = self._checkpoint.seed, self._checkpoint.first_budget
        with self._working():
            self._begin(budget, batch)
            if self._checkpoint is not None:
                self._replay(self._checkpoint)
        self._failures.add(REPLAYED, self._budget.n_failed)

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
        return self._budget.spent

    @plain_tensors()
    def ask(self) -> Request:
        """The next rows to simulate. Asking again before `tell` gives the same rows."""
        if self.done:
            raise RuntimeError("the run has ended: check done before ask(), and call result()")
        self._asked = True
        return self._rows.request(self._request_size)

    def tell(self, values: Any) -> None:
        """Answer the last request with `[m]` values, or with a pair of them for `both`.

        Values of the wrong shape are refused without charge, and the request stays open.
        """
        self._tell(values, Failures())

    def step(self) -> None:
        """Answer a request with the problem's simulator, or halve it if memory is short."""
        try:
            values, reported = call(self._problem, self.ask())
        except Exception as error:
            if not is_out_of_memory(error) or self._request_size == 1:
                raise
            self._rows_in_memory = self._request_size // 2
        else:
            self._tell(values, reported)

    def stop(self, message: str = "stopped by the caller", status: Status = Status.STOPPED) -> None:
        """End the run now. Does nothing if it has ended already."""
        if not self.done:
            self._stop = Stop(status, message)
            self._steps.close()
        if self._checkpoint is not None:
            self._checkpoint.close()

    def result(self) -> Result:
        """The result so far; final once `done`."""
        history, budget = self._history.copies() + self._return_to_start(), self._budget
        last = history[-1]
        final = Validation(last.fun, self._history.stderr_at_latest(last.fun, last.stderr))
        if self._validation is not None:
            final = self._validation._replace(fun=self._sign * self._validation.fun)
        return Result(
            x=last.x.clone(),
            fun=final.fun,
            stderr=final.stderr,
            gain=final.gain,
            gain_stderr=final.gain_stderr,
            improved=final.improved,
            failure_rate=final.failure_rate,
            **self._ending()._asdict(),
            cost=budget.spent,
            n_high=budget.n_high,
            n_low=budget.n_low,
            n_failed=budget.n_failed,
            nit=len(history) - 1,
            method=self._solver.name,
            seed=self._seed,
            history=history,
            budget=budget.limit,
            problem=self._problem.name,
            failures=self._failures.by_cause(),
        )

    @property
    def _request_size(self) -> int:
        rows = self._rows
        allowed = self._problem.max_batch or max(self._task.batch, CALL_BYTES // rows.row_bytes)
        return min(rows.unanswered, allowed, self._rows_in_memory)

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

    def _writing(self) -> AbstractContextManager[None]:
        return blaming(
            f"writing the checkpoint {self._path}, not from the simulator. Once the file can be "
            "written, repeat the call to resume"
        )

    def _tell(self, values: Any, reported: Failures) -> None:
        """`tell`, with what the simulator `reported` of the rows that failed."""
        if self.done or not self._asked:
            raise RuntimeError("there is no open request: call ask() before each tell()")
        with plain_tensors():
            answer = read_output(values, self._rows.fidelity, self._request_size)
        self._asked, precision = False, output_precision(values)
        with self._working():
            if self._checkpoint is not None:
                payment = Payment(self._rows.describe(len(answer)), answer, precision)
                with self._writing():
                    self._checkpoint.add_payment(payment)
            self._failures.include(reported, count_failed(answer))
            with blaming(f"the method {self._solver.name}, not from the simulator"):
                self._accept(answer, precision)
            fresh = self._fresh_records() + self._return_to_start()
        if self._callback is not None and _asks_to_stop(self._callback, fresh):
            self.stop("the callback asked to stop")

    def _begin(self, limit: float, batch: int) -> None:
        problem, self._scaling = self._problem, Scaling(self._problem)
        reserved = reserved_rows(limit / problem.high_cost, self._share)
        self._budget = Budget(limit, problem.high_cost, problem.low_cost, reserved)
        self._history = History(self._scaling, self._budget, self._sign)
        generator = make_generator(self._seed, Purpose.SOLVER)
        self._task = Task(problem, self._scaling, self._budget, batch, generator, self._history.add)
        self._steps = self._run()
        self._advance(None)

    def _run(self) -> Generator[Rows, Tensor, Stop]:
        """The whole run: the search, for as long as it can be paid for, then the validation."""
        task, budget = self._task, self._budget
        with closing(self._search()) as search:
            stop = (yield from self._serve(search, Purpose.SEARCH)) or OUT_OF_BUDGET
        rows, budget.reserved = budget.reserved, 0
        if stop is not OUT_OF_BUDGET:
            rows = min(rows, rows_after(budget.spent / budget.high_cost, self._share))
        if rows and self._history.any_success:
            steps = validate(self._history.latest, rows, task.crn, self._history.noise)
            self._validation = yield from self._serve(steps, Purpose.VALIDATION)
        return stop

    def _search(self) -> Asking[Stop]:
        task, starts = self._task, self._starts
        if not task.dim:
            return _nothing_to_move(task)
        if isinstance(starts, Tensor):
            return search_from(task, self._solver, self._scaling.from_user(starts))
        if starts > 1:
            return search_from(task, self._solver, spread_out(task, starts - 1))
        return self._solver.solve(task)

    def _serve(self, steps: Asking[T], purpose: Purpose) -> Generator[Rows, Tensor, T | None]:
        """Lay out each query of `steps` and pass its answer back. None if one is too dear."""
        layout = Layout(self._problem, self._scaling, self._seed, purpose)
        try:
            rows = layout.rows(next(steps))
            while self._affords(rows):
                answer = (yield rows) if len(rows) else rows.values()
                rows = layout.rows(steps.send(answer))
        except StopIteration as end:
            outcome: T = end.value
            return outcome
        return None

    def _affords(self, rows: Rows) -> bool:
        if getattr(self._problem, rows.fidelity) is None:
            raise ValueError(f"{self._solver.name} needs a problem with {rows.fidelity}")
        self._raise_budget(rows)
        needed = self._budget.needed_for(rows.fidelity, len(rows))
        if needed > self._budget.limit and self.cost == 0:
            raise ValueError(
                f"budget is too small: the first estimate of {self._solver.name}, with any "
                f"validation, costs {needed:g}; raise the budget from {self._budget.limit:g}"
            )
        return needed <= self._budget.limit

    def _accept(self, values: Tensor, precision: float) -> None:
        rows, history = self._rows, self._history
        self._budget.charge(rows.fidelity, values)
        rows.answer(self._sign * values)
        if rows.fidelity != "low":
            self._task.precision = precision
        if rows.unanswered:
            return
        history.watch(rows)
        if not history.any_success and self._budget.n_high >= HOPELESS_FAILURES:
            self.stop(status=Status.FAILED)
        else:
            self._advance(rows.values())

    def _advance(self, answer: Tensor | None) -> None:
        """Run on to the next rows, or to the end."""
        try:
            self._rows = next(self._steps) if answer is None else self._steps.send(answer)
        except StopIteration as end:
            self._stop = end.value

    def _fresh_records(self) -> list[Record]:
        fresh = self._history.copies(self._reported)
        self._reported += len(fresh)
        if self._checkpoint is not None:
            with self._writing():
                self._checkpoint.add_records(fresh)
        return fresh

    def _return_to_start(self) -> list[Record]:
        """A last record at `x0`, if validation rejected the search's point.

        It stays out of the checkpoint, since a larger budget takes the search on from that point.
        """
        if (final := self._validation) is None or not final.rejection:
            return []
        return [self._history.back_at_start(final.fun, final.stderr)]

    def _replay(self, checkpoint: Checkpoint) -> None:
        """Answer from the checkpoint for as long as it holds what the solver asks for."""
        while (payment := checkpoint.next_payment()) is not None:
            if self.done or payment.rows != self._rows.describe(len(payment.values)):
                for unused in (payment, *checkpoint.unused_payments()):
                    self._budget.charge(unused.fidelity, unused.values)
                self._history.records[1:] = checkpoint.records
                self._budget.limit, self._validation = checkpoint.last_budget, None
                self._steps.close()
                self._stop = Stop(Status.DIVERGED, DIVERGED)
                return
            self._accept(payment.values, payment.precision)
            if not self.done:
                self._raise_budget(self._rows)
        with self._writing():
            checkpoint.begin()
        self._reported += len(checkpoint.records)
        self._fresh_records()

    def _raise_budget(self, rows: Rows) -> None:
        """Take up a larger budget at the point of the checkpoint where it was granted."""
        budget = self._budget
        while self._checkpoint is not None and (granted := self._checkpoint.take_raise()):
            budget.limit, obsolete = granted
            for payment in obsolete:
                budget.charge(payment.fidelity, payment.values)
            if not rows.validation:
                budget.reserved = reserved_rows(budget.limit / budget.high_cost, self._share)

    def _ending(self) -> Stop:
        if self._stop is None:
            return Stop(Status.RUNNING, "the run has not ended")
        natural = self._stop.status in (Status.BUDGET, Status.CONVERGED, Status.FAILED)
        if natural and self._budget.n_high and not self._history.any_success:
            why = self._failures.explain("choose an x0 where the simulator works")
            how = "failed" if self._failures.first else "gave NaN or an infinity"
            where = f"in all {self._budget.n_high} replications at or around x0"
            return Stop(Status.FAILED, f"high {how} {where}; {why}")
        if self._validation is not None and (rejection := self._validation.rejection):
            message = f"{self._stop.message}; the search's last point {rejection}, so x is x0"
            return Stop(self._stop.status, message)
        return self._stop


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


def _nothing_to_move(task: Task) -> Asking[Stop]:
    count = max(1, min(HOPELESS_FAILURES, math.floor(task.remaining / task.high_cost)))
    yield Query("high", task.x0[None], count)
    return Stop(Status.CONVERGED, "every variable is fixed")
