"""Problems whose constraints are means of noisy outputs, each with a known answer.

Seven are classics of nonlinear programming under noise of ours. The other two limit a probability.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark

from .noises import density, normals
from .pairs import PAIRS

REPLICATIONS = 500

# From points `[m, d]` to the objective and then each constraint, `[m]` apiece.
Outputs = Callable[[Tensor], Sequence[Tensor]]


def gramacy(crn: bool = False) -> Benchmark:
    """A wavy boundary with local minima, and a start that breaks the otherwise idle constraint."""

    def means(x: Tensor) -> Sequence[Tensor]:
        a, b = x.unbind(dim=1)
        wave = 0.5 * torch.sin(2 * math.pi * (a**2 - 2 * b))
        return a + b, 1.5 - a - 2 * b - wave, a**2 + b**2 - 1.5

    box = {"x0": [0.9, 0.9], "lower": 0, "upper": 1}
    return _noisy(means, [0.1, 0.1, 0.1], x_best=BEST["gramacy"], crn=crn, **box)


def truss(crn: bool = False) -> Benchmark:
    """The lightest three-bar truss within its stress limits, from a start that is overloaded."""

    def means(x: Tensor) -> Sequence[Tensor]:
        outer, middle = x.unbind(dim=1)
        stiffness = math.sqrt(2) * outer**2 + 2 * outer * middle
        return (
            100 * (2 * math.sqrt(2) * outer + middle),
            2 * (math.sqrt(2) * outer + middle) / stiffness - 2,
            2 * middle / stiffness - 2,
            2 / (outer + math.sqrt(2) * middle) - 2,
        )

    box = {"x0": [0.3, 0.3], "lower": 0.1, "upper": 1}
    return _noisy(means, [10, 0.2, 0.2, 0.2], x_best=BEST["truss"], crn=crn, **box)


def rosen_suzuki(crn: bool = True) -> Benchmark:
    """A quadratic within three ellipsoids, of which two bind. It has a low fidelity."""

    def means(x: Tensor) -> Sequence[Tensor]:
        a, b, c, d = x.unbind(dim=1)
        return (
            a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
            a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
            a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
            2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        )

    box = {"x0": [0] * 4, "lower": -3, "upper": 3}
    return _noisy(means, [4, 1, 1, 1], low_cost=0.1, x_best=[0, 1, 2, -1], crn=crn, **box)


def cantilever(crn: bool = False) -> Benchmark:
    """The lightest beam of five hollow sections whose tip sags within a limit."""

    def means(x: Tensor) -> Sequence[Tensor]:
        return 0.0624 * x.sum(dim=1), (x.new_tensor([61, 37, 19, 7, 1]) / x**3).sum(dim=1) - 1

    box = {"x0": [7] * 5, "lower": 1, "upper": 10}
    return _noisy(means, [0.08, 0.1], x_best=BEST["cantilever"], crn=crn, **box)


def himmelblau(crn: bool = True) -> Benchmark:
    """Three quantities held in ranges, with a best point on three faces of the box."""

    def means(x: Tensor) -> Sequence[Tensor]:
        a, b, c, d, e = x.unbind(dim=1)
        u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
        v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
        w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
        cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
        return cost, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w

    box = {"x0": [90, 39, 36, 36, 36], "lower": [78, 33, 27, 27, 27], "upper": [102] + [45] * 4}
    noise = [300] + [0.5] * 6
    return _noisy(means, noise, low_cost=0.1, x_best=BEST["himmelblau"], crn=crn, **box)


def hartmann(crn: bool = False) -> Benchmark:
    """Hartmann 6 in the unit ball. The start is outside, and the best point just inside."""
    pair = PAIRS["hartmann6"]

    def means(x: Tensor) -> Sequence[Tensor]:
        return pair.high(x), x.norm(dim=1) - 1

    box = {"x0": [0.5] * 6, "lower": 0, "upper": 1}
    return _noisy(means, [0.2, 0.2], x_best=pair.x_best, crn=crn, **box)


def polynomial(crn: bool = False) -> Benchmark:
    """Hock and Schittkowski's problem 100: two of its four polynomial constraints bind."""

    def means(x: Tensor) -> Sequence[Tensor]:
        a, b, c, d, e, f, g = x.unbind(dim=1)
        cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
        return (
            cost + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
            2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
            7 * a + 3 * b + 10 * c**2 + d - e - 282,
            23 * a + b**2 + 6 * f**2 - 8 * g - 196,
            4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
        )

    box = {"x0": [0] * 7, "lower": -5, "upper": 5}
    return _noisy(means, [40, 10, 10, 10, 3], x_best=BEST["polynomial"], crn=crn, **box)


def service_level(crn: bool = False) -> Benchmark:
    """The least cost of leftovers in four stocks that all last on 90% of days.

    A replication is 20 days of normal demand, and the low fidelity is the first two of them. The
    start stocks the mean demand, which is far too little.
    """
    demand, spread, holding = [100, 60, 40, 20], [20, 18, 8, 6], [1, 2, 6, 3]

    def simulate(x: Tensor, z: Tensor, days: int = 20) -> Tensor:
        left = x[:, None] - x.new_tensor(demand) - x.new_tensor(spread) * z[:, :days]
        cost = (left.relu() * x.new_tensor(holding)).sum(dim=2)
        short = (left < 0).any(dim=2).to(x.dtype)
        return torch.stack([cost, short - 0.1], dim=2).mean(dim=1)

    def means(x: Tensor) -> Sequence[Tensor]:
        margin = (x - x.new_tensor(demand)) / x.new_tensor(spread)
        lasts = torch.special.ndtr(margin)
        left = x.new_tensor(spread) * (margin * lasts + density(margin))
        return left @ x.new_tensor(holding), 0.9 - lasts.prod(dim=1)

    box = {"x0": demand, "lower": [60, 30, 20, 10], "upper": [200, 150, 80, 50]}
    low = {"low": partial(simulate, days=2), "low_cost": 0.1}
    best = BEST["service-level"]
    return _benchmark(simulate, means, best, sample=normals(20, 4), crn=crn, **box, **low)


