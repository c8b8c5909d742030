"""The driver: it stands between a solver and a simulator, and owns the budget."""

import math
import sys
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from . import checks
from .budget import Budget
from .layout import Layout, Rows
from .oracles import Request, read_output
from .problem import Problem, check_problem
from .registry import DEFAULT_METHOD, resolve_method
from .result import Diagnostic, Record, Result, Status
from .sampling.moments import mean_and_stderr
from .scaling import Scaling
from .solver import Asking, Query, Solver, Stop, T, Task
from .streams import Purpose, make_generator, resolve_seed
from .validation import DEFAULT_VALIDATION, PREFERRED_ROWS, Validation, reserved_rows, validate

Callback = Callable[[Record], object]

# A simulator that fails half the time fails this often in a row once in a million runs.
HOPELESS_FAILURES = 20

OUT_OF_BUDGET = Stop(Status.BUDGET, "what is left of the budget cannot pay for the next step")


class Optimizer:
    """A run that the caller drives: `ask` for rows, simulate them anywhere, `tell` the values.

    Takes the arguments of `minimize`, and gives the same result.

    Example:
        >>> optimizer = Optimizer(problem, budget=1000, seed=0)
        >>> while not optimizer.done:
        ...     request = optimizer.ask()
        ...     optimizer.tell(getattr(problem, request.fidelity)(request.x, request.xi))
        >>> optimizer.result()
    """

    def __init__(
        self,
        problem: Problem,
        budget: float,
        *,
        method: str | Solver = DEFAULT_METHOD,
        seed: int | None = None,
        batch: int = 1,
        validation: float = DEFAULT_VALIDATION,
        callback: Callback | None = None,
    ) -> None:
        check_problem(problem)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one record, not {callback!r}")
        self._problem, self._callback = problem, callback
        self._budget = Budget(
            checks.positive("budget", budget), problem.high_cost, problem.low_cost
        )
        batch = min(checks.whole("batch", batch), problem.max_batch or sys.maxsize)
        self._validation_share = (
            0.0 if validation == 0 else checks.between("validation", validation, 0, 1)
        )
        self._budget.reserved = reserved_rows(self._budget.limit / problem.high_cost, validation)
        self._solver = resolve_method(method)
        self._seed = resolve_seed(seed)
        self._sign = -1.0 if problem.maximize else 1.0
        self._scaling = Scaling(problem)
        self._layout = Layout(problem, self._scaling, self._seed, Purpose.SEARCH)
        self._history: list[Record] = []
        self._reported = 1
        self._start_values = torch.empty(0, dtype=torch.float64)
        self._any_success = False
        self._stop: Stop | None = None
        self._validation: Validation | None = None
        self._asked = False

        generator = make_generator(self._seed, Purpose.SOLVER)
        task = Task(problem, self._scaling, self._budget, batch, generator, self._record)
        task.recommend(task.x0)
        self._steps = self._run(self._solver.solve(task) if task.dim else _nothing_to_move(task))
        self._advance(None)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self._stop is not None

    @property
    def cost(self) -> float:
        """What has been spent so far."""
        return self._budget.spent

    def ask(self) -> Request:
        """The next rows to simulate. Asking again before `tell` gives the same rows."""
        if self.done:
            raise RuntimeError("the run has ended: check done before ask(), and call result()")
        self._asked = True
        return self._rows.request()

    def tell(self, values: Any) -> None:
        """Answer the last request with `[m]` values, or with a pair of them for `both`.

        Values of the wrong shape are refused without charge, and the request stays open.
        """
        if self.done or not self._asked:
            raise RuntimeError("there is no open request: call ask() before each tell()")
        rows = self._rows
        answer = read_output(values, rows.fidelity, rows.pending)
        failed = int(answer.isnan().reshape(len(answer), -1).any(dim=1).sum())
        self._budget.charge(rows.fidelity, len(answer), failed)
        self._asked = False
        rows.answer(self._sign * answer)
        if not rows.pending:
            self._watch_start(rows)
            self._advance(rows.values())
            self._report()

    def stop(self, message: str = "stopped by the caller", status: Status = Status.STOPPED) -> None:
        """End the run now. Does nothing if it has ended already."""
        if not self.done:
            self._stop = Stop(status, message)
            self._steps.close()

    def result(self) -> Result:
        """The result so far; final once `done`."""
        fun, stderr = mean_and_stderr(self._start_values)
        history = [Record(record, x=record.x.clone()) for record in self._history]
        history[0].update(fun=self._sign * fun, stderr=stderr)
        status, message = self._ending()
        final = Validation(history[-1].fun, history[-1].stderr)
        if self._validation is not None:
            final = self._validation._replace(fun=self._sign * self._validation.fun)
        return Result(
            x=history[-1].x.clone(),
            **final._asdict(),
            cost=self.cost,
            n_high=self._budget.n_high,
            n_low=self._budget.n_low,
            n_failed=self._budget.n_failed,
            nit=len(history) - 1,
            status=status,
            message=message,
            method=self._solver.name,
            seed=self._seed,
            history=history,
            budget=self._budget.limit,
            problem=self._problem.name,
        )

    def _run(self, search: Asking[Stop]) -> Generator[Rows, Tensor, Stop]:
        """The whole run: the search, for as long as it can be paid for, then the validation."""
        budget = self._budget
        with closing(search):
            stop = (yield from self._serve(search, self._layout)) or OUT_OF_BUDGET
        # A search that ended early needs no more validation than its share.
        used = (
            budget.spent / budget.high_cost * self._validation_share / (1 - self._validation_share)
        )
        rows = budget.reserved
        if stop is not OUT_OF_BUDGET:
            rows = min(rows, max(PREFERRED_ROWS, math.ceil(used)))
        budget.reserved = 0
        if rows and self._any_success:
            layout = Layout(self._problem, self._scaling, self._seed, Purpose.VALIDATION)
            steps = validate(self._recommended, rows, self._problem.crn)
            self._validation = yield from self._serve(steps, layout)
        return stop

    def _serve(self, steps: Asking[T], layout: Layout) -> Generator[Rows, Tensor, T | None]:
        """Lay out each query of `steps` and pass its answer back. None if one is too dear."""
        try:
            rows = layout.rows(next(steps))
            while self._affords(rows):
                answer = (yield rows) if len(rows) else rows.values()
                rows = layout.rows(steps.send(answer))
        except StopIteration as end:
            outcome: T = end.value
            return outcome
        return None

    def _advance(self, answer: Tensor | None) -> None:
        """Run on to the next rows, or to the end."""
        if self.done:
            return
        try:
            self._rows = next(self._steps) if answer is None else self._steps.send(answer)
        except StopIteration as end:
            self._stop = end.value
        except BaseException as error:
            self.stop(f"the solver was cut short by {error!r}", status_after(error))
            raise

    def _affords(self, rows: Rows) -> bool:
        if getattr(self._problem, rows.fidelity) is None:
            raise ValueError(f"{self._solver.name} needs a problem with {rows.fidelity}")
        needed = self._budget.needed_for(rows.fidelity, len(rows))
        if needed > self._budget.limit and self.cost == 0:
            raise ValueError(
                f"budget is too small: the first estimate of {self._solver.name}, with any "
                f"validation, costs {needed:g}; raise the budget from {self._budget.limit:g}"
            )
        return needed <= self._budget.limit

    def _record(
        self, scaled: Tensor, fun: float, stderr: float, diagnostics: dict[str, Diagnostic]
    ) -> None:
        self._recommended = scaled.detach().clone()
        x = self._scaling.to_user(self._recommended[None])[0].double()
        fields = {
            "cost": self.cost,
            "x": x,
            "fun": self._sign * float(fun),
            "stderr": float(stderr),
        }
        self._history.append(Record(fields | diagnostics))

    def _report(self) -> None:
        fresh, self._reported = self._history[self._reported :], len(self._history)
        for record in fresh:
            if self._callback is not None and self._callback(Record(record, x=record.x.clone())):
                self.stop("the callback asked to stop")
                return

    def _watch_start(self, rows: Rows) -> None:
        """Keep the high-fidelity values at `x0`, and give up on a simulator that never works."""
        if rows.fidelity == "low":
            return
        high = rows.values().reshape(len(rows), -1)[:, 0]
        self._start_values = torch.cat([self._start_values, high[rows.at_origin()]])
        self._any_success = self._any_success or bool(high.isfinite().any())
        if not self._any_success and self._budget.n_high >= HOPELESS_FAILURES:
            self.stop(status=Status.FAILED)

    def _ending(self) -> Stop:
        if self._stop is None:
            return Stop(Status.RUNNING, "the run has not ended")
        unharmed = self._stop.status not in (Status.ERROR, Status.INTERRUPTED, Status.STOPPED)
        if unharmed and self._budget.n_high and not self._any_success:
            return Stop(
                Status.FAILED,
                f"high gave NaN or an infinity in all {self._budget.n_high} replications at or "
                "around x0; choose an x0 where the simulator works",
            )
        return self._stop


def status_after(error: BaseException) -> Status:
    """The status of a run that `error` cut short."""
    return Status.INTERRUPTED if isinstance(error, KeyboardInterrupt) else Status.ERROR


def _nothing_to_move(task: Task) -> Asking[Stop]:
    count = max(1, min(HOPELESS_FAILURES, math.floor(task.remaining / task.high_cost)))
    yield Query("high", task.x0[None], count)
    return Stop(Status.CONVERGED, "every variable is fixed")
