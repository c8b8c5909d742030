"""Objectives that are functions of means: calibrations, a ratio and a Sharpe ratio.

Each has exact means, in closed form or from a Markov chain.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr

from torchbf import Benchmark

from .reference import minimiser, normals

F64 = torch.float64


def _benchmark(
    simulate: Callable[[Tensor, Tensor], Tensor],
    means: Callable[[Tensor], Tensor],
    combine: Callable[[Tensor, Tensor], Tensor],
    x_best: Tensor | None = None,
    **arguments: Any,
) -> Benchmark:
    def objective(x: Tensor) -> Tensor:
        return combine(means(x.double()), x.double())

    x0 = torch.as_tensor(arguments["x0"], dtype=F64)
    outputs = means(x0[None]).shape[1]
    problem = Benchmark(
        simulate, outputs=outputs, combine=combine, true_mean=objective, **arguments
    )
    if x_best is None:
        sign = -1 if problem.maximize else 1
        x_best = minimiser(lambda x: sign * objective(x[None])[0], x0, problem.lower, problem.upper)
    return problem.replace(x_best=x_best, optimum=float(objective(x_best[None])))


def _fit(observed: Tensor, units: Tensor | float) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda means, x: ((means - observed) / units).square().sum(dim=1)


def volatilities(gradient: bool = True) -> Benchmark:
    """Eight quarterly volatilities, fitted to the prices of calls at three strikes a quarter."""
    strikes = torch.tensor([0.9, 1.0, 1.15], dtype=F64)

    def payoffs(x: Tensor, z: Tensor) -> Tensor:
        prices = (x * z / 2 - x.square() / 8).cumsum(dim=1).exp()
        return (prices[..., None] - strikes).relu().flatten(1)

    def means(x: Tensor) -> Tensor:
        spreads = (x.square() / 4).cumsum(dim=1).sqrt()[..., None]
        above = spreads / 2 - strikes.log() / spreads
        return torch.flatten(ndtr(above) - strikes * ndtr(above - spreads), 1)

    truth = torch.tensor([0.32, 0.27, 0.22, 0.2, 0.21, 0.25, 0.3, 0.26], dtype=F64)
    box: dict[str, Any] = {"x0": [0.12] * 8, "lower": 0.05, "upper": 0.6}
    fit = _fit(means(truth[None]), 0.01)
    return _benchmark(
        payoffs, means, fit, truth, sample=normals(8), gradient=gradient, budget=30_000, **box
    )


def sharpe(assets: int = 30, gradient: bool = True) -> Benchmark:
    """The greatest Sharpe ratio of long positions in assets that share one factor."""
    spreads = torch.linspace(0.1, 0.4, assets, dtype=F64)
    betas = 0.12 * (1 + torch.arange(assets, dtype=F64).mul(2.4).sin())
    drifts = 0.02 + 0.1 * torch.arange(assets, dtype=F64).mul(0.9).cos().square()

    def moments(x: Tensor, z: Tensor) -> Tensor:
        gains = (x * (drifts + betas * z[:, :1] + spreads * z[:, 1:])).sum(dim=1)
        return torch.stack([gains, gains.square()], dim=1)

    def means(x: Tensor) -> Tensor:
        variances = (x @ betas).square() + (x * spreads).square().sum(dim=1)
        return torch.stack([x @ drifts, (x @ drifts).square() + variances], dim=1)

    def ratio(means: Tensor, x: Tensor) -> Tensor:
        return means[:, 0] / (means[:, 1] - means[:, 0].square()).sqrt()

    box: dict[str, Any] = {"x0": [0.5] * assets, "lower": 0, "upper": 1, "maximize": True}
    return _benchmark(
        moments, means, ratio, sample=normals(1 + assets), gradient=gradient, budget=30_000, **box
    )


def reversion(gradient: bool = True) -> Benchmark:
    """A mean-reverting process with four seasons, fitted to two moments at eight dates.

    The variables are each season's level and noise, and the speed. The observations are rounded,
    so that no fit is perfect. Two cheaper levels take longer steps along the same path.
    """

    def moments(x: Tensor, z: Tensor, steps: int = 64) -> Tensor:
        shocks = z.view(len(z), steps, -1).sum(dim=2) * math.sqrt(2 / 64)
        state, seen = torch.ones_like(x[:, 0]), []
        for i, shock in enumerate(shocks.T):
            season = 4 * i // steps
            state = state + x[:, 8] * (x[:, season] - state) * 2 / steps + x[:, 4 + season] * shock
            seen += [state] * ((i + 1) % (steps // 8) == 0)
        path = torch.stack(seen, dim=1)
        return torch.cat([path, (path - 1).square()], dim=1)

    def means(x: Tensor) -> Tensor:
        mean, variance, seen = torch.ones_like(x[:, 0]), torch.zeros_like(x[:, 0]), []
        for i in range(64):
            mean = mean + x[:, 8] * (x[:, i // 16] - mean) / 32
            variance = variance * (1 - x[:, 8] / 32) ** 2 + x[:, 4 + i // 16] ** 2 / 32
            seen += [torch.stack([mean, (mean - 1).square() + variance], dim=1)] * (i % 8 == 7)
        return torch.stack(seen, dim=2).flatten(1)

    truth = torch.tensor([[1.8, 0.6, 1.3, 0.4, 0.5, 0.9, 0.4, 0.7, 3.0]], dtype=F64)
    fit = _fit(means(truth).round(decimals=2), 0.1)
    box: dict[str, Any] = {
        "x0": [1.0] * 4 + [0.3] * 4 + [1.5],
        "lower": [0] * 4 + [0.05] * 4 + [0.5],
        "upper": [2.5] * 4 + [1.5] * 4 + [6],
    }
    ladder: dict[str, Any] = {
        "low": [lambda x, z, n=n: moments(x, z, n) for n in (16, 8)],
        "low_cost": [1 / 4, 1 / 8],
    }
    return _benchmark(
        moments, means, fit, sample=normals(64), gradient=gradient, budget=20_000, **box, **ladder
    )


def upkeep(machines: int = 10, gradient: bool = True) -> Benchmark:
    """The least cost for each unit made, over the speeds of machines that wear unevenly."""
    wear = torch.logspace(-0.6, 0.6, machines, dtype=F64)

    def totals(x: Tensor, z: Tensor) -> Tensor:
        damage = wear * x**3 * (0.8 * z[:, :machines] - 0.32).exp()
        made = x * (1 + 0.3 * z[:, machines:]) * (-0.1 * x.roll(1, dims=1)).exp()
        return torch.stack([machines + damage.sum(dim=1), made.sum(dim=1)], dim=1)

    def means(x: Tensor) -> Tensor:
        made = x * (-0.1 * x.roll(1, dims=1)).exp()
        return torch.stack([machines + (wear * x**3).sum(dim=1), made.sum(dim=1)], dim=1)

    box: dict[str, Any] = {"x0": [1.3] * machines, "lower": 0.1, "upper": 3}
    return _benchmark(
        totals,
        means,
        lambda m, x: m[:, 0] / m[:, 1],
        sample=normals(2 * machines),
        gradient=gradient,
        budget=10_000,
        **box,
    )


def _chain(
    start: int,
    states: int,
    steps: int,
    rates: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    read: Callable[[Tensor, int], Tensor],
) -> tuple[Callable[[Tensor, Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """A count that steps up or down by the chances `rates(x, count)`: its simulator, its means.

    The outputs are the sums over time of `read(count, step)`.
    """

    def simulate(x: Tensor, z: Tensor) -> Tensor:
        count, total = x.new_full((len(x), 1), start), x.new_zeros(())
        for step, luck in enumerate(ndtr(z).T[..., None]):
            up, down = rates(x, count)
            count = count + (luck < up).to(x) - (luck > 1 - down).to(x)
            total = total + read(count[:, 0], step)
        return total

    def means(x: Tensor) -> Tensor:
        counts = torch.arange(states, dtype=F64)
        chances, total = (counts == start).double().expand(len(x), -1), x.new_zeros(())
        up, down = rates(x, counts[None])
        for step in range(steps):
            moves = (chances * up).roll(1, dims=1) + (chances * down).roll(-1, dims=1)
            chances = chances * (1 - up - down) + moves
            total = total + chances @ read(counts, step)
        return total

    return simulate, means


def helpdesk() -> Benchmark:
    """A queue's rates of arrival, service and giving up, fitted to how often it has each length."""

    def rates(x: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
        leaving = x[:, 1:2] * (length > 0) + x[:, 2:] * (length - 1).relu() / 10
        return x[:, :1] * (length < 9), leaving

    def read(length: Tensor, step: int) -> Tensor:
        seen = [length == 0, length == 1, length >= 4, length / 4, length / 4 * (step < 15) * 4]
        return torch.stack([each.double() for each in seen], dim=1) / 60

    simulate, means = _chain(6, 10, 60, rates, read)
    truth = torch.tensor([0.3, 0.22, 0.25], dtype=F64)
    box: dict[str, Any] = {
        "x0": [0.15, 0.25, 0.1],
        "lower": [0.05, 0.05, 0],
        "upper": [0.4, 0.3, 0.35],
    }
    return _benchmark(
        simulate,
        means,
        _fit(means(truth[None]), 0.1),
        truth,
        sample=normals(60),
        budget=4000,
        **box,
    )


def rumour() -> Benchmark:
    """Forty agents hear a rumour from outside or from each other, and forget it.

    The three rates are fitted to the share that believes it in each of six periods.
    """

    def rates(x: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        share = count / 40
        return (1 - share) * (x[:, :1] + x[:, 1:2] * share), x[:, 2:] * share

    simulate, means = _chain(
        2, 41, 120, rates, lambda count, step: count[:, None] / 800 * _period(step)
    )
    truth = torch.tensor([0.06, 1.3, 0.4], dtype=F64)
    box: dict[str, Any] = {
        "x0": [0.2, 0.5, 0.3],
        "lower": [0.01, 0, 0.05],
        "upper": [0.3, 1.8, 0.55],
    }
    return _benchmark(
        simulate,
        means,
        _fit(means(truth[None]), 0.1),
        truth,
        sample=normals(120),
        budget=4000,
        **box,
    )


@cache
def _period(step: int) -> Tensor:
    return (torch.arange(6, device="cpu") == step // 20).double()


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    each.__name__: each for each in (volatilities, sharpe, helpdesk, reversion, upkeep, rumour)
}
SET_ASIDE = ("reversion", "upkeep", "rumour")
