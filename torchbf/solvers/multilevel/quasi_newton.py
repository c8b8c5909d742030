"""The fast descent: quasi-Newton steps on a few fixed inputs, corrected by fresh ones.

One level on those inputs is a model without noise, whose secants are exact. Fresh samples of the
high fidelity's gradient tilt it, as in Alexandrov et al. (1998), so that its bias does not count.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..interface import Asking, finest_steps
from .curvature import Curvature, Inverse
from .estimator import Estimator, Plan, Sample
from .inspection import Inspection
from .meter import Meter, Probe, Reading
from .probes import Gauge

FIRST_STEP = 0.5  # About so far in each variable.
GROWTH = 0.06  # A fresh sample spends this share of all that has been spent.
CLEAR = 4.0  # None is due while the gradient's square is so many times its error,
SOLVED = 0.06  # and one is due at once below this.
MODEL_SHARE = 0.12  # Between the two, the model first gets this share of a sample's funds.
NOISE_GAIN = 0.3  # The weight of each new sample in the level of noise.
MOST_MISS = 0.4  # Of a high value by a cheaper model, over the step's slope.


class Model(NamedTuple):
    """A `multiple` of one `level`'s mean on so many inputs."""

    level: int
    size: int
    multiple: float
    error: float  # The squared error of its secants, over their squared length.


class Gradient(NamedTuple):
    mean: Tensor  # A weighted one [k] of samples from earlier points.
    variance: float  # The trace of its covariance.
    drift: Tensor  # The model's change in gradient from those points to this one.
    noise: float  # The variance of a sample, times its cost.

    @property
    def here(self) -> Tensor:
        return self.mean + self.drift

    def updated(self, sample: Sample, model: Model, inverse: Inverse) -> "Gradient":
        """A Kalman filter's step, with a `sample` from this point."""
        own = sample.variance if math.isfinite(sample.variance) else self.noise / sample.cost
        # Weights by each sample's own variance would ignore the rare large gradients.
        noise = self.noise + NOISE_GAIN * (own * sample.cost - self.noise)
        variance = noise / sample.cost
        known = self.variance * noise / self.noise if self.noise else max(self.variance, own)
        # A sample that is far from the estimate shows an error that the model does not admit.
        surprise = inverse.square(sample.gradient - self.here) - 10 * (max(own, variance) + known)
        error = known + max(model.error * inverse.square(self.drift), surprise)
        gain = 1 / (1 + variance / error) if error > 0 else 1.0
        left = ((1 - gain) ** 2 * known if gain < 1 else 0.0) + gain**2 * variance
        return Gradient(self.mean.lerp(sample.gradient, gain), left, (1 - gain) * self.drift, noise)


