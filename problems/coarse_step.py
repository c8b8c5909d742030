"""Stochastic differential equations whose low fidelity is a ten times longer step.

Both fidelities follow the same Brownian path: a long step's shock is the sum of ten short ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from torchbf import Benchmark

from . import sdes

STEPS = 100
COARSENING = 10
FIXED_PATHS = 4096


@dataclass(frozen=True)
class Model:
    """A simulator with its box, its number of Brownian motions and, if known, its exact mean."""

    simulate: Callable[[Tensor, Tensor], Tensor]
    x0: Sequence[float]
    lower: Sequence[float] | float
    upper: Sequence[float] | float
    sources: int = 1
    exact_mean: Callable[[Tensor, int], Tensor] | None = None

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        shape, device = (n, STEPS, self.sources), generator.device
        return torch.randn(shape, generator=generator, dtype=torch.float64, device=device)

    def high(self, x: Tensor, shocks: Tensor) -> Tensor:
        return self.simulate(x, shocks.to(x))

    def low(self, x: Tensor, shocks: Tensor) -> Tensor:
        merged = shocks.reshape(len(x), -1, COARSENING, self.sources).sum(dim=2)
        return self.high(x, merged / math.sqrt(COARSENING))

    def true_mean(self, x: Tensor) -> Tensor:
        """The mean of `high`: exact if known, or else over 4,096 fixed quasi-random paths."""
        if self.exact_mean is not None:
            return self.exact_mean(x, STEPS)
        shocks = _fixed_shocks().to(x)
        return torch.stack([self.simulate(p.expand(len(shocks), -1), shocks).mean() for p in x])


MODELS = {
    "fishery": Model(sdes.fishery, x0=[0.1, 0.3], lower=0, upper=[1, 3]),
    "epidemic": Model(sdes.epidemic, x0=[0.1] * 3, lower=0, upper=0.9),
    "hedge": Model(
        sdes.hedge, x0=[11, 0.9, 0.2, 0.05], lower=[8, 0.8, 0.15, -0.1], upper=[16, 1.1, 0.5, 0.1]
    ),
    "mass-chain": Model(
        sdes.mass_chain,
        x0=[0.3] * 8,
        lower=0,
        upper=3,
        sources=4,
        exact_mean=sdes.mass_chain_mean,
    ),
    "portfolio": Model(
        sdes.portfolio,
        x0=[0.03] * 10,
        lower=-0.2,
        upper=0.4,
        sources=10,
        exact_mean=sdes.portfolio_mean,
    ),
    "optical-trap": Model(
        sdes.optical_trap,
        x0=[0.5] * 10 + [2] * 10,
        lower=[0] * 10 + [0.5] * 10,
        upper=[3] * 10 + [8] * 10,
        exact_mean=sdes.optical_trap_mean,
    ),
}

# The minima of `true_mean`, as scripts/tools/coarse_optima.py prints them.
# fmt: off
X_BEST: dict[str, Sequence[float]] = {
    "fishery": [0.3603, 1.6547],
    "epidemic": [0.4666, 0.5622, 0.1467],
    "hedge": [12.1024, 0.9999, 0.3107, -0.0012],
    "mass-chain": [1.5164, 0.5593, 1.5305, 2.094, 1.6317, 1.2038, 1.2758, 1.8156],
    "portfolio": [0.1606, -0.1004, 0.3156, 0.0126, -0.145, 0.1506, 0.2647, -0.0502, 0.0618, 0.1578],
    "optical-trap": [
        0.1991, 0.3932, 0.5899, 0.7831, 0.9715, 1.1545, 1.3316, 1.5024, 1.6662, 1.8217, 8.0,
        6.5709, 5.7112, 5.2434, 5.0132, 4.9564, 5.0533, 5.3157, 5.7913, 6.586,
    ],
}
# fmt: on


def build(name: str, crn: bool = True) -> Benchmark:
    """One of `MODELS`, with 100 steps as the high fidelity and 10 as the low."""
    model = MODELS[name]
    x_best = torch.tensor(X_BEST[name], dtype=torch.float64)
    return Benchmark(
        model.high,
        model.low,
        sample=model.sample,
        x0=model.x0,
        lower=model.lower,
        upper=model.upper,
        low_cost=1 / COARSENING,
        crn=crn,
        budget=100 * len(x_best),
        true_mean=model.true_mean,
        x_best=x_best,
        optimum=float(model.true_mean(x_best[None])),
    )


BUILDERS: dict[str, Callable[..., Benchmark]] = {name: partial(build, name) for name in MODELS}
SET_ASIDE: tuple[str, ...] = ("epidemic", "portfolio")


@cache
def _fixed_shocks() -> Tensor:
    """Sobol paths of one Brownian motion, as shocks `[FIXED_PATHS, STEPS, 1]`."""
    sobol = torch.quasirandom.SobolEngine(STEPS, scramble=True, seed=0)  # type: ignore[no-untyped-call]
    normals = torch.special.ndtri(sobol.draw(FIXED_PATHS, dtype=torch.float64))
    # Sobol's first coordinates are the most even, so they drive the path's principal components.
    odd = 2 * torch.arange(STEPS, dtype=torch.float64) + 1
    waves = 2 / math.sqrt(2 * STEPS + 1) * torch.cos(odd.outer(odd) * math.pi / (4 * STEPS + 2))
    shocks: Tensor = (waves @ normals.T).T[..., None]
    return shocks
