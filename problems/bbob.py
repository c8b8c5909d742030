"""The noisy BBOB functions whose noise has a mean, from `cma.bbobbenchmarks`.

The package gives the noise-free value. Its own noise draws on NumPy's global state, so the same
noise is applied here from `xi`. The ten functions with Cauchy noise have no mean to minimise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbf import Benchmark, checks

# They come in threes: Gaussian, uniform and Cauchy noise on one function.
NUMBERS = tuple(number for first in range(101, 131, 3) for number in (first, first + 1))
REPLICATIONS = 100
# BBOB leaves values below this undisturbed, and lifts all others above it.
PRECISION = 1e-8


class Gaussian(NamedTuple):
    """Multiplies a value by `exp(beta Z)`."""

    beta: float

    def factor(self, value: Tensor, z: Tensor) -> Tensor:
        return torch.exp(self.beta * z[:, 0])

    def mean_factor(self, value: Tensor) -> Tensor:
        return torch.full_like(value, math.exp(self.beta**2 / 2))


class Uniform(NamedTuple):
    """Multiplies a value `f` by `U^beta exp(V r)`, where `r = alpha max(0, log(1e9 / f))`."""

    alpha: float
    beta: float

    def factor(self, value: Tensor, z: Tensor) -> Tensor:
        u: Tensor = torch.special.ndtr(z)
        return u[:, 0] ** self.beta * torch.exp(u[:, 1] * self._rate(value))

    def mean_factor(self, value: Tensor) -> Tensor:
        rate = self._rate(value)
        return torch.where(rate > 0, torch.expm1(rate) / rate, 1) / (1 + self.beta)

    def _rate(self, value: Tensor) -> Tensor:
        return self.alpha * torch.log(1e9 / value).clamp(min=0)


def build(number: int, dim: int = 5) -> Benchmark:
    """The first instance of a function on [-5, 5], from the origin, with no low fidelity."""
    dim = checks.whole("dim", dim, minimum=2)
    package = checks.optional("cma.bbobbenchmarks", "a BBOB problem", extra="cma")
    function, optimum = package.instantiate(number, iinstance=1)
    noise = (
        Gaussian(function.gaussbeta)
        if hasattr(function, "gaussbeta")
        else Uniform(function.unifalphafac * (0.49 + 1 / dim), function.unifbeta)
    )
    # The noise multiplies f − f_opt, which is all that the package now returns.
    function.fopt, function.noise = 0, np.copy
    function(np.zeros(dim))  # The first call places the optimum.

    def disturbed(x: Tensor, factor: Callable[[Tensor], Tensor]) -> Tensor:
        # Point by point, since the package's rounding and its cached arrays depend on the batch.
        points, rows = x.unique_consecutive(dim=0, return_inverse=True)  # type: ignore[no-untyped-call]
        value = x.new_tensor([float(function(p)) for p in points.double().numpy(force=True)])[rows]
        noisy = value * factor(value) + 1.01 * PRECISION
        return float(optimum) + torch.where(value < PRECISION, value, noisy)

    def sample(n: int, generator: torch.Generator) -> Tensor:
        return torch.randn(n, 2, generator=generator, dtype=torch.float64, device=generator.device)

    return Benchmark(
        lambda x, xi: disturbed(x, lambda value: noise.factor(value, xi)),
        sample=sample,
        x0=[0.0] * dim,
        lower=-5,
        upper=5,
        crn=False,
        budget=REPLICATIONS * dim,
        true_mean=lambda x: disturbed(x, noise.mean_factor),
        x_best=function.xopt.tolist(),
        optimum=float(optimum),
    )


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    f"bbob-{number}": partial(build, number) for number in NUMBERS
}

# Seven different functions: four under Gaussian and three under uniform noise, one of each mild.
SET_ASIDE = tuple(f"bbob-{number}" for number in (102, 104, 113, 117, 119, 123, 128))
