"""Minimising the mean of the worst outputs, in place of the mean of all."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .. import checks


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the worst 1 − `level` of the outputs.

    The worst are the largest, or the smallest with `maximize`.
    """

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.between("level", self.level, 0, 1))


def tail_weights(risk: CVaR, losses: Tensor) -> Tensor:
    """Each of `losses` `[..., n]` by its share in their CVaR, which is 0 for a failure."""
    ranks = (
        losses.nan_to_num(-math.inf).argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    )
    # Rounded, since 1 - 0.95 is a little more than a twentieth.
    tail = (losses.isfinite().sum(dim=-1, keepdim=True).double() * (1 - risk.level)).round(
        decimals=9
    )
    return (tail - ranks).clamp(0, 1) / tail


def scores(risk: CVaR | None, losses: Tensor, sign: float = 1.0) -> Tensor:
    """Numbers `[..., n]` whose mean is the `risk` of `losses`, and whose spread gives its error.

    They are t + (loss − t)₊ / (1 − level) at the sample's quantile t (Rockafellar and Uryasev,
    2000). With a `sign` of −1 the values are gains.
    """
    if risk is None or not losses.shape[-1]:
        return losses
    losses = sign * losses
    least = losses.where(tail_weights(risk, losses) > 0, torch.inf).amin(dim=-1, keepdim=True)
    return sign * (least + (losses - least).clamp(min=0) / (1 - risk.level))
