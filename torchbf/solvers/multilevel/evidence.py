"""Tests on fresh values: whether a candidate may become the answer, and whether it is a minimum."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.differences import Loss, paired_loss
from ...estimation.moments import mean_and_stderr
from ..interface import Asking, is_grouped
from .meter import Meter
from .probes import paired_rows

MATERIAL = 0.02  # A loss of this share of the gain so far is a failure,
CLEAR = 3.0  # once so many standard errors show it,
FEWEST_INPUTS = 16  # on so many inputs.
MOST_INPUTS = 128  # A rare cost can make a good step look bad on fewer,
MOST_SHARE = 0.05  # so a clear loss gets them, for up to this share of the spending.
TOLERATED = 0.25  # A difference whose noise could hide this share of the gain shows nothing.
POOLED_INPUTS = 96  # The gain over x0 is judged on so many of the latest, or more.
CONFIRMING = (16, 48, 64, 128)  # These miss a cost that arises once in 50 with a chance of 0.6%.

Merits = Callable[[Tensor, range], Asking[Tensor]]  # What judges points on common inputs, [p, n].


class Incumbent(NamedTuple):
    x: Tensor  # The answer, [k].
    gains: Tensor  # Those of the latest candidates over x0, input by input.
    failures: int = 0
    value: float = math.nan
    stderr: float = math.nan

    def gain(self, errors: float) -> float:
        """Over `x0`, plus so many standard `errors`."""
        mean, stderr = mean_and_stderr(self.gains)
        return mean + errors * stderr if len(self.gains) >= 4 else errors * math.inf


def verify(
    meter: Meter,
    incumbent: Incumbent,
    candidate: Tensor,
    funds: float,
    noise: Tensor | None,
    merits: Merits,
) -> Asking[Incumbent]:
    """Run `candidate`, the incumbent and `x0` on fresh inputs, and on more if it looks bad.

    `noise` is the base descent's sketch. A model has none, and gets no benefit of the doubt.
    """
    task = meter.task
    has_moved = bool(incumbent.x.any())
    points = torch.stack([candidate, incumbent.x, task.x0][: 2 + has_moved])
    count = max(2, int(funds / task.high_cost / len(points)))
    material = max(MATERIAL * incumbent.gain(-1), 0.0)
    spread = 0.0 if noise is None else float((noise @ (candidate - incumbent.x)).norm()) / 2
    tolerated = TOLERATED * incumbent.gain(2)
    values = candidate.new_empty(len(points), 0)
    while count > 1:
        values = torch.cat([values, (yield from merits(points, meter.fresh(count)))], dim=1)
        found = paired_loss(values[0], values[1])
        loss, seen = found if math.isfinite(found.stderr) else Loss(0.0, math.inf)
        # Until a rare cost has had its chance to arise, the spread that was seen may be too small.
        unseen = max(1 / values.shape[1] - 1 / MOST_INPUTS, 0.0)
        stderr = max(seen, min(spread * math.sqrt(unseen), tolerated))
        looks_bad = loss > max(stderr, material)
        hidden = has_moved and loss - stderr + 2 * seen > tolerated
        more = min(MOST_INPUTS, int(MOST_SHARE * meter.spent / task.high_cost / 3))
        wanted = max(FEWEST_INPUTS * (looks_bad or hidden), more * (loss > 2 * seen))
        affordable = int(task.remaining / task.high_cost / len(points))
        count = min(values.shape[1], wanted - values.shape[1], affordable)
    # One huge value is all of its own standard error.
    blown_up = loss > 100 * (material + float(values[1:].abs().nanmean())) > 0
    if looks_bad and (noise is None or loss > CLEAR * stderr or blown_up):
        return incumbent._replace(failures=incumbent.failures + 1)
    fresh = values[-1] - values[0]
    gains = torch.cat([incumbent.gains, fresh[fresh.isfinite()]])
    pooled = incumbent._replace(gains=gains[-max(POOLED_INPUTS, 4 * len(fresh)) :])
    last = task.remaining < 0.02 * meter.spent
    enough = len(gains) >= FEWEST_INPUTS / (4 if is_grouped(task) else 1)
    if enough and pooled.gain(1 if has_moved else 2) < 0 and fresh.nanmean() < 0:
        return Incumbent(task.x0, gains[:0], incumbent.failures + 1)
    gained = (enough and pooled.gain(-1 if last else -2) > 0 and loss < seen) or loss < -6 * seen
    proven = loss <= 2 * stderr and not hidden if has_moved else gained
    moved = Incumbent(candidate, pooled.gains, pooled.failures, *mean_and_stderr(values[0]))
    return moved if proven else pooled


def is_minimum(meter: Meter, x: Tensor) -> Asking[bool]:
    """Whether a short random step from `x` clearly raises the mean, on many fresh inputs.

    Noise, a rare cost or a slope that the gradient missed would each hide that rise.
    """
    reach = max(1e-4, 10 * math.sqrt(meter.task.precision), 100 * meter.task.resolution(x))
    rises = x.new_empty(0)
    for count in CONFIRMING:
        nearby = meter.beside(x, reach * meter.signs(count))
        values = yield from meter.ask(paired_rows(x, nearby, meter.fresh(count)))
        rises = torch.cat([rises, values[count:] - values[:count]])
        rise, stderr = mean_and_stderr(rises)
        if not rise > CLEAR * stderr:
            return False
    return True
