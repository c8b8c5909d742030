"""One estimate of the gradient that follows the search, so that no row is forgotten."""

import math

import torch
from torch import Tensor

from .samples import Sample

# The weight of each new sample in the level of noise.
NOISE_GAIN = 0.3
TINY = 1e-300


class RunningGradient:
    """A Kalman filter with one variance for all variables.

    A sample is weighted by its cost and the noise seen before it. Weighting it by its own variance
    would ignore the rare large gradients of a skewed output, and so be biased.

    Attributes:
        mean: At the search's point, `[k]`.
        error: The trace of its covariance.
        noise: That of a sample, times its cost.
        drift: The variance of the change in gradient over the last step, as a share of that.
    """

    def __init__(self, x: Tensor) -> None:
        self.mean, self.error, self.noise, self.drift = torch.zeros_like(x), math.inf, 0.0, 0.0

    def add(self, sample: Sample) -> None:
        """Take in a sample at the same point."""
        if sample.repeated and sample.gradients.isfinite().all():
            self._replace(sample, 0)
        elif sample.gradients.isfinite().all():
            variance = self._variance(sample, 0)
            gain = self._gain(variance)
            self.mean, self.error = self.mean.lerp(sample.gradients[0], gain), gain * variance
            self.noise = self.noise or variance * sample.cost

    def before_step(self, sample: Sample) -> Tensor:
        """The estimate at the first of a sample's two points, with that sample's help."""
        gain = 1.0 if sample.repeated else self._gain(self._variance(sample, 0))
        return self.mean.lerp(sample.gradients[0], gain)

    def follow(self, sample: Sample, moved: bool, forgetting: float) -> None:
        """Take in a sample at two points, and stay at the first or move to the second.

        The old estimate less the fresh one at the first point has mean zero, so it serves as a
        control variate for either.
        """
        at, traces = int(moved), sample.covariance
        if sample.repeated:
            self._replace(sample, at)
            return
        variance = self._variance(sample, at)
        if traces.isfinite().all():
            own = float(traces[0, 0] + traces[at, at]) / 2
            self.drift = min(max(sample.secant_variance / (own + TINY), 0.0), 2.0)
            self.noise += NOISE_GAIN * (own * sample.cost / 2 - self.noise)
        shared = variance * (1 - moved * self.drift / 2)
        gain = shared / (self.error * (1 + forgetting) + variance + TINY)
        self.mean = sample.gradients[at] + gain * (self.mean - sample.gradients[0])
        self.error = variance - gain * shared

    def _replace(self, sample: Sample, at: int) -> None:
        self.mean, self.error = sample.gradients[at], float(sample.covariance[at, at])
        self.noise = self.error * sample.cost / len(sample.gradients)

    def _variance(self, sample: Sample, at: int) -> float:
        expected = self.noise * len(sample.gradients) / sample.cost
        return expected or float(sample.covariance[at, at].nan_to_num())

    def _gain(self, variance: float) -> float:
        return (
            self.error / (self.error + variance) if variance > 0 and self.error < math.inf else 1.0
        )
