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
# The region's edge follows the chosen points, while their rise stays between so many standard
# deviations of the noise. Less would be lost in it, and more would risk much misfit.
LEAST_RISE, MOST_RISE = 1.0, 8.0
# With hardly any noise, the factor that is asked for follows the step's length within these ends.
NARROWING = (0.02, 0.5)
# A variable in a box of so many scales has in effect one bound. It moves by about a share of its
# distance from there, but keeps a least share of the widest variable's width.
OPEN, ROOM_SHARE, LEAST_SHARE = 100.0, 0.35, 0.1
LOPSIDED = 0.09  # So has one that starts off a bound, but within this share of its box from it.
# The region widens by at least this factor after a step to its edge whose gain is fairly sure.
TRAVEL_GROWTH = 1.15
FINEST = 1e-6  # A region this much narrower than the variables' scales is down to rounding error.
BLOCKING = 0.1  # A slope is blocked by a bound within this share of the region's width.


def next_region(surrogate: Surrogate, centre: Tensor, batch: Tensor, scales: Tensor) -> Region:
    """The region after a step from that of `surrogate` to `centre` `[k]`.

    Args:
        batch: The points `[p, k]` that the acquisition rule picked around `centre`.
        scales: The widths `[k]` of a region in which each variable moves by its scale.
    """
    task, model, region = surrogate.task, surrogate.model, replace(surrogate.region, centre=centre)
    step, size = float(surrogate.region.local(centre).norm()), relative_size(region, scales)
    means = model.means(torch.cat([centre[None], batch]))[HIGH] / model.units[HIGH]
    # What the model takes for noise beyond that of repeats is misfit, which narrowing cures.
    seen = math.inf if surrogate.multipliers.any() else surrogate.tally.most_variance
    noise = min(model.noise, float(2 * seen / model.units[HIGH] / model.units[HIGH]))
    factor = _growth(region, region.local(batch), means[1:] - means[0], noise, step)
    # Noise always favours a wider design, so beyond the scales only travel widens it.
    factor = min(2 if surrogate.flat else factor, max(0.5, 1 / size) ** SIZE_RESPONSE)
    way = model.posterior(torch.stack([centre, surrogate.region.centre]))
    travels = step > 1 and bool(way.mean.diff() > way.std[1])
    least = max(TRAVEL_GROWTH * travels, FINEST / 2 / size, _least_growth(surrogate, centre))
    region = _equalised(surrogate, region)
    widths = (max(factor, least) * region.widths).minimum(widest(task, scales))
    widths = widths.minimum(_beside_a_lone_bound(task, region, scales))
    return region.scaled(widths / region.widths).at_least(task.spacing(centre))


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

    ends = region.points(mirrored(directions)).clamp(task.lower, task.upper)
    posterior = model.posterior(ends)
    rises = (posterior.mean[1:] - posterior.mean[0]).view(-1, 2).sum(dim=1).abs()
    rises += (directions @ gradients.T).abs() @ weights
    # Its doubt counts as rise too, so that noise cannot flatten a curvature.
    logs = rises.hypot(posterior.std[1:].view(-1, 2).amin(dim=1) / 2).clamp(min=1e-150).log()
    # Pinned variables cannot narrow, so they must not widen the others either.
    shares = directions.square() @ (free.double() + 1e-9)
    factors = (SHAPE_RESPONSE * (shares @ logs / shares.sum() - logs)).exp()
    return region.stretched(directions, factors.clamp(0.5, 2))


def _beside_a_lone_bound(task: Task, region: Region, scales: Tensor) -> Tensor:
    """The largest widths `[k]`. A design cut off on one side would take a slope for a curvature."""
    room = (region.centre - task.lower).minimum(task.upper - region.centre)
    least = LEAST_SHARE * scales * (region.widths / scales).max()
    widths = (ROOM_SHARE * math.sqrt(task.dim) * room).maximum(least)
    box, start = task.upper - task.lower, (task.x0 - task.lower).minimum(task.upper - task.x0)
    lopsided = (FINEST * scales < start) & (start < LOPSIDED * box)
    return widths.where((box >= OPEN * scales) | lopsided, math.inf)


def _growth(region: Region, local: Tensor, rises: Tensor, noise: float, step: float) -> float:
    """The factor on the size, from a batch's `local` points `[p, k]` and their `rises` `[p]`."""
    # Points that differ in a pinned variable say nothing of the width that the others need.
    plain = (local[:, region.pinned] == 0).all(dim=1)
    if not plain.any():
        return 1.0
    distances = local[plain].norm(dim=1) / (~region.pinned).double().mean().sqrt()
    factor = float(distances.clamp(min=0.1).log().mean().exp())
    if (rise := float(rises[plain].abs().quantile(0.75, interpolation="higher"))) > 0:
        # A rise grows with the square of the width.
        least, most = (
            math.sqrt(each * math.sqrt(noise / 2) / rise) for each in (LEAST_RISE, MOST_RISE)
        )
        most = max(most, min(max(2 * step, NARROWING[0]), NARROWING[1]))
        factor = min(max(factor, min(least, 2)), most)
    return float(factor**SIZE_RESPONSE)
