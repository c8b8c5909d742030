"""Random inputs that are declared, so that torchbf knows how to draw them evenly."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from .modes import plain_tensors


class Shocks:
    """Independent standard normals `[n, steps, *shape]`, whose second axis is time."""

    def __init__(self, steps: int, *shape: int) -> None:
        self.steps = checks.whole("steps", steps)
        self.shape = tuple(checks.whole("each size in shape", size) for size in shape)

    def __repr__(self) -> str:
        return f"Shocks({', '.join(map(str, (self.steps, *self.shape)))})"


class Scenarios:
    """One row of a finite data set, each equally likely.

    With several `tensors`, such as features and labels, `xi` is a tuple with that row of each.
    Tensors are not copied, and stay on their device until a row is drawn.
    """

    @plain_tensors()
    def __init__(self, *tensors: Any) -> None:
        try:
            self.tensors = tuple(
                each.detach() if isinstance(each, Tensor) else torch.tensor(np.array(each))
                for each in tensors
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                "Scenarios takes tensors or arrays of numbers; turn any labels into indices"
            ) from error
        lengths = [len(each) if each.ndim else 0 for each in self.tensors]
        if len(set(lengths)) != 1 or not lengths[0]:
            raise ValueError(
                "Scenarios needs one or more tensors with the same number of rows, and at least "
                f"one, but their lengths are {lengths}; put one scenario in each row"
            )

    def __repr__(self) -> str:
        return f"Scenarios({', '.join(str(list(each.shape)) for each in self.tensors)})"


def is_declared(sample: Any) -> bool:
    """Whether `sample` declares the inputs, and is neither None nor a function that draws them."""
    is_class = isinstance(sample, type) and issubclass(sample, torch.distributions.Distribution)
    return sample is not None and (is_class or hasattr(sample, "rvs") or not callable(sample))


def check_declared(sample: Any) -> None:
    if isinstance(sample, Mapping | tuple | list) and sample:
        for part in sample.values() if isinstance(sample, Mapping) else sample:
            check_declared(part)
        return
    is_frozen = hasattr(sample, "rvs") and not (
        callable(sample) and getattr(sample, "numargs", True)
    )
    if not (is_frozen or isinstance(sample, Shocks | Scenarios | torch.distributions.Distribution)):
        hint = "; give a data set as Scenarios(data)" * hasattr(sample, "shape")
        raise TypeError(
            "sample must be a function, or else a torch or SciPy distribution with its parameters, "
            f"Shocks, Scenarios, or a tuple or dict of those, not {sample!r}{hint}"
        )
