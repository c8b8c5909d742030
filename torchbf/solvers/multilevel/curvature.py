"""The inverse Hessian of limited-memory BFGS (Nocedal, 1980), for the variables that can move."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

MEMORY = 20
# Once the memory is full it holds the stiff directions, and the others are taken to be this much
# flatter than its mean. Measured: a network's late gap halves, and a convex problem's stays.
BOLDNESS = 3.0
# The weight of each new gradient in the mean squares that scale the variables, as in Adam.
SQUARES_GAIN = 0.1


class Inverse:
    """The map of some `secants` that starts from a `diagonal`.

    Attributes:
        size: Its factor in the directions that no secant has seen; 0 if there is no secant.
    """

    def __init__(
        self, secants: list[tuple[Tensor, Tensor]], diagonal: Tensor, boldness: float
    ) -> None:
        self._secants, self._diagonal = [(s, y, float(s @ y)) for s, y in secants], diagonal
        sizes = [product / float(y @ (diagonal * y)) for _, y, product in self._secants]
        self.size = boldness * sum(sizes) / max(1, len(sizes))

    def __call__(self, gradients: Tensor) -> Tensor:
        """Apply it to `gradients` `[..., k]`, by the two-loop recursion."""
        result, factors = gradients.reshape(-1, len(self._diagonal)).clone(), []
        for s, y, product in reversed(self._secants):
            factors.append(result @ s / product)
            result.addr_(factors[-1], y, alpha=-1)
        result *= self._diagonal * (self.size or 1.0)
        for (s, y, product), factor in zip(self._secants, reversed(factors), strict=True):
            result.addr_(factor - result @ y / product, s)
        return result.view_as(gradients)

    @property
    def metric(self) -> Callable[[Tensor], Tensor]:
        """The same map without its size: how much an error in a gradient costs, by direction."""
        return lambda gradients: self(gradients) / (self.size or 1.0)


class Curvature:
    """The latest steps, each with the change in gradient along it."""

    def __init__(self) -> None:
        self._secants: deque[tuple[Tensor, Tensor]] = deque(maxlen=MEMORY)
        self._squares = torch.zeros((), dtype=torch.float64)

    def observe(self, step: Tensor, before: Tensor, after: Tensor) -> None:
        self._squares = self._squares.lerp(before.square(), SQUARES_GAIN)
        if step @ (after - before) > 0:
            self._secants.append((step, after - before))

    def inverse(self, free: Tensor) -> Inverse:
        secants = list(self._secants)
        if not free.all():
            secants = [(s * free, y * free) for s, y in secants if (s * free) @ y > 0.01 * (s @ y)]
        if len(self._secants) < MEMORY or not self._squares.any():
            return Inverse(secants, free.double(), 1.0)
        return Inverse(
            secants, free * (self._squares / self._squares.mean() + 0.01).rsqrt(), BOLDNESS
        )
