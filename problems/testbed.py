"""The wider test bed: any pair of functions, under any kind of noise."""

import math

import torch
from torch import Tensor

from torchbf import Benchmark, Problem, checks

from . import noises
from .pairs import PAIRS, Function, Pair

# For each choice of low fidelity, the correlation of its random inputs with the high fidelity's.
INPUT_CORRELATION = {"own": 0.8, "good": 0.98, "useless": 0.0, "misleading": 0.0}


def build(
    pair: str, noise: str = "independent", low: str = "own", low_cost: float = 0.1
) -> Benchmark:
    """A pair, rescaled to be 1 at the start and 0 at the optimum, with noise.

    Args:
        noise: `independent`, `tilted`, `rough`, `growing`, `heavy` or `binary`.
        low: The pair's `own` low fidelity, or one made from its high fidelity: `good` is shifted
            by a fiftieth of the box, `misleading` by three tenths, and `useless` is a pattern of
            waves.
    """
    return from_pair(PAIRS[pair], noise, low, low_cost)


def from_pair(functions: Pair, noise: str, low: str, low_cost: float) -> Benchmark:
    """What `build` makes of a pair, whether or not it is in the test bed."""
    if noise not in noises.NOISES:
        raise checks.unknown_name("noise", noise, noises.NOISES)
    if low not in INPUT_CORRELATION:
        raise checks.unknown_name("low fidelity", low, INPUT_CORRELATION)
    kind, correlation = noises.NOISES[noise], INPUT_CORRELATION[low]
    box = Problem(torch.add, x0=functions.x0, lower=functions.lower, upper=functions.upper)
    x_best = box.x0.new_tensor(functions.x_best)
    start, best = functions.high(torch.stack([box.x0, x_best])).tolist()
    step = (box.upper - box.lower) / 5

    def as_gap(function: Function) -> Function:
        return lambda x: (function(x) - best) / (start - best)

    def position(x: Tensor) -> Tensor:
        return (x - box.x0.to(x)) / step.to(x)

    def shifted(steps: float) -> Function:
        shift = steps / math.sqrt(box.dim) * step * (x_best - box.x0).sign()
        return lambda x: 0.9 * gap((x + shift.to(x)).clamp(box.lower.to(x), box.upper.to(x))) + 0.02

    def sample(n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        shape, device = (2, n, noises.width(box.dim)), generator.device
        common, own = torch.randn(shape, generator=generator, dtype=torch.float64, device=device)
        return common, correlation * common + math.sqrt(1 - correlation**2) * own

    gap = as_gap(functions.high)
    choices: dict[str, Function] = {
        "own": as_gap(functions.low),
        "good": shifted(0.1),
        "misleading": shifted(1.5),
        "useless": lambda x: torch.sin(2 * position(x) + 1).mean(dim=1).square(),
    }
    low_gap = choices[low]
    return Benchmark(
        lambda x, xi: kind.disturb(gap(x), position(x), xi[0]),
        lambda x, xi: kind.disturb(low_gap(x), position(x), xi[1]),
        sample=sample,
        x0=box.x0,
        lower=box.lower,
        upper=box.upper,
        low_cost=low_cost,
        crn=kind.crn,
        budget=100 * (box.dim + 2),
        true_mean=lambda x: kind.mean(gap(x)),
        x_best=x_best,
        optimum=float(kind.mean(x_best.new_zeros(()))),
    )
