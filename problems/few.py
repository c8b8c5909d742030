"""Everyday problems in 2 to 20 variables on values alone, in circumstances that a number draws."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchbf import Benchmark, Choice, Space, checks

from . import families
from .families import Family, Member, Normals
from .gauntlet import draw_member
from .noises import normals
from .reference import minimiser

LOWS = ("none", "good", "useless", "regional")
# What each value of a choice adds, in units of the start's gap. The start has the first.
CHOICE_COSTS = (0.3, 0.1, 0.0, 0.6)


def queues(d: int, normal: Normals) -> Member:
    """The speeds of servers, at a price, whose waiting times have a pole at 1."""
    price = (0.7 * normal(d)).exp()

    def run(x: Tensor, z: Tensor) -> Tensor:
        spread = 0.6 / x
        return ((spread * z - spread**2 / 2).exp() / (x - 1) + price * x).sum(dim=1)

    return Member(run, lambda x: (1 / (x - 1) + price * x).sum(), 0 * price + 5, d, lower=1.2)


def well(d: int, normal: Normals) -> Member:
    """A well with a flat rim, under ripples of noise that only near points share."""
    best = normal(d) / math.sqrt(d)
    waves = 3 * normal(d, 8)
    widths: Tensor = (0.4 * normal(d)).exp() / best.norm()

    def mean(x: Tensor) -> Tensor:
        return -(1 + ((x - best) * widths).square().sum(dim=-1)).reciprocal()

    return Member(lambda x, z: mean(x) + 0.03 * ((x @ waves).sin() * z).sum(1), mean, 0 * best, 8)


def dosing(d: int, normal: Normals) -> Member:
    """Doses that hold a decaying level, shaken in proportion to itself, at a moving target."""
    steps = torch.arange(d).double()
    target = 1.5 + (5 * steps / d + normal(1)).sin()
    memory = (-3 / d * (steps[:, None] - steps)).exp().tril() * 3 / d
    spread = 0.4 / math.sqrt(d)

    def run(x: Tensor, z: Tensor) -> Tensor:
        growth = (spread * z - spread**2 / 2).cumsum(dim=1).exp()
        return ((x @ memory.T * growth - target).square() + 0.02 * x.square()).mean(dim=1)

    def mean(x: Tensor) -> Tensor:
        level, variance = memory @ x, (spread**2 * (steps + 1)).expm1()
        return ((level - target).square() + variance * level.square() + 0.02 * x.square()).mean()

    return Member(run, mean, 0 * target + 0.3, d, lower=0.0)


FAMILIES: tuple[Family, ...] = (
    queues,
    well,
    dosing,
    *(each for each in families.FAMILIES if each not in (families.network, families.shares)),
)


@dataclass(frozen=True)
class Simulator:
    """A member whose replication is the mean of several runs, 1 at the start and 0 at the best.

    Attributes:
        kind: `binary` turns that gap into a chance of a loss, and `choice` adds a last variable.
    """

    member: Member
    x_best: Tensor
    kind: str

    def gap(self, x: Tensor, z: Tensor | None, costs: tuple[float, ...] = CHOICE_COSTS) -> Tensor:
        """At `x` `[m, d]` on the inputs `z` `[m, runs, inputs]`, or its mean without them."""
        member, numbers = self.member, x[:, : len(self.x_best)]
        if z is None or self.kind == "binary":
            values = torch.stack([member.mean(point) for point in numbers])
        else:
            rows = numbers.repeat_interleave(z.shape[1], dim=0)
            values = member.run(rows, z.flatten(0, 1)).view(len(x), -1).mean(dim=1)
        gaps = (values - (best := member.mean(self.x_best))) / (member.mean(member.x0) - best)
        if self.kind == "choice":
            return gaps + x.new_tensor(costs)[x[:, -1].long()]
        if self.kind == "binary":
            chance = 0.02 + 0.6 * gaps.tanh()
            return chance if z is None else (torch.special.ndtr(z[:, 0, 0]) < chance).double()
        return gaps


def build(family: Family, number: int = 0, low: str = "none") -> Benchmark:
    """One of a family's problems, without gradients.

    Args:
        number: Draws its constants, its number of variables, the size of its noise, a budget of
            15 to 100 replications a variable, and whether points share their inputs. It also draws
            bounds far from the optimum, near it, on it or none, a start of 1e-16 in place of 0,
            and now and then a loss of 0 or 1 or a choice.
        low: `none`, or a low fidelity at a tenth of the cost: a `good` one, a `useless` one, or a
            `regional` one that is right near the start and wrong near the optimum.
    """
    low = checks.known_name("low fidelity", low, LOWS)
    draw = random.Random(number)
    dim = draw.choice([2, 2, 2, 4, 4, 4, 4, 6, 6, 8, 12, 20])
    kind = draw.choice(["binary", "choice", *["plain"] * 6])
    bounds = draw.choice(["far", "near", "on", *["none"] * (kind != "choice")])
    each = draw.choice([15, 40, 100] if dim < 12 else [15, 40]) * (5 if kind == "binary" else 1)
    member = draw_member(family, dim, number, torch.float64)
    lower, upper = _box(member, bounds, draw)
    simulator = Simulator(member, minimiser(member.mean, member.x0, lower, upper), kind)
    x0, x_best = member.x0.where(member.x0 != 0, draw.choice([0, 0, 1e-16])), simulator.x_best
    variables: dict[str, Any] = {"x0": x0, "lower": lower, "upper": upper, "x_best": x_best}
    if kind == "choice":
        ranges = {f"v{i}": ends for i, ends in enumerate(torch.stack([lower, upper]).T.tolist())}
        variables = {
            "space": Space(**ranges, kind=Choice(*"abcd")),
            "x0": [*x0.tolist(), 0],
            "x_best": [*x_best.tolist(), CHOICE_COSTS.index(0)],
        }
    return Benchmark(
        lambda x, z: simulator.gap(x, z[:, 0]),
        sample=normals(2, draw.choice([4, 16, 64]), member.inputs),
        crn=draw.random() < 0.6,
        budget=each * max(dim, 3),
        true_mean=lambda x: simulator.gap(x, None),
        optimum=0.02 * (kind == "binary"),
        **variables,
        **({} if low == "none" else _low(simulator, low, lower, upper, draw)),
    )


def _box(member: Member, bounds: str, draw: random.Random) -> tuple[Tensor, Tensor]:
    x0 = member.x0
    lower, upper = torch.full_like(x0, member.lower), torch.full_like(x0, math.inf)
    if bounds == "none":
        return lower, upper
    way = minimiser(member.mean, member.x0, lower, upper) - x0
    length = way.abs() + way.abs().mean() / 2
    beyond = {"far": [1.0], "near": [0.03, 0.1, 1.0], "on": [-0.3, 1.0]}[bounds]
    shares = x0.new_tensor([draw.choice(beyond) for _ in x0])
    side = torch.where(way < 0, -1.0, 1.0)
    ahead = x0 + way + shares * torch.where(shares < 0, way, side * length)
    behind = x0 - side * length * draw.choice([0.2, 1.0])
    return ahead.minimum(behind).maximum(lower), ahead.maximum(behind)


def _low(
    simulator: Simulator, kind: str, lower: Tensor, upper: Tensor, draw: random.Random
) -> dict[str, Any]:
    x0 = simulator.member.x0
    way = simulator.x_best - x0
    aside = x0.new_tensor([draw.gauss() for _ in x0])
    aside *= way.norm() / aside.norm()
    correlation = {"good": 0.98, "useless": 0.0, "regional": draw.choice([0.0, 0.9])}[kind]
    error = draw.choice([way, aside])

    def low(x: Tensor, z: Tensor) -> Tensor:
        numbers, costs = x[:, : len(x0)], CHOICE_COSTS
        if kind == "good":
            numbers = numbers - 0.03 * error
        elif kind == "useless":
            numbers, costs = x0 + way * (1 + (3 * (numbers - x0) / aside).sin()) / 2, (0.0,) * 4
        else:
            progress = (numbers - x0) @ way / (way @ way)
            numbers = numbers - (progress[:, None] - 0.4).clamp(0, 1) * 0.7 * error
            costs = (0.3, 0.0, 0.9, 0.6)
        moved = torch.cat([numbers.clamp(lower, upper), x[:, len(x0) :]], dim=1)
        inputs = correlation * z[:, 0] + math.sqrt(1 - correlation**2) * z[:, 1]
        return 0.9 * simulator.gap(moved, inputs, costs) + 0.2

    return {"low": low, "low_cost": 0.1}


BUILDERS: dict[str, Callable[..., Benchmark]] = {
    f"few-{family.__name__.replace('_', '-')}": partial(build, family) for family in FAMILIES
}
