"""Noise-free pairs of a high and a low fidelity for the wider test bed, from `[m, d]` to `[m]`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


class Pair(NamedTuple):
    """Two fidelities on a box, a start, and the high fidelity's minimiser."""

    high: Function
    low: Function
    lower: float | list[float]
    upper: float | list[float]
    x0: list[float]
    x_best: list[float]


def _booth(x: Tensor) -> Tensor:
    return (x[:, 0] + 2 * x[:, 1] - 7) ** 2 + (2 * x[:, 0] + x[:, 1] - 5) ** 2


def _booth_low(x: Tensor) -> Tensor:
    return _booth(x * x.new_tensor([0.4, 1])) + 1.7 * x.prod(dim=1) - x[:, 0] + 2 * x[:, 1]


def _himmelblau(x: Tensor) -> Tensor:
    return (x[:, 0] ** 2 + x[:, 1] - 11) ** 2 + (x[:, 1] ** 2 + x[:, 0] - 7) ** 2


def _himmelblau_low(x: Tensor) -> Tensor:
    return _himmelblau(x * x.new_tensor([0.5, 0.8])) + x[:, 1] ** 3 - (x[:, 0] + 1) ** 2


def _currin(x: Tensor) -> Tensor:
    a, b = x[:, 0], x[:, 1].clamp(min=1e-9)
    ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
    return torch.expm1(-1 / (2 * b)) * ratio


def _currin_low(x: Tensor) -> Tensor:
    corners = 0.05 * x.new_tensor([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    return torch.stack([_currin(x + corner) for corner in corners]).mean(dim=0)


def _park(x: Tensor) -> Tensor:
    return 2 / 3 * torch.exp(x[:, 0] + x[:, 1]) - x[:, 3] * torch.sin(x[:, 2]) + x[:, 2]


def _borehole(factor: float, offset: float) -> Function:
    def flow(x: Tensor) -> Tensor:
        well, reach, upper_flow, upper_head, lower_flow, lower_head, length, conduction = x.T
        log_ratio = torch.log(reach / well)
        drag = (
            2 * length * upper_flow / (log_ratio * well**2 * conduction) + upper_flow / lower_flow
        )
        rate: Tensor = (
            factor * upper_flow * (upper_head - lower_head) / (log_ratio * (offset + drag))
        )
        return rate

    return flow


_HARTMANN = {
    3: (
        [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
        [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    ),
    6: (
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ],
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ],
    ),
}


def _hartmann(*depths: float) -> Function:
    def wells(x: Tensor) -> Tensor:
        widths, centres = map(x.new_tensor, _HARTMANN[x.shape[1]])
        distances = (widths * (x[:, None] - centres / 1e4) ** 2).sum(dim=2)
        return -(torch.exp(-distances) * x.new_tensor(depths)).sum(dim=1)

    return wells


def _waves(dim: int) -> list[float]:
    """An irregular point in [-0.5, 0.5], so that no optimum lies on an axis or a diagonal."""
    return [0.5 * math.sin(2.4 * i + 1) for i in range(dim)]


def _stretched(x: Tensor, condition: float, shift: float) -> Tensor:
    """Coordinates about `_waves`, rotated by a cosine transform and scaled to a condition."""
    dim = x.shape[1]
    index = torch.arange(dim, dtype=x.dtype, device=x.device)
    rotation = math.sqrt(2 / dim) * torch.cos(math.pi / dim * torch.outer(index + 0.5, index + 0.5))
    centred = x - x.new_tensor(_waves(dim)) - shift
    scales: Tensor = condition ** (index / (2 * dim - 2) - 0.5)
    return (centred[:, None] * rotation).sum(dim=2) * scales


def _quadratic(condition: float, shift: float = 0) -> Function:
    return lambda x: _stretched(x, condition, shift).square().sum(dim=1)


def _ravine(condition: float, shift: float = 0) -> Function:
    return lambda x: torch.hypot(6 * _stretched(x, condition, shift), x.new_ones(())).sum(dim=1)


def _wedge(x: Tensor) -> Tensor:
    """Presses its first three variables against 0, while the others trail them."""
    pressed, trailing = x[:, :3], x[:, 3:]
    valleys = x.new_tensor([1, 5, 25]) * (trailing - 0.3 - pressed**2) ** 2
    return (pressed + valleys).sum(dim=1)


def _cliff(x: Tensor) -> Tensor:
    return torch.exp(-2 * x[:, 0]) + 2 * x[:, 0]


_HARTMANN_HIGH, _HARTMANN_LOW = _hartmann(1, 1.2, 3, 3.2), _hartmann(0.5, 0.5, 2, 4)

PAIRS = {
    "cliff": Pair(_cliff, lambda x: _cliff(0.8 * x - 0.2), -2, 6, [4], [0]),
    "booth": Pair(_booth, _booth_low, -10, 10, [-4, -2], [1, 3]),
    "currin": Pair(_currin, _currin_low, 0, 1, [0.6, 0.6], [13 / 60, 0]),
    "hartmann3": Pair(
        _HARTMANN_HIGH, _HARTMANN_LOW, 0, 1, [0.5, 0.4, 0.6], [0.114589, 0.555649, 0.852547]
    ),
    "park": Pair(_park, lambda x: 1.2 * _park(x) - 1, 0, 1, [0.6] * 4, [0] * 4),
    "wedge": Pair(
        _wedge,
        lambda x: _wedge(0.9 * x + 0.02),
        0,
        1,
        [0.6, 0.6, 0.6, 0.2, 0.3, 0.5],
        [0] * 3 + [0.3] * 3,
    ),
    "ellipsoid": Pair(_quadratic(1000), _quadratic(300, 0.1), -2, 2, [1] * 10, _waves(10)),
    "bowl": Pair(_quadratic(10), _quadratic(4, 0.1), -2, 2, [1] * 50, _waves(50)),
    "himmelblau": Pair(_himmelblau, _himmelblau_low, -4, 4, [0.5, -0.5], [3, 2]),
    "ravine": Pair(_ravine(100), _ravine(30, 0.15), -2, 2, [-1.2, 1, -1, 1.3, 1], _waves(5)),
    "hartmann6": Pair(
        _HARTMANN_HIGH,
        _HARTMANN_LOW,
        0,
        1,
        [0.4, 0.3, 0.4, 0.4, 0.4, 0.5],
        [0.20168952, 0.15001069, 0.47687398, 0.27533243, 0.31165162, 0.65730054],
    ),
    "borehole": Pair(
        _borehole(2 * math.pi, 1),
        _borehole(5, 1.5),
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
        [0.1, 25050, 89335, 1050, 89.55, 760, 1400, 10950],
        [0.05, 50000, 63070, 990, 63.1, 820, 1680, 9855],
    ),
}

# The suite `held-out`. Despite that name, it has been seen in tuning the default method.
HELD_OUT = ("himmelblau", "ravine", "hartmann6", "borehole")
