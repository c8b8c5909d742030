"""The chance that a replication fails, as a logistic regression on the position."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .likelihood import cholesky
from .observations import Observations
from .region import Region

# An answer may fail this much more often than the safest point tried.
TOLERANCE = 0.04
# Prior standard deviations of the slopes, from failures that strike anywhere to a sharp edge.
SHARPNESS = (0.01, 2.0, 8.0, 30.0)
NEWTON_STEPS = 12
# The change in the log-odds across the region that a few failures can show.
VISIBLE_SLOPE = 3.0


class Hazard:
    """Fitted to the high fidelity's `data`, with the sharpness that has the most evidence.

    Attributes:
        abrupt: Whether failures begin at an edge, rather than grow along a slope.
    """

    def __init__(self, data: Observations, region: Region) -> None:
        self._region, self._limit, self.abrupt = region, math.inf, False
        self._coefficients = region.centre.new_zeros(1 + 2 * len(region.centre))
        if not data.failed.any():
            return
        features = self._features(data.points)
        fits = [_regression(features, data.failed, data.sizes, each) for each in SHARPNESS]
        best = max(fits, key=lambda fit: fit[0])
        if best is fits[0]:
            return
        self._coefficients, self.abrupt = best[1], best is fits[-1]
        safest = (features @ self._coefficients).min().sigmoid()
        self._limit = float((safest + TOLERANCE).clamp(max=1).logit())

    @property
    def matters(self) -> bool:
        """Whether the chance depends on the position."""
        return self._limit < math.inf

    def excess(self, points: Tensor) -> Tensor:
        """How far the log-odds of failure at `points` `[p, k]` are above what is allowed, `[p]`."""
        return self._features(points) @ self._coefficients - self._limit

    def least_width(self, x: Tensor) -> float:
        """The local width that shows the chance's rise, if `x` is near its limit; else 0."""
        if not self.matters or self.excess(x[None]) < -1.5:
            return 0.0
        return VISIBLE_SLOPE / max(float(self._coefficients[1 : 1 + len(x)].norm()), 1e-9)

    def _features(self, points: Tensor) -> Tensor:
        steps = (points - self._region.centre) / self._region.widths
        # Drawn in towards the centre, so that far points cannot outweigh near ones.
        steps = steps / (1 + steps.norm(dim=1, keepdim=True) / 4)
        return torch.cat([torch.ones_like(steps[:, :1]), steps, steps.square() / 4], dim=1)


def _regression(
    features: Tensor, failed: Tensor, sizes: Tensor, sharpness: float
) -> tuple[float, Tensor]:
    """Laplace's approximation of the log evidence, and the most probable coefficients."""
    precisions = torch.full_like(features[0], sharpness**-2)
    precisions[0] = (3 + sharpness) ** -2
    coefficients = torch.zeros_like(precisions)
    for _ in range(NEWTON_STEPS):
        chances = (features @ coefficients).sigmoid()
        gradient = (sizes * (failed - chances)) @ features - precisions * coefficients
        factor = cholesky(
            features.T * (sizes * chances * (1 - chances)) @ features + precisions.diag()
        )
        step = torch.cholesky_solve(gradient[:, None], factor)[:, 0]
        coefficients = coefficients + step
        if gradient @ step < 1e-2:
            break
    logits = features @ coefficients
    fit = sizes @ (logsigmoid(logits) - (1 - failed) * logits) - precisions @ coefficients**2 / 2
    evidence = fit + (precisions.sqrt() / factor.diagonal()).log().sum()
    return float(evidence.nan_to_num(-math.inf)), coefficients
