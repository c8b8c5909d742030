"""Differences from a centre, in which a failed replication never counts as a gain."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def paired_differences(values: Tensor, centre: Tensor) -> Tensor:
    """Mean differences `[p]` of `values` `[p, n]` from `centre` `[n]`, on common inputs.

    Replications that failed at the centre are left out. One that failed only at another point
    counts as that point's worst difference, or as none if all its differences are gains.
    A point with fewer than half its replications left is NaN.
    """
    differences = (values - centre)[:, centre.isfinite()]
    failed = differences.isnan()
    if failed.any():
        worst = differences.nan_to_num(0.0).amax(dim=1, keepdim=True)
        differences = torch.where(failed, worst, differences)
        differences[2 * failed.sum(dim=1) > failed.shape[1]] = torch.nan
    return differences.mean(dim=1)


def failure_penalties(samples: Sequence[Tensor], centre: Tensor) -> Tensor:
    """What to add `[p]` to the means of independent `samples`, each `[n]`, for their failures.

    A failed replication counts as the worst value seen at its point or at the centre. A point
    that works less than half as often as the centre is NaN.
    """
    centre_worst = float(centre.nan_to_num(-math.inf).max())
    centre_share = float(centre.isfinite().double().mean())

    def penalty(values: Tensor) -> float:
        finite = values[values.isfinite()]
        share = len(finite) / len(values)
        if share == 1:
            return 0.0
        if 2 * share <= centre_share:
            return math.nan
        return (1 - share) * (max(float(finite.max()), centre_worst) - float(finite.mean()))

    return centre.new_tensor([penalty(values) for values in samples])
