"""A problem's simulators as a list of levels, each with a name and a price."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .. import checks

Fidelity: TypeAlias = str
"""The name of a level, or `"both"` for one run of the high level and the first low one."""
Differentiable: TypeAlias = bool | Literal["high", "low"]

MAX_LOW_LEVELS = 8


class Level(NamedTuple):
    """One fidelity of a problem.

    Attributes:
        name: `"high"`, `"low"` or, on a ladder, `"low[0]"`, `"low[1]"` and so on.
        cost: Of one replication.
        gradient_cost: Of one replication with its gradient; None if it has none.
    """

    name: Fidelity
    cost: float
    gradient_cost: float | None = None


def low_names(count: int) -> list[str]:
    return ["low"] if count == 1 else [f"low[{i}]" for i in range(count)]


def make_levels(
    costs: Sequence[float], gradient: Differentiable, gradient_cost: float
) -> tuple[Level, ...]:
    """From the `costs` of the high fidelity and then of each low one."""
    return tuple(
        Level(name, cost, gradient_cost * cost if gradient in (True, name.split("[")[0]) else None)
        for name, cost in zip(["high", *low_names(len(costs) - 1)], costs, strict=True)
    )


def level_index(levels: Sequence[Level], fidelity: Fidelity) -> int | None:
    """Where the level stands that `fidelity` is charged as; None if there is no such level.

    `"low"` and `"low[0]"` both mean the first low one.
    """
    if fidelity in ("low", "low[0]"):
        return 1 if len(levels) > 1 else None
    name = "high" if fidelity == "both" else fidelity
    return next((i for i, level in enumerate(levels) if level.name == name), None)


def checked_ladder(low: Any, low_cost: Any) -> tuple[Any, float | tuple[float, ...] | None]:
    """`low` and `low_cost` as a problem keeps them: tuples for several levels, else bare."""
    simulators = as_ladder(low)
    listed = isinstance(low_cost, list | tuple) or np.ndim(low_cost) == 1
    given = list(low_cost) if listed else [] if low_cost is None else [low_cost]
    if (count := max(len(simulators), len(given))) > MAX_LOW_LEVELS:
        raise ValueError(
            f"low can list up to {MAX_LOW_LEVELS} simulators, not {count}; keep those whose costs "
            "differ by a factor of two or more"
        )
    if given and simulators and len(given) != len(simulators):
        raise ValueError(
            f"low has {len(simulators)} simulators but low_cost has {len(given)} costs; "
            "give a list with one cost for each, in the same order"
        )
    names = [f"low_cost[{i}]" if listed else "low_cost" for i in range(len(given))]
    return _bare(simulators), _bare(tuple(map(checks.positive, names, given)))


def as_ladder(given: Any) -> tuple[Any, ...]:
    """None, one item or a list of them, as a tuple."""
    return () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)


def checked_gradient(gradient: Any, has_low: bool) -> Differentiable:
    if isinstance(gradient, bool | np.bool_) or gradient is None:
        return bool(gradient)
    if not isinstance(gradient, str) or gradient not in ("high", "low"):
        raise ValueError(
            f"gradient must be True, False, 'high' or 'low', not {gradient!r}. It says which "
            "simulators have gradients; one that finds its own returns (value, gradient)"
        )
    if gradient == "low" and not has_low:
        raise ValueError("gradient='low' needs a low fidelity; give one, or gradient=True")
    return "low" if gradient == "low" else "high"


def _bare(items: tuple[Any, ...]) -> Any:
    return items if len(items) > 1 else items[0] if items else None
