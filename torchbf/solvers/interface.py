"""What a solver is, and all that it may know about a problem."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..definition.budget import Budget
from ..definition.criterion import Linearised
from ..definition.fidelities import Fidelity, Level
from ..definition.problem import Problem, start_is_given
from ..definition.scaling import Scaling
from ..results.result import Diagnostic, Status
from ..simulation.calls import is_pointwise


@dataclass(frozen=True, eq=False)
class Query:
    """Replications that a solver wants: `count` at each point, numbered from `start`.

    The answer lists them point by point: `[m]`, or `[m, 2]` for `both`. Lower is better, also
    when the user maximises, and a failed replication is NaN. With constraints there is a last axis
    more, of the objective and then each constraint. Under `combine` that axis has the outputs
    instead, if there are several. A query for gradients gets an `Answer`.

    Attributes:
        fidelity: The name of one of `Task.levels`, or `"both"`. `"low"` is the first low one.
        points: Scaled points, `[p, k]`.
        count: One number for all points, or one for each.
        start: Likewise. Equal numbers mean equal random inputs in all fidelities and, with
            common random numbers, at all points.
        gradient: Whether to take gradients too, at the level's `gradient_cost`.
        weights: If given, the gradients are those of j weighted sums of a row's numbers, with
            weights `[p, j, numbers]` for each point. Each sum takes one backward pass.
    """

    fidelity: Fidelity
    points: Tensor
    count: int | Sequence[int] = 1
    start: int | Sequence[int] = 0
    gradient: bool = False
    weights: Tensor | None = None

    @property
    def counts(self) -> npt.NDArray[np.int64]:
        """`count` for each point, `[p]`."""
        return np.broadcast_to(np.asarray(self.count, dtype=np.int64), len(self.points))

    @property
    def starts(self) -> npt.NDArray[np.int64]:
        """`start` for each point, `[p]`."""
        return np.broadcast_to(np.asarray(self.start, dtype=np.int64), len(self.points))


class EntrywiseQuery(Query):
    """A query for gradients that keeps the sound entries of one that is not finite throughout.

    Each mean in its `Answer` is over all the replications whose values worked, and `counts` is
    their number. An entry is NaN if it was not finite in one of them, as are the entries that
    equalities tie to it. All are NaN if none worked. Like any query, it needs `gradient=True`.
    """


class Answer(NamedTuple):
    """What a query for gradients at p points receives.

    Gradients come as a mean for each point, so that a wide call in many variables stays small.
    To see their spread, list a point several times with different starts.

    Attributes:
        values: As for any other query.
        gradients: In scaled variables: `[p, k]`, or `[p, j, k]` for j numbers in a row or j
            weighted sums. NaN where no replication had a finite one.
        counts: How many replications went into each, `[p]`.
    """

    values: Tensor
    gradients: Tensor
    counts: Tensor


class Stop(NamedTuple):
    """Why a solver ended."""

    status: Status
    message: str


class Evaluations(NamedTuple):
    """Replications that were made before the solver began, in the order of their making.

    Attributes:
        points: Scaled, `[p, k]`. They may lie outside the bounds.
        high: Whether each is of the high fidelity, `[p]`.
        inputs: Equal numbers mean what equal starts do in a `Query`, `[p]`. None of these random
            inputs is given to the solver's own queries.
        values: As in the answer to a query: `[p]`, or `[p, 1 + constraints]`.
    """

    points: Tensor
    high: Tensor
    inputs: Tensor
    values: Tensor


class Replications(NamedTuple):
    """As `Evaluations`, of every level: `levels` `[p]` says where each is in `Task.levels`."""

    points: Tensor
    levels: Tensor
    inputs: Tensor
    values: Tensor


class Spare(NamedTuple):
    """Rows for a worker that would else be idle, and what is to `receive` their values."""

    query: Query
    receive: Callable[[Tensor], object]


Recorder: TypeAlias = Callable[[Tensor, float, float, dict[str, Diagnostic]], None]
T = TypeVar("T")
Asking: TypeAlias = Generator[Query, Any, T]
"""A computation that yields queries, receives their answers, and returns a `T`."""


class Task:
    """A solver's view of a run.

    Its k variables are the problem's free ones, shifted and scaled so that the start is the
    origin and each has a scale of 1. A choice among three or more values without an order
    is a block of variables, of which the largest wins. All tensors are float64, on the CPU.

    Attributes:
        x0: The origin, `[k]`.
        lower: Scaled bounds, `[k]`, perhaps infinite.
        upper: Likewise.
        dim: k.
        typical_step: Each variable's scale: the length of a scaled unit in the user's units, or in
            their logarithm where that is searched, `[k]`.
        choices: The variables of each block.
        constraints: How many outputs follow the objective. Their means must be 0 or less.
        outputs: Under `combine`, how many numbers a replication has; else None.
        crn: Whether points share their random inputs.
        quasi_random: Whether the inputs are spread evenly. A block of 2ⁿ replications that starts
            at a multiple of 2ⁿ then has a mean that is more precise than its spread suggests.
            Replications in different blocks of 2³⁰ are independent.
        high_cost: The cost of one high-fidelity replication.
        low_cost: The same for the low fidelity, or a ladder's first; None if there is none.
        levels: The high fidelity and then each low one, as in `Problem.levels`.
        has_both: Whether a query may ask for `both`.
        batch: Rows that the simulator runs in the time of one.
        precision: The relative rounding error of the high fidelity's values so far, if their type
            is shorter than float64; else 0.
        generator: The source of the solver's own random choices.
        earlier: Replications that cost nothing more; None if there are none.
        tolerance: A gain that is too small to search on for; 0 if the user named none.
    """

    def __init__(
        self,
        problem: Problem,
        scaling: Scaling,
        budget: Budget,
        batch: int,
        generator: torch.Generator,
        record: Recorder,
    ) -> None:
        self.lower, self.upper = scaling.lower.clone(), scaling.upper.clone()
        self.x0 = torch.zeros_like(self.lower)
        self.dim = len(self.x0)
        self.typical_step = scaling.step.clone()
        self.choices: tuple[range, ...] = scaling.choices
        self.constraints = problem.constraints
        self.outputs = problem.outputs
        self.crn = problem.crn
        self.quasi_random = problem._draws_evenly
        self.high_cost = problem.high_cost
        self.levels: tuple[Level, ...] = problem.levels
        self.low_cost = self.levels[1].cost if len(self.levels) > 1 else None
        self.has_both = problem.both is not None
        self.batch = batch
        self.precision = 0.0
        self.generator = generator
        self.earlier: Replications | None = None
        self.tolerance = 0.0
        self._scaling, self._budget, self._record = scaling, budget, record
        self._rows_each, self._pointwise = 1, is_pointwise(problem, "high")
        self._origin, self._criterion = self.x0, problem._criterion
        self._spares: list[Callable[[], list[Spare]]] = []
        self._start_given = start_is_given(problem)
        self._has_known_constraints = problem.known_constraints is not None

    @property
    def data(self) -> Evaluations | None:
        """Those of `earlier` that are of the high fidelity or the first low one, if any are."""
        if self.earlier is None or not (known := self.earlier.levels <= 1).any():
            return None
        points, levels, inputs, values = (column[known] for column in self.earlier)
        return Evaluations(points, levels == 0, inputs, values)

    @property
    def spent(self) -> float:
        """What has been paid so far."""
        return self._budget.spent

    @property
    def remaining(self) -> float:
        """What is left. A query that costs more ends the run, unanswered and unpaid."""
        return self._budget.remaining

    def check_size(self, method: str, most: int) -> None:
        """Refuse more than `most` variables, with which `method` would hang or fill the memory."""
        if self.dim > most:
            raise ValueError(
                f"{method} takes up to {most} free variables, not {self.dim}; "
                "fix some of them by making lower equal to upper, or use method='multilevel'"
            )

    def resolution(self, x: Tensor) -> float:
        """The shortest step from `x` `[k]` that is not lost to rounding."""
        return self._scaling.resolution(self._origin + x)

    def round(self, points: Tensor) -> Tensor:
        """The valid points nearest to `[p, k]`, which are simulated or recommended for them."""
        if not self._scaling.continuous:
            valid = self._scaling.round(self._origin + points) - self._origin
            points = torch.where(self._scaling.discrete, valid, points)
        return points.clamp(self.lower, self.upper)

    def spacing(self, x: Tensor) -> Tensor:
        """The step `[k]` from `x` `[k]` that `round` takes to a neighbour; 0 where continuous."""
        return self._scaling.spacing(self._origin + x)

    def known_constraints(self, points: Tensor) -> Tensor:
        """Their values `[p, j]` at `round(points)`. Ask only for points where none is above 0."""
        if not self._has_known_constraints:
            return points.new_empty(len(points), 0)
        return self._scaling.known_constraints(_shifted(self._scaling, self._origin, points))

    def combine(self, means: Tensor, points: Tensor) -> Linearised:
        """The objective and the constraints at `points` `[p, k]`, from the answers' `means`.

        It gives their `values` `[p, 1 + c]`, and their derivatives: `weights` in the means, and
        `gradients` in the points for fixed means. Without `combine`, the values are the means.
        """
        scaled = _shifted(self._scaling, self._origin, points)
        means = means.view(len(points), self._criterion.width)
        found = self._criterion.linearised(means, self._scaling.to_user(scaled).double())
        return found._replace(gradients=self._scaling.scaled_gradients(scaled, found.gradients))

    def recommend(
        self, x: Tensor, fun: float = math.nan, stderr: float = math.nan, **diagnostics: Diagnostic
    ) -> None:
        """Make `x` `[k]` the run's answer for now, and add it to the history."""
        self._record(x, fun, stderr, diagnostics)


