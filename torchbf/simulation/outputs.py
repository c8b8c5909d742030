"""The record of what a simulator gave, and numbers among which one may be missing."""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .. import checks


@dataclass(frozen=True, eq=False)
class Outputs:
    """What m rows gave.

    Attributes:
        values: Float64 on the CPU, with NaN for a failure, `[m, levels, width]`: a row's
            numbers, of one level or of the two of `both`.
        precision: The relative rounding error of the type that they came in; 0 for float64.
        gradients: Of each output or weighted sum in x, on the simulator's device, `[m, j, d]`;
            None if they were not asked for.
        summed: Whether those are instead `[p, j, d]`: sums over each point's rows that worked.
    """

    values: Tensor
    precision: float = 0.0
    gradients: Tensor | None = None
    summed: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice | Tensor) -> Self:
        gradients = None if self.gradients is None else self.gradients[rows]
        return replace(self, values=self.values[rows], gradients=gradients)

    @property
    def failed(self) -> Tensor:
        """Which rows did, `[m]`."""
        return self.values.isnan().flatten(1).any(dim=1)

    @property
    def n_failed(self) -> int:
        return int(self.failed.sum())

    @property
    def compact(self) -> Tensor:
        """The values without any axis of length one after the first, as solvers get them."""
        return self.values.squeeze((1, 2))


def as_values(output: Any) -> Tensor:
    """Copy `output` to float64 on the CPU, with NaN for each masked entry, `None` and `pd.NA`."""
    if _is_missing(output):
        output = math.nan
    elif isinstance(output, np.ma.MaskedArray):
        output = np.where(output.mask, math.nan, output.data)
    elif isinstance(output, torch.masked.MaskedTensor):
        data, present = output.get_data(), output.get_mask()  # type: ignore[no-untyped-call]
        return as_values(data).where(present.cpu(), math.nan)
    if isinstance(output, Tensor | float):
        return checks.as_float64(output)
    if isinstance(output, list | tuple):
        if all(isinstance(item, float) for item in output):
            return checks.as_float64(output)
        return stack_rows(map(as_values, output))
    array = np.asarray(output)
    if array.dtype == object and (items := array.tolist()) is not output:
        return as_values(items)
    return checks.as_float64(array)


def as_row(output: Any) -> Tensor:
    """One replication's numbers in a line: `(objective, [first, second])` gives `[3]`."""
    if isinstance(output, list | tuple) and output:
        return torch.cat(
            [as_row(item) if _is_nested(item) else as_values(item).flatten() for item in output]
        )
    return as_values(output).flatten()


def stack_rows(rows: Iterable[Tensor]) -> Tensor:
    """Stack replications. A bare NaN may stand for a whole one, but no other number may."""
    listed = list(rows)
    sizes = {row.numel() for row in listed if row.numel() != 1 or row.isfinite()}
    if len(sizes) > 1:
        raise UnequalRows(f"some rows have {min(sizes)} and others {max(sizes)}")
    return torch.stack(torch.broadcast_tensors(*listed))  # type: ignore[no-untyped-call]


def joined(outputs: list[Any]) -> Any:
    """One output from those of the shards, in their type, which tells of their precision."""
    first = outputs[0]
    if all(isinstance(output, Tensor) for output in outputs):
        return torch.cat(outputs)
    if all(map(_holds_columns, outputs)):
        return tuple(joined(list(columns)) for columns in zip(*outputs, strict=True))
    if hasattr(first, "columns"):  # Their names may say which is the objective.
        return sys.modules["pandas"].concat(outputs, ignore_index=True)
    # As an array, a list would lose each `np.ma.masked` in it.
    if any(isinstance(output, tuple | list) for output in outputs):
        return [value for output in outputs for value in output]
    if any(map(np.ma.isMaskedArray, outputs)):
        return np.ma.concatenate(outputs)  # type: ignore[no-untyped-call]
    return np.concatenate(outputs)


def _holds_columns(output: Any) -> bool:
    """Whether `output` is the pair of `both`, or an objective with its constraints."""
    if not (isinstance(output, tuple) or (isinstance(output, list) and len(output) == 2)):
        return False
    return isinstance(output[0], tuple | list) or np.ndim(output[0]) > 0


class UnequalRows(ValueError):
    """The replications of one output do not all have as many numbers."""


def _is_nested(item: Any) -> bool:
    return isinstance(item, list | tuple) and not all(isinstance(each, float) for each in item)


def _is_missing(value: Any) -> bool:
    # Importing pandas is slow, and whoever returns its NA has done so.
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)
