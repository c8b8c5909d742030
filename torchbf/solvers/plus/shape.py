"""The one rule for the trust region: its shape follows the model, and its size the last batch."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Task
from ..limits import UNBOUNDED_RADIUS
from .observations import HIGH
from .region import Region, mirrored
from .surrogate import Surrogate

# Powers that damp the response to one iteration; 0.5 and 1 would be undamped.
SHAPE_RESPONSE, SIZE_RESPONSE = 0.2, 0.3
# This share of a curvature's variance counts as its square, so that noise cannot flatten it.
VARIANCE_SHARE = 0.3
# The region is sized so that the chosen points lie about this far out.
TYPICAL_DISTANCE = 0.8
# Their rise above the centre stays between so many standard deviations of the noise. Less would
# be lost in it, and more would buy little precision and risk much misfit.
LEAST_RISE, MOST_RISE = 1.0, 8.0
# With hardly any noise, the factor that is asked for follows the step's length within these ends.
NARROWING = (0.02, 0.5)
# A variable whose best value seems within this share of its box from a bound moves by about the
# second share of its distance from there, but keeps the third share of the widest one's width.
NEAR_BOUND, ROOM_SHARE, LEAST_SHARE = 0.1, 0.35, 0.1
# A box of more scales than this is as good as open on its far side.
OPEN = 100.0
# The region widens by at least this factor after a step that reached its edge.
TRAVEL_GROWTH = 1.15
# A region this much narrower than the variables' scales is down to rounding error.
FINEST = 1e-6
# A slope is blocked by a bound within this share of the region's width.
BLOCKING = 0.1


def next_region(surrogate: Surrogate, centre: Tensor, batch: Tensor, scales: Tensor) -> Region:
    """The region after a step from that of `surrogate` to `centre` `[k]`.

    Args:
        batch: The points `[p, k]` that the acquisition rule picked around `centre`.
        scales: The widths `[k]` of a region in which each variable moves by its scale.
    """
    task, model, region = surrogate.task, surrogate.model, replace(surrogate.region, centre=centre)
    step, size = float(surrogate.region.local(centre).norm()), relative_size(region, scales)
    means = model.means(torch.cat([centre[None], batch]))[HIGH] / model.units[HIGH]
    factor = _growth(region, region.local(batch), means[1:] - means[0], model.noise, step)
    # Noise always favours a wider design, so beyond the scales only travel widens it.
    factor = min(2 if surrogate.flat else factor, max(0.5, 1 / size) ** SIZE_RESPONSE)
    factor = max(
        factor, TRAVEL_GROWTH * (step > 1), FINEST / 2 / size, _least_growth(surrogate, centre)
    )
    region = _equalised(surrogate, region)
    widths = (factor * region.widths).minimum(_beside_bounds(surrogate, region, scales))
    return region.scaled(widths.minimum(widest(task, scales)) / region.widths).at_least(
        task.spacing(centre)
    )


def relative_size(region: Region, scales: Tensor) -> float:
    """The geometric mean of the widths that can narrow, in the variables' scales."""
    return float((region.widths / scales).log()[~region.pinned].mean().nan_to_num().exp())


def widest(task: Task, scales: Tensor) -> Tensor:
    """The widths `[k]` of a region that fills the box."""
    box = (task.upper - task.lower) * math.sqrt(task.dim) / 3.3
    return box.minimum(UNBOUNDED_RADIUS * scales)


def _least_growth(surrogate: Surrogate, x: Tensor) -> float:
    """The factor that keeps the limits that hold `x` back in view."""
    # A region thinner than a constraint's margin would lose the data that place its boundary.
    slopes = surrogate.at_centre.slopes[: len(surrogate.margins)]
    ratios = (2 * surrogate.margins / slopes)[surrogate.multipliers > 0].tolist()
    return min(1.2, math.sqrt(max([surrogate.hazard.least_width(x), *ratios])))


