"""One run of a comparison: first the search, then an independent judgement of its answers."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import storage
from ..driver import Optimizer
from ..evaluation import replicate
from ..problem import Benchmark, Problem
from ..result import Result, Status, from_stored
from ..solver import Solver
from ..streams import Purpose, Stream

CRASHED, TIMED_OUT = "crashed", "timed out"


@dataclass(frozen=True, eq=False)
class Run:
    """One method's run on one problem.

    Attributes:
        status: The result's status, or `"crashed"` or `"timed out"`.
        seconds: Wall time of the search; NaN if its process died.
        costs: When each judged recommendation was made, after `x0`.
        values: The judged mean of each; NaN where it could not be judged.
        result: What the search returned; None if it never started or its process died.
    """

    problem: str
    method: str
    seed: int
    status: str
    message: str
    seconds: float
    costs: list[float]
    values: list[float]
    result: Result | None

    def to_stored(self) -> dict[str, Any]:
        return vars(self) | {"result": self.result and vars(self.result)}

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Run":
        values = [storage.number(value) for value in fields["values"]]
        result = fields["result"] and from_stored(fields["result"])
        seconds = storage.number(fields["seconds"])
        return replace(cls(**fields), seconds=seconds, values=values, result=result)


@dataclass(frozen=True)
class Protocol:
    """The settings that all runs of a comparison share; see `compare`."""

    seed: int
    replications: int
    checkpoints: int | None
    time_limit: float | None

    def judge(self, problem: Problem, points: Tensor) -> list[float]:
        """Means at `points` `[p, d]`: exact, or on inputs that all share and no search has seen."""
        if isinstance(problem, Benchmark) and problem.true_mean is not None:
            return [float(value) for value in problem.true_mean(points.clone())]
        distinct, index = torch.unique(points, dim=0, return_inverse=True)
        stream = Stream(problem, self.seed, Purpose.EVALUATION)
        values = replicate(problem, distinct, self.replications, stream)
        mostly_failed = 2 * values.isnan().sum(dim=1) > self.replications
        means: list[float] = (
            values.nanmean(dim=1).masked_fill(mostly_failed, math.nan)[index].tolist()
        )
        return means


@dataclass(frozen=True, eq=False)
class Job:
    """A run that has yet to be made."""

    problem_name: str
    method_name: str
    seed: int
    problem: Problem
    solver: Solver
    budget: float
    protocol: Protocol

    def start(self) -> Optimizer:
        return Optimizer(
            self.problem, self.budget, method=self.solver, seed=self.seed, validation=0
        )

    def run(self) -> Run:
        """Search and judge. Whatever goes wrong becomes the run's status."""
        started, optimizer, mishap = time.perf_counter(), None, None
        limit = self.protocol.time_limit or math.inf
        try:
            optimizer = self.start()
            while not optimizer.done:
                if time.perf_counter() - started > limit:
                    mishap = TIMED_OUT
                    optimizer.stop(f"passed the time limit of {limit:g} s")
                else:
                    optimizer.step()
        except Exception as error:
            if optimizer is None:
                return self.lost(CRASHED, repr(error), time.perf_counter() - started)
            mishap = CRASHED
            optimizer.stop(repr(error), Status.ERROR)
        return self._judged(optimizer.result(), mishap, time.perf_counter() - started)

    def lost(self, status: str, message: str, seconds: float) -> Run:
        """A run that left no result, and so counts as never having moved from `x0`."""
        return Run(*self.key, status, message, seconds, [], [], None)

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem_name, self.method_name, self.seed

    def _judged(self, result: Result, mishap: str | None, seconds: float) -> Run:
        records = result.history
        if count := self.protocol.checkpoints:
            moments = self.budget * np.arange(1, count + 1) / count
            latest = np.searchsorted([record.cost for record in records], moments, side="right") - 1
            records = [records[i] for i in sorted({0, *latest})]
        records = records[1:]
        status, message, values = mishap or str(result.status), result.message, []
        try:
            if records:
                values = self.protocol.judge(self.problem, torch.stack([r.x for r in records]))
        except Exception as error:
            status, message = CRASHED, message if mishap else f"while judging: {error!r}"
            values = [math.nan] * len(records)
        return Run(*self.key, status, message, seconds, [r.cost for r in records], values, result)
