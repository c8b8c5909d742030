"""One run of a comparison: as it is planned, how it is judged, and as it is kept."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..definition.benchmark import Benchmark
from ..definition.modes import callers_tensors
from ..definition.problem import Problem, known_values, round_into_box
from ..driver.optimizer import Optimizer
from ..files import storage
from ..results.failures import Failures
from ..results.result import Record, Result, from_stored, to_stored
from ..results.wording import abridged
from ..simulation.grid import ROWS_PER_CALL, Grid
from ..simulation.outputs import as_values
from ..solvers.interface import Solver
from .versions import UNRECORDED

CRASHED, TIMED_OUT = "crashed", "timed out"
# Joins the versions that began and finished a run.
THEN = " then "
LATE_SHARES = (0.7, 0.85, 1.0)  # The late gap is that of the answers held at these.
BATCHES = 10  # The judging's inputs fall into so many, whose spread shows its noise.
SINCE_VERSION_4 = ("deviations", "replications", "start", "packages")


class Judgement(NamedTuple):
    """The mean at a point, and whether it meets the constraints. The defaults stand for unknown."""

    value: float = math.nan
    feasible: bool = False
    deviations: list[float] | None = None

    @classmethod
    def from_stored(cls, fields: list[Any]) -> "Judgement":
        return cls(storage.number(fields[0]), *fields[1:])

    @property
    def usable(self) -> bool:
        return self.feasible and math.isfinite(self.value)


@dataclass(frozen=True, eq=False)
class Run:
    """One method's run on one problem.

    Attributes:
        status: The result's status, or `"crashed"` or `"timed out"`.
        seconds: Wall time of the search, with its rows' share of shared calls; NaN if its
            process died.
        costs: When each judged recommendation was made, after `x0`.
        values: The judged mean of each; NaN where it could not be judged.
        result: What the search returned; None if it never started or its process died.
        made_by: The version of torchbf; `"A then B"` if A began the run and B finished it.
        feasible: Whether each judged recommendation meets the constraints; None if there are none.
        deviations: For each value, how far the mean of each tenth of the judging's inputs is from
            it. None where the judging had no noise, and before format version 4.
        replications: Those of the judging; None before that version.
        start: The judgement of the run's own start under `random_x0`; else None.
        packages: The version of each package that its process had loaded, by name.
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
    made_by: str = UNRECORDED
    feasible: list[bool] | None = None
    deviations: list[list[float] | None] | None = None
    replications: int | None = None
    start: Judgement | None = None
    packages: dict[str, str] | None = None

    def to_stored(self) -> dict[str, Any]:
        fields = {k: v for k, v in vars(self).items() if v or k not in SINCE_VERSION_4}
        return fields | {"result": self.result and to_stored(self.result)}

    @classmethod
    def from_stored(cls, fields: dict[str, Any]) -> "Run":
        values = [storage.number(value) for value in fields["values"]]
        result = fields["result"] and from_stored(fields["result"])
        seconds = storage.number(fields["seconds"])
        start = Judgement.from_stored(fields["start"]) if fields.get("start") else None
        return replace(cls(**fields), seconds=seconds, values=values, result=result, start=start)


def mixed_versions(runs: Iterable[Run]) -> list[str]:
    """A sentence for each method whose `runs` were not all made by one version of torchbf."""
    counts: dict[str, Counter[str]] = {}
    for run in runs:
        counts.setdefault(run.method, Counter())[run.made_by] += 1
    return [
        f"The figures of {method} mix versions of torchbf, in which the method may differ. Runs: "
        f"{', '.join(f'{count} by {version}' for version, count in versions.items())}."
        for method, versions in counts.items()
        if len(versions) > 1 or any(THEN in version for version in versions)
    ]


def few_iterations(runs: Iterable[Run]) -> list[str]:
    """A sentence for each method whose budget ended before it was under way, in most runs."""
    cut_short: dict[tuple[str, str], list[bool]] = {}
    for run in runs:
        is_few = run.status == "budget" and run.result is not None and run.result.nit < 3
        cut_short.setdefault((run.method, run.problem), []).append(is_few)
    problems: dict[str, list[str]] = {}
    for method, problem in (key for key, each in cut_short.items() if 2 * sum(each) > len(each)):
        problems.setdefault(method, []).append(problem)
    return [
        f"{method} made fewer than three iterations on {abridged(names)}, which is too few to "
        "judge it by; give a larger budget."
        for method, names in problems.items()
    ]


def is_constrained(problem: Problem) -> bool:
    return problem.constraints > 0 or problem.known_constraints is not None


