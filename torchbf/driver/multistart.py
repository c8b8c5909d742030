"""One solver from several starts, on one budget and in shared calls."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..definition.budget import Budget, BudgetTooSmallError
from ..definition.problem import Problem, Vector, check_inside
from ..estimation.differences import paired_differences, ranked
from ..estimation.feasibility import excess
from ..results.result import Diagnostic
from ..solvers.interface import (
    Answer,
    Asking,
    Query,
    Solver,
    Stop,
    Task,
    moved,
    scores,
    unmoved,
)
from ..solvers.merging import kind, merged, split
from ..solvers.points import admitted, sobol_points

Starts = int | Sequence[Vector | Mapping[str, Any]] | np.ndarray | Tensor

# Shares of the budget for the searches while there are several, and for the races among them.
OPENING_SHARE, RACE_SHARE = 0.4, 0.1
# On a side that has no bound, starts are drawn within this scaled distance of `x0`.
UNBOUNDED_SPREAD = 2.5
# Where not all points are valid: how many are drawn, and how often they are then pulled towards x0.
CANDIDATES, HALVINGS = 1024, 20
# Races use replication numbers that no search reaches.
FIRST_RACE_INPUT = 2**40
# All searches are alive at once, and each holds matrices of k² numbers for k variables.
MAX_STARTS, MAX_NUMBERS = 2000, 200_000_000


def checked_starts(problem: Problem, starts: Starts) -> int | Tensor:
    """A number of starts, or the points `[p, d]` that join `x0`."""
    free = max(1, int((problem.lower < problem.upper).sum()))
    most = max(1, min(MAX_STARTS, MAX_NUMBERS // free**2))
    advice = "give fewer" if most == MAX_STARTS else f"give fewer for {free:,} free variables"
    if not hasattr(starts, "__len__"):
        return checks.whole("starts", starts, most=most, advice=advice)
    if isinstance(starts, dict):
        raise ValueError(f"starts must be a number, or a list of points such as [{starts}]")
    checks.whole("starts, with x0,", len(starts) + 1, most=most, advice=advice)
    points = []
    for i, point in enumerate(starts):  # type: ignore[arg-type]
        if isinstance(point, Mapping):
            if problem.space is None:
                raise ValueError(f"starts[{i}] can be a dict only with a Space; give a list")
            point = problem.space.encode(problem.params(problem.x0) | dict(point))
        if problem.dim > 1 and np.ndim(point) == 0:
            raise ValueError("starts must be a number, or a list of points such as [[0.1, 0.2]]")
        points.append(checks.vector(f"starts[{i}]", point, problem.dim))
        check_inside(problem, f"starts[{i}]", points[-1])
    return torch.stack(points) if points else 1


def spread_out(task: Task, count: int) -> Tensor:
    """`count` distinct, valid points of a scrambled Sobol sequence in the box, `[count, k]`."""
    lower = task.lower.nan_to_num(neginf=-UNBOUNDED_SPREAD)
    upper = task.upper.nan_to_num(posinf=UNBOUNDED_SPREAD)
    drawn = sobol_points(task, lower, upper, 2 * count + CANDIDATES)
    found, drawn = _valid(task, drawn[:count]), drawn[count:]
    if len(found) < count:
        # Known constraints may leave little of the box, but they do leave x0.
        for halvings in range(HALVINGS):
            found = _valid(task, torch.cat([found, drawn / 2**halvings]))
            if len(found) >= count:
                break
        else:
            raise ValueError(
                f"only {len(found) + 1} distinct, valid points were found for {count + 1} starts; "
                "give fewer starts, or give their points"
            )
    return found[:count]


def _valid(task: Task, points: Tensor) -> Tensor:
    """`points` `[p, k]` rounded, without `x0`, repeats, and those that break a known constraint."""
    points = admitted(task, points)
    return points[points.any(dim=1)]


def search_from(task: Task, solver: Solver, others: Tensor) -> Asking[Stop]:
    """Successive halving among searches from `x0` and `others` `[p, k]`; the winner goes on."""
    origins, budget = torch.cat([task.x0[None], others]), task.remaining
    rounds = math.ceil(math.log2(len(origins)))
    with ExitStack() as stack:
        branches: list[_Branch] = []
        for number, origin in enumerate(origins):
            branch = _Branch(task, solver, origin, number, len(origins))
            branches.append(stack.enter_context(closing(branch)))
            _check_funds(branch, OPENING_SHARE * budget / rounds / len(origins), len(origins))
        branches[0].leads = True
        for _ in range(rounds):
            yield from _advance(task, branches, OPENING_SHARE * budget / rounds / len(branches))
            branches = yield from _better_half(task, branches, RACE_SHARE * budget / rounds)
        return (yield from branches[0].finish())


class _Branch:
    """A search that takes its own start for the origin, and can be paused.

    Attributes:
        x: Its latest recommendation, in the whole run's variables.
        query: What it waits for, likewise; None once it has ended.
        leads: Whether its recommendations are the run's.
        violation: That diagnostic of its latest recommendation, by name, if it has one.
    """

    def __init__(self, task: Task, solver: Solver, origin: Tensor, number: int, of: int) -> None:
        self._whole, self._origin, self.number = task, origin, number
        self.x, self.leads, self.allowance = origin, False, 0.0
        self.violation: dict[str, Diagnostic] = {}
        # It plans for what it would have as the winner.
        limit = (1 - RACE_SHARE - OPENING_SHARE * (1 - 1 / of)) * task.remaining
        self.budget = Budget(limit, task.levels)
        self._task = moved(task, origin, self.budget, self._record)
        self._task.batch = max(1, task.batch // of)
        self._steps = solver.solve(self._task)
        self.query: Query | None = None
        self._resume(None)

    @property
    def needs(self) -> float:
        """What it will have spent once its query is answered."""
        if self.query is None:
            return math.inf
        return self.budget.needed_for(*_bill(self.query))

    def answer(self, values: Tensor | Answer) -> None:
        assert self.query is not None
        self.budget.charge(*_bill(self.query))
        self._resume(values)

    def finish(self) -> Asking[Stop]:
        """Go on alone, with all that is left."""
        while self.query is not None:
            values = yield self.query
            self.budget.limit = self.needs + self._whole.remaining
            self.answer(values)
        return self._stop

    def close(self) -> None:
        self._steps.close()

    def _resume(self, values: Tensor | Answer | None) -> None:
        self._task.precision = self._whole.precision
        try:
            query = next(self._steps) if values is None else self._steps.send(values)
        except StopIteration as end:
            self.query, self._stop = None, Stop(*end.value)
        else:
            points = unmoved(self._whole, self._origin, query.points)
            self.query = replace(query, points=points)

    def _record(self, x: Tensor, fun: float, stderr: float, more: dict[str, Diagnostic]) -> None:
        self.x = unmoved(self._whole, self._origin, x)
        self.violation = {key: value for key, value in more.items() if key == "violation"}
        if self.leads:
            self._whole.recommend(self.x, fun, stderr, **more | {"start": self.number})


def _check_funds(branch: _Branch, funds: float, starts: int) -> None:
    if branch.query and branch.needs > funds:
        raise BudgetTooSmallError(
            f"budget is too small for {starts} starts: each would have {funds:.3g}, and "
            f"its first estimate costs {branch.needs:g}; raise the budget, or give fewer starts"
        )


def _advance(task: Task, branches: Sequence[_Branch], funds: float) -> Asking[None]:
    """Let each branch spend `funds` more, in merged queries."""
    for branch in branches:
        branch.allowance += funds
    while any(branch.needs <= branch.allowance for branch in branches):
        names = [level.name for level in task.levels]
        fidelities = dict.fromkeys([*names, "low", "low[0]", "both"])
        for wanted in product(fidelities, (False, True), (False, True)):
            asking = {
                branch: branch.query
                for branch in branches
                if branch.query and kind(branch.query)[:3] == wanted
                if branch.needs <= branch.allowance
            }
            if asking:
                first = kind(next(iter(asking.values())))
                asking = {branch: each for branch, each in asking.items() if kind(each) == first}
                queries = list(asking.values())
                parts = split((yield merged(queries)), queries)
                for branch, part in zip(asking, parts, strict=True):
                    branch.answer(part)


def _bill(query: Query) -> tuple[str, int, bool]:
    return query.fidelity, int(query.counts.sum()), query.gradient


def _better_half(task: Task, branches: Sequence[_Branch], funds: float) -> Asking[list[_Branch]]:
    """Race the branches' recommendations on fresh common inputs. The best leads from now on.

    That is the lowest of the feasible ones, or else the one that is nearest to being feasible.
    """
    count = max(1, int(funds / task.high_cost / len(branches)))
    points = torch.stack([branch.x for branch in branches])
    values = yield Query("high", points, count, FIRST_RACE_INPUT * len(branches))
    outputs = scores(task, values.view(len(branches), count, -1), points)
    values = outputs[..., 0]
    working = values.isfinite().sum(dim=1)
    # The lowest of those that fail least: differences from a huge penalty would all be equal.
    reference = min(values[working == working.max()], key=lambda row: float(row.nanmean()))
    means = reference.nanmean() + paired_differences(values, reference)
    order = ranked(torch.stack([means, excess(outputs[..., 1:])], dim=1)).tolist()
    best = branches[order[0]]
    for branch in branches:
        branch.leads = branch is best
    task.recommend(best.x, float(means[order[0]]), math.nan, start=best.number, **best.violation)
    return [branches[i] for i in order[: math.ceil(len(branches) / 2)]]
