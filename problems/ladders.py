"""Torch simulators with gradients and ladders of time steps, in 21 to 1,000 variables.

A level costs its share of the finest level's steps. Gaps must be exact to about 1e-6, which no
sample mean is. A model without a closed form therefore draws its inputs from a fixed set of
scenarios, over which its mean is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark

from . import borrowed_dynamics as borrowed
from . import dynamics

MOST_BUDGET = 20_000


@dataclass(frozen=True)
class Model:
    """A simulator with the `steps` of its levels, finest first.

    Attributes:
        shape: Of one replication's shocks.
        variables: `Problem`'s arguments about them.
        optimum: The least mean known, as scripts/tools/ladder_optima.py finds it.
        truth: The finest level, if it differs in more than its steps. It then has no gradients.
    """

    simulate: Callable[[Tensor, Tensor, int], Tensor]
    steps: tuple[int, ...]
    shape: tuple[int, int]
    variables: dict[str, Any]
    optimum: float
    exact_mean: Callable[[Tensor, int], Tensor] | None = None
    scenarios: int = 1024
    truth: Callable[[Tensor, Tensor, int], Tensor] | None = None

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        options: dict[str, Any] = {"generator": generator, "device": generator.device}
        if self.exact_mean is not None:
            return torch.randn(n, *self.shape, dtype=torch.float64, **options)
        chosen = torch.randint(self.scenarios, (n,), **options)
        return _scenarios(self.scenarios, *self.shape)[chosen.cpu()].to(generator.device)

    def high(self, x: Tensor, shocks: Tensor) -> Tensor:
        if self.truth is None:
            return self.low(x, shocks, self.steps[0])
        return self.truth(x.detach(), shocks.to(x), self.steps[0])

    def low(self, x: Tensor, shocks: Tensor, steps: int) -> Tensor:
        return self.simulate(x, shocks.to(x), steps)

    def true_mean(self, x: Tensor) -> Tensor:
        if self.exact_mean is not None:
            return self.exact_mean(x, self.steps[0])
        simulate, shocks = (
            self.truth or self.simulate,
            _scenarios(self.scenarios, *self.shape).to(x),
        )
        return torch.stack(
            [simulate(p.expand(len(shocks), -1), shocks, self.steps[0]).mean() for p in x]
        )


def _box(dim: int, x0: float, lower: Any, upper: Any) -> dict[str, Any]:
    return {"x0": [x0] * dim, "lower": lower, "upper": upper}


def _weights(inputs: int, width: int) -> dict[str, Any]:
    return dict(zip(("x0", "scale"), dynamics.initial_weights(inputs, width), strict=True))


MODELS = {
    "rod": Model(
        dynamics.rod,
        (512, 128, 32, 8),
        (512, 6),
        _box(60, 0, -4, 4),
        0.665873777,
        dynamics.rod_mean,
    ),
    "allen-cahn": Model(
        dynamics.allen_cahn, (160, 40, 10), (160, 5), _box(1000, 0, -3, 3), 0.257640867
    ),
    "neural-hedge": Model(
        dynamics.neural_hedge, (32, 8, 2), (32, 1), _weights(2, 50), 3.282966561, scenarios=4096
    ),
    "hopper": Model(dynamics.hopper, (96, 48, 24), (96, 1), _weights(2, 8), 0.203124548),
    "stockpile": Model(
        dynamics.stockpile,
        (16, 4),
        (16, 40),
        _box(40, 3, 0, 12),
        1.804437828,
        dynamics.stockpile_mean,
    ),
    "arm": Model(
        borrowed.arm,
        (64, 16, 8),
        (64, 3),
        _box(21, 0.5, -2.5, 2.5),
        0.015105451,
        truth=partial(borrowed.arm, sag=0.05),
    ),
    "suspension": Model(
        borrowed.suspension,
        (512, 128, 32, 8),
        (512, 1),
        _box(48, 1, [0] * 24 + [-6] * 24, 6),
        0.146973124,
        borrowed.suspension_mean,
    ),
    "dosing": Model(borrowed.dosing, (512, 128, 32, 8), (1, 8), _box(100, 0.2, 0, 2), 0.531466124),
    "lookback": Model(
        dynamics.lookback, (64, 16, 4), (64, 1), _weights(3, 16), 8.94558457, scenarios=4096
    ),
}


def build(name: str) -> Benchmark:
    """One of `MODELS`, with a budget of 100 replications a variable, up to 20,000."""
    model = MODELS[name]
    finest, *coarser = model.steps
    return Benchmark(
        model.high,
        [partial(model.low, steps=steps) for steps in coarser],
        low_cost=[steps / finest for steps in coarser],
        gradient=True if model.truth is None else "low",
        sample=model.sample,
        budget=min(MOST_BUDGET, 100 * len(model.variables["x0"])),
        true_mean=model.true_mean,
        optimum=model.optimum,
        **model.variables,
    )


BUILDERS: dict[str, Callable[..., Benchmark]] = {name: partial(build, name) for name in MODELS}
SET_ASIDE: tuple[str, ...] = ("suspension", "dosing", "lookback")


@cache
def _scenarios(*shape: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")