def value_at_risk(crn: bool = True) -> Benchmark:
    """The best mean return from eight assets, with at most a 10% chance of losing over 3%.

    A replication is one year, so the constraint's output is an indicator. That the shares add up
    to 1 at most is a known constraint; the rest is cash.
    """
    gain = [0.02, 0.03, 0.045, 0.05, 0.06, 0.07, 0.09, 0.11]
    market = [0.0, 0.02, 0.06, 0.1, 0.08, 0.14, 0.16, 0.22]
    own = [0.03, 0.05, 0.08, 0.09, 0.13, 0.12, 0.2, 0.26]

    def simulate(x: Tensor, z: Tensor) -> Tensor:
        shocks = x.new_tensor(market) * z[:, :1] + x.new_tensor(own) * z[:, 1:]
        earned = (x * (x.new_tensor(gain) + shocks)).sum(dim=1)
        return torch.stack([earned, (earned < -0.03).to(x.dtype) - 0.1], dim=1)

    def means(x: Tensor) -> Sequence[Tensor]:
        earned = x @ x.new_tensor(gain)
        spread = torch.hypot(x @ x.new_tensor(market), (x * x.new_tensor(own)).norm(dim=1))
        return earned, torch.special.ndtr((-0.03 - earned) / spread) - 0.1

    def overspent(x: Tensor) -> Tensor:
        return x.sum(dim=1, keepdim=True) - 1

    box = {"x0": [0.02] * 8, "lower": 0, "upper": 0.5, "known_constraints": overspent}
    best = BEST["value-at-risk"]
    return _benchmark(simulate, means, best, sample=normals(9), crn=crn, maximize=True, **box)


def _noisy(
    means: Outputs,
    noise: Sequence[float],
    x_best: Sequence[float],
    **arguments: Any,
) -> Benchmark:
    """Add Gaussian `noise` to each output, independently of the others.

    The noise turns with the point, so that common random numbers cancel it between near points
    alone. With a `low_cost`, a low fidelity moves the point a tenth of its way to the start, and
    its noise is correlated 0.8 with the high one's.
    """
    x0, lower, upper = (arguments[name] for name in ("x0", "lower", "upper"))

    def errors(x: Tensor, z: Tensor) -> Tensor:
        angles = math.pi * (x - x.new_tensor(lower)) / (x.new_tensor(upper) - x.new_tensor(lower))
        weights = torch.cat([angles.cos(), angles.sin()], dim=1) / math.sqrt(len(x0))
        return x.new_tensor(noise) * (z * weights[:, None]).sum(dim=2)

    def high(x: Tensor, z: Tensor) -> Tensor:
        return torch.stack([*means(x)], dim=1) + errors(x, z[:, 0])

    def low(x: Tensor, z: Tensor) -> Tensor:
        shrunk = torch.lerp(x, x.new_tensor(x0), 0.1)
        return torch.stack([*means(shrunk)], dim=1) + errors(x, 0.8 * z[:, 0] + 0.6 * z[:, 1])

    if "low_cost" in arguments:
        arguments["low"] = low
    return _benchmark(high, means, x_best, sample=normals(2, len(noise), 2 * len(x0)), **arguments)


def _benchmark(
    high: Callable[[Tensor, Tensor], Tensor],
    means: Outputs,
    x_best: Sequence[float],
    **arguments: Any,
) -> Benchmark:
    optimum, *constraints = means(torch.tensor([x_best], dtype=torch.float64, device="cpu"))
    return Benchmark(
        high,
        constraints=len(constraints),
        budget=REPLICATIONS * len(x_best),
        true_mean=lambda x: means(x)[0],
        true_constraints=lambda x: torch.stack([*means(x)[1:]], dim=1),
        x_best=x_best,
        optimum=float(optimum),
        **arguments,
    )


# Found by SLSQP from many starts, with a hair of slack so that rounding leaves them feasible.
BEST: dict[str, list[float]] = {
    "gramacy": [0.1951234, 0.4046655],
    "truss": [0.7886755, 0.4082485],
    "cantilever": [6.016018, 5.309176, 4.494331, 3.501476, 2.152666],
    "himmelblau": [78, 33, 29.9952608, 45, 36.7758079],
    "polynomial": [2.3304993, 1.9513723, -0.4775414, 4.3657262, -0.624487, 1.038131, 1.5942267],
    "service-level": [142.90518, 93.616086, 53.766368, 33.153033],
    "value-at-risk": [0.32435, 0.286328, 0.139523, 0, 0.1176057, 0.0400359, 0.0585447, 0.0336115],
}

BUILDERS: dict[str, Callable[..., Benchmark]] = {
    "constrained-gramacy": gramacy,
    "constrained-truss": truss,
    "constrained-rosen-suzuki": rosen_suzuki,
    "constrained-service-level": service_level,
    "constrained-cantilever": cantilever,
    "constrained-himmelblau": himmelblau,
    "constrained-hartmann": hartmann,
    "constrained-polynomial": polynomial,
    "constrained-value-at-risk": value_at_risk,
}

SET_ASIDE = ("constrained-truss", "constrained-himmelblau", "constrained-polynomial")
