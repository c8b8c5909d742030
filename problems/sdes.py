"""Six stochastic differential equations, each simulated by Euler steps of any length.

A simulator takes `x` `[m, d]` and standard normal shocks `[m, steps, sources]`, and returns a cost
`[m]`. The horizon is fixed, so the number of shocks sets the step. Where the scheme's mean is
known exactly, it follows as `..._mean(x, steps)`.
"""

import math

import torch
from torch import Tensor


def fishery(x: Tensor, shocks: Tensor) -> Tensor:
    """Biology: the loss (minus the profit) from ten years' fishing of a logistic stock.

    The stock follows dS = (1 − S − E) S dt + 0.4 S dW from 0.5. The effort E is
    max(0, x₀ + x₁ (S − 0.5)), and earns E S − 0.15 E² a year. Stock left at the end is worth 0.5.
    """
    dt = 10 / shocks.shape[1]
    level, slope = x.T.contiguous()
    intercept = level - 0.5 * slope
    stock, profit = torch.full_like(level, 0.5), torch.zeros_like(level)
    for growth in 1 + dt + 0.4 * math.sqrt(dt) * shocks[..., 0].T:
        effort = intercept.addcmul(slope, stock).relu()
        profit = profit.addcmul(effort, stock.sub(effort, alpha=0.15), value=dt)
        stock = (stock * growth.sub(stock + effort, alpha=dt)).relu()
    return -profit - 0.5 * stock


def epidemic(x: Tensor, shocks: Tensor) -> Tensor:
    """Biology: the cost of an SIR epidemic and of distancing, over ten infectious periods.

    Contacts are cut by the share u, which runs linearly through x at the start, the middle and the
    end. Infections are (1 − u) S I (2.5 dt + 0.7 dW), from I = 0.02. The cost accrues at the rate
    u² + I + 40 I², the last term for crowded hospitals.
    """
    steps = shocks.shape[1]
    dt = 10 / steps
    knots = torch.arange(3).to(x)[:, None]
    distancing = x @ (1 - (2 * _times(steps, x) - knots).abs()).relu()
    contacts = (2.5 * dt + 0.7 * math.sqrt(dt) * shocks[..., 0].T) * (1 - distancing.T)
    infected = x.new_full((len(x),), 0.02)
    susceptible, cost = 1 - infected, distancing.square().sum(dim=1)
    for contact in contacts:
        # A long step can overshoot, and no compartment may fall below zero.
        cases = (contact * infected).clamp(max=1) * susceptible
        susceptible = susceptible - cases
        infected = cases.add(infected, alpha=1 - dt).relu()
        cost = (cost + infected).addcmul(infected, infected, value=40)
    return dt * cost


def hedge(x: Tensor, shocks: Tensor) -> Tensor:
    """Finance: the squared loss on a hedged one-year call, plus ten times the trading fees.

    The share follows dS = S (0.08 dt + 0.3 dW) from the strike, 100, in steps of log S. The seller
    sets aside the capital x₀, and at each step holds x₁ times the Black–Scholes delta for the
    volatility x₂ and the strike 100 exp(x₃). A trade costs 0.05% of its value.
    """
    steps = shocks.shape[1]
    capital, size, volatility, offset = x.T.contiguous()
    growths = ((0.08 - 0.3**2 / 2) / steps + 0.3 / math.sqrt(steps) * shocks[..., 0].T).exp()
    price, strike = torch.full_like(size, 100), 100 * offset.exp()
    held = turnover = gains = torch.zeros_like(size)
    for step, growth in enumerate(growths):
        spread = volatility * math.sqrt(1 - step / steps)
        d1 = ((price / strike).log() / spread).add(spread, alpha=0.5)
        wanted, next_price = size * torch.special.ndtr(d1), price * growth
        turnover = turnover.addcmul((wanted - held).abs(), price)
        gains = gains.addcmul(wanted, next_price - price)
        held, price = wanted, next_price
    fees = 0.0005 * turnover
    loss: Tensor = (price - 100).relu() + fees - gains - capital
    return loss.square() + 10 * fees


CHAIN_HORIZON = 4
CHAIN_START = (1.0, -0.5, 0.5, 1.5, 0.0, 0.0, 0.0, 0.0)


def mass_chain(x: Tensor, shocks: Tensor) -> Tensor:
    """Control: the quadratic cost of calming four displaced masses, shaken by random forces.

    Unit springs join the masses to each other and the first to a wall. Each mass has a
    proportional gain (x₀ to x₃) and a derivative gain (x₄ to x₇). Steps are semi-implicit.
    """
    transition, forcing, weights = _chain_matrices(x, shocks.shape[1])
    state = x.new_tensor(CHAIN_START).expand(len(x), 1, -1)
    states = []
    for kick in (shocks @ forcing).unsqueeze(2).unbind(dim=1):
        state = kick.baddbmm(state, transition)
        states.append(state)
    path = torch.cat(states, dim=1)
    return (path @ weights * path).sum(dim=(1, 2))


def mass_chain_mean(x: Tensor, steps: int) -> Tensor:
    """By the recursion of the state's second moments."""
    transition, forcing, weights = _chain_matrices(x, steps)
    start, noise = x.new_tensor(CHAIN_START), forcing.T @ forcing
    moments, total = start.outer(start), torch.zeros_like(weights)
    for _ in range(steps):
        moments = transition.mT @ moments @ transition + noise
        total = total + moments
    return (weights * total).sum(dim=(1, 2))


