"""How the trust region's shape and size follow the model."""

import math

import torch
from torch import Tensor

from ..interface import Task
from .model import Model
from .region import Region, mirrored

# Powers that damp the response to one iteration; 0.5 and 1 would be undamped.
SHAPE_RESPONSE, SIZE_RESPONSE = 0.2, 0.3
# This share of a curvature's variance counts as its square, so that noise cannot flatten it.
DOUBT = 0.3
# The region is sized so that the chosen points lie about this far out.
TYPICAL_DISTANCE = 0.8
# It narrows once they rise so many standard deviations of the noise above the centre: more
# width would then buy little precision, and risk much misfit.
MOST_RISE = 8.0


def equalised(task: Task, model: Model, region: Region) -> Region:
    """Stretch `region`, which has the model's axes, towards an equal rise along all of them."""
    expansion = model.expansion(region.centre)
    # A slope against a bound rises on its one open side, much as a curvature does.
    slopes = region.inverse @ expansion.gradient * region.widths
    room = torch.where(slopes > 0, region.centre - task.lower, task.upper - region.centre)
    own_axes = region.axes / region.widths
    blocked = own_axes * (slopes.abs() * (room < region.widths / 10)) @ own_axes.T
    directions = torch.linalg.eigh(expansion.hessian + blocked).eigenvectors.T

    posterior = model.posterior(region.points(mirrored(directions)).clamp(task.lower, task.upper))
    pairs = torch.eye(task.dim, dtype=torch.float64).repeat_interleave(2, dim=1)
    bends = torch.nn.functional.pad(pairs, (1, 0), value=-2)
    variances = (bends @ posterior.covariance * bends).sum(dim=1).clamp(min=0)
    logs = ((bends @ posterior.mean) ** 2 + DOUBT * variances).clamp(min=1e-300).log() / 2
    return region.stretched(directions, (SHAPE_RESPONSE * (logs.mean() - logs)).exp().clamp(0.5, 2))


def along(path: Tensor, region: Region) -> Region:
    """Stretch `region` along the recent steps' sum `path` `[k]`, if that reaches beyond it."""
    local = path @ region.inverse
    length = local.norm().clamp(min=1)
    return region.stretched((local / length)[None], length.sqrt().clamp(max=2)[None])


def growth(distances: Tensor, rises: Tensor, noise: float) -> float:
    """The factor on the size, from the chosen points' local `distances` and `rises`, both `[p]`."""
    factor = float(distances.clamp(min=0.1).log().mean().exp().nan_to_num(0.1)) / TYPICAL_DISTANCE
    if len(rises) and (rise := float(rises.abs().sort().values[3 * len(rises) // 4])) > 0:
        factor = min(factor, max(0.5, math.sqrt(MOST_RISE * math.sqrt(noise / 2) / rise)))
    return float(factor**SIZE_RESPONSE)
