"""Where a candidate stands against the limits, and the short move that puts it on them."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Asking, is_grouped
from .lagrangian import Lagrangian, pushes
from .means import Means, measured
from .probes import Gauge

RISK = 0.03  # The margins leave this chance that some noisy limit is broken.
LEAST_MARGIN = 1e-10  # In scaled variables, against rounding.
PENALTY = 2.0  # In a verification, a violation counts at this multiple of its multiplier.
RESTORATIONS = 4  # The most moves from a candidate onto the limits,
LONGEST = 0.3  # each by at most so much in a variable, on average.


class Standing(NamedTuple):
    """What was known at `x` when it was a candidate."""

    x: Tensor
    value: float  # The objective,
    stderr: float
    limits: Tensor  # and the limits' means, [c + j].
    margins: Tensor
    multipliers: Tensor
    normals: Tensor


class Limits:
    """Measures the outputs' means at one candidate after another, and sets the margins by them.

    Attributes:
        known: The latest means.
        progress: A typical change in the Lagrangian between two candidates.
    """

    def __init__(self, meter: Lagrangian) -> None:
        self._meter, self._own = meter, slice(meter.task.constraints)
        self.known: Means | None = None
        self.progress = math.inf
        self._weights = torch.empty(0)
        self._clearance = 0.0
        self._units: Tensor | None = None

    @property
    def noisy(self) -> bool:
        return self.known is None or self.known.noisy

    def measure(self, x: Tensor, funds: float) -> Asking[bool]:
        """Put the meter's anchor at the means at `x`. False if the rows fail there."""
        meter, last = self._meter, self.known
        known = yield from measured(meter, last, x, funds)
        if known is None or (anchor := meter.anchor_at(known.means, x)) is None:
            return False
        if last is not None and not last.x.equal(x):
            ends = torch.stack([known.means - known.change, known.means]), torch.stack([last.x, x])
            change = float((meter.exactly(*ends) @ meter.factors).diff().abs().nan_to_num())
            self.progress = math.sqrt(change * min(self.progress or change, 100 * change))
        self.known, meter.anchor, self._weights = known, anchor, anchor.weights
        meter.margins = self._margins()
        return True

    def errors(self) -> Tensor:
        """The standard errors of the objective and of each limit, as last measured."""
        errors = torch.zeros_like(self._meter.factors)
        if self.known is not None:
            variances = (self._weights @ self.known.covariance * self._weights).sum(dim=1)
            errors[: len(variances)] = variances.clamp(min=0).sqrt()
        return errors

    def keep_clear(self, gauge: Gauge, x: Tensor) -> None:
        """A difference must not cross a known constraint, or it would be cut short."""
        self._clearance = 3 * gauge.width * gauge.smooth + 4 * gauge.meter.task.resolution(x)
        self._meter.margins = self._margins()

    def standing(self, x: Tensor, change: Tensor | float = 0.0) -> Standing:
        """At `x`, where the limits are by a `change` above what the anchor has them at."""
        meter = self._meter
        values = meter.exactly(meter.anchor.means[None], x[None])[0]
        limits = values[1:].nan_to_num()
        limits[self._own] += (change + 0 * limits)[self._own]
        state = meter.margins, meter.multipliers, meter.normals
        return Standing(x, float(values[0]), float(self.errors()[0]), limits, *state)

    def violation(self, standing: Standing) -> float:
        """How far it is from half its margins, in units that the limits had at first."""
        if self._units is None:
            sizes = standing.normals.norm(dim=1) / math.sqrt(len(standing.x))
            self._units = (standing.limits.abs() + standing.margins + sizes).clamp(min=1e-100)
        return float(
            ((standing.limits + standing.margins / 2).relu() / self._units)[self._own].sum()
        )

    def restored(
        self, x: Tensor, shape: Tensor | float, funds: float, reserve: float
    ) -> Asking[Standing]:
        """At the point near `x`, which has the anchor, that is on the active limits' margins.

        A variable moves in proportion to its `shape`. A long move is measured, for `funds`.
        """
        meter, task = self._meter, self._meter.task
        best, longest = self.standing(x), LONGEST
        funds = max(funds, 4 * task.high_cost if self.noisy else 0.0)
        for attempt in range(RESTORATIONS * bool(len(best.limits))):
            errors = self.errors()[1:]
            excess = best.limits + meter.margins * (1 if errors.any() else 1 + attempt)
            # Far inside a limit its slope can be near 0, and says little of the way back to it.
            moved = self._moved(best.x, excess, shape, longest / (1 if (excess > 0).any() else 4))
            change = meter.normals @ (moved - best.x)
            affordable = task.remaining >= reserve + funds + 4 * task.high_cost
            # The normals can be trusted for a change that is not far beyond the noise.
            if (change.abs() <= (2 if affordable else 4) * errors)[self._own].all():
                best = self.standing(moved, change)
                break
            before = self.known, meter.anchor, meter.margins
            if not affordable:
                break
            worked = yield from self.measure(moved, funds)
            found = self.standing(moved)
            if not worked or self.violation(found) > self.violation(best) > 0:
                (self.known, meter.anchor, meter.margins), longest = before, longest / 4
                continue
            best = found
            if not self.violation(best) and not errors.any():
                break
        if task.outputs is None:
            means = torch.cat([meter.anchor.means[:1], best.limits[self._own]])
            meter.anchor = meter.anchor._replace(means=means)
        return best

    def merits(self, standings: list[Standing], points: Tensor, inputs: range) -> Asking[Tensor]:
        """The objective plus penalties `[p, n]`: at the candidate, the incumbent and `x0`.

        The candidate's means are known well, so these rows need show only how the others differ.
        """
        meter, task, own = self._meter, self._meter.task, self._own
        rows = yield from meter.outputs(0, points, inputs)
        seen = rows.nanmean(dim=1)
        means = seen + (meter.anchor.means - seen[0]).nan_to_num() * task.crn
        means[0] = meter.anchor.means
        means = means.where(
            task.combine(means, points).values.isfinite().all(dim=1, keepdim=True), seen
        )
        values, weights, _ = task.combine(means, points)
        limits = values[:, 1:] + (standings[0].limits[own] - values[0, 1:]) * task.crn
        # What was known of an earlier point still counts, as far as it was more precise.
        earlier, margins = (
            torch.stack(each)[:, own] for each in list(zip(*standings, strict=True))[3:5]
        )
        kept = (1 - (margins / meter.margins[own]).square()).nan_to_num().relu()
        limits, margins = limits.lerp(earlier, kept), margins.minimum(meter.margins[own])
        excess = (limits + margins).relu()
        penalties = PENALTY * meter.multipliers[own] * (excess > 0)
        merits: Tensor = values[:, 0] + (penalties * excess).sum(dim=1)
        if self.violation(standings[-1]) > self.violation(standings[0]):
            # However cheap a start is that breaks the limits, it must lose to a better point.
            merits[-1] = merits[-1].maximum(merits[0] + (merits[0] - values[-1, 0]).abs())
        factors = torch.cat([torch.ones_like(merits)[:, None], penalties], dim=1)
        deviations = rows - seen[:, None]
        deviations = deviations - deviations[0].nan_to_num() * task.crn
        return merits[:, None] + (deviations * (factors[:, None] @ weights)).sum(dim=2)

    def _margins(self) -> Tensor:
        meter, errors = self._meter, self.errors()[1:]
        active = max(1, int(((errors > 0) & (meter.multipliers > 0)).sum()))
        # Groups of rows are few and skewed, so their errors have heavier tails than normal ones.
        risk = RISK / active / (4 if is_grouped(meter.task) else 1)
        clearances = torch.full_like(errors, LEAST_MARGIN + self._clearance)
        clearances[self._own] = LEAST_MARGIN
        lengths: Tensor = meter.normals.norm(dim=1)
        return NormalDist().inv_cdf(1 - risk) * errors + clearances * lengths

    def _moved(self, x: Tensor, excess: Tensor, shape: Tensor | float, longest: float) -> Tensor:
        """Where the normals say that the `excess` is 0, or below for a limit without multiplier."""
        meter, task, normals = self._meter, self._meter.task, self._meter.normals
        # A variable that has come to rest on a bound is moved only if no other can do it.
        free, moved = (task.lower < x) & (x < task.upper), x
        if ((normals * free).norm(dim=1) < 0.1 * normals.norm(dim=1))[excess > 0].any():
            free = torch.ones_like(free)
        for _ in range(3):
            directions = normals * free * shape
            reach = (normals * directions).sum(dim=1).clamp(min=1e-150)
            slack = (meter.multipliers > 0) * 10 * excess.abs() / reach
            move = -pushes(excess + normals @ (moved - x), normals, directions, slack) @ directions
            move = (moved - x + move).nan_to_num()
            target = x + move / max(1.0, float(move.square().mean().sqrt()) / longest)
            moved = task.round(target)
            if moved.equal(target):
                break
            free &= moved == target
        return meter.admitted(moved)
