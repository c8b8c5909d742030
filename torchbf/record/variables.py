"""A run's points under the names of a `Space`, for its records and for its checkpoint."""

import math
from typing import Any

from torch import Tensor

from ..definition.parameters import Choice, Index, Range
from ..definition.problem import Problem
from ..definition.space import Space, kinds
from ..results.params import Params, is_plain

Described = dict[str, dict[str, Any]]


def params_at(problem: Problem, x: Tensor) -> Params:
    """The values at a valid point `[d]`, with the label of each choice."""
    choices = problem.space.choices if problem.space else {}
    labels = {
        name: each.labels[int(x[problem.names.index(name)])] for name, each in choices.items()
    }
    return Params(problem.params(x), labels)


def describe_space(space: Space) -> Described:
    """All that `decoded` needs, in plain values."""
    return {
        name: {"values": _cells(kind.choice)} if isinstance(kind, Index) else vars(kind)
        for name, kind in zip(space.names, kinds(space), strict=True)
    }


def decoded(x: Tensor, described: Described | None) -> dict[str, Any]:
    """The columns of a table for points `[m, d]`."""
    if described is None:
        return {f"x[{i}]": column for i, column in enumerate(x.T.numpy())}
    columns: dict[str, Any] = {}
    for (name, kind), column in zip(described.items(), x.T, strict=True):
        if "values" in kind:
            columns[name] = [kind["values"][int(index)] for index in column.tolist()]
        else:
            low = -math.inf if kind["low"] is None else kind["low"]
            high = math.inf if kind["high"] is None else kind["high"]
            columns[name] = Range(low, high, kind["log"], kind["whole"]).decode(column).numpy()
    return columns


def _cells(choice: Choice) -> tuple[Any, ...]:
    """The values, if a table's column can hold them all as they are; else their labels."""
    alike = choice.ordered or len(set(map(type, choice.values))) == 1
    usable = all(is_plain(value) and value is not None for value in choice.values)
    return choice.values if alike and usable else choice.labels