def _equalised(surrogate: Surrogate, region: Region) -> Region:
    """Stretch `region`, which has the model's axes, towards an equal rise along all of them."""
    task, model, free = surrogate.task, surrogate.model, ~region.pinned
    expansion = model.expansion(region.centre)
    # A slope against a bound or a constraint rises on its one open side, much as a curvature does.
    slopes = region.inverse @ expansion.gradient * region.widths
    room = torch.where(slopes > 0, region.centre - task.lower, task.upper - region.centre)
    own_axes = region.axes / region.widths
    blocked = own_axes * (slopes.abs() * (room < BLOCKING * region.widths)) @ own_axes.T
    weights = surrogate.multipliers / model.units[HIGH]
    gradients = surrogate.at_centre.gradients[: len(weights)]
    blocked += gradients.T * (weights / surrogate.at_centre.slopes[: len(weights)]) @ gradients
    coupled = free.outer(free).fill_diagonal_(True)
    directions = torch.linalg.eigh((expansion.hessian + blocked) * coupled).eigenvectors.T

    posterior = model.posterior(region.points(mirrored(directions)).clamp(task.lower, task.upper))
    pairs = torch.eye(task.dim, dtype=torch.float64).repeat_interleave(2, dim=1)
    differences = torch.nn.functional.pad(pairs, (1, 0), value=-2)
    rises = (differences @ posterior.mean).abs() + (directions @ gradients.T).abs() @ weights
    variances = (differences @ posterior.covariance * differences).sum(dim=1).clamp(min=0)
    logs = (rises**2 + VARIANCE_SHARE * variances).clamp(min=1e-300).log() / 2
    # Pinned variables cannot narrow, so they must not widen the others either.
    shares = directions.square() @ (free.double() + 1e-9)
    factors = (SHAPE_RESPONSE * (shares @ logs / shares.sum() - logs)).exp()
    return region.stretched(directions, factors.clamp(0.5, 2))


def _beside_bounds(surrogate: Surrogate, region: Region, scales: Tensor) -> Tensor:
    """The largest widths `[k]` for variables that belong near one bound; infinite for the others.

    A design that the bound cuts off on one side only would mistake a slope for a curvature.
    """
    task, model, x = surrogate.task, surrogate.model, region.centre
    room, box = (x - task.lower).minimum(task.upper - x), task.upper - task.lower
    least = LEAST_SHARE * scales * (region.widths / scales).max()
    widths = (ROOM_SHARE * math.sqrt(task.dim) * room).maximum(least)
    expansion, inverse = model.expansion(x), surrogate.region.inverse
    slopes = inverse @ expansion.gradient * torch.where(x - task.lower < task.upper - x, 1, -1)
    curvatures = (inverse @ expansion.hessian * inverse).sum(dim=1).clamp(min=1e-30)
    best_room = room - slopes / curvatures
    # Narrower than this, noise would hide the way back from the bound.
    visible = widths.maximum((math.sqrt(model.noise / 2) / curvatures).sqrt())
    near = (best_room > 0) & (best_room < NEAR_BOUND * box)
    return widths.where(box >= OPEN * scales, visible.where(near, math.inf))


def _growth(region: Region, local: Tensor, rises: Tensor, noise: float, step: float) -> float:
    """The factor on the size, from a batch's `local` points `[p, k]` and their `rises` `[p]`."""
    # Points that differ in a pinned variable say nothing of the width that the others need.
    plain = (local[:, region.pinned] == 0).all(dim=1)
    if not plain.any():
        return 1.0
    distances = local[plain].norm(dim=1) / (~region.pinned).double().mean().sqrt()
    factor = float(distances.clamp(min=0.1).log().mean().exp()) / TYPICAL_DISTANCE
    if (rise := float(rises[plain].abs().quantile(0.75, interpolation="higher"))) > 0:
        # A rise grows with the square of the width.
        least, most = (
            math.sqrt(each * math.sqrt(noise / 2) / rise) for each in (LEAST_RISE, MOST_RISE)
        )
        most = max(most, min(max(2 * step, NARROWING[0]), NARROWING[1]))
        factor = min(max(factor, min(least, 2)), most)
    return float(factor**SIZE_RESPONSE)
