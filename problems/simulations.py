"""The paper's two simulations. In each, the low fidelity is the first 30% of the run."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark, checks

LOW_SHARE = 0.3

# The best points known for the paper's instances, found on 20,000 common replications.
BEST_SERVICE_RATE: dict[float, float] = {1: 2.417, 2: 3.177, 3: 3.92, 4: 4.582, 5: 5.136}
BEST_POLICY: dict[tuple[float, float], tuple[float, float]] = {
    (25, 1): (29.105, 54.454),
    (25, 3): (63.311, 65.537),
    (25, 6): (99.951, 91.992),
    (25, 9): (137.464, 109.739),
    (50, 1): (78.214, 73.428),
    (50, 3): (163.408, 75.801),
    (50, 6): (260.859, 101.172),
    (50, 9): (339.307, 136.299),
    (100, 1): (193.721, 81.567),
    (100, 3): (365.812, 95.048),
    (100, 6): (580.222, 118.406),
    (100, 9): (744.011, 189.744),
    (200, 1): (429.126, 100.674),
    (200, 3): (775.553, 110.637),
    (200, 6): (1224.836, 148.401),
    (200, 9): (1584.102, 251.758),
    (400, 1): (910.447, 127.527),
    (400, 3): (1617.327, 131.024),
    (400, 6): (2530.107, 193.662),
    (400, 9): (3260.312, 386.406),
}

Inputs = tuple[Tensor, Tensor]


def mm1(arrival_rate: float = 1, customers: int = 100, crn: bool = True) -> Benchmark:
    """Choose a queue's service rate μ, to minimise the mean time in the system plus 0.1 μ².

    The queue starts empty and has one server; arrivals and services are exponential.
    """
    checks.positive("arrival_rate", arrival_rate)
    checks.whole("customers", customers, minimum=4)

    def sample(n: int, generator: torch.Generator) -> Inputs:
        gaps = _exponential(n, customers, generator) / arrival_rate
        return gaps.cumsum(dim=1), _exponential(n, customers, generator)

    def costs(x: Tensor, arrivals: Tensor, work: Tensor) -> Tensor:
        service = work / x
        busy = service.cumsum(dim=1)
        # Lindley's recursion in closed form: a departure is the work so far plus the idle time.
        idle = (arrivals - (busy - service)).cummax(dim=1).values
        return busy + idle - arrivals + 0.1 * x**2

    best = BEST_SERVICE_RATE.get(arrival_rate) if customers == 100 else None
    box = {"x0": [1.5], "lower": 0.01, "budget": 200}
    return _averaged(costs, customers, sample=sample, x_best=best, crn=crn, **box)


def inventory(demand_mean: float = 100, lead_mean: float = 1, crn: bool = True) -> Benchmark:
    """Choose an (s, S) policy, as x = (s, S − s), to minimise the mean daily cost over 100 days.

    Stock starts at s. Each day due orders arrive, then exponential demand is met or backordered,
    then an order up to S is placed if stock plus outstanding orders is below s. It arrives
    L + 1 days later, with L Poisson. A unit costs 4 when it is short, 1 for each night in stock,
    and 2 to order; an order costs 36 besides.
    """
    checks.positive("demand_mean", demand_mean)
    checks.at_least("lead_mean", lead_mean, 0)
    days = 100

    def sample(n: int, generator: torch.Generator) -> Inputs:
        demand = demand_mean * _exponential(n, days, generator)
        # A lead time for every day, ordered on or not, keeps all policies in step.
        return demand, torch.poisson(torch.full_like(demand, lead_mean), generator).long()

    def costs(x: Tensor, demand: Tensor, lead: Tensor) -> Tensor:
        orders = _orders(x[:, 1], demand)
        horizon = demand.shape[1]
        due = (torch.arange(horizon, device=x.device) + lead + 1).clamp(max=horizon)
        arrivals = orders.new_zeros(len(x), horizon + 1).scatter_add_(1, due, orders)
        stock = x[:, :1] + (arrivals[:, :horizon] - demand).cumsum(dim=1)
        short = torch.minimum(demand, (-stock).clamp(min=0))
        return 4 * short + stock.clamp(min=0) + 36 * orders.sign() + 2 * orders

    best = BEST_POLICY.get((demand_mean, lead_mean))
    box = {"x0": [550, 600], "lower": 0, "budget": 1000}
    return _averaged(costs, days, sample=sample, x_best=best, crn=crn, **box)


def _orders(gap: Tensor, demand: Tensor) -> Tensor:
    """Quantities ordered `[m, days]`, given S − s `[m]`."""
    shortfall = gap  # S minus stock and outstanding orders
    orders = []
    for today in demand.T.contiguous():
        shortfall = shortfall + today
        orders.append(shortfall * (shortfall > gap))
        shortfall = shortfall - orders[-1]
    return torch.stack(orders).T.contiguous()


def _averaged(
    costs: Callable[[Tensor, Tensor, Tensor], Tensor], steps: int, **arguments: Any
) -> Benchmark:
    """A problem whose fidelities average `costs` `[m, steps]` over a long and a short run."""
    short = round(LOW_SHARE * steps)

    def high(x: Tensor, xi: Inputs) -> Tensor:
        return costs(x, *xi).mean(dim=1)

    def low(x: Tensor, xi: Inputs) -> Tensor:
        return costs(x, xi[0][:, :short], xi[1][:, :short]).mean(dim=1)

    def both(x: Tensor, xi: Inputs) -> tuple[Tensor, Tensor]:
        each = costs(x, *xi)
        return each.mean(dim=1), each[:, :short].mean(dim=1)

    return Benchmark(high, low, both=both, low_cost=LOW_SHARE, **arguments)


def _exponential(n: int, steps: int, generator: torch.Generator) -> Tensor:
    empty = torch.empty(n, steps, dtype=torch.float64, device=generator.device)
    return empty.exponential_(generator=generator)