def _chain_matrices(x: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """A step's transition, forcing and cost, for a state that is a row (positions, velocities)."""
    dt = CHAIN_HORIZON / steps
    springs = x.new_tensor([[2, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]])
    positions, velocities = torch.eye(8).to(x).chunk(2, dim=1)
    control = positions * x[:, None, :4] + velocities * x[:, None, 4:]
    velocity = velocities - dt * (positions @ springs + 0.1 * velocities + control)
    transition = torch.cat([positions + dt * velocity, velocity], dim=2)
    gusts = math.sqrt(dt) * x.new_tensor([0.4, 0.6, 0.8, 1.0]).diag()
    state_cost = x.new_tensor([4, 1, 2, 3, 0.2, 0.2, 0.2, 0.2]).diag()
    weights = dt * (state_cost + 0.4 * control @ control.mT)
    return transition, torch.cat([dt * gusts, gusts], dim=1), weights


PORTFOLIO_YEARS = 10
PORTFOLIO_TARGET = 3


def portfolio(x: Tensor, shocks: Tensor) -> Tensor:
    """Finance: the squared miss of a target of three times the initial wealth, after ten years.

    At each step the shares x of the wealth are put in ten correlated assets, and the rest earns 2%.
    """
    dt = PORTFOLIO_YEARS / shocks.shape[1]
    drift, exposure = _market(x)
    surprises = (shocks * exposure[:, None]).sum(dim=2)
    wealth = (1 + dt * drift[:, None] + math.sqrt(dt) * surprises).prod(dim=1)
    return (wealth - PORTFOLIO_TARGET).square()


def portfolio_mean(x: Tensor, steps: int) -> Tensor:
    """In closed form, since wealth is a product of independent returns."""
    dt = PORTFOLIO_YEARS / steps
    drift, exposure = _market(x)
    growth = 1 + dt * drift
    second_moment = (growth.square() + dt * exposure.square().sum(dim=1)) ** steps
    return second_moment - 2 * PORTFOLIO_TARGET * growth**steps + PORTFOLIO_TARGET**2


def _market(x: Tensor) -> tuple[Tensor, Tensor]:
    """A portfolio's expected return `[m]` and its exposure to each independent shock `[m, 10]`."""
    volatility = x.new_tensor([0.10, 0.12, 0.14, 0.16, 0.18, 0.20, 0.22, 0.24, 0.26, 0.28])
    sharpe = x.new_tensor([0.20, 0.10, 0.30, 0.15, 0.05, 0.25, 0.35, 0.10, 0.20, 0.30])
    loadings = torch.linalg.cholesky(0.2 + 0.8 * torch.eye(10).to(x))
    return 0.02 + x @ (sharpe * volatility), (x * volatility) @ loadings


TRAP_STAGES = 10
TRAP_DURATION = 2


def optical_trap(x: Tensor, shocks: Tensor) -> Tensor:
    """Physics: the work, in kT, to move a bead's harmonic trap by 2 and stiffen it from 1 to 8.

    The bead starts at 0 and follows dq = −k (q − c) dt + √2 dW. The centre c (x₀ to x₉) and the
    stiffness k (x₁₀ to x₁₉) are held through each of ten stages. Work is done as they jump.
    """
    dt = TRAP_DURATION / shocks.shape[1]
    kicks = (math.sqrt(2 * dt) * shocks[..., 0].T).chunk(TRAP_STAGES)
    centres, stiffnesses = x.T.chunk(2)
    positions = [x.new_zeros(len(x))]
    for centre, stiffness, stage in zip(centres, stiffnesses, kicks, strict=True):
        offset, decay = positions[-1] - centre, 1 - dt * stiffness
        for kick in stage:
            offset = kick.addcmul(decay, offset)
        positions.append(centre + offset)
    return _work(x, torch.stack(positions, dim=1), variance=0)


def optical_trap_mean(x: Tensor, steps: int) -> Tensor:
    """By the recursion of the bead's mean and variance."""
    dt = TRAP_DURATION / steps
    means, variances = [x.new_zeros(len(x))], [x.new_zeros(len(x))]
    for centre, stiffness in zip(*x.T.chunk(2), strict=True):
        decay = 1 - dt * stiffness
        kept = decay ** (steps // TRAP_STAGES)
        means.append(centre + kept * (means[-1] - centre))
        variances.append(kept**2 * variances[-1] + 2 * dt * (1 - kept**2) / (1 - decay**2))
    return _work(x, torch.stack(means, dim=1), torch.stack(variances, dim=1))


def _work(x: Tensor, position: Tensor, variance: Tensor | float) -> Tensor:
    """The mean energy gained in the trap's jumps, from the bead's moments at each, `[m, 11]`."""
    one = x.new_ones(len(x), 1)
    centre = torch.cat([0 * one, x[:, :TRAP_STAGES], 2 * one], dim=1)
    stiffness = torch.cat([one, x[:, TRAP_STAGES:], 8 * one], dim=1)
    before = stiffness[:, :-1] * ((position - centre[:, :-1]).square() + variance)
    after = stiffness[:, 1:] * ((position - centre[:, 1:]).square() + variance)
    return (after - before).sum(dim=1) / 2


def _times(steps: int, like: Tensor) -> Tensor:
    """When each step begins, as a share of the horizon."""
    return torch.arange(steps, dtype=like.dtype, device=like.device) / steps
