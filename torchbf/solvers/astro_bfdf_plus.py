"""`astro-bfdf-plus`, the default method. docs/astro-bfdf-plus.md states it in pseudocode."""

import math
from dataclasses import dataclass
from typing import ClassVar

from .. import checks
from ..plus.batches import Batches, ControlledBatches
from ..plus.evidence import Observations
from ..plus.frame import Frame
from ..plus.paths import Paths
from ..plus.pooled import doubts
from ..plus.refinement import GROWTH, Refinement
from ..plus.scouting import scout
from ..plus.sweep import sweep
from ..result import Status
from ..sampling.site import Sizes
from ..solver import Asking, Solver, Stop, Task
from ..trust_region.limits import check_variables
from .astro import ROUNDED_AWAY

# Memory and time grow with the square and the cube of the number of variables.
MAX_VARIABLES = 250
# Cost ratios up to which the low fidelity may lead the search, and serve as a control variate.
CHEAP_TO_LEAD, CHEAP_TO_CONTROL = 0.25, 0.5
# However large the simulator's batch, no call is filled beyond this share of the budget.
MAX_CALL_SHARE = 1 / 16
# Where calls are wide, batches grow by this share, to need fewer of them.
WIDE_GROWTH = 0.5
# Paths leave wide calls nearly empty. They are followed only if a single replication shows the
# differences between points to within this share.
CLEAR_PATH = 0.005
# The share of the budget after which the axes are swept for a better basin. After a find, the
# next sweep comes when spending has grown by the second factor, and the region starts this small.
SWEEP_AT, SWEEP_AGAIN, FIND_RADIUS = 0.15, 1.2, 0.4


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
        check_variables(task, self.name, MAX_VARIABLES)
        full_call = min(task.batch * task.high_cost, MAX_CALL_SHARE * task.remaining)
        wide = full_call > (2 * task.dim + 1) * task.high_cost
        growth, radius = WIDE_GROWTH if wide else GROWTH, self.initial_radius

        search = (yield from _open_wide(task, radius, full_call)) if wide else None
        if search is None:
            paths = Paths(task, radius)
            yield from paths.start()
            yield from paths.look_around()
            if _is_cheap(task, CHEAP_TO_LEAD):
                yield from paths.follow_low()
            if (yield from paths.follow_high()):
                return Stop(Status.CONVERGED, "the simulator showed no noise, and no step gains")
            search = yield from _open_after(task, paths, radius)

        sweep_due = SWEEP_AT * (task.spent + task.remaining)
        while search.resolvable:
            if task.spent > sweep_due:
                search, sweep_due = yield from _leave_for_a_better_basin(task, search)
            sizes = yield from search.step(max(growth * task.spent, full_call))
            _recommend(task, search, sizes)
        return ROUNDED_AWAY


def _open_wide(task: Task, radius: float, funds: float) -> Asking[Refinement | None]:
    """Start with one full call. None if it shows that single paths would do better."""
    batches = _high_batches(task, 0)
    search = yield from Refinement.around(task, batches, Frame.ball(task.x0, radius), funds)
    means = search.model.data.means
    tolerance = CLEAR_PATH * (means.max() - means.min())
    clear = any(doubts(scatter.covariance).max() < tolerance for scatter in batches.scatters)
    return None if clear else search


def _open_after(task: Task, paths: Paths, initial_radius: float) -> Asking[Refinement]:
    """Go on from the paths' end, or from a better point that the low fidelity finds."""
    data, next_input = paths.observations, paths.next_input
    frame = Frame.ball(paths.centre, min(initial_radius, 2 * paths.radius))
    # If the paths got far, the wide view that a scout offers is no longer needed.
    wanted = _is_cheap(task, CHEAP_TO_LEAD) and frame.radius > 0.3 * initial_radius
    if wanted and (yield from paths.low_may_resemble()):
        frame, checks, next_input = yield from scout(task, frame, next_input)
        data = Observations.joined([data, *checks])
    return Refinement(task, _high_batches(task, next_input), data, frame)


def _leave_for_a_better_basin(task: Task, search: Refinement) -> Asking[tuple[Refinement, float]]:
    """Sweep the axes. Return the search to go on with, and the cost at which to sweep again."""
    x = yield from sweep(task, search.batches, search.frame.centre, search.model.least_noise)
    if x is None:
        return search, math.inf
    due, frame = SWEEP_AGAIN * task.spent, Frame.ball(x, min(search.frame.radius, FIND_RADIUS))
    task.recommend(x, stage="sweep", radius=frame.radius)
    return (yield from Refinement.around(task, search.batches, frame, GROWTH * task.spent)), due


def _recommend(task: Task, search: Refinement, sizes: Sizes) -> None:
    task.recommend(
        *search.answer(),
        stage="pooled",
        radius=search.frame.radius,
        samples_high=sizes[0],
        samples_low=sizes[1],
        noise_correlation=search.batches.correlation**0.5,
    )


def _high_batches(task: Task, next_input: int) -> Batches:
    if task.low_cost is not None and _is_cheap(task, CHEAP_TO_CONTROL):
        return ControlledBatches(task, task.low_cost, next_input)
    return Batches(task, "high", next_input)


def _is_cheap(task: Task, ratio: float) -> bool:
    return task.low_cost is not None and task.low_cost <= ratio * task.high_cost
