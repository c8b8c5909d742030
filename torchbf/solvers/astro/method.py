"""What ASTRO-DF and ASTRO-BFDF share: their settings, and the state and steps of a search."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ... import checks
from ...estimation.moments import mean_and_variance
from ...results.result import Diagnostic, Status
from ..extremes import HUGE
from ..interface import Asking, Solver, Stop, Task
from ..limits import UNBOUNDED_RADIUS, min_radius
from ..quadratic import Quadratic, interpolate
from .adaptive import Precision
from .design import Design, coordinate_design, reusing_design
from .sampler import Sampler
from .scan import axis_scan
from .site import top_up
from .step import best_point

# κΔ0² in units of the objective's spread. Common inputs cancel most of the noise in the
# differences that a step depends on, so they can do with far rougher means.
TOLERANCE_WITH_CRN = 10.0
TOLERANCE_WITHOUT_CRN = 3.0
# σ0 as a share of the standard deviation at x0.
NOISE_FLOOR = 0.1
# One design holds 2d points of d numbers each, and every point is kept.
MAX_VARIABLES = 1000
# A rise of so many times the objective's size and spread is a penalty, which no quadratic fits.
PENALTY = 1e9
# A gain below this share of the objective may be the simulator's own rounding.
ROUNDING = 1e-13

ROUNDED_AWAY = Stop(
    Status.CONVERGED,
    "the trust region has shrunk to rounding error, and no step along an axis does better",
)


@dataclass(frozen=True, kw_only=True)
class AstroSettings(Solver):
    """Settings of the ASTRO methods. All but `tolerance` default to the authors' values.

    Attributes:
        initial_radius: Δ0, in units of the problem's `scale`, by default a fifth of the box.
        eta: η, the share of the predicted decrease that a step must deliver.
        expand: γ1, the radius's factor after a success.
        shrink: γ2, its factor after a failure.
        mu: μ. A step is refused if the radius exceeds μ times the model's gradient.
        min_samples: λ0, the fewest replications at a point.
        tolerance: κΔ0², in units of the objective's spread around `x0`. Smaller values draw
            more replications. By default it depends on whether the problem has `crn`.
    """

    initial_radius: float = 1.0
    eta: float = 0.1
    expand: float = 1.5
    shrink: float = 0.5
    mu: float = 1000.0
    min_samples: int = 5
    tolerance: float | None = None

    def __post_init__(self) -> None:
        checks.positive("initial_radius", self.initial_radius)
        checks.between("eta", self.eta, 0, 1)
        checks.between("expand", self.expand, 1, math.inf)
        checks.between("shrink", self.shrink, 0, 1)
        checks.positive("mu", self.mu)
        checks.whole("min_samples", self.min_samples, minimum=2)
        if self.tolerance is not None:
            checks.positive("tolerance", self.tolerance)


class Search:
    """The running state of an ASTRO method.

    Attributes:
        centre: The incumbent's site.
        radius: Δh.
        spread: The objective's typical variation around `x0`, the unit of κ, μ and ζ. It is 0
            until some variation has been seen.
    """

    def __init__(self, settings: AstroSettings, task: Task, use_low: bool) -> None:
        task.check_size(settings.name, MAX_VARIABLES)
        self.settings, self.task = settings, task
        self.sampler = Sampler(task, use_low)
        self.centre = self.sampler.site(task.x0)
        self.max_radius = min(float((task.upper - task.lower).max()), UNBOUNDED_RADIUS)
        self.radius = self._first_radius = min(settings.initial_radius, self.max_radius)
        self.iteration = 1
        self.spread = self._noise = 0.0
        self._unit = 1.0

    def start(self) -> Asking[None]:
        """Measure the noise at `x0`. The driver ends the run if `x0` never works."""
        centre = self.centre
        while centre.high.isfinite().sum() < 2:
            yield from top_up(
                self.task, [centre], [(len(centre.high) + self.settings.min_samples, 0)]
            )
        self._noise = math.sqrt(mean_and_variance(centre.high)[1])

    def goes_on(self) -> Asking[bool]:
        """Whether to go on: the radius allows it, or a scan of the axes finds a better point."""
        if self.radius > self.min_radius:
            return True
        self.sampler.tell_all_points_apart()
        longest = 0.0
        for axis in range(self.task.dim):
            if (better := (yield from self._better_along(axis))) is not None:
                longest = max(longest, float((better - self.centre.x).abs().max()))
                self.move_to(better)
                self.restart(longest)
                self.end_iteration(step="high")
        return longest > 0

    def _better_along(self, axis: int) -> Asking[Tensor | None]:
        """The best point `[k]` of a scan along `axis`, if it beats the centre."""
        points = axis_scan(self.task, self.centre.x, axis)
        mean, variance, _ = mean_and_variance(self.centre.high)
        rounding = max(self.task.precision, ROUNDING) * abs(mean)
        # Where the centre shows no noise, one replication picks the point that gets the rest.
        for count in (self.settings.min_samples if variance else 1, self.settings.min_samples):
            if not len(points):
                break
            fixed = Precision(math.inf, count, allowance=0.0)
            changes = yield from self.sampler.high_changes(self.centre, points, fixed)
            change, best = changes.nan_to_num(math.inf).min(dim=0)
            points = points[best][None] if change < -rounding else points[:0]
        return points[0] if len(points) else None

    def restart(self, length: float) -> None:
        """Measure the objective afresh, at the scale of a step of `length` that has paid."""
        self._unit = max(length, 2 * min_radius(self.task, self.centre.x, length))
        self.radius = self._first_radius = self._unit
        widest = float((self.task.upper - self.task.lower).max())
        self.max_radius = min(widest, UNBOUNDED_RADIUS * self.radius)
        variance = mean_and_variance(self.centre.high)[1]
        self.spread, self._noise = 0.0, math.sqrt(variance) if variance > 0 else 0.0

    def high_changes(self, points: Tensor, precision: Precision) -> Asking[Tensor]:
        """High-fidelity changes `[p]` from the centre to `points`. The first ones set `spread`."""
        changes = yield from self.sampler.high_changes(self.centre, points, precision)
        size = abs(float(self.centre.high.nanmean()))
        if usual := max(size, self.spread, self._noise):
            changes = changes.where(changes < PENALTY * usual, math.nan)
        rounding = self.task.precision * size
        if (
            len(points) >= 2 * self.task.dim
            and not self._noise
            and (changes.abs() < rounding).all()
        ):
            self.radius = 0.0  # A narrower design would measure the outputs' rounding alone.
        if not self.spread:
            finite = changes[changes.isfinite()].tolist()
            self.spread = math.hypot(self._noise, math.hypot(*finite) / math.sqrt(len(finite) or 1))
        return changes

    @property
    def min_radius(self) -> float:
        return min_radius(self.task, self.centre.x, self._unit)

    def precision(self, radius: float, points: int) -> Precision:
        """The sampling rule, variance <= κ²Δ⁴/λ, for a step that evaluates so many `points`."""
        settings, task = self.settings, self.task
        inflation = settings.min_samples * max(1.0, math.log10(self.iteration)) ** 1.01
        tolerance = settings.tolerance or (
            TOLERANCE_WITH_CRN if task.crn else TOLERANCE_WITHOUT_CRN
        )
        error = tolerance * self.spread * (radius / self._first_radius) ** 2
        variance = error**2 / inflation or math.inf
        # The last steps share what is left, rather than stop halfway through a costly one.
        allowance = task.remaining / points
        floor = min((NOISE_FLOOR * self._noise) ** 2 / variance, allowance / task.high_cost / 2)
        return Precision(variance, math.ceil(max(inflation, floor)), allowance)

    def coordinate_design(self, radius: float) -> Design:
        return coordinate_design(self.centre.x, radius, self.task.lower, self.task.upper)

    def reusing_design(self, most: int) -> Design:
        """A design through up to `most` earlier points; on the axes if failures are near."""
        x = self.centre.x
        recent = self.sampler.recent(4 * (self.task.dim + 2))
        if any(site.failed and (site.x - x).norm() < 4 * self.radius for site in recent):
            return self.coordinate_design(self.radius)
        earlier = torch.stack([site.x for site in recent])
        return reusing_design(x, self.radius, self.task.lower, self.task.upper, earlier, most)

    def propose(self, design: Design, changes: Tensor, radius: float) -> tuple[Quadratic, Tensor]:
        """The model through `changes` `[2k]`, and its minimiser `[k]` in the trust region."""
        x, task = self.centre.x, self.task
        model = interpolate(design.directions, design.offsets, changes.view(-1, 2))
        # A failed point on an axis becomes a bound, so that the step does not go towards it.
        failed = (design.points - x)[changes.isnan()]
        failed = failed[(failed != 0).sum(dim=1) == 1]
        lower = torch.where((failed < 0).any(dim=0), x, task.lower)
        upper = torch.where((failed > 0).any(dim=0), x, task.upper)
        return model, best_point(model, x, radius, lower, upper)

    def succeeds(self, model: Quadratic, candidate: Tensor, change: float) -> bool:
        """The acceptance test: enough of the predicted decrease, from a steep enough model."""
        predicted = -model(candidate - self.centre.x)
        slope = float(model.gradient.norm()) * self._unit
        steep = self.settings.mu * slope >= self.radius / self._unit * self.spread
        return predicted > 0 and -change >= self.settings.eta * predicted and steep

    def resized(self, radius: float, success: bool) -> float:
        factor = self.settings.expand if success else self.settings.shrink
        return min(factor * radius, self.max_radius)

    def move_to(self, x: Tensor) -> None:
        self.centre = self.sampler.site(x)

    def end_iteration(self, **diagnostics: Diagnostic) -> None:
        """Recommend the incumbent."""
        estimate = self.centre.estimate()
        if (self.centre.high.abs() > HUGE).any():  # A mean of compressed values is no estimate.
            estimate = estimate._replace(mean=math.nan, variance=math.nan)
        self.task.recommend(
            self.centre.x,
            estimate.mean,
            math.sqrt(estimate.variance),
            radius=self.radius,
            samples_high=len(self.centre.high),
            **diagnostics,
        )
        self.iteration += 1
