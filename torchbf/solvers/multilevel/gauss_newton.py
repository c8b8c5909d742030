"""The descent for a fit: `combine` is applied exactly to a linear model of the outputs' means.

A fit's curvature is mostly that of `combine`, and is often so uneven that steps along a gradient
crawl. Differences give the slopes of all outputs at once, which a backward pass does not.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from ..interface import Asking
from .lagrangian import Lagrangian, pushes
from .probes import WIDE, Gauge

FIRST_STEP = 0.7  # About so far in each variable.
LEAST_GAIN = (
    0.25  # The weight of a new sample in the slopes, unless it shows that they have changed.
)


@dataclass(frozen=True)
class GaussNewton:
    name: ClassVar[str] = "gauss-newton"

    candidate: Tensor
    radius: float
    slopes: Tensor | None = None  # Of the means, [k, width].
    step: Tensor | None = None  # The last one.

    @classmethod
    def begin(cls, x: Tensor) -> Self:
        return cls(x, FIRST_STEP * math.sqrt(len(x)))

    def back_to(self, x: Tensor) -> Self:
        length = self.radius if self.step is None else float(self.step.norm())
        return replace(self, candidate=x, radius=length / 3, step=None)

    def advance(self, gauge: Gauge, meter: Lagrangian, funds: float) -> Asking[Self]:
        """Measure the slopes at the candidate, where the anchor is, and take a damped step."""
        task, x = meter.task, self.candidate
        slopes = yield from self._measured(gauge, meter, funds)
        # The model's gradients at x and beside it give its Hessian.
        moves = (meter.beside(x, torch.full_like(x, 1e-3)) - x).diag()
        shifts = torch.cat([0 * x[None], moves])
        _, weights, direct = task.combine(meter.anchor.means + shifts @ slopes, x + shifts)
        gradients = weights @ slopes.T + direct
        meter.normals = normals = torch.cat([gradients[0, 1:], meter.known_normals_at(x)])
        lagrangian = meter.factors[: gradients.shape[1]] @ gradients
        hessian = ((lagrangian[1:] - lagrangian[0]) / moves.diagonal()[:, None]).nan_to_num(0, 0, 0)
        gradient = gradients[0, 0] + meter.multipliers @ normals
        free = ~((x <= task.lower) & (gradient > 0) | (x >= task.upper) & (gradient < 0))
        curvatures, axes = torch.linalg.eigh((hessian + hessian.T) / 2 * free.outer(free))
        excess = meter.excess(x).minimum(self.radius * normals.norm(dim=1))
        # Levenberg and Marquardt's damping, raised until the step is short enough and gains.
        damping = max(
            1e-6 * float(curvatures.abs().max()),
            1e-3 * float(gradient.norm()) / self.radius,
            1e-150,
        )
        for _ in range(40):
            inverse = axes / (curvatures.abs() + damping) @ axes.T * free.outer(free)
            push = pushes(
                excess - normals @ inverse @ gradient, normals, normals @ inverse, meter.multipliers
            )
            trial = meter.admitted(task.round(x - inverse @ (gradient + push @ normals)))
            ends = torch.stack([x, trial])
            values = meter.exactly(meter.anchor.means + (ends - x) @ slopes, ends)
            before, after = values[:, 0] + values[:, 1:] @ (meter.multipliers + push)
            if (trial - x).norm() <= 1.5 * self.radius and after <= before:
                break
            damping *= 3
        else:
            return replace(self, slopes=slopes, step=None)
        meter.multipliers = (meter.multipliers + push).clamp(0, 1e100)
        step, radius = trial - x, max(self.radius, 1.5 * float((trial - x).norm()))
        # A step that undoes the last shows a curvature that the model lacks.
        if self.step is not None and torch.cosine_similarity(step, self.step, dim=0) < -0.7:
            radius = float(step.norm()) / 2
        return replace(
            self,
            candidate=trial,
            radius=radius,
            slopes=slopes,
            step=step,
        )

    def _measured(self, gauge: Gauge, meter: Lagrangian, funds: float) -> Asking[Tensor]:
        task, x = meter.task, self.candidate
        if gauge.smooth:
            ahead, behind = (
                meter.beside(
                    x, torch.full_like(x, max(gauge.width, 1e-4, 30 * math.sqrt(task.precision)))
                ),
                x,
            )
        else:
            ahead, behind = task.round(torch.stack([x + WIDE, x - WIDE]))
        points = torch.cat(
            [x + (ahead - x).diag(), x[None] if gauge.smooth else x + (behind - x).diag()]
        )
        count = max(4, int(funds / task.high_cost / len(points)))
        rows = yield from meter.outputs(0, points, meter.fresh(count))
        each = (rows[: len(x)] - rows[len(x) :]) / (ahead - behind)[:, None, None]
        slopes = each.nanmean(dim=1).nan_to_num()
        if self.slopes is None:
            return slopes
        # By the share of the change that noise does not explain, as James and Stein shrink a mean.
        noise = (each - slopes[:, None]).square().nansum(dim=(0, 1)) / (count * (count - 1))
        changes = (slopes - self.slopes).square().sum(dim=0)
        gain = 1 - 1.5 * float((noise / changes).nanmedian().nan_to_num())
        return self.slopes.lerp(slopes, max(LEAST_GAIN, gain))


def is_a_fit(meter: Lagrangian, x: Tensor, spreads: Tensor) -> bool:
    """Whether `combine` curves, mostly upwards, in about as many directions as `x` has."""
    means = meter.anchor.means
    if not 0.75 * len(x) <= len(means) <= 1000:
        return False
    steps = 0.01 * spreads.where(spreads > 0, 0.01 * means.abs() + 1e-6)
    weights = meter.task.combine(
        means + torch.cat([0 * steps[None], steps.diag()]), x.expand(len(means) + 1, -1)
    ).weights[:, 0]
    bends = (weights[1:] - weights[0]) * steps
    curvatures = torch.linalg.eigvalsh(bends + bends.T)
    rank = int((curvatures.abs() > 1e-8 * curvatures.max()).sum())
    return bool(curvatures.sum() > 0) and rank >= 0.75 * len(x)