@dataclass(frozen=True)
class Protocol:
    """The settings that all runs of a comparison share; see `compare`."""

    seed: int
    replications: int
    checkpoints: int | None
    time_limit: float | None

    def judge(
        self, problem: Problem, points: Tensor, runs: int = 1, failures: Failures | None = None
    ) -> list[Judgement]:
        """Judge the `points` `[p, d]` of so many `runs`: exactly, or on fresh common inputs.

        Replications that fail are added to any `failures`.
        """
        # A point that breaks a known constraint is never simulated.
        allowed = (known_values(problem, points) <= 0).all(dim=1)
        means = torch.full((len(points), 1 + problem.constraints), math.nan, dtype=torch.float64)
        deviations = means.new_zeros(len(points), BATCHES)
        if allowed.any():
            means[allowed], deviations[allowed] = self._means(
                problem, points[allowed], runs, failures
            )
        feasible = allowed & (means[:, 1:] <= 0).all(dim=1)
        noise = [row if any(row) else None for row in deviations.tolist()]
        return list(map(Judgement, means[:, 0].tolist(), feasible.tolist(), noise))

    def _means(
        self, problem: Problem, points: Tensor, runs: int, failures: Failures | None
    ) -> tuple[Tensor, Tensor]:
        """Those of the objective and each constraint, `[p, 1 + k]`, and the first's deviations."""
        exact = _exact_means(problem, points)
        sampled, deviations = (
            points.new_empty(0, len(exact)),
            points.new_zeros(len(points), BATCHES),
        )
        if any(column is None for column in exact):
            sampled, deviations = self._sample_means(problem, points, runs, failures)
        columns = [own if m is None else m for m, own in zip(exact, sampled.T, strict=True)]
        return torch.column_stack(columns), deviations * (exact[0] is None)

    def _sample_means(
        self, problem: Problem, points: Tensor, runs: int, failures: Failures | None
    ) -> tuple[Tensor, Tensor]:
        distinct, index = torch.unique(points, dim=0, return_inverse=True)
        grid = Grid(problem, distinct, self.replications, self.seed, failures)
        values = grid.simulate("high", rows=runs * ROWS_PER_CALL)
        values = values.view(len(distinct), self.replications, -1)
        criterion = problem._criterion
        values = criterion.scores(values * criterion.row_signs, distinct) * criterion.signs
        mostly_failed = 2 * values.isnan().sum(dim=1) > self.replications
        means = values.nanmean(dim=1)
        # A sum of values near the largest float overflows. Scaling by a power of two is exact.
        means = means.where(means.isfinite(), (values / 2.0**64).nanmean(dim=1) * 2.0**64)
        # Shifting by the first row keeps a constant exactly constant.
        shifted = values[..., 0] - values[:, :1, 0].nan_to_num()
        batches = (shifted - shifted.nanmean(dim=1, keepdim=True)).tensor_split(BATCHES, dim=1)
        deviations = torch.stack([each.nansum(dim=1) for each in batches], dim=1)
        deviations = deviations * BATCHES / shifted.isfinite().sum(dim=1, keepdim=True)
        return means.masked_fill(mostly_failed, math.nan)[index], deviations.nan_to_num(0, 0, 0)[
            index
        ]


def _exact_means(problem: Problem, points: Tensor) -> list[Tensor | None]:
    """The objective and each constraint at `points` `[p, d]`: `[p]`, or None where not known."""
    criterion = problem._criterion
    columns: list[Tensor | None] = [None] * len(criterion.risks)
    if not isinstance(problem, Benchmark):
        return columns

    def exact(function: Callable[[Tensor], Tensor]) -> Tensor:
        x = round_into_box(problem, points).to(problem.device, copy=True)
        with callers_tensors():
            return as_values(function(x))

    if problem.true_mean is not None:
        means = exact(problem.true_mean)
        if problem.outputs and means.shape[1:] == (problem.outputs,):
            columns[:] = (criterion.of_means(means, points) * criterion.signs).T
        else:
            columns[0] = means.reshape(len(points))
    if problem.true_constraints is not None:
        columns[1:] = exact(problem.true_constraints).reshape(len(points), problem.constraints).T
    return [None if risk else each for risk, each in zip(criterion.risks, columns, strict=True)]


@dataclass(frozen=True, eq=False)
class Job:
    """A run that has yet to be made.

    Attributes:
        version: The torchbf that is to make it.
        begun_by: The one that began the `checkpoint`.
    """

    problem_name: str
    method_name: str
    seed: int
    problem: Problem
    solver: Solver
    budget: float
    batch: int
    protocol: Protocol
    version: str
    checkpoint: Path | None = None
    begun_by: str | None = None

    @property
    def key(self) -> tuple[str, str, int]:
        return self.problem_name, self.method_name, self.seed

    def start(self) -> Optimizer:
        """Resume from the checkpoint; or begin anew without one, if it is of no use."""
        begin = partial(
            Optimizer,
            self.problem,
            self.budget,
            method=self.solver,
            seed=self.seed,
            batch=self.batch,
            validation=0,
        )
        if self.checkpoint is not None:
            try:
                return begin(checkpoint=self.checkpoint)
            except (ValueError, OSError) as error:  # It is damaged, or another process holds it.
                warnings.warn(
                    f"seed {self.seed} of {self.method_name} on {self.problem_name} starts again, "
                    f"without its checkpoint: {error}",
                    RuntimeWarning,
                    stacklevel=1,
                )
        return begin()

    def made_by(self, resumed: bool) -> str:
        """The run's `made_by`, which depends on whether it took over paid values."""
        handed_over = resumed and self.begun_by != self.version
        return f"{self.begun_by}{THEN}{self.version}" if handed_over else self.version

    def lost(self, status: str, message: str, seconds: float) -> Run:
        """A run that left no result, and so counts as never having moved from `x0`."""
        return Run(*self.key, status, message, seconds, [], [], None, self.version)

    def records_to_judge(self, run: Run) -> list[Record]:
        """The recommendations after `x0`: all, or those in force at even and at late shares."""
        records = run.result.history if run.result else []
        if records and (count := self.protocol.checkpoints):
            moments = self.budget * np.r_[np.arange(1, count + 1) / count, LATE_SHARES]
            latest = np.searchsorted([record.cost for record in records], moments, side="right") - 1
            records = [records[i] for i in sorted({0, *latest})]
        return records[1:]
