"""The unbiased estimate at the end of a run: fresh replications that no search has seen."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimation.differences import paired_loss
from ..estimation.feasibility import LEVEL, Assessment
from ..estimation.moments import mean_and_stderr, student
from ..estimation.noise import Noise
from ..results.result import CLEAR_LOSS, Feasibility
from ..results.wording import with_error
from ..solvers.interface import Asking, Query
from .history import History

DEFAULT_VALIDATION = 0.05
# Fewer replications give too rough a standard error. Small budgets give up to a tenth for them.
# Under a risk, three times as many are wanted in its tail.
PREFERRED_ROWS = 16
PREFERRED_ROWS_SHARE = 0.1


class Validation(NamedTuple):
    """The mean at the recommendation, its gain over `x0`, and whether that is more than noise.

    Attributes:
        rejection: Why the search's point gave way to `x0`, which the other fields then describe;
            empty if it did not.
        verdict: On the constraints at the recommendation; None if there are none.
        start_verdict: The same at `x0`.
        rows: The replications `[n, width]` that the estimates are of.
    """

    fun: float
    stderr: float
    gain: float = math.nan
    gain_stderr: float = math.nan
    improved: bool | None = None
    failure_rate: float = math.nan
    rejection: str = ""
    verdict: Assessment | None = None
    start_verdict: Assessment | None = None
    rows: Tensor | None = None


def reserved_rows(replications: float, share: float, tail: float = 1.0) -> int:
    """How many of so many high-fidelity `replications` to keep back; 0 if too few to be of use."""
    least = min(_preferred_rows(tail), PREFERRED_ROWS_SHARE * replications) if share else 0
    rows = math.floor(max(share * replications, least) + 1e-9)
    return rows if rows >= 2 else 0


def rows_after(replications: float, share: float, tail: float = 1.0) -> int:
    """How many are enough after a search that ended early, having used so many `replications`."""
    return max(_preferred_rows(tail), math.ceil(replications * share / (1 - share)))


def _preferred_rows(tail: float) -> int:
    """Where only the share `tail` of them decides a risk."""
    return PREFERRED_ROWS if tail == 1 else math.ceil(3 * PREFERRED_ROWS / tail)


def validate(history: History, rows: int, crn: bool) -> Asking[Validation]:
    """Spend `rows` replications: most at the last recommendation, and a quarter at `x0`."""
    x, noise, constraints = history.latest, history.noise, history.constraints
    at_start = max(2, rows // 4) if x.any() and rows >= 5 else 0
    points, counts = torch.stack([x, torch.zeros_like(x)]), [rows - at_start, at_start]
    values = yield Query("high", points, counts)
    at_end, at_origin = torch.split(values.view(rows, -1), counts)
    scored = history.scores(at_end, history.records[-1].x)
    end, start = scored[:, 0], history.scores(at_origin, history.records[0].x)[:, 0]
    verdict = start_verdict = None
    if constraints is not None:
        verdict = start_verdict = constraints.verdict(scored[:, 1:], history.violation)
        if x.any():
            # From all values at x0, the search's too, since no search chose that point.
            start_verdict = constraints.verdict(history.start_scores[:, 1:], math.nan)
    at_x = _estimate(end, noise)._replace(verdict=verdict, start_verdict=start_verdict, rows=at_end)
    at_x0 = _estimate(start if x.any() else end, noise)._replace(
        gain=0.0,
        gain_stderr=0.0,
        improved=False,
        verdict=start_verdict,
        start_verdict=start_verdict,
        rows=at_origin if x.any() else at_end,
    )
    if not x.any():
        return at_x0
    if _only_start_works(start, end):
        return at_x0._replace(rejection=f"failed in all {len(end)} fresh replications")

    # An objective that is too good is just what an infeasible start tends to have.
    may_return = start_verdict is None or start_verdict.feasibility is Feasibility.SHOWN
    if verdict is not None and not verdict.feasible and may_return:
        return at_x0._replace(rejection=verdict.objection)
    gain, gain_stderr = _gain(start, end, crn, noise)
    if math.isnan(gain_stderr):
        return at_x
    if gain < -CLEAR_LOSS * gain_stderr and may_return:
        loss = with_error(-gain, gain_stderr)
        return at_x0._replace(rejection=f"was worse than x0 by {loss} on fresh replications")

    improved = gain > student(at_start - 1, 1 - LEVEL) * gain_stderr
    if verdict is not None and start_verdict is not None:
        improved = verdict.feasible and (improved or not start_verdict.feasible)
    return at_x._replace(gain=gain, gain_stderr=gain_stderr, improved=improved)


def _gain(start: Tensor, end: Tensor, crn: bool, noise: Noise) -> tuple[float, float]:
    """By how much the mean of `end` `[n]` is below that of `start`, and the standard error."""
    at_x, at_x0 = _estimate(end, noise), _estimate(start, noise)
    if not crn:
        return at_x0.fun - at_x.fun, math.hypot(at_x.stderr, at_x0.stderr)
    gain, stderr = _paired_gain(start, end[: len(start)], noise)
    return gain, max(stderr, at_x.stderr) if at_x.stderr > mean_and_stderr(end)[1] else stderr


def _estimate(values: Tensor, noise: Noise) -> Validation:
    """What the `values` `[n]` at one point show by themselves."""
    fun, stderr = mean_and_stderr(values)
    stderr = noise.stderr(stderr, fun, int(values.isfinite().sum()))
    return Validation(fun, stderr, failure_rate=float(values.isnan().double().mean()))


def _only_start_works(start: Tensor, end: Tensor) -> bool:
    """Whether all successes fell to `start`, and too many for chance, by Fisher's exact test."""
    if end.isfinite().any():
        return False
    successes, rows = int(start.isfinite().sum()), len(start) + len(end)
    return math.prod((len(start) - i) / (rows - i) for i in range(successes)) < LEVEL


def _paired_gain(start: Tensor, end: Tensor, noise: Noise) -> tuple[float, float]:
    """The mean of `start - end`, both `[n]` on common inputs, and its standard error."""
    paired = start.isfinite() & end.isfinite()
    gain, stderr = paired_loss(start[paired], end[paired])
    if math.isnan(stderr):
        return gain, stderr
    size, pairs = float(torch.cat([start[paired], end[paired]]).abs().max()), int(paired.sum())
    if len(set(end[paired].tolist())) == pairs:
        # Equal differences of values that all differ: the noise cancels, but for rounding.
        return gain, max(stderr, math.ulp(size))
    return gain, noise.stderr(stderr, size, pairs)
