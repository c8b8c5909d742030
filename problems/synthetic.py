"""The paper's four families of test functions, with Gaussian noise."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark, checks

Function = Callable[[Tensor], Tensor]


def forrester(
    correlation: float = 0.5,
    high_noise: float = 10,
    low_noise: float = 10,
    low_cost: float = 0.1,
    crn: bool = True,
) -> Benchmark:
    """One variable and two basins. The low fidelity is upside down below correlation 0.59."""
    weight = 4 * _checked(correlation) - correlation**2 - 2

    def high(x: Tensor) -> Tensor:
        return (6 * x[:, 0] - 2) ** 2 * torch.sin(12 * x[:, 0] - 4)

    def low(x: Tensor) -> Tensor:
        return weight * high(x) + 10 * (x[:, 0] - 0.5) - 5

    box = {"x0": [0.6], "lower": 0, "upper": 1, "budget": 500}
    best = {"x_best": [0.7572487585], "optimum": -6.0207400558}
    return _noisy(high, low, high_noise, low_noise, low_cost=low_cost, crn=crn, **box, **best)


def branin(
    correlation: float = 0.5,
    high_noise: float = 10,
    low_noise: float = 10,
    low_cost: float = 0.1,
    crn: bool = True,
    squared: bool = True,
) -> Benchmark:
    """Two variables and a curved valley.

    `squared=False` leaves the high fidelity's first term unsquared, which gives it the local
    minima of the paper's figure of search paths. Its optimum is then not recorded.
    """
    weight = 0.5 * _checked(correlation) ** 2 - 2 * correlation + 1.7

    def valley(x: Tensor) -> Tensor:
        return x[:, 1] - 5.1 / (4 * math.pi**2) * x[:, 0] ** 2 + 5 / math.pi * x[:, 0] - 6

    def waves(x: Tensor) -> Tensor:
        return 10 * (1 - 1 / (8 * math.pi)) * torch.cos(x[:, 0]) + 10

    def high(x: Tensor) -> Tensor:
        return valley(x) ** (2 if squared else 1) + waves(x)

    def low(x: Tensor) -> Tensor:
        return high(x) - weight * valley(x) ** 2

    box = {"x0": [0.5, 0.5], "lower": -5, "upper": 10, "budget": 1000}
    best = {"x_best": [math.pi, 2.275], "optimum": 5 / (4 * math.pi)} if squared else {}
    return _noisy(high, low, high_noise, low_noise, low_cost=low_cost, crn=crn, **box, **best)


def colville(
    correlation: float = 0.5,
    high_noise: float = 10,
    low_noise: float = 10,
    low_cost: float = 0.1,
    crn: bool = True,
) -> Benchmark:
    """Four variables, with the optimum in a corner of the box."""
    shrink = _checked(correlation) ** 2

    def high(x: Tensor) -> Tensor:
        a, b, c, d = x.unbind(dim=1)
        valleys = 100 * (a**2 - b) ** 2 + 90 * (c**2 - d) ** 2 + (a - 1) ** 2 + (c - 1) ** 2
        return valleys + 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)

    def low(x: Tensor) -> Tensor:
        bowl = (x**2 * x.new_tensor([5, 4, 3, 1])).sum(dim=1)
        return high(shrink * x) - (correlation + 0.5) * bowl

    box = {"x0": [0] * 4, "lower": -1, "upper": 1, "budget": 1000}
    best = {"x_best": [1] * 4, "optimum": 0.0}
    return _noisy(high, low, high_noise, low_noise, low_cost=low_cost, crn=crn, **box, **best)


def rosenbrock(
    correlation: float = 0.5,
    high_noise: float = 10,
    low_noise: float = 10,
    low_cost: float = 0.1,
    crn: bool = True,
    dim: int = 20,
) -> Benchmark:
    """A long curved valley, which the low fidelity slopes the other way."""
    weight, dim = _checked(correlation), checks.whole("dim", dim, minimum=2)

    def chain(x: Tensor, steepness: float, goal: float) -> Tensor:
        return (steepness * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (goal - x[:, :-1]) ** 2).sum(dim=1)

    def high(x: Tensor) -> Tensor:
        return chain(x, 100, 1)

    def low(x: Tensor) -> Tensor:
        return weight * chain(x, 50, -2) - 0.5 * x.sum(dim=1)

    box = {"x0": [0.5] * dim, "lower": -2, "upper": 2, "budget": 4000}
    best = {"x_best": [1] * dim, "optimum": 0.0}
    return _noisy(high, low, high_noise, low_noise, low_cost=low_cost, crn=crn, **box, **best)


def _noisy(
    high: Function, low: Function, high_noise: float, low_noise: float, **arguments: Any
) -> Benchmark:
    """Add the paper's noise: Eh to the high fidelity, and (Eh + El) / 2 to the low."""
    levels = [
        checks.at_least("high_noise", high_noise, 0),
        checks.at_least("low_noise", low_noise, 0),
    ]

    def sample(n: int, generator: torch.Generator) -> Tensor:
        return torch.randn(n, 2, generator=generator, dtype=torch.float64, device=generator.device)

    def errors(x: Tensor, xi: Tensor) -> Tensor:
        return (x.new_tensor(levels) + 0.05 * x[:, :1].abs()) * xi

    return Benchmark(
        lambda x, xi: high(x) + errors(x, xi)[:, 0],
        lambda x, xi: low(x) + errors(x, xi).mean(dim=1),
        sample=sample,
        true_mean=high,
        **arguments,
    )


def _checked(correlation: float) -> float:
    if checks.at_least("correlation", correlation, 0) > 1:
        raise ValueError(f"correlation must be at most 1, not {correlation}")
    return correlation
