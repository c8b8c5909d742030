"""What a solver is, and all that it may know about a problem."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from ..definition.budget import Budget
from ..definition.problem import Fidelity, Problem
from ..definition.scaling import Scaling
from ..results.result import Diagnostic, Status


@dataclass(frozen=True, eq=False)
class Query:
    """Replications that a solver wants: `count` at each point, numbered from `start`.

    The answer lists them point by point: `[m]`, or `[m, 2]` for `both`. Lower is better, also
    when the user maximises, and a failed replication is NaN.

    Attributes:
        fidelity: The simulator to run.
        points: Scaled points, `[p, k]`.
        count: One number for all points, or one for each.
        start: Likewise. Equal numbers mean equal random inputs in the two fidelities and, with
            common random numbers, at all points.
    """

    fidelity: Fidelity
    points: Tensor
    count: int | Sequence[int] = 1
    start: int | Sequence[int] = 0

    @property
    def counts(self) -> npt.NDArray[np.int64]:
        """`count` for each point, `[p]`."""
        return np.broadcast_to(np.asarray(self.count, dtype=np.int64), len(self.points))

    @property
    def starts(self) -> npt.NDArray[np.int64]:
        """`start` for each point, `[p]`."""
        return np.broadcast_to(np.asarray(self.start, dtype=np.int64), len(self.points))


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
        values: As in the answer to a query, `[p]`.
    """

    points: Tensor
    high: Tensor
    inputs: Tensor
    values: Tensor


Recorder: TypeAlias = Callable[[Tensor, float, float, dict[str, Diagnostic]], None]
T = TypeVar("T")
Asking: TypeAlias = Generator[Query, Tensor, T]
"""A computation that yields queries, receives their answers, and returns a `T`."""


class Task:
    """A solver's view of a run.

    Its k variables are the problem's free ones, shifted and scaled so that the start is the
    origin and a typical step has length 1. All tensors are float64, on the CPU.

    Attributes:
        x0: The origin, `[k]`.
        lower: Scaled bounds, `[k]`, perhaps infinite.
        upper: Likewise.
        dim: k.
        typical_step: The length of a scaled unit in the user's units, `[k]`.
        crn: Whether points share their random inputs.
        high_cost: The cost of one high-fidelity replication.
        low_cost: The same for the low fidelity; None if there is none.
        has_both: Whether a query may ask for `both`.
        batch: Rows that the simulator runs in the time of one.
        precision: The relative rounding error of the high fidelity's values so far, if their type
            is shorter than float64; else 0.
        generator: The source of the solver's own random choices.
        data: Earlier replications, which cost nothing more; None if there are none.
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
        self.crn = problem.crn
        self.high_cost = problem.high_cost
        self.low_cost = None if problem.low is None else problem.low_cost
        self.has_both = problem.both is not None
        self.batch = batch
        self.precision = 0.0
        self.generator = generator
        self.data: Evaluations | None = None
        self.tolerance = 0.0
        self._scaling, self._budget, self._record = scaling, budget, record
        self._origin = self.x0

    @property
    def spent(self) -> float:
        """What has been paid so far."""
        return self._budget.spent

    @property
    def remaining(self) -> float:
        """What is left. A query that costs more ends the run, unanswered and unpaid."""
        return self._budget.remaining

    def resolution(self, x: Tensor) -> float:
        """The shortest step from `x` `[k]` that is not lost to rounding."""
        return self._scaling.resolution(self._origin + x)

    def recommend(
        self, x: Tensor, fun: float = math.nan, stderr: float = math.nan, **diagnostics: Diagnostic
    ) -> None:
        """Make `x` `[k]` the run's answer for now, and add it to the history."""
        self._record(x, fun, stderr, diagnostics)


def other_steps(task: Task) -> Tensor:
    """A second guess `[k]` at the typical steps, whose first guess is 1."""
    return task._scaling.other_steps()


def finest_steps(task: Task, x: Tensor) -> Tensor:
    """The shortest step from `x` `[k]` that matters in each variable, `[k]`."""
    return task._scaling.finest_steps(task._origin + x)


def moved(task: Task, origin: Tensor, budget: Budget, record: Recorder) -> Task:
    """`task` as seen from another `origin` `[k]`, with a budget and a history of its own."""
    view = copy.copy(task)
    view.lower, view.upper = task.lower - origin, task.upper - origin
    view.data = task.data and task.data._replace(points=task.data.points - origin)
    view._origin, view._budget, view._record = origin, budget, record
    return view


def unmoved(task: Task, origin: Tensor, x: Tensor) -> Tensor:
    """Points `[..., k]` of `task` as `moved` to `origin`, in its own variables again.

    A point on a bound stays exactly on it.
    """
    inside = (x + origin).where(x > task.lower - origin, task.lower)
    return inside.where(x < task.upper - origin, task.upper).where(x.isfinite(), x)


class Solver(ABC):
    """A method and its settings. It keeps no state, so one instance serves many runs.

    Attributes:
        name: For results and messages.
        handles: The optional features that it honours, of which there is `tolerance`. A run that
            needs another is refused.
    """

    name: ClassVar[str]
    handles: ClassVar[frozenset[str]] = frozenset()

    @abstractmethod
    def solve(self, task: Task) -> Asking[Stop]:
        """Yield queries and recommend points, until finished or cut off by the budget."""
