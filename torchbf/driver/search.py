"""Setting a solver going: from `x0`, from several starts, or anew on a run's stored values."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..definition.budget import Budget
from ..definition.fidelities import level_index
from ..definition.scaling import Scaling
from ..record.events import FIRST_ID, Paid
from ..results.result import Diagnostic, Status
from ..simulation.streams import Purpose, make_generator
from ..solvers.auto import Auto
from ..solvers.interface import (
    Asking,
    Query,
    Replications,
    Solver,
    Stop,
    Task,
    moved,
    of_means,
    unmoved,
)
from ..solvers.multilevel.method import Multilevel
from ..solvers.plus.method import AstroBFDFPlus
from ..solvers.registry import resolve_method
from ..solvers.relay import relayed
from .history import History
from .ledger import Ledger
from .multistart import search_from, spread_out
from .settings import Settings
from .tails import Tails

# A simulator that fails half the time fails this often in a row once in a million runs.
MAX_INITIAL_FAILURES = 20
# The rows that may go to finding `combine` defined at `x0`, on inputs that no search reaches.
MOST_PILOT_ROWS, PILOT_SHARE, FIRST_PILOT_INPUT = 1024, 0.1, 2**39

OUT_OF_BUDGET = Stop(Status.BUDGET, "what is left of the budget cannot pay for the next step")


def begin_search(
    settings: Settings, ledger: Ledger, history: History, stored: Sequence[Paid]
) -> tuple[Task, Asking[Stop]]:
    """The solver's task and its queries. If the run has `stored` payments, it goes on from them."""
    scaling = Scaling(settings.problem)
    # With the same random choices, a restarted solver would try the same points again.
    key = [] if ledger.next_id == FIRST_ID else [ledger.next_id]
    generator = make_generator(settings.stream_seed(), Purpose.SOLVER, *key)
    task = Task(settings.problem, scaling, ledger.budget, settings.batch, generator, history.add)
    task.earlier, task.tolerance = _earlier(settings, scaling, stored), settings.tolerance
    precisions = (paid.outputs.precision for paid in stored if "high" in paid.by_fidelity())
    task.precision = max(precisions, default=0.0)
    steps = partial(
        _steps, settings=settings, budget=ledger.budget, earlier=history if stored else None
    )
    if settings.problem.risk is not None and task.dim:
        tails = Tails(task, settings.problem)
        return task, tails.run(steps(tails.view))
    if task.outputs is not None and not stored:
        return task, _once_defined(task, partial(steps, task))
    return task, steps(task)


def _once_defined(task: Task, begin: Callable[[], Asking[Stop]]) -> Asking[Stop]:
    """A search, after so many rows at `x0` that `combine` is a number there."""
    most = min(MOST_PILOT_ROWS, PILOT_SHARE * task.remaining / task.high_cost)
    rows = (yield Query("high", task.x0[None], 2, FIRST_PILOT_INPUT)).view(2, -1)
    while True:
        means = rows.nanmean(dim=0, keepdim=True)
        if means.isnan().any() or of_means(task, means, task.x0[None]).isfinite().all():
            return (yield from begin())
        # A ratio of rare events is 0 / 0 until one has happened.
        if 2 * len(rows) > max(most, 4):
            raise ValueError(
                f"combine gives NaN or an infinity at x0, where the means of {len(rows)} "
                f"replications are {[float(f'{mean:.4g}') for mean in means[0]]}; move x0, or "
                "guard any division, root or logarithm in it"
            )
        more = yield Query("high", task.x0[None], len(rows), FIRST_PILOT_INPUT + len(rows))
        rows = torch.cat([rows, more.view_as(rows)])


def _steps(task: Task, settings: Settings, budget: Budget, earlier: History | None) -> Asking[Stop]:
    starts, solver = settings.starts, settings.solver
    if not task.dim:
        return _nothing_to_move(task)
    if earlier is not None:
        return _from_latest(task, solver, budget, earlier)
    if isinstance(starts, Tensor):
        return search_from(task, solver, Scaling(settings.problem).from_user(starts))
    return (
        search_from(task, solver, spread_out(task, starts - 1))
        if starts > 1
        else solver.solve(task)
    )


def idle_task(settings: Settings, limit: float) -> Task:
    """The task of a run with that budget, before its first row."""
    problem = settings.problem
    scaling, budget = Scaling(problem), Budget(limit, problem.levels)
    task = Task(problem, scaling, budget, settings.batch, torch.Generator(), lambda *_: None)
    task.earlier, task.tolerance = _earlier(settings, scaling, []), settings.tolerance
    return task if problem.risk is None else Tails(task, problem).view


def chosen_solver(settings: Settings, limit: float, stored_method: str | None) -> Solver:
    """The one that runs. `auto` goes on with the method that began a checkpoint."""
    if not isinstance(auto := settings.solver, Auto):
        return auto
    if stored_method in (AstroBFDFPlus.name, Multilevel.name):
        return resolve_method(stored_method)
    return auto.choose(idle_task(settings, limit))


def _earlier(settings: Settings, scaling: Scaling, stored: Sequence[Paid]) -> Replications | None:
    """The user's data and then the search's stored values, in a solver's terms."""
    parts, named = [], settings.problem.levels
    if (data := settings.data) is not None:
        # Below 0, so that they meet none of the run's own inputs.
        inputs = data.inputs - data.inputs.max() - 1
        parts.append((data.x, data.levels, inputs, data.values.view(len(inputs), -1)))
    for paid in (paid for paid in stored if not paid.rows.validation):
        inputs = torch.from_numpy(paid.rows.inputs)
        for name, values in paid.by_fidelity().items():
            levels = torch.full_like(inputs, level_index(named, name) or 0)
            parts.append((paid.rows.x, levels, inputs, values))
    if not parts:
        return None
    x, levels, inputs, values = map(torch.cat, zip(*parts, strict=True))
    ranks = torch.unique(inputs, return_inverse=True)[1]
    values = values * settings.problem._criterion.row_signs
    return Replications(scaling.from_user(x), levels, ranks, values.squeeze(1))


def _from_latest(task: Task, solver: Solver, budget: Budget, history: History) -> Asking[Stop]:
    """One search that takes the last recommendation for its start."""
    if task.remaining < task.high_cost:
        return OUT_OF_BUDGET
    origin, last = history.latest, history.records[-1]
    leader = {"start": last["start"]} if "start" in last else {}

    def record(x: Tensor, fun: float, stderr: float, more: dict[str, Diagnostic]) -> None:
        task.recommend(unmoved(task, origin, x), fun, stderr, **more | leader)

    view = moved(task, origin, budget, record)

    def answer(query: Query) -> Asking[Tensor]:
        values: Tensor = yield replace(query, points=unmoved(task, origin, query.points))
        view.precision = task.precision
        return values

    return (yield from relayed(solver.solve(view), answer))


def _nothing_to_move(task: Task) -> Asking[Stop]:
    count = max(1, min(MAX_INITIAL_FAILURES, math.floor(task.remaining / task.high_cost)))
    yield Query("high", task.x0[None], count)
    return Stop(Status.CONVERGED, "every variable is fixed")
