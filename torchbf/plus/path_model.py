"""A quadratic model of one sample path, which changes as little as the data allow."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..trust_region.model import Quadratic

# Prior variances, beside 1 for a change in any entry of the Hessian: for a further change in its
# diagonal, and for the model's error at a distance of one radius.
DIAGONAL_VARIANCE = 3.0
ERROR_VARIANCE = 0.01
# The gradient's variance in a direction that no point tells about.
UNKNOWN = 1e6


class PathFit(NamedTuple):
    """A model, and the covariance `[k, k]` of its gradient in units of the priors above."""

    model: Quadratic
    uncertainty: Tensor


def fit_path(steps: Tensor, changes: Tensor, hessian: Tensor, radius: float) -> PathFit:
    """Fit `changes` `[p]` at nonzero `steps` `[p, k]`, starting from an earlier `hessian`.

    This is Powell's least-change update made soft. The Hessian's change has a Gaussian prior, and
    each point an error that grows with the cube of its distance, so far points fade out by
    themselves and no set of points is singular.
    """
    unit = steps / radius
    lengths = unit.norm(dim=1).clamp(min=1e-6)
    # Dividing each equation by its squared length keeps near and far points on one scale.
    directions = unit / lengths[:, None]
    slopes, squares = directions / lengths[:, None], directions.square()
    residuals = (changes - (steps @ hessian * steps).sum(dim=1) / 2) / lengths**2

    covariance = (directions @ directions.T).square() + DIAGONAL_VARIANCE * squares @ squares.T
    covariance.diagonal().add_(ERROR_VARIANCE * lengths**2 + 1e-8)
    sides = torch.cat([slopes, residuals[:, None]], dim=1)
    solved = torch.cholesky_solve(sides, torch.linalg.cholesky(covariance))
    precision = slopes.T @ solved[:, :-1]
    precision.diagonal().add_(1 / UNKNOWN + 1e-12 * precision.trace())
    uncertainty = torch.linalg.inv(precision)

    gradient = uncertainty @ (slopes.T @ solved[:, -1])
    weights = solved[:, -1] - solved[:, :-1] @ gradient
    change = directions.T * weights @ directions + DIAGONAL_VARIANCE * (weights @ squares).diag()
    return PathFit(Quadratic(gradient / radius, hessian + 2 * change / radius**2), uncertainty)
