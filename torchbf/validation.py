"""The honest estimate at the end of a run: fresh replications that no search has seen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .noise import Noise
from .sampling.moments import mean_and_stderr
from .solver import Asking, Query

DEFAULT_VALIDATION = 0.05
# Fewer replications give too rough a standard error. Small budgets give up to a tenth for them.
PREFERRED_ROWS = 16
PREFERRED_ROWS_SHARE = 0.1


class Validation(NamedTuple):
    """The mean at the recommendation, its gain over `x0`, and whether that is more than noise."""

    fun: float
    stderr: float
    gain: float = math.nan
    gain_stderr: float = math.nan
    improved: bool | None = None


def reserved_rows(replications: float, share: float) -> int:
    """How many of so many high-fidelity `replications` to keep back; 0 if too few to be of use."""
    least = min(PREFERRED_ROWS, PREFERRED_ROWS_SHARE * replications) if share else 0
    rows = math.floor(max(share * replications, least) + 1e-9)
    return rows if rows >= 2 else 0


def rows_after(replications: float, share: float) -> int:
    """How many are enough after a search that ended early, having used so many `replications`."""
    return max(PREFERRED_ROWS, math.ceil(replications * share / (1 - share)))


def validate(x: Tensor, rows: int, crn: bool, noise: Noise) -> Asking[Validation]:
    """Spend `rows` replications: most at the scaled point `x` `[k]`, a quarter at `x0`."""
    at_start = max(2, rows // 4) if x.any() and rows >= 5 else 0
    points, counts = torch.stack([x, torch.zeros_like(x)]), [rows - at_start, at_start]
    end, start = torch.split((yield Query("high", points, counts)), counts)
    fun, measured = mean_and_stderr(end)
    stderr = noise.stderr(measured, fun, int(end.isfinite().sum()))
    if not x.any():
        return Validation(fun, stderr, 0.0, 0.0, False)
    if crn:
        gain, gain_stderr = _paired_gain(start, end[:at_start], noise)
        if stderr > measured:
            gain_stderr = max(gain_stderr, stderr)
    else:
        start_fun, start_stderr = mean_and_stderr(start)
        start_stderr = noise.stderr(start_stderr, start_fun, int(start.isfinite().sum()))
        gain, gain_stderr = start_fun - fun, math.hypot(stderr, start_stderr)
    if math.isnan(gain_stderr):
        return Validation(fun, stderr)

    from scipy.special import stdtrit

    improved = bool(gain > stdtrit(at_start - 1, 0.975) * gain_stderr)
    return Validation(fun, stderr, gain, gain_stderr, improved)


def _paired_gain(start: Tensor, end: Tensor, noise: Noise) -> tuple[float, float]:
    """The mean of `start - end`, both `[n]` on common inputs, and its standard error."""
    gain, stderr = mean_and_stderr(start - end)
    if math.isnan(stderr):
        return gain, stderr
    paired = (start - end).isfinite()
    size, pairs = float(torch.cat([start[paired], end[paired]]).abs().max()), int(paired.sum())
    if len(set(end[paired].tolist())) == pairs:
        # Equal differences of values that all differ: the noise cancels, but for rounding.
        return gain, max(stderr, math.ulp(size))
    return gain, noise.stderr(stderr, size, pairs)
