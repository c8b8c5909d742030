"""Train a network through a simulator at three resolutions: it hedges a call option.

The price follows Heston's model, in 64, 16 or 4 steps along the same random path.
"""

from functools import partial

import torch

import torchbf

STEPS, DATES, PREMIUM = 64, 4, 0.08


def prices(shocks, steps):
    """At the start and after each date, `[m, DATES + 1]`."""
    log_price, variance = torch.zeros(len(shocks)), torch.full((len(shocks),), 0.04)
    path = [log_price]
    shocks = shocks / STEPS**0.5
    for first, second in shocks.view(len(shocks), steps, -1, 2).sum(dim=2).permute(1, 2, 0):
        volatility = variance.relu().sqrt()
        log_price = log_price - volatility**2 / 2 / steps + volatility * first
        variance = variance + (0.04 - variance) / steps + 0.2 * volatility * (second - first) / 1.4
        path.append(log_price)
    return torch.stack(path[:: steps // DATES], dim=1).exp()


def squared_error(weights, steps, x, shocks):
    path = prices(shocks, steps)
    dates = torch.arange(DATES).expand(len(shocks), -1) / DATES
    holdings = weights(x, torch.stack([5 * path[:, :-1].log(), dates], dim=2))[..., 0]
    wealth = PREMIUM + (holdings * path.diff(dim=1)).sum(dim=1)
    return (wealth - (path[:, -1] - 1).relu()) ** 2


def main(budget=6000):
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 1))
    weights = torchbf.Weights(network)
    fine, *coarse = (
        torchbf.pointwise(partial(squared_error, weights, steps)) for steps in (64, 16, 4)
    )
    problem = torchbf.Problem(
        fine,
        coarse,
        low_cost=[16 / 64, 4 / 64],
        gradient=True,
        sample=torchbf.Shocks(STEPS, 2),  # to the price and to its variance
        x0=weights.x0,
        scale=weights.scale,
        dtype=torch.float32,
    )
    result = torchbf.minimize(problem, budget, batch=32, seed=0)
    weights.load(result.x)
    print(result)
    return network, result


if __name__ == "__main__":
    main()
