"""The inverse Hessian of limited-memory BFGS (Nocedal, 1980), for the variables that can move."""

from typing import NamedTuple

import torch
from torch import Tensor

MEMORY = 20  # Once it is full it holds the stiff directions,
BOLDNESS = 3.0  # and the others are taken to be so much flatter than its mean.
SQUARES_GAIN = 0.1  # The weight of each new gradient in the squares that scale the variables.


class Inverse:
    """The map of some `secants` from a `diagonal`, which its `size` scales; 0 without secants."""

    def __init__(self, secants: list[tuple[Tensor, Tensor]], diagonal: Tensor, boldness: float):
        self._secants = [(s, y, float(s @ y)) for s, y in secants]
        self._diagonal = diagonal
        sizes = [product / float(y @ (diagonal * y)) for _, y, product in self._secants]
        self.size = boldness * sum(sizes) / max(1, len(sizes))

    def __call__(self, gradients: Tensor) -> Tensor:
        """Apply it to `gradients` `[..., k]`, by the two-loop recursion."""
        result = gradients.reshape(-1, len(self._diagonal)).clone()
        factors = []
        for s, y, product in reversed(self._secants):
            factors.append(result @ s / product)
            result.addr_(factors[-1], y, alpha=-1)
        result *= self._diagonal * (self.size or 1.0)
        for (s, y, product), factor in zip(self._secants, reversed(factors), strict=True):
            result.addr_(factor - result @ y / product, s)
        return result.view_as(gradients)

    def metric(self, gradients: Tensor) -> Tensor:
        """The same map without its size: how much an error in a gradient costs, by direction."""
        return self(gradients) / (self.size or 1.0)

    def square(self, gradient: Tensor) -> float:
        """The squared length of `gradient` `[k]` in that metric."""
        return max(float(gradient @ self.metric(gradient)), 0.0)


class Curvature(NamedTuple):
    """The latest steps, each with the change in gradient along it, and the gradient's squares."""

    secants: tuple[tuple[Tensor, Tensor], ...] = ()
    squares: Tensor = torch.zeros((), dtype=torch.float64, device="cpu")

    def with_secant(self, step: Tensor, change: Tensor, gradient: Tensor) -> "Curvature":
        curved = step @ change > 0 and change.norm() > 1e-140  # Its square must not underflow.
        secants = (*self.secants, (step, change)) if curved else self.secants
        return Curvature(secants[-MEMORY:], self.squares.lerp(gradient.square(), SQUARES_GAIN))

    def inverse(self, free: Tensor) -> Inverse:
        secants = list(self.secants)
        if not free.all():
            secants = [(s * free, y * free) for s, y in secants if (s * free) @ y > 0.01 * (s @ y)]
        if len(self.secants) < MEMORY or not self.squares.any():
            return Inverse(secants, free.double(), 1.0)
        diagonal = (self.squares / self.squares.mean() + 0.01).rsqrt()
        return Inverse(secants, free * diagonal, BOLDNESS)
