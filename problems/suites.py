"""Named sets of problems."""

from collections.abc import Iterable
from itertools import product
from typing import Any

from torchbf import Benchmark, checks

from . import (
    bbob,
    coarse_step,
    constrained,
    control,
    few,
    gauntlet,
    ladders,
    limited,
    means,
    mixed,
    published,
    tuning,
)
from .catalogue import get
from .noises import NOISES
from .pairs import HELD_OUT, PAIRS

SYNTHETIC = ("forrester", "branin", "colville", "rosenbrock")
CORRELATIONS = (0.1, 0.5, 0.9)
LEVELS = (5, 10, 15)

Grid = list[tuple[str, dict[str, Any]]]


def _grid(names: tuple[str, ...], **values: tuple[Any, ...]) -> Grid:
    settings = [dict(zip(values, each, strict=True)) for each in product(*values.values())]
    return list(product(names, settings))


def _split(
    name: str, problems: Iterable[str], aside: tuple[str, ...], **values: tuple[Any, ...]
) -> dict[str, Grid]:
    """A suite to tune on, and a second one of the problems set aside for final figures."""
    kept = tuple(problem for problem in problems if problem not in aside)
    return {name: _grid(kept, **values), f"{name}-aside": _grid(aside, **values)}


_QUEUES = _grid(("mm1",), arrival_rate=(1, 2, 3, 4, 5))
_INVENTORIES = _grid(("inventory",), demand_mean=(25, 50, 100, 200, 400), lead_mean=(1, 3, 6, 9))

SUITES: dict[str, Grid] = {
    "synthetic": _grid(SYNTHETIC, correlation=CORRELATIONS, high_noise=LEVELS, low_noise=LEVELS),
    "mm1": _QUEUES,
    "inventory": _INVENTORIES,
    "simulations": _QUEUES + _INVENTORIES,
    "crn": _grid(SYNTHETIC, correlation=CORRELATIONS),
    "indep": _grid(SYNTHETIC, correlation=CORRELATIONS, crn=(False,)),
    "des": _QUEUES + _grid(("inventory",), demand_mean=(25, 100, 400), lead_mean=(1, 6)),
    "wide": _grid(tuple(name for name in PAIRS if name not in HELD_OUT), noise=tuple(NOISES)),
    "held-out": _grid(HELD_OUT, noise=tuple(NOISES)),
    **_split("coarse-step", coarse_step.BUILDERS, coarse_step.SET_ASIDE, crn=(True, False)),
    **_split("ladders", ladders.BUILDERS, ladders.SET_ASIDE),
    "gauntlet": _grid(tuple(gauntlet.BUILDERS)),
    "few": _grid(tuple(few.BUILDERS)),
    **_split("control", control.BUILDERS, control.SET_ASIDE),
    **_split("bbob-noisy", bbob.BUILDERS, bbob.SET_ASIDE, dim=(5, 20)),
    **_split("published", published.BUILDERS, published.SET_ASIDE),
    **_split("published-small", published.BUILDERS, published.SET_ASIDE, replications=(15,)),
    **_split("constrained", constrained.BUILDERS, constrained.SET_ASIDE),
    **_split("mixed", mixed.BUILDERS, mixed.SET_ASIDE),
    **_split("tuning", tuning.BUILDERS, tuning.SET_ASIDE),
    **_split("means", means.BUILDERS, means.SET_ASIDE),
    **_split("limited", limited.BUILDERS, limited.SET_ASIDE),
}


def suite_names() -> list[str]:
    """The names that `suite` takes."""
    return list(SUITES)


def suite(name: str, **parameters: Any) -> list[Benchmark]:
    """Build a set of problems, each with any further `parameters`, such as `low_cost=1`.

    `synthetic` (108), `mm1` (5), `inventory` (20) and `simulations` (the last two) are the
    paper's. `crn` (12), `indep` (12) and `des` (11) are the smaller sets that scores refer to.
    `wide` (48) and `held-out` (24) are the wider test bed under its six kinds of noise.
    `coarse-step`, `ladders`, `control`, `bbob-noisy`, `published`, `published-small`, `constrained`
    and `mixed` each have a second suite, such as `control-aside`, with a third of the problems, on
    which no solver is to be tuned. `tuning`, `means` and `limited` have one with half of them.
    `gauntlet` and `few` have a problem of each of their families, and their parameter `number`
    draws others.
    """
    grid = SUITES[checks.known_name("suite", name, SUITES)]
    return [get(problem, **settings | parameters) for problem, settings in grid]