@dataclass(frozen=True)
class QuasiNewton:
    name: ClassVar[str] = "quasi-newton"

    model: Model
    inputs: range
    candidate: Tensor
    reading: Reading  # The model's, at the candidate.
    gradient: Gradient
    radius: float  # The longest step that it would take.
    curvature: Curvature = field(default_factory=Curvature)
    value: float = math.nan  # The high fidelity's at the candidate, on the first input.
    sampled_at: float = 0.0  # What had been spent after the last fresh sample.
    at_rest: bool = False  # Whether it can take no further step,
    converged: bool = False  # and whether that is because none is left that matters.

    @classmethod
    def begin(cls, found: Inspection, x: Tensor, model: Model, spent: float) -> Asking[Self]:
        """At `x`, where the gradient is the nearer to 0 the more has been `spent` on finding it."""
        gauge = found.gauge
        inputs = gauge.meter.fresh(model.size)
        (reading,) = yield from gauge.meter.run([(model.level, gauge.whole(model[:1], x, inputs))])
        noise = found.noise * gauge.price(0)
        prior = 4 * noise / spent + max(found.square - 1.5 * found.noise, 0) if spent else math.inf
        gradient = Gradient(0 * x, prior, 0 * x, noise)
        if not model.level:
            gain = 1 / (1 + found.noise / model.size / prior) if prior else 1.0
            mean = gain * reading.gradients.nanmean(dim=0).nan_to_num()
            gradient = gradient._replace(mean=mean, variance=gain * found.noise / model.size)
        return cls(model, inputs, x, reading, gradient, FIRST_STEP * math.sqrt(len(x)))

    def with_model(self, found: Inspection, model: Model) -> Asking[Self]:
        """The same search on another model. New inputs are drawn only if that matters."""
        if model.level == self.model.level and model.size < 2 * self.model.size:
            return replace(self, model=model._replace(size=self.model.size))
        new = yield from self.begin(found, self.candidate, model, 0.0)
        return replace(self, model=model, inputs=new.inputs, reading=new.reading, value=math.nan)

    def advance(
        self, gauge: Gauge, estimator: Estimator, least: float, most: float
    ) -> Asking[Self]:
        """A step, a fresh sample that costs from `least` to `most`, or both in a wide call."""
        task = gauge.meter.task
        x = self.candidate
        here = self.gradient.here
        free = ~((x <= task.lower) & (here > 0) | (x >= task.upper) & (here < 0))
        inverse = self.curvature.inverse(free)
        # Without secants, a step is as long as the radius.
        reach = 1.0 if inverse.size else self.radius / (float((here * free).norm()) or 1.0)
        self = self._steered(gauge.meter, lambda gradients: reach * inverse(gradients * free))
        here = self.gradient.here
        signal = inverse.square(here)
        error = self.gradient.variance + self.model.error * inverse.square(self.gradient.drift)
        direction = inverse(here * free)
        length = float(direction.norm()) or math.inf
        trial = gauge.meter.admitted(task.round(x - min(self.radius / length, reach) * direction))
        # Differences cannot place a minimum more finely than their width.
        finest = finest_steps(task, x).clamp(min=2 * gauge.width)
        moves = bool(((trial - x).abs() > finest).any()) and error < math.inf
        price = gauge.price(0)
        known = (inverse.size or 1.0) * math.sqrt(error) <= finest.min()
        converged = bool(known and (direction.abs() <= 100 * finest).all())
        if not moves and (converged or signal > CLEAR * error or most < price):
            return replace(self, at_rest=True, converged=converged)
        least -= self.model.size * gauge.price(self.model.level)  # The rest of a wide call.
        funds = max(GROWTH * gauge.meter.spent - 3 * max(least, 0), least)
        had_its_share = gauge.meter.spent - self.sampled_at > MODEL_SHARE * funds
        doubted = had_its_share and math.isnan(self.value)  # No high value has borne it out.
        due = not moves or least > price or signal < (CLEAR if doubted else SOLVED) * error
        plan: Plan = []
        if due and most >= price:
            # One input is enough where the noise is far below the other errors.
            quiet = self.gradient.noise / price < 0.1 * error
            whole = 1 if quiet or most < 3 * price else 2
            plan = estimator.plan(gauge, x, min(least if quiet else funds, most), whole)
        steps = moves and (least > price or not plan)
        step = [(self.model.level, (yield from self._probe(gauge, trial)))] if steps else []
        readings = yield from gauge.meter.run(plan + step)
        state = self
        if plan:
            sample = estimator.summed(gauge, plan, readings[: len(plan)], inverse.metric)
            if sample.gradient.isfinite().all():
                gradient = self.gradient.updated(sample, self.model, inverse)
                state = replace(self, gradient=gradient, sampled_at=gauge.meter.spent)
        if not steps:
            return state
        tested, change = state._tested(gauge.meter, trial, readings[-1], here)
        if self.model.level and change < 0 and signal > CLEAR**2 * self.gradient.noise / price:
            return (yield from state._checked(gauge, tested, change))
        return replace(tested, value=math.nan)

    def _steered(self, meter: Meter, inverse: Callable[[Tensor], Tensor]) -> Self:
        """With the gradient on which a step by `inverse` keeps to any limits."""
        return self

    def _probe(self, gauge: Gauge, x: Tensor) -> Asking[Probe]:
        """The model at `x`."""
        yield from ()
        return gauge.whole(self.model[:1], x, self.inputs)

    def _tested(
        self, meter: Meter, trial: Tensor, after: Reading, here: Tensor
    ) -> tuple[Self, float]:
        """At `trial` if the tilted model is lower there; and that model's change in value."""
        step = trial - self.candidate
        before = self.reading
        changes = self.model.multiple * (after.values - before.values)
        rejected = replace(self, radius=float(step.norm()) / 2)
        if not 2 * changes.isfinite().sum() > before.values.isfinite().sum():
            return rejected, math.inf
        both = (before.gradients, after.gradients - before.gradients)
        own, secant = (self.model.multiple * each.nanmean(dim=0).nan_to_num() for each in both)
        bend = float(changes.nanmean() - own @ step)
        expected = float(secant @ step) / 2
        if (
            abs(bend - expected)
            < 4 * max(meter.task.precision, math.ulp(1.0)) * after.values.abs().nanmean()
        ):
            bend = expected  # The values are down to rounding.
        change = float(here @ step) + bend
        curvature = self.curvature
        if change < 0 or abs(bend) < 20 * abs(expected):  # Not across a cliff.
            curvature = curvature.with_secant(step, secant, here)
        if not change < 0:
            return replace(rejected, curvature=curvature), change
        gradient = self.gradient._replace(drift=self.gradient.drift + secant)
        moved = replace(
            self, candidate=trial, reading=after, gradient=gradient, curvature=curvature
        )
        return replace(moved, radius=max(self.radius, 2 * float(step.norm()))), change

    def _checked(self, gauge: Gauge, moved: Self, change: float) -> Asking[Self]:
        """While noise is slight, one high value tests the `change` that a cheaper level claims."""
        ends = torch.stack([moved.candidate, self.candidate][: 1 + math.isnan(self.value)])
        values = yield from gauge.meter.values(ends, self.inputs[:1])
        after, before = [*values[:, 0].tolist(), self.value][:2]
        step = moved.candidate - self.candidate
        state = replace(moved, value=after)
        if not after < before:
            state = replace(self, value=before, radius=float(step.norm()) / 2)
        gradient = state.gradient
        if abs(miss := after - before - change) < MOST_MISS * abs(self.gradient.here @ step):
            # Broyden's update.
            gradient = gradient._replace(mean=gradient.mean + miss * step / (step @ step))
        elif gradient.drift.any():
            gradient = gradient._replace(variance=math.inf)
        return replace(state, gradient=gradient)
