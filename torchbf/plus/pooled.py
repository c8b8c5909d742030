"""A local Gaussian process that pools all nearby data, and learns what kind of noise it has."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..trust_region.model import Quadratic
from . import kernels
from .evidence import Observations, Scatter
from .frame import Frame
from .kernels import NOISES, SIGNALS, Features

# How many observations each kernel's prior weight is worth.
PRIOR_STRENGTH = 0.3
# A batch's scatter counts for this many replications at most, as its kernels are only roughly true.
SCATTER_STRENGTH = 10


class PooledModel:
    """The posterior of the mean output, given finite `data` and `scatters` of pure noise.

    Kernel weights start from those of the `earlier` model and take a few of MacKay's fixed-point
    updates of the likelihood. Inside, values are measured from `_level` in steps of `unit`.

    Attributes:
        fitted: The mean at the data's points, up to a shift and a scale, `[p]`.
        weights: Of the kernels, in the order of `kernels`, in units of `unit` squared.
    """

    _duals: Tensor

    def __init__(
        self,
        data: Observations,
        frame: Frame,
        scatters: Iterable[Scatter] = (),
        earlier: "PooledModel | None" = None,
    ) -> None:
        self.data, self._frame = data, frame
        self._features = features = kernels.describe(frame, data.points)
        self._level = float(data.means[features.norms.argmin()])
        self.unit: float = _local_spread(data, features) or (earlier.unit if earlier else 1.0)
        self._values = (data.means - self._level) / self.unit
        self._priors = kernels.prior_weights(frame)
        self.weights: Tensor = self._priors.clone()
        heights, pure = torch.zeros_like(self._values), []
        if earlier is None:
            # Until shown otherwise, much of the spread is noise.
            self.weights[SIGNALS + kernels.NOISE_NAMES.index("constant")] = 0.3
        else:
            self.weights = (earlier.weights * (earlier.unit / self.unit) ** 2).clamp(max=1e12)
            heights = earlier.heights(data.points) / self.unit
            pure = [(self._noise_parts(each.points, earlier), each) for each in scatters]

        signal = kernels.signal_kernels(features, features)
        shared = kernels.shared_noise_kernels(signal) * (data.same_batch / data.sizes)
        dense = torch.cat([signal, shared]).flatten(1)
        # Some variances depend on the fitted heights, so weights and heights are found in turn.
        for _ in range(2 if earlier else 6):
            diagonal = kernels.diagonal_kernels(features, heights, data.sizes)
            for _ in range(2):
                self._solve(dense, diagonal)
                self._update_weights(dense, diagonal, pure)
            self._solve(dense, diagonal)
            self.fitted = self._mix(signal) @ self._duals
            self._floor = self.fitted[features.norms <= max(2.0, float(features.norms.min()))].min()
            heights = (self.fitted - self._floor).clamp(min=0)

    @property
    def least_noise(self) -> float:
        """The standard deviation that one replication adds to a difference across the frame."""
        weights = dict(zip(kernels.NOISE_NAMES, self.weights[NOISES].tolist(), strict=True))
        return self.unit * math.sqrt(weights["tilt"] + weights["waves"] + weights["constant"])

    def heights(self, points: Tensor) -> Tensor:
        """How far the mean at `points` `[p, k]` is above the lowest near the centre, `[p]`."""
        cross = self._covariance(kernels.describe(self._frame, points), self._features)
        return self.unit * (cross @ self._duals - self._floor).clamp(min=0)

    def posterior(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean `[p]` and covariance `[p, p]` at `points` `[p, k]`."""
        features = kernels.describe(self._frame, points)
        cross = self._covariance(features, self._features) + self._constant
        explained = torch.linalg.solve_triangular(self._factor, cross.T, upper=False)
        covariance = self._covariance(features, features) + self._constant - explained.T @ explained
        return self._level + self.unit * (cross @ self._duals), self.unit**2 * covariance

    def noise(self, points: Tensor, size: float) -> Tensor:
        """The covariance `[p, p]` of the errors of a new batch with `size` replications."""
        features = kernels.describe(self._frame, points)
        heights = self.heights(points) / self.unit
        shared = kernels.shared_noise_kernels(kernels.signal_kernels(features, features))
        diagonal = kernels.diagonal_kernels(features, heights, torch.full_like(heights, size))
        covariance = self._mix(shared, first=SIGNALS) / size
        covariance.diagonal().add_(self.weights[-len(diagonal) :] @ diagonal)
        return self.unit**2 * covariance

    def misfit(self, points: Tensor) -> Tensor:
        """How wrong the mean may be at `points` `[p, k]` because of their distance, `[p]`."""
        norms = kernels.describe(self._frame, points).norms
        return self.unit * (self.weights[NOISES.stop] * norms**3).sqrt()

    def expansion(self, x: Tensor) -> Quadratic:
        """The mean's gradient and Hessian at `x` `[k]`, by the problem's scaled variables."""
        local = kernels.expand(self._frame, self._features, self.weights, self._duals, x)
        to_local = self._frame.to_local
        return Quadratic(
            self.unit * to_local @ local.gradient, self.unit * to_local @ local.hessian @ to_local
        )

    def _mix(self, parts: Tensor, first: int = 0) -> Tensor:
        return (self.weights[first : first + len(parts)] @ parts.flatten(1)).view(parts.shape[1:])

    def _covariance(self, a: Features, b: Features) -> Tensor:
        return self._mix(kernels.signal_kernels(a, b))

    def _noise_parts(self, points: Tensor, earlier: "PooledModel") -> Tensor:
        """Every noise kernel for one replication at `points`, `[noises, p, p]`."""
        features = kernels.describe(self._frame, points)
        heights = earlier.heights(points) / self.unit
        shared = kernels.shared_noise_kernels(kernels.signal_kernels(features, features))
        diagonal = kernels.diagonal_kernels(features, heights, torch.ones_like(heights))
        return torch.cat([shared, diagonal[: len(kernels.PRIVATE_NOISE)].diag_embed()])

    def _solve(self, dense: Tensor, diagonal: Tensor) -> None:
        # The unknown level: wide beside the spread, and beside the batches' offsets.
        self._constant = 10 * (1 + float(self.weights[NOISES.start]))
        covariance = self._mix(dense).view(len(self.data), -1) + self._constant
        covariance.diagonal().add_(self.weights[len(dense) :] @ diagonal)
        self._factor = cholesky(covariance)
        self._duals = torch.cholesky_solve(self._values[:, None], self._factor)[:, 0]

    def _update_weights(
        self, dense: Tensor, diagonal: Tensor, pure: Sequence[tuple[Tensor, Scatter]]
    ) -> None:
        """Set each weight to the sum of squares that it explains over its degrees of freedom."""
        duals, inverse = self._duals, torch.cholesky_inverse(self._factor)
        squares = torch.cat([dense @ torch.outer(duals, duals).flatten(), diagonal @ duals**2])
        freedom = torch.cat([dense @ inverse.flatten(), diagonal @ inverse.diagonal()])
        # Replications at one point tell noise from misfit, which means alone cannot.
        for parts, scatter in pure:
            inverse = torch.cholesky_inverse(cholesky(self._mix(parts, first=SIGNALS)))
            explained = inverse @ scatter.covariance @ inverse / self.unit**2
            strength = min(scatter.freedom, SCATTER_STRENGTH)
            squares[NOISES] += strength * parts.flatten(1) @ explained.flatten()
            freedom[NOISES] += strength * parts.flatten(1) @ inverse.flatten()
        self.weights = (self.weights**2 * squares.clamp(min=0) + PRIOR_STRENGTH * self._priors) / (
            self.weights * freedom.clamp(min=0) + PRIOR_STRENGTH
        )


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factor, after inflating the diagonal as little as rounding requires."""
    for jitter in (1e-11, 1e-8, 1e-5, 1e-2):
        factor, failed = torch.linalg.cholesky_ex(
            covariance + jitter * covariance.diagonal().diag()
        )
        if not failed:
            return factor  # type: ignore[no-any-return]
    return covariance.diagonal().abs().sqrt().diag()


def doubts(covariance: Tensor) -> Tensor:
    """Standard deviations `[p]` of the differences from the first point."""
    return (covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]).clamp(min=0).sqrt()


def _local_spread(data: Observations, features: Features) -> float:
    """The standard deviation within batches, weighted towards the centre."""
    closeness = (1 + features.norms / 2) ** -4
    weights = data.same_batch * torch.outer(closeness, closeness)
    gaps = data.means[:, None] - data.means
    largest = float(gaps.abs().max())
    variance = (weights.fill_diagonal_(0) * (gaps / largest) ** 2).sum() / weights.sum() / 2
    # Equal values, as 0/1 outputs often are, say nothing of the scale.
    spread = float(variance.nan_to_num().sqrt())
    return largest * max(spread, 1e-6) if spread else largest
