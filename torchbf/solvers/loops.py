"""A user's own optimisation loop as a method."""

import math
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..results.result import Status
from .inside_out import inside_out
from .interface import Asking, Query, Solver, Stop, Task, frame

# A point may be outside the box by this share of a variable's scale, as rounding leaves it.
SLACK = 1e-5


def as_solver(loop: Callable[["Objective"], object], name: str | None = None) -> Solver:
    """Turn `loop(objective)` into a method for `minimize` and `compare`.

    The loop calls `objective(x)` on points `[p, d]` in the problem's own units, and gets one fresh
    replication of each, with the problem's own sign. It names its answer with
    `objective.recommend(x)`; until it does, that is the best point seen. `objective` also has
    `x0`, `lower`, `upper` and the `remaining` budget. A call that costs more ends the loop.

    The global generators of torch, NumPy and Python are seeded for the loop alone, so a loop that
    draws from no others repeats with the run's seed, and resumes from a checkpoint.
    """
    if not callable(loop):
        raise TypeError(f"loop must be a function of one objective, not {loop!r}")
    return _Loop(loop, name or getattr(loop, "__name__", "loop"))


class Objective:
    """What a loop is given. Its tensors are float64, on the CPU.

    Attributes:
        x0: The start, `[d]`.
        lower: The bounds, `[d]`.
        upper: Likewise.
    """

    def __init__(self, task: Task, ask: Callable[[Query], Tensor]) -> None:
        self._task, self._ask, self._frame = task, ask, frame(task)
        self.x0, self.lower, self.upper = self._frame.x0, self._frame.lower, self._frame.upper
        self._next_input, self._best, self._recommends = 0, math.inf, False
        self._turn = threading.Lock()  # A loop may have threads of its own.

    @property
    def remaining(self) -> float:
        """In the budget's units."""
        return self._task.remaining

    def __call__(self, x: Any, fidelity: str = "high") -> Any:
        """Values `[p]`, or `[p, 1 + k]` with constraints: a tensor for a tensor, else an array.

        A single point `[d]` gives a single row of that.
        """
        points = self._scaled(x)
        with self._turn:
            first, self._next_input = self._next_input, self._next_input + len(points)
            query = Query(fidelity, points, 1, range(first, self._next_input))
            values = self._ask(query).view(len(points), -1)
            usable = (values[:, 1:] <= 0).all(dim=1) & values[:, 0].isfinite()
            feasible = values[:, 0].where(usable, math.inf)
            if fidelity == "high" and not self._recommends and feasible.min() < self._best:
                self._best = float(feasible.min())
                self._task.recommend(points[feasible.argmin()], self._best)
        values = torch.cat([self._frame.sign * values[:, :1], values[:, 1:]], dim=1).squeeze(1)
        values = values if np.ndim(x) > 1 else values[0]
        return (
            values.to(x if x.is_floating_point() else x.device)
            if isinstance(x, Tensor)
            else values.numpy()[()]
        )

    def recommend(self, x: Any) -> None:
        """Make the point `x` `[d]` the run's answer for now."""
        (point,), self._recommends = self._scaled(x), True
        with self._turn:
            self._task.recommend(point)

    def _scaled(self, x: Any) -> Tensor:
        given = checks.as_float64(x)
        if given.ndim not in (1, 2) or given.shape[-1] != len(self.x0):
            raise ValueError(f"x must have shape [p, {len(self.x0)}], not {list(given.shape)}")
        points, task = self._frame.scaled(given.view(-1, len(self.x0))), self._task
        if not ((points >= task.lower - SLACK) & (points <= task.upper + SLACK)).all():
            raise ValueError("x must be within objective.lower and objective.upper; clamp it")
        return task.round(points)


class _Loop(Solver):
    handles: ClassVar[frozenset[str]] = frozenset({"constraints", "integer"})

    def __init__(self, loop: Callable[[Objective], object], name: str) -> None:
        self._loop, self._name = loop, name

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._name

    def solve(self, task: Task) -> Asking[Stop]:
        generators = _OwnGenerators(int(torch.randint(2**31, (), generator=task.generator)))
        answer = None
        with closing(inside_out(lambda ask: self._loop(Objective(task, ask)))) as queries:
            while True:
                try:
                    with generators.installed():
                        query = queries.send(answer)
                except StopIteration:
                    spent = task.remaining < task.high_cost
                    return Stop(Status.BUDGET if spent else Status.STOPPED, "the loop has ended")
                answer = yield query


class _OwnGenerators:
    """The states of the global generators while a loop runs."""

    def __init__(self, seed: int) -> None:
        own = torch.Generator().manual_seed(seed), np.random.RandomState(seed), random.Random(seed)
        self._states: tuple[Any, ...] = own[0].get_state(), own[1].get_state(), own[2].getstate()

    @contextmanager
    def installed(self) -> Iterator[None]:
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        others = torch.get_rng_state(), np.random.get_state(), random.getstate()
        torch.set_rng_state(self._states[0])
        np.random.set_state(self._states[1])
        random.setstate(self._states[2])
        self._states = others
