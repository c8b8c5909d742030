"""Noisy problems that mix floats, whole numbers and choices, each with a known answer.

The models and their figures are ours. Each takes its parameters by name, as tensors `[m]`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark, Choice, Space

from .noises import density, normals

REPLICATIONS = 100


class Values(dict[str, Tensor]):
    """The parameters `[m]`, as attributes."""

    def __getattr__(self, name: str) -> Tensor:
        return self[name]


def pipeline(crn: bool = False) -> Benchmark:
    """The yearly cost of a heated pipeline. A rough or narrow pipe needs more pumps."""
    ranges = {
        "diameter": Choice(0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6),
        "material": Choice("steel", "lined", "composite"),
        "pumps": (1, 8, "int"),
        "insulation": (0.01, 0.3),
    }

    def cost(p: Values) -> Tensor:
        price, friction, rating = _look_up(p.material, [60, 1.3, 9], [75, 0.8, 8], [95, 0.7, 5])
        head = 0.4 * friction / p.diameter**5
        wear = 4 * (head / (rating * p.pumps)).log1p().square()
        heat = 4 / (2 * p.insulation / p.diameter).log1p()
        lagging = 250 * p.insulation * (p.diameter + p.insulation)
        return price * p.diameter + 2 * p.pumps + 0.05 * head + wear + heat + lagging

    start = {"diameter": 0.5, "material": "steel", "pumps": 4, "insulation": 0.05}
    return _noisy("pipeline", ranges, start, cost, share=0.05, crn=crn)


def server(crn: bool = False) -> Benchmark:
    """A service's latency plus its rent. The best cache and pool depend on the eviction rule."""
    ranges = {
        "workers": (1, 64, "int"),
        "cache": (16, 16384, "log", "int"),
        "eviction": Choice("fifo", "lru", "lfu", "random"),
        "compression": Choice("off", "on"),
        "window": (0.1, 20.0, "log"),
    }

    def cost(p: Values) -> Tensor:
        half, upkeep = _look_up(p.eviction, [700, 0.2], [300, 0.8], [180, 2.2], [900, 0.0])
        misses = 1 / (1 + (1 + 0.8 * p.compression) * p.cache / half)
        service = 2 + upkeep + 0.7 * p.compression + 12 * misses + 3 / (1 + p.window)
        waiting = service * (1.5 * service / p.workers).square().log1p()
        return service + waiting + p.window / 2 + 0.15 * p.workers + p.cache / 1000

    start = {"workers": 16, "cache": 256, "eviction": "fifo", "compression": "off", "window": 5}
    return _noisy("server", ranges, start, cost, share=0.15, crn=crn)


def reaction(crn: bool = False) -> Benchmark:
    """The yield of a product that decays in its turn. Each catalyst suits its own solvent."""
    ranges = {
        "temperature": (20.0, 140.0),
        "minutes": (5, 600, "log", "int"),
        "catalyst": Choice("palladium", "nickel", "copper", "iron"),
        "solvent": Choice("water", "ethanol", "toluene"),
        "equivalents": Choice(1.0, 1.2, 1.5, 2.0, 3.0),
        "washes": (0, 4, "int"),
    }
    activity = [[0.6, 1.0, 2.0], [0.4, 1.5, 0.7], [1.1, 0.6, 0.2], [0.3, 0.3, 0.4]]

    def worth(p: Values) -> Tensor:
        warmth = (p.temperature - 80) / 30
        speed = warmth.new_tensor(activity)[p.catalyst, p.solvent]
        formed = 1 - torch.exp(-0.015 * speed * p.equivalents * warmth.exp() * p.minutes)
        kept = torch.exp(-0.002 * (1.6 * warmth).exp() * p.minutes) * 0.97**p.washes
        purity = 1 - 0.15 * p.equivalents * 0.4**p.washes
        return 100 * formed * kept * purity - 4 * p.equivalents - 0.03 * p.minutes

    start = {"temperature": 60, "minutes": 60, "catalyst": "copper", "solvent": "ethanol"}
    start |= {"equivalents": 1.2, "washes": 1}
    return _noisy("reaction", ranges, start, worth, level=4, maximize=True, crn=crn)


