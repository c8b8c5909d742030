"""Stopping rules: draw replications until a mean is precise enough."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ...estimation.moments import fit_control_variate, mean_and_variance
from ..interface import Asking, Task
from .allocation import allocate
from .site import Site, Sizes, top_up

# A predicted size rests on a rough variance, so it is approached by doubling.
GROWTH = 2


@dataclass(frozen=True)
class Precision:
    """When to stop sampling at a point.

    Attributes:
        variance: The target for the estimate's variance.
        min_size: The fewest replications, whatever the variance.
        allowance: The most to spend on each point. `min_size` is drawn regardless.
    """

    variance: float
    min_size: int
    allowance: float

    def trim(self, task: Task, sizes: Sizes, variance: float) -> Sizes:
        """As much of `sizes`, which gave `variance`, as another point needs and can pay for."""
        needed = variance / self.variance if variance >= 0 else 1.0
        affordable = self.allowance / price(task, (0, 0), sizes)
        n_high, n_low = (
            min(
                size,
                max(self.min_size, min(math.ceil(size * min(needed, 1)), int(size * affordable))),
            )
            for size in sizes
        )
        return n_high, n_low if n_low > n_high else 0


def sample_high(
    task: Task, sites: Sequence[Site], precision: Precision, use_low: bool = True
) -> Asking[None]:
    """Bi-fidelity adaptive sampling (Algorithm 1) at each site, all in shared queries."""
    # A low fidelity that is no cheaper can never beat crude Monte Carlo.
    use_low = use_low and task.low_cost is not None and task.low_cost < task.high_cost
    pilot = (precision.min_size, precision.min_size if use_low else 0)

    def predict(site: Site) -> tuple[float, float]:
        return _cheapest_sizes(task, site, precision.variance, use_low)

    yield from _grow(task, sites, pilot, predict, precision.allowance)


def sample_low(task: Task, sites: Sequence[Site], precision: Precision) -> Asking[None]:
    """Crude adaptive sampling of the low fidelity's own mean at each site."""

    def predict(site: Site) -> tuple[float, float]:
        _, variance, count = mean_and_variance(site.low)
        return 0, variance / precision.variance * len(site.low) / count if count > 1 else 0

    yield from _grow(task, sites, (0, precision.min_size), predict, precision.allowance)


def price(task: Task, drawn: Sizes, wanted: tuple[float, float]) -> float:
    """What it costs to go from the `drawn` sizes to the `wanted` ones."""
    n_high = max(drawn[0], wanted[0])
    free_low = max(drawn[1], n_high if task.has_both else 0)
    new_low = max(wanted[1] - free_low, 0)
    return (n_high - drawn[0]) * task.high_cost + new_low * (task.low_cost or 0.0)


def _cheapest_sizes(task: Task, site: Site, target: float, use_low: bool) -> tuple[float, float]:
    """The sizes predicted to reach `target`, by crude or by bi-fidelity Monte Carlo."""
    _, variance, count = mean_and_variance(site.high)
    if count < 2 or site.estimate().variance <= target:
        return site.sizes
    # Failed replications are paid for and tell nothing, so more are needed.
    target *= count / len(site.high)
    crude = (variance / target, 0.0)
    split = fit_control_variate(site.high, site.low) if use_low else None
    if split is None or task.low_cost is None:
        return crude
    costs = (task.high_cost - task.low_cost * task.has_both, task.low_cost)
    mixed = allocate(split, target, costs, site.sizes)
    return mixed if price(task, (0, 0), mixed) <= price(task, (0, 0), crude) else crude


def _grow(
    task: Task,
    sites: Sequence[Site],
    pilot: Sizes,
    predict: Callable[[Site], tuple[float, float]],
    allowance: float,
) -> Asking[None]:
    """Draw the pilot, then move towards the predicted sizes until no site wants more."""
    funds = dict.fromkeys(sites, allowance)
    wanted = dict.fromkeys(sites, pilot)
    while wanted:
        for site, sizes in wanted.items():
            funds[site] -= price(task, site.sizes, sizes)
        yield from top_up(task, list(wanted), list(wanted.values()))
        wanted = {
            site: sizes
            for site in wanted
            if (sizes := _towards(task, site.sizes, predict(site), funds[site])) != site.sizes
        }


def _towards(task: Task, drawn: Sizes, predicted: tuple[float, float], funds: float) -> Sizes:
    """The next sizes: at most double the larger of those drawn, and within `funds`."""
    n_high = max(drawn[0], math.ceil(min(predicted[0], GROWTH * drawn[0])))
    n_low = max(drawn[1], math.ceil(min(predicted[1], GROWTH * max(drawn))))
    while (n_high, n_low) != drawn and price(task, drawn, (n_high, n_low)) > funds:
        n_high, n_low = (n_high + drawn[0]) // 2, (n_low + drawn[1]) // 2
    return n_high, n_low
