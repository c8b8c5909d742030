"""A look along each axis, across the whole box, for a better basin than the present one."""

import math

import torch
from torch import Tensor

from ..solver import Asking, Query, Task
from .batches import Batches

# A sweep may cost this share of what has been spent before it.
SWEEP_SHARE = 0.5
# Typical steps that it reaches where no bound is nearer: the width of a box.
SWEEP_REACH = 5.0
# In standard errors: the height of a hump that parts two basins; how far a rival may trail the
# centre and stay in the race; a lead that ends the race; and one that wins when funds run out.
HUMP, LENIENCE, CLEAR_LEAD, NARROW_LEAD = 2.5, 1.7, 2.5, 0.5
# No rival wins on fewer replications.
MIN_RACE = 4


def sweep(task: Task, batches: Batches, centre: Tensor, noise: float) -> Asking[Tensor | None]:
    """Race the points that lie behind a hump against the centre. Return a winner `[k]`, if any.

    Args:
        noise: The least standard deviation of one replication.
    """
    reserve = task.remaining - min(SWEEP_SHARE * task.spent, task.remaining / 3)

    def replications(steps: Tensor, wanted: int) -> int:
        affordable = int((task.remaining - reserve) / task.high_cost / len(steps))
        return min(max(wanted, task.batch // len(steps)), affordable)

    def gaps_at(steps: Tensor, count: int) -> Asking[Tensor]:
        values = yield Query("high", centre + steps, count, batches.reserve(count))
        return values.view(-1, count) - values[:count]

    steps, error = axis_steps(task, centre), math.sqrt(2) * noise
    if (count := replications(steps, 1)) < 1:
        return None
    gaps = yield from gaps_at(steps, count)
    racing = behind_a_hump(steps, gaps.mean(dim=1), HUMP * error / math.sqrt(count))
    while True:
        size = gaps.shape[1]
        spread = gaps.std(dim=1).clamp(min=error) if size > 1 else error
        lags = (math.sqrt(size) * gaps.mean(dim=1) / spread).nan_to_num(math.inf)
        racing &= lags < LENIENCE
        if not racing[1:].any():
            return None
        racing[0] = True
        steps, gaps, lags, racing = steps[racing], gaps[racing], lags[racing], racing[racing]
        lead = -float(lags.min()) if size >= MIN_RACE else 0.0
        if lead > CLEAR_LEAD or (count := replications(steps, size)) < 1:
            return centre + steps[lags.argmin()] if lead > NARROW_LEAD else None
        gaps = torch.cat([gaps, (yield from gaps_at(steps, count))], dim=1)


def axis_steps(task: Task, centre: Tensor) -> Tensor:
    """No step, then steps to evenly spaced points on each axis, other than close ones: `[p, k]`."""
    count = max(6, 12 // task.dim)
    backward = (task.lower - centre).clamp(min=-SWEEP_REACH)
    forward = (task.upper - centre).clamp(max=SWEEP_REACH)
    shares = torch.linspace(0, 1, count, dtype=torch.float64)[:, None]
    steps = torch.lerp(backward, forward, shares).diag_embed().flatten(0, 1)
    return torch.cat([0 * steps[:1], steps[steps.norm(dim=1) > SWEEP_REACH / count / 2]])


def behind_a_hump(steps: Tensor, gaps: Tensor, margin: float) -> Tensor:
    """Which `steps` `[p, k]` pass a point that is `margin` above both of their ends, `[p]`."""
    lengths = steps.norm(dim=1)
    on_the_way = (steps @ steps.T > 0) & (lengths < lengths[:, None])
    humps = gaps.nan_to_num(math.inf).where(on_the_way, -math.inf).amax(dim=1)
    return gaps.clamp(min=0) + margin < humps