def rosenbrock(crn: bool = True) -> Benchmark:
    """A curved valley in which every other variable counts quarters."""
    ranges = {f"x{i}": (-8, 8, "int") if i % 2 else (-2.0, 2.0) for i in range(6)}

    def objective(p: Values) -> Tensor:
        x = _columns(p, "x")
        x = x / x.new_tensor([1, 4] * 3)
        return (10 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(dim=1)

    start = {f"x{i}": -2 if i % 2 else -0.5 for i in range(6)}
    return _noisy("rosenbrock", ranges, start, objective, level=2, share=0.1, crn=crn)


def staffing(crn: bool = True) -> Benchmark:
    """The profit from the staff and prices of three shifts, whose customers compare prices.

    A replication is 10 days of normal demand, and the low fidelity is the first of them.
    """
    ranges: dict[str, Any] = {f"staff{i}": (1, 20, "int") for i in range(3)}
    ranges |= {f"price{i}": (5.0, 25.0) for i in range(3)}

    def trade(p: Values) -> tuple[Tensor, Tensor, Tensor]:
        staff, price = _columns(p, "staff"), _columns(p, "price")
        appeal = -price / 10 - (price - price.mean(dim=1, keepdim=True)) / 20
        return staff, price, price.new_tensor([150, 420, 280]) * appeal.exp()

    def simulate(p: Values, z: Tensor, days: int = 10) -> Tensor:
        staff, price, demand = trade(p)
        served = torch.minimum(demand[:, None] * (1 + 0.2 * z[:, :days]), 12 * staff[:, None])
        return (price * served.mean(dim=1) - 50 * staff).sum(dim=1)

    def profit(p: Values) -> Tensor:
        staff, price, demand = trade(p)
        served = demand - _excess(demand, 0.2 * demand, 12 * staff)
        return (price * served - 50 * staff).sum(dim=1)

    start = dict.fromkeys(ranges, 10)
    low: dict[str, Any] = {
        "low": partial(simulate, days=1),
        "low_cost": 0.1,
        "sample": normals(10, 3),
    }
    return _benchmark("staffing", ranges, start, profit, simulate, maximize=True, crn=crn, **low)


def training(crn: bool = False) -> Benchmark:
    """A formula for a network's validation loss, whose best rate moves with optimiser and batch."""
    ranges = {
        "rate": (1e-5, 1.0, "log"),
        "dropout": (0.0, 0.7),
        "batch": (8, 1024, "log", "int"),
        "width": (16, 1024, "log", "int"),
        "layers": (1, 6, "int"),
        "optimizer": Choice("sgd", "adam", "rmsprop"),
        "activation": Choice("tanh", "relu", "gelu"),
    }

    def loss(p: Values) -> Tensor:
        rate, floor = _look_up(p.optimizer, [5e-2, 0.03], [1e-3, 0.0], [4e-4, 0.015])
        (fading,) = _look_up(p.activation, [0.02], [0.008], [0.005])
        miss = (p.rate / (rate * (p.batch / 64).sqrt())).log10()
        # Too high a rate does more harm than too low a one.
        untrained = 0.8 * torch.tanh(0.12 * miss**2 * (1 + miss.sigmoid()))
        size = p.width * p.layers**1.5 * (1 - p.dropout)
        overfit = 0.004 * size.sqrt() * torch.exp(-4 * p.dropout)
        batching = 0.01 * (p.batch / 96).log().square()
        return 0.2 + floor + untrained + 1.5 / size.sqrt() + overfit + fading * p.layers + batching

    start: dict[str, Any] = {"rate": 1e-2, "dropout": 0.1, "batch": 32, "width": 64, "layers": 2}
    start |= {"optimizer": "sgd", "activation": "tanh"}
    return _noisy("training", ranges, start, loss, share=0.05, crn=crn)


def ordering(crn: bool = False) -> Benchmark:
    """The yearly cost of two stocks under (Q, r) rules. One supplier for both saves a fee."""
    kinds = {
        "lot": (10, 5000, "log", "int"),
        "reorder": (0, 600, "int"),
        "supplier": Choice("near", "far", "budget"),
        "inspected": (0.0, 1.0),
    }
    ranges = {f"{name}{i}": kind for name, kind in kinds.items() for i in range(2)}

    def cost(p: Values, z: Tensor | None = None) -> Tensor:
        lot, reorder, supplier, inspected = (_columns(p, name) for name in kinds)
        terms = [0.5, 0.02, 40, 0.02], [0.2, 0.08, 90, 0.03], [0.1, 0.05, 60, 0.12]
        price, lead, setup, faulty = _look_up(supplier, *terms)
        demand, holding = lot.new_tensor([4000, 900]), lot.new_tensor([2, 9])
        due, spread = demand * lead, 0.06 * demand * lead.sqrt()
        if z is None:
            short = _excess(due, spread, reorder)
        else:
            short = (due + spread * z - reorder).relu().mean(dim=0)
        stock = lot / 2 + reorder - due + short
        quality = 0.25 * inspected**2 + 4 * faulty * (1 - inspected)
        yearly = demand * (price + quality + (setup + 3 * short) / lot) + holding * stock
        return yearly.sum(dim=1) + 150 * (supplier[:, 0] != supplier[:, 1])

    def simulate(p: Values, z: Tensor) -> Tensor:
        return cost(p, z[:, 1:].transpose(0, 1)) + 200 * z[:, 0, 0]

    first = {"lot": 100, "reorder": 150, "supplier": "near", "inspected": 0.5}
    start = {name: first[name[:-1]] for name in ranges}
    return _benchmark("ordering", ranges, start, cost, simulate, sample=normals(11, 2), crn=crn)


def ellipsoid(crn: bool = False) -> Benchmark:
    """A quadratic that couples five floats to five whole numbers, centred between the latter."""
    ranges = {f"x{i}": (-10, 10, "int") if i % 2 else (-10.0, 10.0) for i in range(10)}

    def objective(p: Values) -> Tensor:
        x = _columns(p, "x")
        index = torch.arange(10, dtype=x.dtype, device=x.device)
        # The cosine transform is a rotation that needs no table.
        axes = torch.cos(math.pi / 10 * (index[:, None] + 0.5) * (index + 0.5)) / math.sqrt(5)
        return ((x - 5 * torch.sin(2 * index + 1)) @ axes).square() @ 30 ** (index / 9)

    return _noisy("ellipsoid", ranges, dict.fromkeys(ranges, 0), objective, level=40, crn=crn)


def redundancy(crn: bool = True) -> Benchmark:
    """The cost of four stages in series, each of parallel parts, and of the missions that fail.

    A replication is 50 missions, and the low fidelity is the first five of them.
    """
    kinds = {"parts": (1, 5, "int"), "make": Choice("a", "b", "c"), "upkeep": (0.0, 1.0)}
    ranges = {f"{name}{i}": kind for name, kind in kinds.items() for i in range(4)}
    prices = [[1.0, 2.2, 3.5], [4.0, 2.0, 3.0], [2.5, 5.0, 1.5], [3.0, 1.2, 6.0]]
    risks = [[0.3, 0.2, 0.12], [0.06, 0.35, 0.25], [0.3, 0.04, 0.45], [0.1, 0.4, 0.08]]

    def design(p: Values) -> tuple[Tensor, Tensor]:
        parts, make, upkeep = (_columns(p, name) for name in kinds)
        price, risk = (parts.new_tensor(table).T.gather(0, make) for table in (prices, risks))
        outlay = parts * (price + 3 * upkeep**2)
        return outlay.sum(dim=1), (risk * (1 - 0.6 * upkeep)) ** parts

    def simulate(p: Values, z: Tensor, missions: int = 50) -> Tensor:
        outlay, risk = design(p)
        failed: Tensor = (torch.special.ndtr(z[:, :missions]) < risk[:, None]).any(dim=2)
        return outlay + 150 * failed.to(outlay.dtype).mean(dim=1)

    def cost(p: Values) -> Tensor:
        outlay, risk = design(p)
        return outlay + 150 - 150 * torch.prod(1 - risk, dim=1)

    first = {"parts": 1, "make": "a", "upkeep": 0.5}
    start = {name: first[name[:-1]] for name in ranges}
    low: dict[str, Any] = {
        "low": partial(simulate, missions=5),
        "low_cost": 0.1,
        "sample": normals(50, 4),
    }
    return _benchmark("redundancy", ranges, start, cost, simulate, crn=crn, **low)


def _columns(p: Values, stem: str) -> Tensor:
    """The numbered parameters with this stem, `[m, k]`."""
    return torch.stack([value for name, value in p.items() if name[:-1] == stem], dim=1)


def _look_up(choice: Tensor, *rows: list[float]) -> tuple[Tensor, ...]:
    """Each column of a table that has a row for each value of a choice."""
    return torch.tensor(rows, dtype=torch.float64, device=choice.device)[choice].unbind(dim=-1)


def _excess(mean: Tensor, spread: Tensor, limit: Tensor) -> Tensor:
    """The mean amount by which a normal variable exceeds `limit`."""
    margin = (mean - limit) / spread
    exceeds: Tensor = torch.special.ndtr(margin)
    return spread * (margin * exceeds + density(margin))


def _noisy(
    name: str,
    ranges: dict[str, Any],
    start: dict[str, Any],
    mean: Callable[[Values], Tensor],
    level: float = 0,
    share: float = 0,
    **arguments: Any,
) -> Benchmark:
    """Add Gaussian noise of a fixed `level`, and more that is a `share` of the mean."""

    def simulate(p: Values, z: Tensor) -> Tensor:
        return mean(p) * (1 + share * z[:, 0]) + level * z[:, 1]

    return _benchmark(name, ranges, start, mean, simulate, sample=normals(2), **arguments)


def _benchmark(
    name: str,
    ranges: dict[str, Any],
    start: dict[str, Any],
    mean: Callable[[Values], Tensor],
    high: Callable[[Values, Tensor], Tensor],
    low: Callable[[Values, Tensor], Tensor] | None = None,
    **arguments: Any,
) -> Benchmark:
    space = Space(**ranges)

    def values(x: Tensor) -> Values:
        """Numbers by name. A choice among words is its index."""
        decoded = zip(space.decode(x).items(), x.unbind(dim=1), strict=True)
        return Values(
            {
                key: value.to(x.dtype) if isinstance(value, Tensor) else column.long()
                for (key, value), column in decoded
            }
        )

    x_best = space.encode(dict(zip(ranges, BEST[name], strict=True)))
    return Benchmark(
        lambda x, z: high(values(x), z),
        None if low is None else lambda x, z: low(values(x), z),
        space=space,
        x0=start,
        budget=REPLICATIONS * len(ranges),
        true_mean=lambda x: mean(values(x)),
        x_best=x_best,
        optimum=float(mean(values(x_best[None]))),
        **arguments,
    )


# Found by differential evolution on the true means, in the order of each problem's parameters.
BEST: dict[str, list[Any]] = {
    "pipeline": [0.4, "steel", 3, 0.07641401],
    "server": [15, 2151, "lru", "off", 2.164104],
    "reaction": [58.30591, 143, "palladium", "toluene", 1.5, 2],
    "rosenbrock": [1, 4] * 3,
    "staffing": [1, 13, 7, 25, 13.06251, 14.59919],
    "training": [0.001224744, 0.686664, 96, 1024, 3, "adam", "gelu"],
    "ordering": [513, 115, 276, 52, "budget", "budget", 0.96, 0.96],
    "ellipsoid": [4.443984, 1, -4.796466, 3, 1.921314, -5, 1.978098, 3, -4.732803, 1],
    "redundancy": [4, 2, 5, 5, "a", "a", "c", "b", 0.098984, 0.051087, 0.174735, 0.113502],
}

BUILDERS: dict[str, Callable[..., Benchmark]] = {
    f"mixed-{build.__name__}": build
    for build in (
        *(pipeline, server, reaction, rosenbrock, staffing),
        *(training, ordering, ellipsoid, redundancy),
    )
}

SET_ASIDE = ("mixed-reaction", "mixed-rosenbrock", "mixed-ordering")