def known_normals(task: Task, x: Tensor) -> Tensor:
    """The gradients `[j, k]` of the known constraints at `x` `[k]`."""
    if not task._has_known_constraints:
        return x.new_empty(0, len(x))
    return task._scaling.known_normals(_shifted(task._scaling, task._origin, x))


def is_grouped(task: Task) -> bool:
    """Whether a replication is many rows, as under a risk, so that a few of them say much."""
    return task._rows_each > 1


def calls_by_point(task: Task) -> bool:
    """Whether each point of a query takes a call of its own, and each gradient a backward pass."""
    return task._pointwise


def row_width(task: Task) -> int:
    """How many numbers a replication has."""
    return task._criterion.width


def of_means(task: Task, means: Tensor, points: Tensor) -> Tensor:
    """The `values` of `Task.combine` alone."""
    if task.outputs is None:
        return means
    return task._criterion.of_means(means, _in_users_units(task, points))


def scores(task: Task, rows: Tensor, points: Tensor) -> Tensor:
    """Numbers `[p, n, 1 + c]` whose means and spreads are those of the objective and constraints.

    They are the replications `[p, n, width]` at `points` `[p, k]` themselves, but for `combine`.
    """
    if task.outputs is None:
        return rows
    return task._criterion.combined_scores(rows, _in_users_units(task, points))


