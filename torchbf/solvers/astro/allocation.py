"""The cheapest split of replications between the two fidelities."""

import math

from ...estimation.moments import ControlVariate


def allocate(
    split: ControlVariate,
    target: float,
    costs: tuple[float, float],
    drawn: tuple[float, float] = (1, 1),
) -> tuple[float, float]:
    """The cheapest real sizes `(n, v)` whose variance is at most `target`.

    Subject to `n <= v` and to no fewer than are `drawn`. The problem is convex, so its solution
    is the cheapest feasible one among the optima for each set of binding limits.

    Args:
        costs: Of one high and one low replication; both positive.
    """
    unexplained, explained = split.unexplained, split.explained
    high_cost, low_cost = costs
    least_high, least_low = drawn[0], max(drawn)

    multiplier = (math.sqrt(unexplained * high_cost) + math.sqrt(explained * low_cost)) / target
    candidates = [
        (
            multiplier * math.sqrt(unexplained / high_cost),
            multiplier * math.sqrt(explained / low_cost),
        ),
        ((unexplained + explained) / target,) * 2,
    ]
    if (slack := target - unexplained / least_high) > 0:
        candidates.append((least_high, explained / slack))
    if (slack := target - explained / least_low) > 0:
        candidates.append((unexplained / slack, least_low))

    # Raising a size never raises the variance, so each candidate stays precise enough.
    feasible = [(max(n, least_high), max(n, v, least_low)) for n, v in candidates]
    return min(feasible, key=lambda sizes: high_cost * sizes[0] + low_cost * sizes[1])
