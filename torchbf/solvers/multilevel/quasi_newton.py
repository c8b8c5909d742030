"""Quasi-Newton steps on the running gradient, each tested on values at its two ends."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ..interface import Asking, Task, finest_steps
from .curvature import Curvature
from .descent import ITERATIONS, Descent
from .estimator import Estimator
from .running import TINY, RunningGradient
from .samples import Sample

# The first step moves each variable by about this much.
FIRST_STEP = 0.5
# The norm test (Byrd et al., 2012): the gradient is known well enough while its standard error is
# below this share of its length. Iterations are then as cheap as a good secant allows.
RELATIVE_ERROR = 0.2
# Once noise dominates, each iteration adds this share to all that has been spent.
GROWTH = 0.05
# Where the two ends of a step share little of their noise, as across many kinks, a secant is mostly
# noise. This limits the drift's average, in which each step has the second number's weight.
MOST_DRIFT, DRIFT_GAIN = 0.3, 0.1
# Bounds on the share of an iteration's inputs that run at both ends of its step.
LEAST_PAIRED, ALL_PAIRED = 0.2, 0.6


class QuasiNewton(Descent):
    """Needs whole gradients at two points on common inputs, from the cheapest level at least."""

    name: ClassVar[str] = "quasi-newton"

    def __init__(self, task: Task, estimator: Estimator, x: Tensor) -> None:
        super().__init__(task, estimator, x)
        self.radius = FIRST_STEP * math.sqrt(task.dim)
        self._gradient, self._curvature = RunningGradient(x), Curvature()
        self._paired, self._drift, self._stalled = 1.0, 0.0, False

    def advance(self) -> Asking[None]:
        x, step = self.answer, self._step()
        funds = self._funds()
        if self.converged:
            return
        if not step.any():
            self._gradient.add(*(yield from self._estimator.sample((x[None], funds))))
            return
        trial = (x + step).clamp(self._task.lower, self._task.upper)
        orders = [(torch.stack([x, trial]), funds)]
        if self._paired < ALL_PAIRED:
            orders = [
                (orders[0][0], self._paired * funds),
                (trial[None], (1 - self._paired) * funds),
            ]
        paired, *others = yield from self._estimator.sample(*orders)
        self._test(trial, paired)
        for sample in others:
            if self.answer is not trial:  # The secant carries its gradient back.
                sample = sample._replace(gradients=sample.gradients - paired.gradients.diff(dim=0))
            self._gradient.add(sample)

    @property
    def _free(self) -> Tensor:
        """The variables that the gradient does not hold at a bound."""
        task, x, gradient = self._task, self.answer, self._gradient.mean
        return ~((x <= task.lower) & (gradient > 0) | (x >= task.upper) & (gradient < 0))

    def _step(self) -> Tensor:
        """The next one, or 0 if only more rows can tell where to go."""
        task, x, gradient, free = self._task, self.answer, self._gradient, self._free
        if gradient.error == math.inf:
            return torch.zeros_like(x)
        inverse = self._curvature.inverse(free)
        self._estimator.metric, direction = inverse.metric, inverse(gradient.mean * free)
        finest, stderr = finest_steps(task, x), math.sqrt(gradient.error)
        if not free.any():
            self.converged = bool(gradient.mean.abs().min() > 10 * stderr)
        elif inverse.size:
            self.converged = bool((direction.abs() + inverse.size * stderr <= finest).all())
        elif not direction.any():
            self._estimator.found_plateau()
        if (length := float(direction.norm())) > self.radius or not inverse.size:
            direction = direction * (self.radius / (length + TINY))
        step = (x - direction).clamp(task.lower, task.upper) - x
        self._stalled = bool((step.abs() <= finest).all())
        if self._stalled and self.radius < length:  # As at a kink, where old secants mislead.
            self._curvature, self.radius = Curvature(), 1000 * float(finest.norm())
        return step * (not self._stalled)

    def _funds(self) -> float:
        gradient, most = self._gradient, max(GROWTH * self._task.spent, self._budget / ITERATIONS)
        tolerated = RELATIVE_ERROR**2 * float(gradient.mean[self._free].square().sum())
        if self._stalled or gradient.error >= tolerated:
            return self._affordable(most)
        # Enough that a step adds a tenth of the tolerated error.
        return self._affordable(min(most, 20 * gradient.drift * gradient.noise / tolerated))

    def _test(self, trial: Tensor, sample: Sample) -> None:
        """Move to `trial` if it is better, and learn from the `sample` either way."""
        step, gradient = trial - self.answer, self._gradient
        length, (before, after) = float(step.norm()), sample.gradients
        if not sample.gradients.isfinite().all():
            self.radius = length / 2 if before.isfinite().all() else self.radius
            return
        # The sample's change in value, with the error that its own slope shows taken out.
        curvature, residual = float((after - before) @ step), float(sample.residual)
        slope = float(gradient.before_step(sample) @ step)
        better = slope + curvature / 2 + residual < 0
        # Differences along signs say little of this one direction, so the values alone can object.
        better &= sample.whole or not sample.change > min(
            math.sqrt(sample.change_variance), -2 * slope
        )
        if abs(residual) < 10 * abs(curvature) or better:  # Not across a cliff.
            self._curvature.observe(step, before, after)
        gradient.follow(sample, better, 0.0 if sample.whole else sample.cost / self._task.spent)
        self.radius = max(self.radius, 1.5 * length) if better else length / 2
        if better:
            self.answer = trial
            self._estimate(sample.value, sample.variance)
        if sample.repeated:
            return
        # A long step changes the noise too, but then the secant stands out from it.
        blur = 2 * sample.secant_variance / float((after - before).square().sum() + TINY)
        self._drift += DRIFT_GAIN * (min(gradient.drift, blur, 1.0) - self._drift)
        if self._drift > MOST_DRIFT:
            self._estimator.forgo_secants()
        # The best share balances the error that a step adds against what plain rows take away.
        held = 2 * gradient.noise / (gradient.error + TINY)
        best = math.sqrt(gradient.drift) * held / max(GROWTH * self._task.spent, self._full_call)
        self._paired = (
            (self._paired + min(max(best, LEAST_PAIRED), 1.0)) / 2 if sample.whole else 1.0
        )
