"""Differentiable simulators that run at any number of time steps.

Each takes `x` `[m, d]`, standard normal shocks `[m, fine steps, sources]` and the number of steps,
and returns a cost `[m]`. Where its mean has a closed form, that follows as `..._mean(x, steps)`.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate


def merged(shocks: Tensor, steps: int) -> Tensor:
    """The shocks `[m, steps, sources]` of longer steps along the same Brownian path."""
    parts = shocks.reshape(len(shocks), steps, -1, shocks.shape[2])
    return parts.sum(dim=2) / math.sqrt(parts.shape[2])


def midpoints(steps: int, like: Tensor) -> Tensor:
    """Those of the steps, as shares of the horizon."""
    return (torch.arange(steps).to(like) + 0.5) / steps


def schedules(x: Tensor, count: int, steps: int) -> Tensor:
    """`count` controls `[m, count, steps]` at the steps' midpoints, linear between x's knots."""
    result: Tensor = interpolate(x.reshape(len(x), count, -1), steps, mode="linear")
    return result


def network(x: Tensor, inputs: Tensor) -> Tensor:
    """One hidden tanh layer with the weights `x`, from `inputs` `[m, n, i]` to `[m, n]`."""
    size = inputs.shape[2]
    width = (x.shape[1] - 1) // (size + 2)
    first, biases, second, bias = torch.split(x, [size * width, width, width, 1], dim=1)
    hidden = torch.baddbmm(biases[:, None], inputs, first.reshape(-1, size, width)).tanh()
    return (hidden @ second[..., None])[..., 0] + bias


def initial_weights(size: int, width: int) -> tuple[Tensor, Tensor]:
    """A start for `network`, drawn as torch does, and the scale that `Weights` would give it."""
    reach = torch.tensor([size**-0.5] * (size + 1) * width + [width**-0.5] * (width + 1))
    uniform = torch.rand(len(reach), generator=torch.Generator().manual_seed(0))
    return ((2 * uniform - 1) * reach).double(), reach.double() / 2


def rod(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """Three heaters make a rod's six slowest modes follow a moving hot spot.

    Mode j follows du = (heat − 0.25 j² u) dt + 0.8 u dW for one unit of time. The cost is the mean
    squared miss, plus 0.02 times the squared power.
    """
    power, heat, target, decay = _rod_terms(x, steps)
    exponents = -(decay + 0.32) / steps + 0.8 / math.sqrt(steps) * merged(shocks, steps).mT
    growth = exponents.cumsum(dim=2).exp()
    modes = growth * (heat * exponents.exp() / growth).cumsum(dim=2)
    return (modes - target).square().sum(dim=1).mean(dim=1) + power


def rod_mean(x: Tensor, steps: int) -> Tensor:
    power, heat, target, decay = _rod_terms(x, steps)
    elapsed = torch.arange(steps + 1).to(x) / steps
    first, second = (-decay * elapsed).exp(), ((0.64 - 2 * decay) * elapsed).exp()
    mean = first[:, 1:] * (heat / first[:, :-1]).cumsum(dim=2)
    added = heat * (2 * mean / first[:, 1:2] - heat)
    square = second[:, 1:] * (added / second[:, :-1]).cumsum(dim=2)
    return (square - 2 * mean * target + target**2).sum(dim=1).mean(dim=1) + power


def _rod_terms(x: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    waves, power = math.pi * torch.arange(1, 7).to(x)[:, None], schedules(x, 3, steps)
    heat = (waves * x.new_tensor([0.2, 0.5, 0.8])).sin() @ power / steps
    times = midpoints(steps, x)
    target = times * (waves * (0.25 + 0.5 * times)).sin()
    return 0.02 * power.square().sum(dim=1).mean(dim=1), heat, target, 0.25 * (waves / math.pi) ** 2


def allen_cahn(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """A forcing on 25 cells by 40 periods drives a front through a noisy bistable medium.

    The field follows du = (0.01 u'' + u − u³ + forcing) dt + 0.5 dW from −1, for two units of time,
    with five cosine modes of noise. The cost is the mean squared distance from a travelling front,
    plus 0.1 times the squared forcing.
    """
    dt, cells, forcing = 2 / steps, midpoints(25, x), x.view(len(x), 25, 40)
    cosines = (math.pi * torch.arange(25).to(x)[:, None] * cells).cos()
    # Diffusion is solved exactly in its own modes, so that long steps are stable.
    damping = (-0.01 * dt * (math.pi * torch.arange(25).to(x)) ** 2).exp()
    diffuse = cosines.T * (damping / cosines.square().sum(dim=1)) @ cosines
    held = (
        forcing.repeat_interleave(steps // 40, 2)
        if steps >= 40
        else avg_pool1d(forcing, 40 // steps)
    )
    pushes = dt * held.mT + 0.5 * math.sqrt(dt / 5) * merged(shocks, steps) @ cosines[:5]
    field, fields = -torch.ones_like(cells).expand(len(x), -1), []
    for push in pushes.unbind(dim=1):
        field = (field + dt * (field - field**3) + push).clamp(-3, 3) @ diffuse
        fields.append(field)
    front = (8 * (midpoints(steps, x)[:, None] - cells)).tanh()
    return (torch.stack(fields, dim=1) - front).square().mean(dim=(1, 2)) + 0.1 * x.square().mean(
        dim=1
    )


def _share_prices(shocks: Tensor, steps: int) -> Tensor:
    """Their logarithms `[m, steps + 1]` over a year, from 0 with a volatility of 30%."""
    moves = 0.3 / math.sqrt(steps) * merged(shocks, steps)[..., 0] - 0.045 / steps
    return torch.cat([torch.zeros_like(moves[:, :1]), moves.cumsum(dim=1)], dim=1)


def neural_hedge(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """The squared loss on a call that a network hedges from the price and the time, in percent."""
    logs = _share_prices(shocks, steps)
    times = (2 * midpoints(steps, x) - 1).expand(len(x), -1)
    holdings = network(x, torch.stack([logs[:, :-1] / 0.3, times], dim=2))
    gains = (holdings * logs.exp().diff()).sum(dim=1)
    return (100 * (logs[:, -1].expm1().relu() - 0.119 - gains)).square()


def lookback(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """The same for a call on the highest price, which the network also sees. Trades cost 0.2%."""
    logs = _share_prices(shocks, steps)
    highest, times = logs.cummax(dim=1).values, (2 * midpoints(steps, x) - 1).expand(len(x), -1)
    holdings = network(x, torch.stack([logs[:, :-1] / 0.3, highest[:, :-1] / 0.3, times], dim=2))
    gains = (holdings * logs.exp().diff()).sum(dim=1)
    fees = 0.2 * (holdings.diff().square() + 1e-4).sqrt().sum(dim=1)
    return (100 * (highest[:, -1].expm1() - 0.23 - gains)).square() + fees


def hopper(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """A network keeps a ball bouncing near a height of 0.6, with a thrust too weak to hover on.

    Gravity is 4 and the thrust at most 2.4. The floor is a spring of stiffness 120 with a damping
    of 4. The ball is dropped from 0.3 in gusts, and flies for three units of time.
    """
    dt, height = 3 / steps, torch.full_like(x[:, 0], 0.3)
    speed, cost = torch.zeros_like(height), torch.zeros_like(height)
    for gust in 0.4 * math.sqrt(dt) * merged(shocks, steps)[..., 0].T:
        thrust = network(x, torch.stack([2 * height - 1, speed], dim=1)[:, None])[:, 0].tanh()
        floor = (-height).relu() * (120 - 40 * speed).relu()
        speed = speed + dt * (2.4 * thrust + floor - 4) + gust
        height = height + dt * speed
        cost = cost + (height - 0.6).square() + 0.05 * thrust.square()
    return cost / steps


def stockpile(x: Tensor, shocks: Tensor, steps: int) -> Tensor:
    """The stock of 40 goods. Demand above it costs a fixed fine, which autograd does not see.

    A unit left over costs 1, a unit short 2, and the fine is 4. Demand is normal, and sums 16
    days. A coarse level sees only the first days, and so shares little of the noise.
    """
    mean, spread = _demand(x)
    short = mean + spread * shocks[:, :steps].sum(dim=1) / math.sqrt(steps) - x
    return ((-short).relu() + 2 * short.relu() + 4 * (short > 0)).mean(dim=1)


def stockpile_mean(x: Tensor, steps: int) -> Tensor:
    mean, spread = _demand(x)
    z = (x - mean) / spread
    tail = torch.special.ndtr(-z)
    short = spread * ((-z * z / 2).exp() / math.sqrt(2 * math.pi) - z * tail)
    costs: Tensor = x - mean + 3 * short + 4 * tail
    return costs.mean(dim=1)


def _demand(x: Tensor) -> tuple[Tensor, Tensor]:
    goods = torch.arange(x.shape[1]).to(x)
    return 5 + 2 * goods.sin(), 1 + 0.5 * (2 * goods).cos()
