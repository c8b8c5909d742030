"""Designs in 24 to 2,000 variables under limits on means, with gradients and exact means."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark

from .reference import minimiser, normals

F64 = torch.float64


def _benchmark(
    simulate: Callable[[Tensor, Tensor], Any],
    means: Callable[[Tensor], Tensor],
    x_best: Tensor | None = None,
    **arguments: Any,
) -> Benchmark:
    """`means` gives the objective and then the constraints, `[m, 1 + c]`."""
    x0 = torch.as_tensor(arguments["x0"], dtype=F64)
    problem = Benchmark(
        simulate,
        constraints=means(x0[None]).shape[1] - 1,
        true_mean=lambda x: means(x.double())[:, 0],
        true_constraints=lambda x: means(x.double())[:, 1:],
        **arguments,
    )
    if x_best is None:
        x_best = solved(lambda x: means(x[None])[0], x0, problem.lower, problem.upper)[0]
    return problem.replace(x_best=x_best, optimum=float(means(x_best[None])[0, 0]))


def solved(
    means: Callable[[Tensor], Tensor], x0: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """The best point and its multipliers, by an augmented Lagrangian of `means` `[1 + c]`."""
    x, multipliers = x0, torch.zeros_like(means(x0)[1:])
    for penalty in (10.0, 100.0, *[1000.0] * 4):

        def augmented(x: Tensor, rate: float = penalty, last: Tensor = multipliers) -> Tensor:
            values = means(x)
            return values[0] + (last + rate * values[1:]).relu().square().sum() / (2 * rate)

        x = minimiser(augmented, x, lower, upper)
        multipliers = (multipliers + penalty * (means(x)[1:] + 1e-9)).relu()
    return x, multipliers


def mast(segments: int = 80, gradient: bool = True) -> Benchmark:
    """The least mass of a mast whose mean sway in a gusty wind is limited."""
    levers = torch.linspace(1, 0.05, segments, dtype=F64) ** 3

    def simulate(x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        loads = (0.3 * z[:, :1] + 0.4 * z[:, 1:] - 0.125).exp()
        return x.mean(dim=1), (levers * loads / x**3).mean(dim=1) - 1

    def means(x: Tensor) -> Tensor:
        return torch.stack([x.mean(dim=1), (levers / x**3).mean(dim=1) - 1], dim=1)

    best = levers**0.25 * (levers**0.25).mean() ** (1 / 3)
    box: dict[str, Any] = {"x0": [1.3] * segments, "lower": 0.05, "upper": 2, "gradient": gradient}
    return _benchmark(simulate, means, best, sample=normals(1 + segments), budget=20_000, **box)


def harvest(gradient: bool = True) -> Benchmark:
    """Monthly harvests of a stock that grows at random, with floors under it at three dates."""
    dates, floors = [7, 15, 23], torch.tensor([1.85, 3.0, 2.4], dtype=F64)
    prices = 1 + 0.4 * torch.arange(24, dtype=F64).mul(0.52).sin()

    def outputs(x: Tensor, growth: Tensor) -> Tensor:
        stock = (growth + 0.08 - x).cumsum(dim=1).exp()
        profit = (prices * x * stock - 3 * x.square()).sum(dim=1, keepdim=True)
        return torch.cat([-profit, floors - stock[:, dates]], dim=1)

    box: dict[str, Any] = {"x0": [0.0] * 24, "lower": 0, "upper": 0.4, "gradient": gradient}
    return _benchmark(
        lambda x, z: outputs(x, 0.08 * z - 0.0032),
        lambda x: outputs(x, 0 * x),
        sample=normals(24),
        budget=20_000,
        **box,
    )


def channels(count: int = 2000, gradient: bool = True) -> Benchmark:
    """The least power over fading channels for a mean error rate, which the start breaks."""
    gains = torch.logspace(0, 0.8, count, dtype=F64)

    def simulate(x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        errors = (0.5 * z[:, 1:] + 0.3 * z[:, :1] - 0.17 - gains * x).exp()
        return x.mean(dim=1), 20 * errors.mean(dim=1) - 1

    def means(x: Tensor) -> Tensor:
        return torch.stack([x.mean(dim=1), 20 * (-gains * x).exp().mean(dim=1) - 1], dim=1)

    best = (20 * gains * (1 / gains).mean()).log() / gains
    box: dict[str, Any] = {"x0": [0.5] * count, "lower": 0, "upper": 4, "gradient": gradient}
    return _benchmark(simulate, means, best, sample=normals(1 + count), budget=10_000, **box)


def beams(count: int = 40, gradient: bool = True) -> Benchmark:
    """Beams that dose a target evenly, while two organs and the total stay under their limits."""
    places, centres = torch.linspace(0, 1, 60, dtype=F64), torch.linspace(0, 1, count, dtype=F64)
    doses = (-((places - centres[:, None]) / 0.04).square() / 2).exp() * 10 / count
    target = ((places > 0.3) & (places < 0.7)).double()
    organs = torch.stack([(places - 0.25).abs() < 0.06, (places - 0.76).abs() < 0.07]).double()

    def outputs(dose: Tensor, squares: Tensor) -> Tensor:
        error = (squares - 2 * dose + 1) @ target / target.sum()
        harm = squares @ organs.T / organs.sum(dim=1) / 0.02 - 1
        return torch.column_stack([error, harm, dose.mean(dim=1) / 0.39 - 1])

    def simulate(x: Tensor, z: Tensor) -> Tensor:
        dose = x * (1 + 0.2 * z) @ doses
        return outputs(dose, dose.square())

    def means(x: Tensor) -> Tensor:
        return outputs(x @ doses, (x @ doses).square() + 0.04 * x.square() @ doses.square())

    box: dict[str, Any] = {"x0": [0.1] * count, "lower": 0, "upper": 3, "gradient": gradient}
    return _benchmark(simulate, means, sample=normals(count), budget=20_000, **box)


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    each.__name__: each for each in (mast, harvest, channels, beams)
}
SET_ASIDE = ("channels", "beams")
