"""Choosing the design that best settles which nearby points beat the centre."""

import torch
from torch import Tensor

from ..solver import Task
from .frame import Frame
from .pooled import doubts

# Radii of the candidate points, in widths of the frame. Points at the last two are too close to
# be worth simulating; they stand for the fine position of the optimum.
SHELLS = (2.0, 1.2, 0.7, 0.4, 0.15, 0.05)
SIMULATED_SHELLS = 4


def candidates(task: Task, frame: Frame) -> tuple[Tensor, int]:
    """The centre, then opposite pairs on random axes in each shell; and how many to pick from."""
    dim, generator = task.dim, task.generator
    copies = max(1, 4 // dim)
    radii = frame.centre.new_tensor(SHELLS).repeat_interleave(copies)
    draws = torch.randn(len(radii), dim, dim, generator=generator, dtype=torch.float64)
    jitter = torch.empty(len(radii), dim, 1, dtype=torch.float64).uniform_(
        -0.3, 0.3, generator=generator
    )
    steps = (torch.linalg.qr(draws).Q * radii[:, None, None] * jitter.exp()).flatten(0, 1)
    local = torch.cat([0 * steps[:1], torch.stack([steps, -steps], dim=1).flatten(0, 1)])
    pool = 1 + 2 * dim * copies * SIMULATED_SHELLS
    return frame.points(local).clamp(task.lower, task.upper), pool


def stakes(mean: Tensor, covariance: Tensor) -> Tensor:
    """What a fall in the variance of each point's difference from the first is worth, `[p]`.

    It is the normal density at the point's lag, so that close calls count most.
    """
    doubt = doubts(covariance)
    lags = ((mean - mean[0]).clamp(min=0) / doubt).where(doubt > 0, torch.inf)
    logs = (-lags.square() / 2).nan_to_num(-1e300, -1e300, -1e300)
    return (logs - logs.max()).exp()


def most_informative(
    covariance: Tensor, noise: Tensor, weights: Tensor, allowed: Tensor, count: int
) -> Tensor:
    """Indices of `count` points, the first among them, that remove the most weighted variance.

    Args:
        covariance: The posterior's, `[p, p]`.
        noise: Of a batch at the first q points, `[q, q]`.
        weights: For the variance of each point's difference from the first, `[p]`.
        allowed: Which of the first q may be chosen, `[q]`.
    """
    pool = len(noise)
    total = covariance[:pool, :pool] + noise
    scale = total.diagonal().max().clamp(min=1e-300)
    total = total / scale
    cross = (covariance - covariance[0])[:, :pool] * weights.sqrt()[:, None] / scale
    # In many variables candidates hardly overlap, so several can be taken between updates.
    stride = max(1, count // 20)
    chosen = picks = torch.zeros(1, dtype=torch.int64)
    count = min(count, 1 + int(allowed[1:].sum()))
    while len(chosen) < count:
        block = total[picks][:, picks]
        block.diagonal().clamp_(min=0).add_(1e-12)
        gain = torch.linalg.solve_ex(block, total[picks]).result
        cross.addmm_(cross[:, picks], gain, alpha=-1)
        total.addmm_(total[:, picks], gain, alpha=-1)
        removed = (cross.square().sum(dim=0) / total.diagonal().clamp(min=1e-12)).nan_to_num()
        removed = removed.where(allowed, -1.0).index_fill(0, chosen, -1.0)
        picks = removed.topk(min(stride, count - len(chosen))).indices
        chosen = torch.cat([chosen, picks])
    return chosen
