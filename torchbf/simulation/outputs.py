"""Numbers from a simulator, in which an entry may be missing."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks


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
        # A bare None may stand among rows of shape [1].
        return torch.stack(torch.broadcast_tensors(*map(as_values, output)))  # type: ignore[no-untyped-call]
    array = np.asarray(output)
    if array.dtype == object and (items := array.tolist()) is not output:
        return as_values(items)
    return checks.as_float64(array)


def _is_missing(value: Any) -> bool:
    # Importing pandas is slow, and whoever returns its NA has done so.
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)
