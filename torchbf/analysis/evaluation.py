"""The mean at one point: from a fixed number of replications, or to a given precision."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import torch
from torch import Tensor

from .. import checks
from ..definition.criterion import output_names
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, Vector, check_inside, check_problem, round_into_box
from ..driver.minimize import minimize
from ..estimation.feasibility import Constraints
from ..estimation.moments import mean_and_stderr, student
from ..results.failures import commonest
from ..results.result import Feasibility, Status
from ..results.wording import printable, with_error
from ..simulation.grid import ROWS_PER_CALL, Grid
from ..simulation.streams import resolve_seed
from ..solvers.astro.adaptive import Precision, sample_high
from ..solvers.astro.site import Site, top_up
from ..solvers.interface import Asking, Query, Solver, Stop, Task
from ..solvers.relay import relayed

Point: TypeAlias = Vector | Mapping[str, Any]

# Every value is kept until the end, so these bound the memory.
MAX_REPLICATIONS = 100_000_000
MAX_PILOT = 1_000_000


@dataclass(frozen=True, repr=False)
class Estimate:
    """A mean with its uncertainty and its price. Failed replications are left out of the mean.

    Attributes:
        mean: The estimated mean of `high`.
        stderr: Its standard error.
        interval: A Student's t interval around it.
        confidence: The interval's level.
        cost: What was spent.
        n_high: High-fidelity replications.
        n_low: Replications of `low` alone.
        n_failed: Replications, among those, that gave NaN or an infinity.
        seed: The seed that repeats this estimate.
        failures: How many replications failed of each cause, commonest first.
        message: Why there is no mean, if every replication failed; else empty.
        constraints: The mean of each constraint. Only `evaluate` measures them.
        constraint_stderrs: Their standard errors.
        feasibility: What they show, as in a `Result`; None if none were measured.
        outputs: With `combine`, the mean of each output; else None.
        output_stderrs: Their standard errors.
    """

    mean: float
    stderr: float
    confidence: float
    cost: float
    n_high: int
    n_low: int
    n_failed: int
    seed: int
    failures: dict[str, int] = field(default_factory=dict, hash=False)
    message: str = ""
    constraints: tuple[float, ...] = ()
    constraint_stderrs: tuple[float, ...] = ()
    feasibility: Feasibility | None = None
    outputs: Tensor | None = field(default=None, compare=False)
    output_stderrs: Tensor | None = field(default=None, compare=False)

    @property
    def feasible(self) -> bool | None:
        """False if the constraints are violated, else True; None if `feasibility` is."""
        return None if self.feasibility is None else self.feasibility != Feasibility.VIOLATED

    @property
    def interval(self) -> tuple[float, float]:
        freedom = max(1, self.n_high - self.n_failed - 1)
        margin = student(freedom, (1 + self.confidence) / 2) * self.stderr
        return self.mean - margin, self.mean + margin

    def __repr__(self) -> str:
        low, high = self.interval
        summary = (
            f"{with_error(self.mean, self.stderr)}, {self.confidence:.0%} interval "
            f"[{low:.6g}, {high:.6g}], for a cost of {self.cost:g} "
            f"({self.n_high} high, {self.n_low} low, {self.n_failed} failed)"
        )
        lines = [summary, self.message or commonest(self.failures)]
        if self.feasibility is not None:
            errors = map(with_error, self.constraints, self.constraint_stderrs)
            means = map("{} = {}".format, output_names(len(self.constraints))[1:], errors)
            lines.insert(1, f"{', '.join(means)}; feasibility: {self.feasibility}")
        return printable("\n".join(filter(None, lines)))


@plain_tensors()
def evaluate(
    problem: Problem, x: Point, n: int, seed: int | None = None, *, confidence: float = 0.95
) -> Estimate:
    """Estimate the mean at `x` `[d]` from `n` high-fidelity replications.

    They are fresh even if a run had the same seed. One seed gives every point the same ones.
    With a `space`, `x` may be a dict such as `result.params`. With a `risk` or `combine`, the
    estimate is of that objective.
    """
    point = _checked_point(problem, x)
    n = checks.whole(
        "n", n, most=MAX_REPLICATIONS, advice="average several estimates with different seeds"
    )
    seed = resolve_seed(seed)
    confidence = checks.between("confidence", confidence, 0, 1)
    grid = Grid(problem, point[None], n, seed)
    criterion = problem._criterion
    rows = grid.simulate("high") * criterion.row_signs
    values = criterion.scores(rows[None], point[None])[0]
    mean, stderr = mean_and_stderr(criterion.sign * values[:, 0])
    failed, message = grid.failures.counts.total(), ""
    if failed == n:
        why = grid.failures.explain("each gave NaN or an infinity")
        message = f"high failed in all {n} replications; {why}"
    elif math.isnan(mean):
        message = f"combine gives NaN or an infinity for the means {rows.nanmean(dim=0).tolist()}"
    cost, causes = n * problem.high_cost, grid.failures.by_cause()
    estimate = Estimate(mean, stderr, confidence, cost, n, 0, failed, seed, causes, message)
    if problem.outputs:
        outputs, errors = rows.new_tensor(list(map(mean_and_stderr, rows.T))).T
        estimate = replace(estimate, outputs=outputs, output_stderrs=errors)
    if not problem.constraints:
        return estimate
    constraints = Constraints(problem.constraints)
    constraints.watch(point[None], point.new_zeros(n, dtype=torch.int64), values[:, 1:])
    means, stderrs, feasibility, _ = constraints.verdict(values[:, 1:], math.nan)
    return replace(estimate, constraints=means, constraint_stderrs=stderrs, feasibility=feasibility)


@plain_tensors()
def estimate_mean(
    problem: Problem,
    x: Point,
    stderr: float,
    *,
    budget: float | None = None,
    seed: int | None = None,
    pilot: int = 20,
    confidence: float = 0.95,
) -> Estimate:
    """Estimate the mean at `x` `[d]` to a standard error of `stderr`, at the least cost.

    This is bi-fidelity adaptive sampling, the paper's Algorithm 1: the low fidelity serves as a
    control variate where that is cheaper than the high fidelity alone.

    Args:
        budget: A limit on the cost. If it binds, the estimate's `stderr` is above the one asked.
        pilot: Replications drawn before the variances are trusted.
    """
    point = _checked_point(problem, x)
    confidence = checks.between("confidence", confidence, 0, 1)
    if problem.risk is not None or problem.combine is not None:
        raise ValueError("estimate_mean knows only a mean; for a risk or combine, use evaluate")
    pilot = checks.whole("pilot", pilot, 3)
    checks.whole(
        "pilot", pilot, most=MAX_PILOT, advice="give fewer, since more are drawn as they are needed"
    )
    solver = _MeanSolver(checks.positive("stderr", stderr), pilot)
    # Free of its box, so that a point whose variables are all fixed is sampled like any other.
    at_point = problem.replace(
        x0=round_into_box(problem, point),
        lower=-math.inf,
        upper=math.inf,
        space=None,
        integer=None,
        known_constraints=None,
        equalities=None,
        max_batch=problem.max_batch or ROWS_PER_CALL,
    )
    limit = sys.float_info.max if budget is None else budget
    run = minimize(at_point, limit, method=solver, seed=seed, validation=0, progress=False)
    if run.status is Status.ERROR:
        raise ValueError(run.message)
    counts = run.n_high, run.n_low, run.n_failed
    message = run.message if run.status is Status.FAILED else ""
    return Estimate(
        run.fun, run.stderr, confidence, run.cost, *counts, run.seed, run.failures, message
    )


@dataclass(frozen=True)
class _MeanSolver(Solver):
    name: ClassVar[str] = "estimate_mean"
    handles: ClassVar[frozenset[str]] = frozenset({"constraints"})
    stderr: float
    pilot: int

    def solve(self, task: Task) -> Asking[Stop]:
        def objective(query: Query) -> Asking[Tensor]:
            values: Tensor = yield query
            return values[..., 0] if task.constraints else values

        return relayed(self._sample(task), objective)

    def _sample(self, task: Task) -> Asking[Stop]:
        """Sample the objective, whose values are all that the answers may hold."""
        site = Site(task.x0)
        yield from top_up(task, [site], [(self.pilot, 0)])
        deviation = math.sqrt(site.estimate().variance * self.pilot)
        finest, cheapest = deviation / math.sqrt(MAX_REPLICATIONS), task.low_cost or math.inf
        most = MAX_REPLICATIONS * min(task.high_cost, cheapest)
        if self.stderr < finest and task.remaining > most:
            return Stop(
                Status.ERROR,
                f"the pilot shows that stderr={self.stderr:g} needs more than the limit of "
                f"{MAX_REPLICATIONS:,} replications; give a stderr of {1.1 * finest:.2g} or more, "
                f"or a budget of at most {most:g}",
            )
        # Just under what is left, so that rounding cannot make the last top-up too dear.
        precision = Precision(self.stderr**2, self.pilot, task.remaining * (1 - 1e-12))
        yield from sample_high(task, [site], precision)
        estimate = site.estimate()
        task.recommend(task.x0, estimate.mean, math.sqrt(estimate.variance))
        return Stop(Status.CONVERGED, "sampling has ended")


def _checked_point(problem: Problem, x: Point) -> Tensor:
    check_problem(problem)
    if isinstance(x, Mapping):
        if problem.space is None:
            raise ValueError("x can be a dict only if the problem has a space; give a list")
        x = problem.space.encode(x)
    point = checks.vector("x", x, problem.dim)
    check_inside(problem, "x", point)
    return point
