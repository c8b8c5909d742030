"""The gauntlet: a member of a family, in circumstances that its number draws."""

import math
import random
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark, checks

from . import families
from .families import Family, Member
from .limited import solved
from .reference import minimiser

VARIATIONS = (
    "plain",
    "values",
    "good-ladder",
    "useless-ladder",
    "float32",
    "independent",
    "near-start",
    "limit",
)
# A near start keeps this share of the usual one's distance from the optimum.
NEAR = 0.2


def build(family: Family, number: int = 0, variation: str = "plain") -> Benchmark:
    """One of a family's problems, with gradients.

    Args:
        number: Draws its constants, and 10, 40 or 160 variables, a box or none, a unit of output,
            and a budget of 100 or 400 replications a variable.
        variation: `plain`, `values` without gradients, a `good-ladder` or a `useless-ladder`,
            `float32`, `independent` inputs at each point, a `near-start`, or a noisy `limit`.
    """
    variation = checks.known_name("variation", variation, VARIATIONS)
    draw = random.Random(number)
    dim = draw.choice([10, 40, 160])
    reach = draw.choice([math.inf, math.inf, 10, 3])
    unit = draw.choice([1, 1e-4, 1e5])
    budget = draw.choice([100, 400]) * max(dim, 20)
    dtype = torch.float32 if variation == "float32" else torch.float64
    exact = draw_member(family, dim, number, torch.float64)
    member = draw_member(family, dim, number, dtype)
    lower = (exact.x0 - reach).clamp(min=exact.lower)
    upper = exact.x0 + reach
    x_best = minimiser(exact.mean, exact.x0, lower, upper)

    def high(x: Tensor, z: Tensor) -> Tensor:
        return unit * member.run(x, z)

    def sample(n: int, generator: torch.Generator) -> Tensor:
        return torch.randn(n, member.inputs, generator=generator, dtype=dtype)

    problem = Benchmark(
        high,
        sample=sample,
        x0=x_best.lerp(exact.x0, NEAR) if variation == "near-start" else exact.x0,
        lower=lower,
        upper=upper,
        gradient=variation != "values",
        crn=variation != "independent",
        dtype=dtype,
        budget=budget,
        true_mean=lambda x: unit * torch.stack([exact.mean(point) for point in x.double()]),
        x_best=x_best,
        optimum=unit * float(exact.mean(x_best)),
        **_ladder(high, variation),
    )
    return _with_limit(problem) if variation == "limit" else problem


def _with_limit(problem: Any) -> Benchmark:
    """A noisy wall across the way from the start to the optimum, at 0.6 of the distance."""
    way = (problem.x_best - problem.x0) / (problem.x_best - problem.x0).square().sum()
    gap = float(problem.true_mean(problem.x0[None]) - problem.optimum)

    def wall(x: Tensor) -> Any:
        return (x - problem.x0) @ way[:, None] - 0.6

    def both(x: Tensor) -> Tensor:
        return torch.cat([problem.true_mean(x[None]) / gap, wall(x)])

    best = solved(both, problem.x0, problem.lower, problem.upper)[0]
    changed: Benchmark = problem.replace(
        high=lambda x, z: (problem.high(x, z), wall(x) + 0.2 * z[:, :1] * (wall(x) + 0.6)),
        constraints=1,
        true_constraints=wall,
        x_best=best,
        optimum=float(problem.true_mean(best[None])),
    )
    return changed


def draw_member(family: Family, dim: int, number: int, dtype: torch.dtype) -> Member:
    generator = torch.Generator().manual_seed(number)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(dtype)

    return family(dim, normal)


def _ladder(high: Callable[[Tensor, Tensor], Tensor], variation: str) -> dict[str, Any]:
    """Levels whose inputs are disturbed by a sine so fast that it acts as fresh noise."""

    def rough(x: Tensor, z: Tensor, error: float) -> Tensor:
        return (1 - error) * high(x * (1 + error), z + error * (1000 * z).sin())

    def unrelated(x: Tensor, z: Tensor) -> Tensor:
        return high(x.flip(1), math.sqrt(2) * (1000 * z).sin())

    if variation == "good-ladder":
        levels = [partial(rough, error=error) for error in (0.02, 0.1)]
        return {"low": levels, "low_cost": [0.1, 0.01]}
    return {"low": unrelated, "low_cost": 0.1} if variation == "useless-ladder" else {}


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    f"gauntlet-{family.__name__.replace('_', '-')}": partial(build, family)
    for family in families.FAMILIES
}
