"""The outputs' means at a moving point, from all the rows that were bought along its way."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...estimation.moments import efficiency
from ..interface import Asking, row_width
from .lagrangian import Lagrangian
from .probes import MOST_NUMBERS

PAIRED_SHARE = 1 / 6  # Of a sample's inputs, that run at the last point too, to show the change.
PRIOR_ROWS = 12  # A sample of fewer is not believed if it shows less noise than the last.
POOLING = 0.7  # The weight of earlier samples in the noise, where they agree with the latest.
BLOCKS = 16  # The error of quasi-random rows is judged between at least so many blocks.
PILOT_INPUTS = 24  # So many run at each cheaper level, to choose one.


class Means(NamedTuple):
    x: Tensor
    means: Tensor  # [width].
    covariance: Tensor  # Of their errors.
    noise: Tensor  # The covariance of one replication.
    change: Tensor  # In the means from the point before.

    @property
    def noisy(self) -> bool:
        return bool(self.noise.any())


def measured(
    meter: Lagrangian, last: Means | None, x: Tensor, funds: float
) -> Asking[Means | None]:
    """Those at `x` after spending about `funds`, by a Kalman filter; None if the rows fail."""
    task = meter.task
    rows = max(2, min(int(funds / task.high_cost), MOST_NUMBERS // row_width(task)))
    moved = last is not None and not last.x.equal(x)
    paired = max(2, min(4, rows // 3), int(PAIRED_SHARE * rows)) * (moved and task.crn)
    points = torch.stack([x, last.x]) if last and paired else x[None]
    inputs = meter.fresh(rows)
    first = inputs[: paired or rows // 2]
    high, *before = yield from meter.outputs(0, points, first)
    rest = (rows - len(first) - paired) * task.high_cost
    means, noise, covariance = yield from _sampled(meter, x, high, first.stop, rest)
    if means.isnan().any():
        return None
    if last is None:
        return Means(x, means, covariance, noise, 0 * means)
    # A skewed sample that is low by chance is narrow too, and would get too much weight.
    ratios = last.noise.diagonal() / noise.diagonal()
    pooled = (1 + POOLING * (ratios - 1)).where((ratios > 1 / 3) & (ratios < 3), 1).sqrt()
    noise, covariance = (each * pooled.outer(pooled) for each in (noise, covariance))
    # Few rows often show too little spread, and a rare event may miss them all.
    before_counts = min(1.0, PRIOR_ROWS / rows) * (last.noise - noise).diagonal().relu()
    unseen = (before_counts / 2).minimum(
        (1e3 * noise.diagonal()).where(noise.diagonal() > 0, math.inf)
    )
    unseen = unseen.maximum(last.noise.diagonal() / 2 * (noise.diagonal() == 0)).diag()
    noise, covariance = noise + unseen, covariance + unseen / rows
    if moved and not paired:
        return Means(x, means, covariance, noise, means - last.means)
    change, error = 0 * means, last.covariance
    if paired:
        change = (changes := high - before[0]).nanmean(dim=0)
        error = error + _covariance(changes) / paired * (1 + 4 / (paired - 1))
        # An event that came out alike in every pair may yet have changed its chance.
        error = error + (noise.diagonal() * (change == 0) / paired).diag()
    expected = last.means + change
    # A sample that is far from what was expected shows an error that the pairs missed.
    surprise = (means - expected).square() - 9 * (error + covariance).diagonal()
    error = error + surprise.clamp(min=0).diag()
    gains = (error.diagonal() / (error + covariance).diagonal()).nan_to_num(1.0)
    gains[ratios == 0] = 1  # Samples without any spread only seemed to be exact.
    error = ((1 - gains).outer(1 - gains) * error).nan_to_num() + gains.outer(gains) * covariance
    return Means(x, expected.lerp(means, gains).where(gains < 1, means), error, noise, change)


def _sampled(
    meter: Lagrangian, x: Tensor, high: Tensor, start: int, funds: float
) -> Asking[tuple[Tensor, Tensor, Tensor]]:
    """Add rows from `start` on to those of `high` `[n, width]`, with a cheaper level if one pays.

    Returns the means, the covariance of one row, and that of the means.
    """
    task = meter.task
    level, correlation = yield from _best_level(meter, x, high, start - len(high), funds)
    cost = task.levels[level].cost
    # The best share of a control variate's own rows (Giles, 2008).
    own = math.sqrt(correlation**2 * cost / (1.001 - correlation**2) / (task.high_cost + cost))
    count = int(funds / (1 + own) / (task.high_cost + cost * bool(level)))
    inputs = range(start - len(high), start + count)
    high = torch.cat([high, (yield from meter.outputs(0, x[None], inputs[len(high) :]))[0]])
    noise, worked = _covariance(high), max(1, int(high[:, 0].isfinite().sum()))
    alone = high.nanmean(dim=0), noise, _error(high, task.quasi_random)
    if not level:
        return alone
    more = min(int(funds * own / (1 + own) / cost) - (len(high) - count), 1000 * len(high))
    more = max(2, min(more, MOST_NUMBERS // high.shape[1]))
    (low,) = yield from meter.outputs(level, x[None], inputs)
    (extra,) = yield from meter.outputs(level, x[None], meter.fresh(more))
    both, width = _covariance(torch.cat([high, low], dim=1)), high.shape[1]
    slopes = (both.diagonal(width) / both.diagonal()[width:]).nan_to_num(0, 0, 0) / (
        1 + worked / more
    )
    means = (high - slopes * low).nanmean(dim=0) + slopes * extra.nanmean(dim=0)
    error = _error(high - slopes * low, task.quasi_random)
    error = error + _error(slopes * extra, task.quasi_random)
    failed = (low.isnan() & high.isfinite()).any() or not means.isfinite().all()
    return alone if failed else (means, noise, error)


def _best_level(
    meter: Lagrangian, x: Tensor, high: Tensor, first: int, funds: float
) -> Asking[tuple[int, float]]:
    """The best control variate for the rows of `high`, and its correlation; or else level 0."""
    task, high = meter.task, high[:PILOT_INPUTS]
    best, most, noisy = (0, 0.0), 1.2, _covariance(high).diagonal() > 0
    for level, (_, cost, _) in enumerate(task.levels):
        if (
            cost < task.high_cost
            and len(high) >= 6
            and noisy.any()
            and len(high) * cost < funds / 4
        ):
            (low,) = yield from meter.outputs(level, x[None], range(first, first + len(high)))
            both, width = _covariance(torch.cat([high, low], dim=1)), high.shape[1]
            squares = both.diagonal(width).square() / both.diagonal().view(2, -1).prod(dim=0)
            shared = 1 - (1 - squares.nan_to_num(0, 0, 0)[noisy].mean()) * (1 + 2 / len(high))
            correlation = math.sqrt(min(max(float(shared), 0.0), 1.0))
            if (gain := efficiency(correlation, cost / task.high_cost, False)) > most:
                best, most = (level, correlation), gain
    return best


def _error(rows: Tensor, quasi_random: bool) -> Tensor:
    """The covariance of the mean of `rows` `[n, width]`. Even blocks give an upper bound on it."""
    size = 1 << max(0, (len(rows) // BLOCKS).bit_length() - 1) if quasi_random else 1
    blocks = rows[: len(rows) // size * size].view(-1, size, rows.shape[1]).nanmean(dim=1)
    return _covariance(blocks) * size / max(1, int(rows[:, 0].isfinite().sum()))


def _covariance(rows: Tensor) -> Tensor:
    """Of those `rows` `[n, width]` that worked; 0 if they are too few."""
    rows = rows[rows.isfinite().all(dim=1)]
    # Shifting by the first row keeps a constant exactly constant.
    deviations = rows - rows[:1] - (rows - rows[:1]).mean(dim=0)
    return deviations.T @ deviations / max(1, len(rows) - 1)
