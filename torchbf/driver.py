"""The driver: it stands between a solver and a simulator, and owns the budget."""

import math
from collections.abc import Callable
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
from .solver import Asking, Query, Solver, Stop, Task
from .streams import Purpose, make_generator, resolve_seed

Callback = Callable[[Record], object]

# A simulator that fails half the time fails this often in a row once in a million runs.
HOPELESS_FAILURES = 20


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
        callback: Callback | None = None,
    ) -> None:
        check_problem(problem)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one record, not {callback!r}")
        self._problem, self._callback = problem, callback
        self._budget = Budget(
            checks.positive("budget", budget), problem.high_cost, problem.low_cost
        )
        self._solver = resolve_method(method)
        self._seed = resolve_seed(seed)
        self._sign = -1.0 if problem.maximize else 1.0
        self._scaling = Scaling(problem)
        self._layout = Layout(problem, self._scaling, self._seed)
        self._history: list[Record] = []
        self._reported = 1
        self._start_values = torch.empty(0, dtype=torch.float64)
        self._any_success = False
        self._stop: Stop | None = None
        self._asked = False

        generator = make_generator(self._seed, Purpose.SOLVER)
        task = Task(problem, self._scaling, self._budget, generator, self._record)
        task.recommend(task.x0)
        self._steps = self._solver.solve(task) if task.dim else _nothing_to_move(task)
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
        return Result(
            x=history[-1].x.clone(),
            fun=history[-1].fun,
            stderr=history[-1].stderr,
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

    def _advance(self, answer: Tensor | None) -> None:
        """Run the solver up to its next query that has rows, or to its end."""
        while not self.done:
            try:
                query = next(self._steps) if answer is None else self._steps.send(answer)
            except StopIteration as end:
                self._stop = end.value
            except BaseException as error:
                self.stop(f"the solver was cut short by {error!r}", status_after(error))
                raise
            else:
                self._rows = self._layout.rows(query)
                if len(self._rows):
                    self._check_affordable(self._rows)
                    return
                answer = self._rows.values()

    def _check_affordable(self, rows: Rows) -> None:
        if getattr(self._problem, rows.fidelity) is None:
            raise ValueError(f"{self._solver.name} needs a problem with {rows.fidelity}")
        if self._budget.affords(rows.fidelity, len(rows)):
            return
        self.stop("what is left of the budget cannot pay for the next step", Status.BUDGET)
        if self.cost == 0:
            needed = self._budget.spent_after(rows.fidelity, len(rows))
            raise ValueError(
                f"budget is too small: the first estimate of {self._solver.name} costs "
                f"{needed:g}, and only {self._budget.limit:g} is there to spend; raise the budget"
            )

    def _record(
        self, scaled: Tensor, fun: float, stderr: float, diagnostics: dict[str, Diagnostic]
    ) -> None:
        x = self._scaling.to_user(scaled.detach()[None])[0].double()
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
