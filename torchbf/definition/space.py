"""Named parameters: continuous, log-scaled, whole, or chosen from a list."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .. import checks
from .modes import plain_tensors
from .parameters import Choice, Index, Parameter, parameter


class Space:
    """Maps named parameters to the vector `x` that a simulator is given, and back.

    Each keyword is a `Choice` or a range `(low, high)`. A range may go on with `"log"` to search
    the logarithm, with `"int"` for whole numbers, or with both. `{"choice": [...]}` stands for a
    `Choice`, so `Space(**table)` takes the table `[space]` of a TOML file.

    Example:
        >>> space = Space(lr=(1e-4, 1, "log"), depth=(1, 8, "int"), act=Choice("relu", "tanh"))
        >>> minimize(Problem(high, space=space, x0={"lr": 1e-2}), 100).params
        {'lr': 0.003, 'depth': 5, 'act': 'tanh'}

    Attributes:
        names: In the order of `x`.
        lower: The bounds of `x`, `[d]`.
        upper: Likewise.
        integer: Which entries of `x` are whole numbers or the indices of choices, `[d]`.
        choices: Those of the parameters that are a `Choice`, by name.
    """

    @plain_tensors()
    def __init__(self, /, **ranges: Sequence[float | str] | Choice | dict[str, Any]) -> None:
        if not ranges:
            raise ValueError("a Space needs at least one parameter, as in Space(rate=(0, 1))")
        self._parameters = {name: parameter(name, given) for name, given in ranges.items()}
        self.names = tuple(ranges)
        self.lower = _point([each.bounds[0] for each in self._parameters.values()])
        self.upper = _point([each.bounds[1] for each in self._parameters.values()])
        self.integer = torch.tensor([each.whole for each in self._parameters.values()])
        self.choices = {
            name: each.choice for name, each in self._parameters.items() if isinstance(each, Index)
        }

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{name}={each}' for name, each in self._parameters.items())})"

    def encode(self, parameters: Mapping[str, Any]) -> Tensor:
        """The point `[d]` with these values."""
        point = start(self, parameters)
        if missing := [name for name in self.names if name not in parameters]:
            raise ValueError(f"give {missing[0]} a value in {self._parameters[missing[0]]}")
        return point

    def decode(self, x: Any) -> dict[str, Any]:
        """Values by name for a point `[d]`, or columns of them for points `[m, d]`.

        A column is a tensor `[m]`, of int64 for whole numbers, but a list for a `Choice` whose
        values are not all numbers.
        """
        x = x if isinstance(x, Tensor) else checks.as_float64(x)
        if x.shape[-1:] != (len(self.names),):
            raise ValueError(f"x must have {len(self.names)} entries a row, not {list(x.shape)}")
        columns = zip(self._parameters.items(), x.unbind(-1), strict=True)
        return {name: each.decode(column) for (name, each), column in columns}


def start(space: Space, given: Mapping[str, Any]) -> Tensor:
    """The point `[d]` with the `given` values, and the other parameters in their middles."""
    if unknown := [name for name in given if name not in space.names]:
        raise checks.unknown_name("parameter", unknown[0], space.names)
    return _point(
        [
            each.encode(name, given[name]) if name in given else each.middle
            for name, each in space._parameters.items()
        ]
    )


def kinds(space: Space) -> list[Parameter]:
    """The parameters in the order of `x`."""
    return list(space._parameters.values())


def _point(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")
