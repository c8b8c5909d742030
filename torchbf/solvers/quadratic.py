"""Quadratic models of the change in the objective around a centre."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Quadratic:
    """s ↦ g·s + s·Hs/2, with `gradient` `[k]` and a symmetric `hessian` `[k, k]`."""

    gradient: Tensor
    hessian: Tensor

    def __call__(self, step: Tensor) -> float:
        return float(step @ torch.addmv(self.gradient, self.hessian, step, alpha=0.5))

    def slope(self, step: Tensor) -> Tensor:
        """The gradient at `step`."""
        return torch.addmv(self.gradient, self.hessian, step)


def interpolate(directions: Tensor, offsets: Tensor, changes: Tensor) -> Quadratic:
    """The quadratic through 2k + 1 points whose Hessian is diagonal in the design's basis.

    A NaN change is a failed point: its line is fitted straight through the other point, or flat.

    Args:
        directions: Independent unit rows, `[k, k]`.
        offsets: Two distinct, nonzero distances along each direction, `[k, 2]`.
        changes: The objective at those points minus that at the centre, `[k, 2]`.
    """
    secants = changes / offsets
    secants = torch.where(secants.isnan(), secants.flip(1), secants).nan_to_num(0.0)
    curvatures = 2 * (secants[:, 0] - secants[:, 1]) / (offsets[:, 0] - offsets[:, 1])
    slopes = secants[:, 0] - curvatures * offsets[:, 0] / 2
    dual = torch.linalg.inv(directions)
    return Quadratic(dual @ slopes, dual * curvatures @ dual.T)
