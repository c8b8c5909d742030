"""Reading which variables take whole values."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

Selection: TypeAlias = int | Iterable[int] | npt.NDArray[Any] | Tensor


def integer_mask(integer: Selection | None, dim: int) -> Tensor | None:
    """The mask `[d]` for indices or booleans; None if it selects nothing."""
    if integer is None:
        return None
    given: Any = integer.tolist() if isinstance(integer, Tensor | np.ndarray) else integer
    if isinstance(given, bool | np.bool_):
        given = [given] * dim
    items = list(given) if isinstance(given, Iterable) else [given]
    items = [each.tolist() if isinstance(each, Tensor | np.generic) else each for each in items]
    if items and all(isinstance(each, bool) for each in items):
        if len(items) != dim:
            raise ValueError(
                f"integer has {len(items)} entries but x0 has {dim}; give True or False for each "
                "variable, or the indices of the whole ones"
            )
        items = [i for i, whole in enumerate(items) if whole]
    if any(type(each) is not int for each in items):
        raise ValueError(
            f"integer must be indices, as in [0, 2], or True or False for each variable, not "
            f"{integer!r}; in a Space, write (low, high, 'int') instead"
        )
    if outside := [i for i in items if not -dim <= i < dim]:
        raise ValueError(
            f"integer has the index {outside[0]}, but the variables are numbered 0 to {dim - 1}"
        )
    if len({i % dim for i in items}) < len(items):
        raise ValueError(
            f"integer = {items} has an index twice; if it is a mask, write True and False "
            "for 1 and 0"
        )
    mask = torch.zeros(dim, dtype=torch.bool)
    mask[items] = True
    return mask if items else None
