"""Named and log-scaled parameters."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from .. import checks


class Space:
    """Maps named parameters to the vector that a solver moves, and back.

    Each keyword is `(low, high)`, or `(low, high, "log")` to search the logarithm.

    Example:
        >>> space = Space(lr=(1e-4, 1.0, "log"), momentum=(0.0, 0.99))
        >>> x0 = space.encode({"lr": 1e-2, "momentum": 0.5})
        >>> problem = Problem(high, x0=x0, lower=space.lower, upper=space.upper)
        >>> space.decode(minimize(problem, 100).x)
        {'lr': 0.003, 'momentum': 0.9}

    Attributes:
        lower: The bounds in the solver's variables, `[d]`.
        upper: Likewise.
    """

    def __init__(self, /, **ranges: tuple[float, float] | tuple[float, float, str]) -> None:
        if not ranges:
            raise ValueError("a Space needs at least one parameter, as in Space(rate=(0, 1))")
        self._ranges = {name: _checked(name, given) for name, given in ranges.items()}
        self.lower = self.encode({name: low for name, (low, _, _) in self._ranges.items()})
        self.upper = self.encode({name: high for name, (_, high, _) in self._ranges.items()})

    def encode(self, parameters: Mapping[str, float]) -> torch.Tensor:
        """The point `[d]` with these values."""
        if unknown := parameters.keys() - self._ranges.keys():
            raise checks.unknown_name("parameter", min(unknown), self._ranges)
        point = []
        for name, (low, high, logarithmic) in self._ranges.items():
            if not low <= (value := parameters.get(name, math.nan)) <= high:
                raise ValueError(f"give {name} a value from {low} to {high}")
            point.append(math.log(value) if logarithmic else value)
        return torch.tensor(point, dtype=torch.float64, device="cpu")

    def decode(self, x: Any) -> dict[str, Any]:
        """Floats by name for a point `[d]`; tensors `[m]` for a tensor of points `[m, d]`."""
        x = x if isinstance(x, torch.Tensor) else checks.as_float64(x)
        if x.shape[-1:] != (len(self._ranges),):
            raise ValueError(f"x must have {len(self._ranges)} entries a row, not {list(x.shape)}")
        values = {}
        for (name, (low, high, logarithmic)), column in zip(
            self._ranges.items(), x.unbind(-1), strict=True
        ):
            value = (column.exp() if logarithmic else column).clamp(low, high)
            values[name] = float(value) if x.ndim == 1 else value
        return values


def _checked(name: str, given: Any) -> tuple[float, float, bool]:
    match given:
        case (low, high) if low <= high:
            return float(low), float(high), False
        case (low, high, "log") if 0 < low <= high:
            return float(low), float(high), True
    raise ValueError(
        f"{name} must be (low, high), or (low, high, 'log') with low above 0, not {given!r}"
    )
