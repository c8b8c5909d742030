"""Setting a solver going: from `x0`, from several starts, or anew on a run's stored values."""

import math
from collections.abc import Sequence
from contextlib import closing

import torch
from torch import Tensor

from ..definition.budget import Budget
from ..definition.scaling import Scaling
from ..record.events import FIRST_ID, Paid
from ..results.result import Diagnostic, Status
from ..simulation.streams import Purpose, make_generator
from ..solvers.interface import Asking, Evaluations, Query, Solver, Stop, Task, moved, unmoved
from .history import History
from .ledger import Ledger
from .multistart import search_from, spread_out
from .settings import Settings

# A simulator that fails half the time fails this often in a row once in a million runs.
MAX_INITIAL_FAILURES = 20

OUT_OF_BUDGET = Stop(Status.BUDGET, "what is left of the budget cannot pay for the next step")


def begin_search(
    settings: Settings, ledger: Ledger, history: History, stored: Sequence[Paid]
) -> tuple[Task, Asking[Stop]]:
    """The solver's task and its queries. If the run has `stored` payments, it goes on from them."""
    scaling, starts, solver = Scaling(settings.problem), settings.starts, settings.solver
    # With the same random choices, a restarted solver would try the same points again.
    key = [] if ledger.next_id == FIRST_ID else [ledger.next_id]
    generator = make_generator(settings.stream_seed(), Purpose.SOLVER, *key)
    task = Task(settings.problem, scaling, ledger.budget, settings.batch, generator, history.add)
    task.data, task.tolerance = _evaluations(settings, scaling, stored), settings.tolerance
    task.precision = max((p.precision for p in stored if p.rows.fidelity != "low"), default=0.0)
    if not task.dim:
        return task, _nothing_to_move(task)
    if stored:
        return task, _from_latest(task, solver, ledger.budget, history)
    if isinstance(starts, Tensor):
        return task, search_from(task, solver, scaling.from_user(starts))
    if starts > 1:
        return task, search_from(task, solver, spread_out(task, starts - 1))
    return task, solver.solve(task)


def _evaluations(
    settings: Settings, scaling: Scaling, stored: Sequence[Paid]
) -> Evaluations | None:
    """The user's data and then the search's stored values, in a solver's terms."""
    parts = [
        (rows.x, torch.full((len(rows),), name == "high"), torch.from_numpy(rows.inputs), values)
        for paid in stored
        if not (rows := paid.rows).validation
        for name, values in paid.by_fidelity().items()
    ]
    if (data := settings.data) is not None:
        # Below 0, so that they meet none of the run's own inputs.
        parts.insert(0, (data.x, data.high, data.inputs - data.inputs.max() - 1, data.values))
    if not parts:
        return None
    x, high, inputs, values = map(torch.cat, zip(*parts, strict=True))
    ranks = torch.unique(inputs, return_inverse=True)[1]
    return Evaluations(scaling.from_user(x), high, ranks, settings.signed(values))


def _from_latest(task: Task, solver: Solver, budget: Budget, history: History) -> Asking[Stop]:
    """One search that takes the last recommendation for its start."""
    if task.remaining < task.high_cost:
        return OUT_OF_BUDGET
    origin, last = history.latest, history.records[-1]
    leader = {"start": last["start"]} if "start" in last else {}

    def record(x: Tensor, fun: float, stderr: float, more: dict[str, Diagnostic]) -> None:
        task.recommend(unmoved(task, origin, x), fun, stderr, **more | leader)

    view = moved(task, origin, budget, record)
    with closing(solver.solve(view)) as steps:
        try:
            query = next(steps)
            while True:
                points = unmoved(task, origin, query.points)
                values = yield Query(query.fidelity, points, query.count, query.start)
                view.precision = task.precision
                query = steps.send(values)
        except StopIteration as end:
            return Stop(*end.value)


def _nothing_to_move(task: Task) -> Asking[Stop]:
    count = max(1, min(MAX_INITIAL_FAILURES, math.floor(task.remaining / task.high_cost)))
    yield Query("high", task.x0[None], count)
    return Stop(Status.CONVERGED, "every variable is fixed")
