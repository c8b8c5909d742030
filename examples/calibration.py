"""Calibrate a model of a fishery to observed moments, and draw the fit.

The stock grows logistically under random weather. Its growth rate, its capacity and the weather's
strength are chosen so that the simulated mean and spread of each year match a survey's.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchbf

YEARS = 8
MEANS = torch.tensor([0.30, 0.44, 0.60, 0.76, 0.90, 1.01, 1.08, 1.13], dtype=torch.float64)
SPREADS = torch.tensor([0.045, 0.087, 0.13, 0.165, 0.19, 0.20, 0.21, 0.21], dtype=torch.float64)


def moments(x, weather):
    """Each year's stock, and then its square: `[m, 2 * YEARS]`."""
    rate, capacity, strength = x.T
    stock, path = torch.full_like(rate, 0.2), []
    for shock in weather.T:
        stock = stock * (rate * (1 - stock / capacity) + strength * shock - strength**2 / 2).exp()
        path.append(stock)
    path = torch.stack(path, dim=1)
    return torch.cat([path, path.square()], dim=1)


def mean_and_spread(means):
    first, second = means.split(YEARS, dim=-1)
    return first, (second - first.square()).clamp(min=1e-12).sqrt()


def misfit(means, x):
    mean, spread = mean_and_spread(means)
    return (mean - MEANS).square().sum(dim=1) + (spread - SPREADS).square().sum(dim=1)


def draw(result, path):
    figure, years = Figure(layout="constrained"), range(1, YEARS + 1)
    axis, (mean, spread) = figure.subplots(), mean_and_spread(result.outputs)
    axis.fill_between(years, mean - spread, mean + spread, alpha=0.25, label="model: one spread")
    axis.plot(years, mean, label="model: mean")
    axis.errorbar(years, MEANS, SPREADS, fmt="o", color="black", capsize=3, label="survey")
    axis.set(xlabel="year", ylabel="stock")
    axis.legend()
    Path(path).parent.mkdir(exist_ok=True)
    figure.savefig(path)


def main(budget=5000, path="output/calibration.png"):
    problem = torchbf.Problem(
        moments,
        outputs=2 * YEARS,
        combine=misfit,
        sample=lambda n, generator: torch.randn(n, YEARS, generator=generator, dtype=torch.float64),
        space=torchbf.Space(rate=(0.1, 1), capacity=(0.5, 3), strength=(0.02, 0.4)),
    )
    result = torchbf.minimize(problem, budget, seed=0)
    print(result)
    draw(result, path)
    return result


if __name__ == "__main__":
    main()
