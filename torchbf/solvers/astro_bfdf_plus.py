"""`astro-bfdf-plus`, the default method. docs/astro-bfdf-plus.md states it in pseudocode."""

from dataclasses import dataclass
from typing import ClassVar

from .. import checks
from ..plus.batches import Batches, ControlledBatches
from ..plus.evidence import Observations
from ..plus.frame import Frame
from ..plus.paths import Paths
from ..plus.refinement import GROWTH, Refinement
from ..plus.scouting import scout
from ..result import Status
from ..solver import Asking, Solver, Stop, Task
from .astro import ROUNDED_AWAY

# Memory and time grow with the square and the cube of the number of variables.
MAX_VARIABLES = 250
# Cost ratios up to which the low fidelity may lead the search, and serve as a control variate.
CHEAP_TO_LEAD, CHEAP_TO_CONTROL = 0.25, 0.5
# However large the simulator's batch, the budget is spread over at least so many iterations.
MIN_ITERATIONS = 16


@dataclass(frozen=True, kw_only=True)
class AstroBFDFPlus(Solver):
    """A bi-fidelity trust-region method that measures the noise and the low fidelity's worth.

    It never reads the problem's `crn`: how much noise common inputs cancel is learnt.

    Attributes:
        initial_radius: In typical steps; 1 is a fifth of the box.
    """

    name: ClassVar[str] = "astro-bfdf-plus"

    initial_radius: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("initial_radius", self.initial_radius)

    def solve(self, task: Task) -> Asking[Stop]:
        if task.dim > MAX_VARIABLES:
            raise ValueError(
                f"{self.name} takes up to {MAX_VARIABLES} free variables, not {task.dim}; "
                "fix some of them, or use method='cma'"
            )
        full_call = min(task.batch * task.high_cost, task.remaining / MIN_ITERATIONS)
        if task.batch > 2 * task.dim + 1 and full_call > (2 * task.dim + 1) * task.high_cost:
            search = yield from _open_in_one_call(task, self.initial_radius, full_call)
        else:
            paths = Paths(task, self.initial_radius)
            yield from paths.start()
            yield from paths.look_around()
            if _is_cheap(task, CHEAP_TO_LEAD):
                yield from paths.follow_low()
            if (yield from paths.follow_high()):
                return Stop(Status.CONVERGED, "the simulator showed no noise, and no step gains")
            search = yield from _open_after(task, paths, self.initial_radius)

        while search.resolvable:
            n_high, n_low = yield from search.step(
                max(GROWTH * task.spent, full_call * (task.batch > 1))
            )
            task.recommend(
                *search.answer(),
                stage="pooled",
                radius=search.frame.radius,
                samples_high=n_high,
                samples_low=n_low,
                noise_correlation=search.batches.correlation**0.5,
            )
        return ROUNDED_AWAY


def _open_after(task: Task, paths: Paths, initial_radius: float) -> Asking[Refinement]:
    """Go on from the paths' end, or from a better point that the low fidelity finds."""
    data, next_input = paths.observations, paths.next_input
    frame = Frame.ball(paths.centre, min(initial_radius, 2 * paths.radius))
    # If the paths got far, the wide view that a scout offers is no longer needed.
    if _is_cheap(task, CHEAP_TO_LEAD) and frame.radius > 0.3 * initial_radius:
        frame, checks, next_input = yield from scout(task, frame, next_input)
        data = Observations.joined([data, *checks])
    return Refinement(task, _high_batches(task, next_input), data, frame)


def _open_in_one_call(task: Task, radius: float, funds: float) -> Asking[Refinement]:
    """For a simulator with wide calls, which following a path would leave nearly empty."""
    frame, batches = Frame.ball(task.x0, radius), _high_batches(task, 0)
    points = frame.star(task.lower, task.upper)
    while True:  # The driver ends the run if nothing works.
        data = yield from batches.simulate(points, batches.sizes(funds / len(points)))
        if data.means.isfinite().any():
            return Refinement(task, batches, data, frame)


def _high_batches(task: Task, next_input: int) -> Batches:
    if task.low_cost is not None and _is_cheap(task, CHEAP_TO_CONTROL):
        return ControlledBatches(task, task.low_cost, next_input)
    return Batches(task, "high", next_input)


def _is_cheap(task: Task, ratio: float) -> bool:
    return task.low_cost is not None and task.low_cost <= ratio * task.high_cost
