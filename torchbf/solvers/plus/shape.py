"""How the trust region's shape and size follow the model."""

import math

import torch
from torch import Tensor

from ..interface import Task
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
# A variable with a single bound moves by about this share of its distance from the bound, but
# keeps the second share of the widest variable's width.
ROOM_SHARE, LEAST_SHARE = 0.35, 0.1


def equalised(surrogate: Surrogate, region: Region) -> Region:
    """Stretch `region`, which has the model's axes, towards an equal rise along all of them."""
    task, model, free = surrogate.task, surrogate.model, ~region.pinned
    expansion = model.expansion(region.centre)
    # A slope against a bound or a constraint rises on its one open side, much as a curvature does.
    slopes = region.inverse @ expansion.gradient * region.widths
    room = torch.where(slopes > 0, region.centre - task.lower, task.upper - region.centre)
    own_axes = region.axes / region.widths
    blocked = own_axes * (slopes.abs() * (room < region.widths / 10)) @ own_axes.T
    weights = surrogate.multipliers / model.units[1]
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


def along(path: Tensor, region: Region) -> Region:
    """Stretch `region` along the recent steps' sum `path` `[k]`, if that reaches beyond it."""
    local = path @ region.inverse
    length = local.norm().clamp(min=1)
    return region.stretched((local / length)[None], length.sqrt().clamp(max=2)[None])


def widest(task: Task, region: Region, scales: Tensor) -> Tensor:
    """The largest widths `[k]` for variables with a single bound; infinite for the others.

    A design that the bound cuts off on one side only would mistake a slope for a curvature.
    """
    room = (region.centre - task.lower).minimum(task.upper - region.centre)
    least = LEAST_SHARE * scales * (region.widths / scales).max()
    widths = (ROOM_SHARE * math.sqrt(task.dim) * room).maximum(least)
    return widths.where((task.upper - task.lower).isinf(), math.inf)


def growth(region: Region, local: Tensor, rises: Tensor, noise: float, step: float) -> float:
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
