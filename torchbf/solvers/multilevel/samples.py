"""What a probe's readings come to: estimates of the gradient and of the change in value."""

import math
from typing import NamedTuple

from torch import Tensor

from ...estimation.moments import mean_and_variance
from .probes import Reading, covariance


class Sample(NamedTuple):
    """Estimates at one point, or at two on common inputs.

    Attributes:
        gradients: `[p, k]`, NaN where the rows failed.
        covariance: The traces of their covariances, `[p, p]`.
        value: The mean at the last point, with its `variance`.
        change: Its change from the first, with its `change_variance`.
        residual: The part of that change that the trapezoid rule on whole gradients misses.
        whole: Whether every term gave whole gradients, and none went along signs.
        repeated: Whether its input is that of the samples before it.
    """

    gradients: Tensor
    covariance: Tensor
    value: float
    variance: float
    change: float
    change_variance: float
    residual: float
    cost: float
    whole: bool
    repeated: bool = False

    @property
    def secant_variance(self) -> float:
        """The trace of the covariance of the change in gradient between two points."""
        return float(self.covariance.trace() - 2 * self.covariance[0, 1])


def summary(reading: Reading, step: Tensor, whole: bool) -> Sample:
    """One term's part of a sample, from the inputs that worked at all points."""
    works = reading.gradients.isfinite().any(dim=2)
    groups = reading.gradients.where(
        works.all(dim=0)[:, None] | (not works.all(dim=0).any()), math.nan
    )
    # A variable whose rows all failed, as beside an edge, gets no slope.
    gradients = groups.nanmean(dim=1).nan_to_num()
    working = reading.values.isfinite().sum(dim=1)
    gradients[~works.any(dim=1) | (2 * working <= working[0])] = math.nan
    value, variance, count = mean_and_variance(reading.values[-1])
    change, change_variance, pairs = mean_and_variance(reading.values[-1] - reading.values[0])
    residual = change - float(gradients.mean(dim=0) @ step) if whole else 0.0
    traces = covariance(groups) / groups.shape[1]
    return Sample(
        gradients,
        traces,
        value,
        variance / max(count, 1),
        change,
        change_variance / max(pairs, 1),
        residual,
        0.0,
        whole,
    )
