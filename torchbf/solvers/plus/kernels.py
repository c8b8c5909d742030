"""The fixed kernels whose weighted sums are the model's covariances.

Each has a prior weight, in units of the local variance of the data: what the model assumes of a
part that the data are too few to show.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..quadratic import Quadratic
from .observations import Observations
from .region import Region

# Of the squared-exponential kernels, in the region's local coordinates.
LENGTHS = (0.4, 1.0, 2.5)

SIGNAL = {
    "linear": 0.3,
    "isotropic quadratic": 0.5,
    "separable quadratic": 0.02,
    "full quadratic": 0.1,
    "short": 0.003,
    "middle": 0.05,
    "long": 0.5,
}
# Replications do not average these away, but they are left out of predictions.
MISFIT = {"far from the centre": 1e-4, "level of earlier data": 0.1, "shape of earlier data": 1e-3}
PRIVATE_NOISE = {"constant": 0.1, "growing with the mean": 0.01}
# Noise that points have in common when they share their random inputs.
COMMON_NOISE = {"offset": 1.0, "slope": 0.03, "middle": 0.1}
# A region as wide as the variables' scales may hold several basins. In k variables the two shorter
# kernels then gain this weight over k², since only in few can the design afford to look.
BASINS = 0.25

SIGNALS = len(SIGNAL)
NOISES = slice(SIGNALS + len(MISFIT), None)
OFFSET = NOISES.start + len(PRIVATE_NOISE)


class Features(NamedTuple):
    """Points as the kernels see them.

    Attributes:
        local: Local coordinates z, `[p, k]`.
        norms: |z|², `[p]`.
        squares: Squared steps along the problem's own axes, in the region's widths, `[p, k]`.
    """

    local: Tensor
    norms: Tensor
    squares: Tensor


class Rows(NamedTuple):
    """Observations, their features, their expected heights, and 1 for earlier data."""

    data: Observations
    features: Features
    heights: Tensor
    earlier: Tensor


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernels in one region.

    Attributes:
        crn: Whether there are kernels for common noise.
    """

    region: Region
    crn: bool

    def prior_weights(self) -> Tensor:
        widths = self.region.widths
        basins = BASINS * (min(1.0, float(widths.min())) / len(widths)) ** 2
        signal = SIGNAL | {name: SIGNAL[name] + basins for name in ("short", "middle")}
        tables = (signal, MISFIT, PRIVATE_NOISE, COMMON_NOISE if self.crn else {})
        return widths.new_tensor([weight for table in tables for weight in table.values()])

    def features(self, points: Tensor) -> Features:
        steps = points - self.region.centre
        local = steps @ self.region.inverse
        return Features(local, local.square().sum(dim=1), (steps / self.region.widths) ** 2)

    def signal(self, a: Features, b: Features, count: int = SIGNALS) -> Tensor:
        """`[count, p, q]`, of which the first `SIGNALS` are filled in."""
        out = a.norms.new_empty(count, len(a.norms), len(b.norms))
        inner = torch.mm(a.local, b.local.T, out=out[0])
        torch.outer(a.norms, b.norms, out=out[1])
        torch.mm(a.squares, b.squares.T, out=out[2])
        torch.square(inner, out=out[3])
        closeness = inner.sub(a.norms[:, None], alpha=0.5).sub_(b.norms, alpha=0.5)
        rates = inner.new_tensor([[[length**-2]] for length in LENGTHS])
        # Clamped, because subnormal numbers are slow.
        torch.mul(closeness, rates, out=out[4:SIGNALS]).clamp_(-60, 0).exp_()
        return out

    def between(self, a: Rows, b: Rows) -> Tensor:
        """Every kernel between two sets of observations, `[kernels, p, q]`."""
        out = self.signal(a.features, b.features, OFFSET + self.crn * len(COMMON_NOISE))
        linear, _, _, _, short, middle, long, misfit, level, shape, constant, growing, *common = out
        same_point, overlap = (short > 1 - 1e-10).double(), a.data.overlap(b.data)
        torch.mul(same_point, a.features.norms[:, None] ** 3, out=misfit)
        torch.mul(torch.outer(a.earlier, b.earlier, out=level), long, out=shape)
        torch.mul(same_point, overlap, out=constant)
        torch.mul(constant, a.heights[:, None], out=growing).mul_(b.heights)
        for kernel, factor in zip(common, (1.0, linear, middle), strict=False):
            torch.mul(overlap, factor, out=kernel)
        return out

    def expand(self, data: Features, coefficients: Tensor, x: Tensor) -> Quadratic:
        """The local gradient and Hessian at `x` of Σ coefficients[j, i] · signal j(·, data[i])."""
        linear, isotropic, separable, quadratic = coefficients[:4]
        at, own_axes = self.region.local(x), self.region.axes / self.region.widths
        hessian = own_axes * (separable @ data.squares) @ own_axes.T
        hessian += data.local.T * quadratic @ data.local
        hessian.diagonal().add_(isotropic @ data.norms)
        hessian *= 2
        gradient = linear @ data.local + hessian @ at

        offsets, rates = data.local - at, x.new_tensor(LENGTHS) ** -2
        exponents = torch.outer(rates, offsets.square().sum(dim=1) / -2)
        terms = exponents.clamp(min=-60).exp() * coefficients[4:]
        gradient += rates @ terms @ offsets
        hessian += offsets.T * (rates**2 @ terms) @ offsets
        hessian.diagonal().sub_((rates @ terms).sum())
        return Quadratic(gradient, hessian)
