"""The honest estimate at the end of a run: fresh replications that no search has seen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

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


def validate(x: Tensor, rows: int, crn: bool) -> Asking[Validation]:
    """Spend `rows` replications: most at the scaled point `x` `[k]`, a quarter at `x0`."""
    at_start = max(2, rows // 4) if x.any() and rows >= 5 else 0
    points, counts = torch.stack([x, torch.zeros_like(x)]), [rows - at_start, at_start]
    end, start = torch.split((yield Query("high", points, counts)), counts)
    fun, stderr = mean_and_stderr(end)
    if not x.any():
        return Validation(fun, stderr, 0.0, 0.0, False)
    start_fun, start_stderr = mean_and_stderr(start)
    if stderr == 0 and start_stderr > 0:
        # Equal values of a noisy simulator, as with rare 0/1 events: allow for one that differs.
        stderr = float((start - fun).abs().nan_to_num().max()) / len(end)
    if crn:
        gain, gain_stderr = mean_and_stderr(start - end[:at_start])
    else:
        gain, gain_stderr = start_fun - fun, math.hypot(stderr, start_stderr)
    if math.isnan(gain_stderr):
        return Validation(fun, stderr)

    from scipy.special import stdtrit

    improved = bool(gain > stdtrit(at_start - 1, 0.975) * gain_stderr)
    return Validation(fun, stderr, gain, gain_stderr, improved)