def _in_users_units(task: Task, points: Tensor) -> Tensor:
    return task._scaling.to_user(_shifted(task._scaling, task._origin, points)).double()


def features(task: Task) -> set[str]:
    """Those that a solver's `handles` must list."""
    used = {
        "integer": not task._scaling.continuous,
        "constraints": task.constraints > 0,
        "known_constraints": task._has_known_constraints,
        "tolerance": task.tolerance > 0,
        "combine": task.outputs is not None,
    }
    return {name for name, present in used.items() if present}


class Frame(NamedTuple):
    """A task in the user's terms, for code that is written in them."""

    x0: Tensor
    lower: Tensor
    upper: Tensor
    sign: float
    scaled: Callable[[Tensor], Tensor]


def frame(task: Task) -> Frame:
    scaling, problem = task._scaling, task._scaling.problem
    x0 = scaling.to_user(task._origin[None])[0].double()
    box = problem.lower.clone(), problem.upper.clone()
    return Frame(x0, *box, task._criterion.sign, lambda x: scaling.from_user(x) - task._origin)


def has_start(task: Task) -> bool:
    """Whether the search begins at a point that someone chose, and not at a space's default."""
    return task._start_given or task._origin is not task.x0


def offer_spares(task: Task, source: Callable[[], list[Spare]]) -> None:
    """Let the driver call `source` for more rows while the solver waits for a query's answer."""

    def in_the_runs_variables() -> list[Spare]:
        return [
            Spare(
                replace(query, points=_shifted(task._scaling, task._origin, query.points)), receive
            )
            for query, receive in source()
        ]

    task._spares[:] = [in_the_runs_variables]


def has_spares(task: Task) -> bool:
    return bool(task._spares)


def spares(task: Task) -> list[Spare]:
    """More rows of a waiting solver that `has_spares`."""
    return task._spares[0]()


def other_steps(task: Task) -> Tensor:
    """A second guess `[k]` at the variables' scales, whose first guess is 1."""
    return task._scaling.other_steps()


def finest_steps(task: Task, x: Tensor) -> Tensor:
    """The shortest step from `x` `[k]` that matters in each variable, `[k]`."""
    return task._scaling.finest_steps(task._origin + x)


def moved(task: Task, origin: Tensor, budget: Budget, record: Recorder) -> Task:
    """`task` as seen from another valid `origin` `[k]`, with its own budget and history."""
    view = copy.copy(task)
    view.lower, view.upper = task.lower - origin, task.upper - origin
    view.earlier = task.earlier and task.earlier._replace(points=task.earlier.points - origin)
    view._origin, view._budget, view._record = origin, budget, record
    view._spares = task._spares if budget is task._budget else []
    return view


def unmoved(task: Task, origin: Tensor, x: Tensor) -> Tensor:
    """Points `[..., k]` of `task` as `moved` to `origin`, in its own variables again.

    A point on a bound stays exactly on it.
    """
    return _shifted(task._scaling, origin, x)


def _shifted(scaling: Scaling, origin: Tensor, x: Tensor) -> Tensor:
    inside = (x + origin).where(x > scaling.lower - origin, scaling.lower)
    inside = inside.where(x < scaling.upper - origin, scaling.upper)
    if not scaling.continuous:
        # Clamping first could make a tie of a block's largest variable.
        inside = torch.where(scaling.discrete, scaling.round(x + origin), inside)
    return inside.where(x.isfinite(), x)


class Solver(ABC):
    """A method and its settings. It keeps no state, so one instance serves many runs.

    Attributes:
        name: For results and messages.
        handles: The optional features that it honours, among `tolerance`, `integer` (whole numbers
            and choices), `constraints`, `known_constraints` and `combine`. A run that needs
            another is refused.
    """

    name: ClassVar[str]
    handles: ClassVar[frozenset[str]] = frozenset()

    @abstractmethod
    def solve(self, task: Task) -> Asking[Stop]:
        """Yield queries and recommend points, until finished or cut off by the budget."""
