"""Reading a problem's start and constraints, which come in several forms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from .space import Space, start


def as_point(name: str, given: Any, space: Space | None) -> Tensor:
    """A point `[d]` from a vector or, with a `space`, from some values by name."""
    if space is None:
        if given is None:
            raise TypeError(f"{name} is required: give the starting point, or a space")
        if isinstance(given, Mapping):
            raise ValueError(
                f"{name} can be a dict only with space=Space(...); give one, or a list"
            )
        return checks.vector(name, given)
    if not isinstance(space, Space):
        raise TypeError(f"space must be a torchbf.Space, as in Space(rate=(0, 1)), not {space!r}")
    if given is None or isinstance(given, Mapping):
        return start(space, given or {})
    if len(point := checks.vector(name, given)) != len(space.names):
        raise ValueError(
            f"{name} has {len(point)} entries but the space has {len(space.names)}; "
            f"give a dict with values for {', '.join(space.names)}"
        )
    return point


def named_values(given: Any, space: Space | None) -> dict[str, Any] | None:
    """Those of a point that `as_point` has accepted; None if it is a vector."""
    if space is None or not (given is None or isinstance(given, Mapping)):
        return None
    return dict(given or {})


def number_of_constraints(constraints: Any) -> int:
    if callable(constraints) or isinstance(constraints, list | tuple | dict):
        raise TypeError(
            "constraints is the number of values that the simulator returns after its objective, "
            f"not {constraints!r}; give a function of x alone as known_constraints"
        )
    return checks.whole("constraints", constraints, minimum=0)


def known_columns(given: Any, rows: int) -> Tensor:
    wanted = "known_constraints must return numbers [m, j] or [m] for x [m, d]"
    if isinstance(given, list | tuple) and any(getattr(each, "ndim", 0) for each in given):
        raise ValueError(f"{wanted}, not a list of arrays; use torch.stack([...], dim=1)")
    try:
        values = checks.as_float64(given)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{wanted}, not {given!r}") from error
    if (given.dtype if isinstance(given, Tensor) else np.asarray(given).dtype) in (
        torch.bool,
        bool,
    ):
        raise ValueError(f"{wanted}, not True or False; for a <= b, return a - b")
    if values.ndim not in (1, 2) or len(values) != rows:
        raise ValueError(
            f"{wanted}, but gave shape {list(values.shape)} for m = {rows}; "
            "x holds a point in each row, so its first variable is x[:, 0]"
        )
    return values[:, None] if values.ndim == 1 else values
