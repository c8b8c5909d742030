"""Pairs of fidelities from the literature, under Gaussian noise.

The formulas are as the `mf2` package of van Rijn and Schmitt gives them. It credits Forrester,
Sóbester and Keane (2007), Xiong, Qian and Wu (2013) for Currin and Park, and Dong, Song, Wang and
others (2015) for Bohachevsky, Booth and the camel. The rest are BoTorch's.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchbf import Benchmark, checks

from . import testbed
from .botorch_adapter import from_botorch
from .pairs import PAIRS, Pair


def _forrester(x: Tensor) -> Tensor:
    return (6 * x[:, 0] - 2) ** 2 * torch.sin(12 * x[:, 0] - 4)


def _forrester_low(x: Tensor) -> Tensor:
    return 0.5 * _forrester(x) + 10 * (x[:, 0] - 0.5) - 5


def _bohachevsky(x: Tensor) -> Tensor:
    a, b = x[:, 0], x[:, 1]
    ripples = 0.3 * torch.cos(3 * math.pi * a) + 0.4 * torch.cos(4 * math.pi * b)
    return a**2 + 2 * b**2 - ripples + 0.7


def _bohachevsky_low(x: Tensor) -> Tensor:
    return _bohachevsky(x * x.new_tensor([0.7, 1])) + x.prod(dim=1) - 12


def _camel(x: Tensor) -> Tensor:
    a, b = x[:, 0], x[:, 1]
    return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4


def _camel_low(x: Tensor) -> Tensor:
    return _camel(0.7 * x) + x.prod(dim=1) - 15


def _park_a(x: Tensor) -> Tensor:
    a, b, c, d = x.unbind(dim=1)
    return (torch.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * torch.exp(1 + c.sin())


def _park_a_low(x: Tensor) -> Tensor:
    a, b, c, _ = x.unbind(dim=1)
    return (1 + a.sin() / 10) * _park_a(x) - 2 * a + b**2 + c**2 + 0.5


def _botorch(name: str, x_best: list[float], x0: list[float] | None = None, **sizes: int) -> Pair:
    """A function of BoTorch's without its noise, started in the middle unless `x0` is given."""
    # BoTorch is slow to import, and listing the problems does not need it.
    from botorch.test_functions import multi_fidelity

    problem = from_botorch(getattr(multi_fidelity, name)(**sizes))
    high, low = problem.high, problem.low
    assert low is not None
    return Pair(
        lambda x: high(x, x.new_zeros(len(x), 2)),
        lambda x: low(x, x.new_zeros(len(x), 2)),
        problem.lower.tolist(),
        problem.upper.tolist(),
        x0 or problem.x0.tolist(),
        x_best,
    )


PUBLISHED: dict[str, Callable[[], Pair]] = {
    "forrester": lambda: Pair(_forrester, _forrester_low, 0, 1, [0.5], [0.75724876]),
    "bohachevsky": lambda: Pair(_bohachevsky, _bohachevsky_low, -5, 5, [3, -2.5], [0, 0]),
    "booth": lambda: PAIRS["booth"],
    "branin": lambda: _botorch("AugmentedBranin", [math.pi, 2.275]),
    "camel": lambda: Pair(_camel, _camel_low, -2, 2, [1.5, 1.2], [0.08984201, -0.7126564]),
    "currin": lambda: PAIRS["currin"],
    "park-a": lambda: Pair(_park_a, _park_a_low, 0, 1, [0.5] * 4, [0] * 4),
    "park-b": lambda: PAIRS["park"],
    "rosenbrock": lambda: _botorch("AugmentedRosenbrock", [1] * 4, x0=[-1.5] * 4, dim=6),
    "hartmann6": lambda: _botorch("AugmentedHartmann", PAIRS["hartmann6"].x_best),
    "borehole": lambda: _botorch(
        "BoreholeMultiFidelity", [0.05, 10000, 100, 10, 990, 820, 2000, 6000]
    ),
    "wing": lambda: _botorch(
        "WingWeightMultiFidelity", [150, 220, 6, 0, 16, 0.5, 0.18, 2.5, 1700, 0.025]
    ),
}


def build(pair: str, replications: int = 100, low: str = "own", low_cost: float = 0.1) -> Benchmark:
    """A published pair, with both fidelities rescaled alike and the test bed's independent noise.

    Args:
        replications: The budget for each variable.
        low: The pair's `own` low fidelity, or the test bed's `good`, `useless` or `misleading`.
    """
    budget = checks.positive("replications", replications)
    problem = testbed.from_pair(PUBLISHED[pair](), "independent", low, low_cost)
    return problem.replace(budget=budget * problem.dim)


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    f"published-{pair}": partial(build, pair) for pair in PUBLISHED
}

# These appear in no other suite, so no solver has been tuned on them.
SET_ASIDE = ("published-bohachevsky", "published-camel", "published-park-a", "published-wing")
