"""Whether one point is better than another, where a failure never counts as a gain."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .moments import mean_and_stderr


class Loss(NamedTuple):
    """By how much one point's mean is above another's, and the standard error of that."""

    mean: float
    stderr: float

    def clearly_better(self, errors: float) -> bool:
        """Whether it is a gain of more than so many standard errors."""
        return self.mean < -errors * self.stderr


def paired_loss(values: Tensor, reference: Tensor, noise: float = math.nan) -> Loss:
    """The paired test of `values` `[n]` against a `reference` `[n]` on the same inputs.

    A point that works less than half as often as the reference loses without limit, and one that
    alone works wins so. Otherwise the inputs count on which both worked. If they are too few to
    show a spread, the error is NaN, and nothing is clear.

    Args:
        noise: What is known beforehand of one difference's standard deviation. It counts as one
            more input.
    """
    worked, reference_worked = (int(each.isfinite().sum()) for each in (values, reference))
    if 2 * worked < reference_worked:
        return Loss(math.inf, 0.0)
    if worked and not reference_worked:
        return Loss(-math.inf, 0.0)
    halves = values / 2 - reference / 2  # A whole difference could overflow, and seem a failure.
    mean, stderr = (2 * each for each in mean_and_stderr(halves))
    if not math.isnan(noise) and (pairs := int(halves.isfinite().sum())):
        scatter = stderr * math.sqrt(pairs * (pairs - 1)) if pairs > 1 else 0.0
        stderr = math.hypot(scatter, noise) / pairs
    return Loss(mean, stderr)


def ranked(outputs: Tensor) -> Tensor:
    """The order `[p]` of `outputs` `[p, 1 + c]`: by violation, then by value, and failures last."""
    violations = outputs[:, 1:].relu().sum(dim=1).where(~outputs[:, 0].isnan(), math.nan)
    by_value = outputs[:, 0].argsort(stable=True)  # NaN sorts after every number.
    return by_value[violations[by_value].argsort(stable=True)]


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
