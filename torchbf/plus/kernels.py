"""The fixed kernels whose weighted sum is the pooled model's covariance.

Each has a prior weight, in units of the local variance of the data: what the model assumes of a
part that the data are too few to show.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..trust_region.model import Quadratic
from .frame import Frame

# Of the smooth kernels, in widths of the frame.
LENGTHS = (0.4, 1.0, 2.5)

SIGNAL = {
    "linear": 0.3,
    "bowl in the frame's shape": 1.0,
    "separable quadratic": 0.02,
    "full quadratic": 0.1,
    "short waves": 0.001,
    "middle waves": 0.03,
    "long waves": 0.5,
}
# Noise that the points of one batch share, if the simulator honours common inputs.
SHARED_NOISE = {"offset": 1.0, "tilt": 0.01, "waves": 0.01}
PRIVATE_NOISE = {"constant": 0.01, "growing with height": 0.001}
# Not noise but misfit, which replications do not average away.
MISFIT = {"far from the centre": 1e-5, "high above it": 5e-4}

# Added to the weights of short and middle waves, for a wide frame in one variable.
RIPPLES = 0.25

SIGNALS = len(SIGNAL)
NOISE_NAMES = [*SHARED_NOISE, *PRIVATE_NOISE]
NOISES = slice(SIGNALS, SIGNALS + len(NOISE_NAMES))


class Features(NamedTuple):
    """Points as the kernels see them.

    Attributes:
        local: Local coordinates, `[p, k]`.
        norms: Their squared lengths, `[p]`.
        squares: Squared steps along the problem's own axes, in the frame's widths, `[p, k]`.
    """

    local: Tensor
    norms: Tensor
    squares: Tensor


def describe(frame: Frame, points: Tensor) -> Features:
    local = frame.local(points)
    squares = ((points - frame.centre) / frame.to_steps.norm(dim=0)).square()
    return Features(local, local.square().sum(dim=1), squares)


def prior_weights(frame: Frame) -> Tensor:
    """The prior weight of every kernel, in the order of the tables above."""
    # A frame that spans typical steps may hold several basins. In few variables it is cheap to
    # look for them, and expecting short waves makes the design do so.
    ripples = RIPPLES * (min(1.0, float(frame.widths.min())) / len(frame.widths)) ** 2
    signal = SIGNAL | {name: SIGNAL[name] + ripples for name in ("short waves", "middle waves")}
    tables = (signal, SHARED_NOISE, PRIVATE_NOISE, MISFIT)
    return frame.widths.new_tensor([weight for table in tables for weight in table.values()])


def signal_kernels(a: Features, b: Features) -> Tensor:
    """`[len(SIGNAL), p, q]`."""
    inner = a.local @ b.local.T
    closeness = inner - (a.norms[:, None] + b.norms) / 2
    # Clamped, because subnormal numbers are slow.
    waves = [(closeness / length**2).clamp_(-60, 0).exp_() for length in LENGTHS]
    bowl = torch.outer(a.norms, b.norms)
    return torch.stack([inner, bowl, a.squares @ b.squares.T, inner.square(), *waves])


def shared_noise_kernels(signal: Tensor) -> Tensor:
    """`[len(SHARED_NOISE), p, p]` for one replication, from the same points' `signal_kernels`."""
    linear, middle_waves = signal[0], signal[-2]
    return torch.stack([torch.ones_like(linear), linear, middle_waves])


def diagonal_kernels(a: Features, heights: Tensor, sizes: Tensor) -> Tensor:
    """The variances `[len(PRIVATE_NOISE) + len(MISFIT), p]` of means of `sizes` replications."""
    return torch.stack([1 / sizes, heights**2 / sizes, a.norms**3, heights**3])


def expand(frame: Frame, data: Features, weights: Tensor, duals: Tensor, x: Tensor) -> Quadratic:
    """The local gradient and Hessian at `x` of Σ duals[i] · signal covariance(·, data[i])."""
    linear, bowl, separable, quadratic, *waves = weights[:SIGNALS].tolist()
    at, eye = frame.local(x), torch.eye(len(x), dtype=x.dtype)
    own_axes = frame.to_steps / frame.to_steps.norm(dim=0)
    hessian = 2 * bowl * (duals @ data.norms) * eye
    hessian += 2 * separable * own_axes * (duals @ data.squares) @ own_axes.T
    hessian += 2 * quadratic * data.local.T * duals @ data.local
    gradient = linear * duals @ data.local + hessian @ at

    offsets = data.local - at
    distances = offsets.square().sum(dim=1)
    for weight, length in zip(waves, LENGTHS, strict=True):
        pulls = weight / length**2 * duals * (-distances / (2 * length**2)).clamp(min=-60).exp()
        gradient += pulls @ offsets
        hessian += offsets.T * pulls @ offsets / length**2 - pulls.sum() * eye
    return Quadratic(gradient, hessian)
