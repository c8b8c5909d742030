"""A run as a `Result`."""

import math

import torch

from ..estimation.moments import mean_and_stderr
from ..record.variables import params_at
from ..results.failures import Failures
from ..results.result import CLEAR_LOSS, Record, Result, Status, with_evaluations
from ..results.wording import with_error
from ..solvers.interface import Stop
from .run import Run
from .settings import Settings
from .validation import Validation

RESTORED = "the checkpoint could not be replayed exactly, so the run went on from its stored values"
# A run that ends in one of these ways was not cut short from outside.
OWN_ENDS = (Status.BUDGET, Status.CONVERGED, Status.TOLERANCE, Status.TIME_LIMIT, Status.FAILED)
# An estimate that is too good by less than this share of the gain that it claims misleads nobody.
MATERIAL = 0.1


def summarise(run: Run, settings: Settings, stop: Stop | None, failures: Failures) -> Result:
    """The result so far; `stop` is None if the run goes on."""
    history, budget = run.history.copies() + return_to_start(run), run.ledger.budget
    last = history[-1]
    final = Validation(last.fun, run.history.stderr_at_latest(last.fun, last.stderr))
    if run.validation is not None:
        final = run.validation._replace(fun=settings.problem._criterion.sign * run.validation.fun)
    status, message = _ending(run, settings, stop, failures)
    verdict, unknown = final.verdict, [torch.nan] * settings.problem.constraints
    replications, outputs, output_stderrs = budget.replications(), None, None
    if count := settings.problem.outputs:
        rows = last.x.new_empty(0, count) if final.rows is None else final.rows
        outputs, output_stderrs = last.x.new_tensor(list(map(mean_and_stderr, rows.T))).T
    result = Result(
        x=last.x.clone(),
        fun=final.fun,
        stderr=final.stderr,
        gain=final.gain,
        gain_stderr=final.gain_stderr,
        improved=final.improved,
        failure_rate=final.failure_rate,
        status=status,
        message=f"{message}; {RESTORED}" if run.restored else message,
        cost=budget.spent,
        n_high=budget.n_high,
        n_low=sum(replications.values()) - budget.n_high,
        replications=replications,
        n_gradient=budget.n_gradient,
        n_failed=budget.n_failed,
        nit=len(history) - 1,
        method=settings.solver.name,
        seed=settings.seed,
        history=history,
        budget=budget.limit,
        problem=settings.problem.name,
        failures=failures.by_cause(),
        params=params_at(settings.problem, last.x),
        constraints=last.x.new_tensor(verdict.means if verdict else unknown),
        constraint_stderrs=last.x.new_tensor(verdict.stderrs if verdict else unknown),
        feasibility=verdict.feasibility if verdict else None,
        start_feasibility=final.start_verdict.feasibility if final.start_verdict else None,
        outputs=outputs,
        output_stderrs=output_stderrs,
    )
    return with_evaluations(result, run.ledger.latest.tabulator())


def return_to_start(run: Run) -> list[Record]:
    """A last record at `x0`, if validation rejected the search's point.

    It stays out of the checkpoint, since a larger budget takes the search on from that point.
    """
    if (final := run.validation) is None or not final.rejection:
        return []
    return [run.history.back_at_start(final.fun, final.stderr)]


def _contradicted(run: Run, settings: Settings, final: Validation) -> str:
    """The search's last estimate in words, if the validation is clearly and materially worse."""
    first, last = run.history.copies()[0], run.history.records[-1]
    error = math.hypot(final.stderr, last.stderr if math.isfinite(last.stderr) else 0.0)
    claimed = abs(first.fun - last.fun) if math.isfinite(first.fun) else 0.0
    excess = final.fun - settings.problem._criterion.sign * last.fun
    clear = excess > max(CLEAR_LOSS * error, MATERIAL * claimed, 1e-9 * abs(final.fun))
    return with_error(last.fun, last.stderr) if clear else ""


def _ending(run: Run, settings: Settings, stop: Stop | None, failures: Failures) -> Stop:
    if stop is None:
        return Stop(Status.RUNNING, "the run has not ended")
    n_high = run.ledger.budget.n_high
    if stop.status in OWN_ENDS and n_high and not run.history.any_success:
        why = failures.explain("choose an x0 where the simulator works")
        how = "failed" if failures.first else "gave NaN or an infinity"
        return Stop(
            Status.FAILED, f"high {how} in all {n_high} replications at or around x0; {why}"
        )
    final, message = run.validation, stop.message
    if notice := run.history.records[-1].get("notice"):
        message += f"; {notice}"
    if final is not None and final.rejection:
        message += f"; the search's last point {final.rejection}, so x is x0"
    elif final is not None and (claim := _contradicted(run, settings, final)):
        message += f"; the search's estimate at x, {claim}, did not hold on fresh replications"
    if final is not None and final.verdict is not None and not final.verdict.feasible:
        message += f"; no feasible point was found: x {final.verdict.objection}"
    elif final is None and run.history.violation > 0:
        message += "; no feasible point was found, by the search's own estimate"
    return Stop(stop.status, message)
