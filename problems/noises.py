"""Kinds of noise for the wider test bed.

Each maps a gap `[m]` (1 at the start, 0 at the optimum), the position `[m, d]` relative to the
start in fifths of the box, and standard normals `[m, width]` to outputs `[m]`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

LEVEL = 0.1
RIPPLES = 8


class Noise(NamedTuple):
    """A way to disturb a gap, whether points share its inputs, and the mean that results."""

    disturb: Callable[[Tensor, Tensor, Tensor], Tensor]
    crn: bool
    mean: Callable[[Tensor], Tensor] = lambda gap: gap


def width(dim: int) -> int:
    """How many normals a replication needs."""
    return max(dim + 1, 2 * RIPPLES)


def normals(*shape: int) -> Callable[[int, torch.Generator], Tensor]:
    """A sampler of standard normals, `[n, *shape]`."""
    return lambda n, generator: torch.randn(
        n, *shape, generator=generator, dtype=torch.float64, device=generator.device
    )


def density(z: Tensor) -> Tensor:
    """The standard normal density."""
    return torch.exp(-z.square() / 2) / math.sqrt(2 * math.pi)


def _independent(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    return gap + LEVEL * z[:, 0]


def _tilted(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    dim = position.shape[1]
    return gap + LEVEL * (z[:, 0] + (z[:, 1 : dim + 1] * position).sum(dim=1) / math.sqrt(dim))


def _rough(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    """Ripples of 2 to 50 radians per fifth of the box, so that only near points share noise."""
    dim = position.shape[1]
    index = torch.arange(RIPPLES * dim, dtype=z.dtype, device=z.device).view(RIPPLES, dim)
    directions = torch.nn.functional.normalize(torch.sin(index**2 + 1), dim=1)
    rates = 2 * 25 ** (index[:, 0] / index[-1, 0])
    phases = rates * (position[:, None] * directions).sum(dim=2)
    ripples = z[:, :RIPPLES] * phases.cos() + z[:, RIPPLES : 2 * RIPPLES] * phases.sin()
    return gap + LEVEL * ripples.sum(dim=1) / math.sqrt(RIPPLES)


def _growing(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    return gap + (0.2 + 4 * gap.abs()) * LEVEL * z[:, 0]


def _heavy(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    """Student's t with three degrees of freedom."""
    spread: Tensor = z[:, 1:4].norm(dim=1)
    return gap + LEVEL * z[:, 0] / spread


def _chance(gap: Tensor) -> Tensor:
    return 0.05 + 0.9 * torch.tanh(gap)


def _binary(gap: Tensor, position: Tensor, z: Tensor) -> Tensor:
    outcome: Tensor = torch.special.ndtr(z[:, 0]) < _chance(gap)
    return outcome.to(gap.dtype)


NOISES = {
    "independent": Noise(_independent, crn=False),
    "tilted": Noise(_tilted, crn=True),
    "rough": Noise(_rough, crn=True),
    "growing": Noise(_growing, crn=False),
    "heavy": Noise(_heavy, crn=False),
    "binary": Noise(_binary, crn=True, mean=_chance),
}
