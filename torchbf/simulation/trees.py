"""Random inputs are trees: tensors `[m, ...]` in nested tuples, lists and dicts."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import torch


def apply(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply `function` to the matching leaves of `trees`."""
    tree = trees[0]
    if isinstance(tree, Mapping):
        return {key: apply(function, *(each[key] for each in trees)) for key in tree}
    if isinstance(tree, tuple | list):
        items = [apply(function, *parts) for parts in zip(*trees, strict=True)]
        return getattr(tree, "_make", type(tree))(items)
    return function(*trees)


def take(tree: Any, rows: npt.NDArray[np.int64]) -> Any:
    """A copy of some `rows` of each leaf."""
    index = torch.from_numpy(rows)
    return apply(lambda leaf: leaf.index_select(0, index.to(leaf.device)), tree)


def concatenate(trees: Sequence[Any]) -> Any:
    """The rows of `trees`, one tree after another."""
    return apply(lambda *leaves: torch.cat(leaves), *trees)


def length(tree: Any) -> int:
    """How many rows it has."""
    lengths: list[int] = []
    apply(lambda leaf: lengths.append(len(leaf)), tree)
    return lengths[0]
