"""The fast descent: quasi-Newton steps on a few fixed inputs, corrected by fresh ones.

One level on those inputs is a model without noise, whose secants are exact. Fresh samples of the
high fidelity's gradient tilt it, as in Alexandrov et al. (1998), so that its bias does not count.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..interface import Asking, Task, finest_steps
from .curvature import Curvature, Inverse
from .estimator import Estimator, Sample
from .meter import Meter, Reading
from .probes import Gauge

# The first step moves each variable by about this much.
FIRST_STEP = 0.5
# A fresh sample spends this share of all that has been spent.
GROWTH = 0.08
# None is due while the gradient's square is so many times its error, as in the norm test (Byrd et
# al., 2012). Below that the model still gets its share of the spending, until it is solved.
CLEAR = 4.0
SOLVED = 0.03
MODEL_SHARE = 0.25
# The weight of each new sample in the level of noise.
NOISE_GAIN = 0.3


class Model(NamedTuple):
    """A `multiple` of one `level`'s mean on so many inputs.

    Attributes:
        error: The squared error of its secants, over their squared length.
    """

    level: int
    size: int
    multiple: float
    error: float


class Gradient(NamedTuple):
    """A weighted `mean` `[k]` of samples from earlier points, and the trace of its covariance.

    Attributes:
        drift: The model's change in gradient from those points to this one, `[k]`.
        noise: The variance of a sample, times its cost.
    """

    mean: Tensor
    variance: float
    drift: Tensor
    noise: float

    @property
    def here(self) -> Tensor:
        return self.mean + self.drift

    def error(self, model: Model, inverse: Inverse) -> float:
        return self.variance + model.error * inverse.square(self.drift)

    def updated(self, sample: Sample, model: Model, inverse: Inverse) -> "Gradient":
        """With a `sample` from this point, weighted by its cost and the noise seen so far.

        Weighting it by its own variance would ignore the rare large gradients of a skewed output.
        """
        own = sample.variance if math.isfinite(sample.variance) else self.noise / sample.cost
        noise = self.noise + NOISE_GAIN * (own * sample.cost - self.noise)
        variance = noise / sample.cost
        known = self.variance * noise / self.noise if self.noise else max(self.variance, own)
        # A sample that is far from the estimate shows an error that the model does not admit.
        surprise = inverse.square(sample.gradient - self.here) - 3 * (max(own, variance) + known)
        error = known + max(model.error * inverse.square(self.drift), surprise)
        gain = 1 / (1 + variance / error) if error else 1.0
        return Gradient(
            self.mean.lerp(sample.gradient, gain),
            ((1 - gain) ** 2 * known if gain < 1 else 0.0) + gain**2 * variance,
            (1 - gain) * self.drift,
            noise,
        )


@dataclass(frozen=True)
class QuasiNewton:
    """The state of the descent.

    Attributes:
        candidate: Its point `[k]`, with the model's `reading` there on its `inputs`.
        radius: The longest step that it would take.
        sampled_at: What had been spent after the last fresh sample.
        at_rest: Whether it can take no further step.
        converged: Whether that is because the gradient is known, and leaves none that matters.
    """

    name: ClassVar[str] = "quasi-newton"

    model: Model
    inputs: range
    candidate: Tensor
    reading: Reading
    gradient: Gradient
    curvature: Curvature
    radius: float
    sampled_at: float = 0.0
    at_rest: bool = False
    converged: bool = False

    @classmethod
    def begin(
        cls, meter: Meter, gauge: Gauge, x: Tensor, model: Model, noise: float
    ) -> Asking[Self]:
        """`noise` is the variance of one input's gradient."""
        inputs = meter.fresh(model.size)
        probe = gauge.whole(meter, (model.level,), x, inputs)
        (reading,) = yield from meter.run([(model.level, probe)])
        mean = model.multiple * reading.gradients.nanmean(dim=0).nan_to_num()
        variance = math.inf if model.level else noise / model.size
        gradient = Gradient(mean, variance, 0 * x, noise * gauge.price(meter.task, (0,)))
        radius = FIRST_STEP * math.sqrt(len(x))
        stalled = bool(reading.gradients.isnan().all())
        return cls(model, inputs, x, reading, gradient, Curvature(), radius, at_rest=stalled)

    def with_model(self, meter: Meter, gauge: Gauge, model: Model) -> Asking[Self]:
        """The same search on another model. New inputs are drawn only if that matters."""
        if model.level == self.model.level and model.size < 2 * self.model.size:
            return replace(self, model=model._replace(size=self.model.size))
        new = yield from self.begin(meter, gauge, self.candidate, model, 0.0)
        return replace(self, model=model, inputs=new.inputs, reading=new.reading)

    def advance(
        self, estimator: Estimator, gauge: Gauge, least: float, most: float
    ) -> Asking[Self]:
        """A step, a fresh sample or both. A sample is to cost from `least` to `most`."""
        meter = estimator.meter
        task = meter.task
        free = _free(task, self.candidate, self.gradient.here)
        inverse = self.curvature.inverse(free)
        signal = inverse.square(self.gradient.here)
        error = self.gradient.error(self.model, inverse)
        direction = inverse(self.gradient.here * free)
        trial = self._trial(task, direction, inverse)
        finest = finest_steps(task, self.candidate)
        moves = bool(((trial - self.candidate).abs() > finest).any()) and error < math.inf
        if not moves and error < math.inf:
            if (direction.abs() > finest).any() and signal > SOLVED * error and self.radius < 1e-3:
                return replace(self, at_rest=True)
            if (inverse.size or 1.0) * math.sqrt(error) <= finest.min():
                return replace(self, at_rest=True, converged=True)
        price = gauge.price(task, (0,))
        funds = max(GROWTH * meter.spent, least)
        model_had_its_share = meter.spent - self.sampled_at > MODEL_SHARE * funds
        due = signal < (CLEAR if model_had_its_share else SOLVED) * error or not moves
        wanted = []
        if (due or least > price) and (most > price or not moves):
            # One input is enough where the noise is far below the other errors.
            quiet = self.gradient.noise / price < 0.1 * error < math.inf
            funds = max(price, least) if quiet else max(funds, 2 * price)
            wanted = estimator.plan(gauge, self.candidate, min(funds, most))
        if moves := moves and (least > price or not wanted):
            wanted.append(
                (self.model.level, gauge.whole(meter, (self.model.level,), trial, self.inputs))
            )
        readings = yield from meter.run(wanted)
        state = self
        if sampled := len(wanted) - moves:
            sample = estimator.summed(gauge, wanted[:sampled], readings[:sampled], inverse.metric)
            if sample.gradient.isfinite().all():
                gradient = self.gradient.updated(sample, self.model, inverse)
                state = replace(self, gradient=gradient, sampled_at=meter.spent)
        return state._tested(task, trial, readings[-1], self.gradient.here) if moves else state

    def _trial(self, task: Task, direction: Tensor, inverse: Inverse) -> Tensor:
        length = float(direction.norm())
        if length and (length > self.radius or not inverse.size):
            direction = direction * (self.radius / length)
        return task.round(self.candidate - direction)

    def _tested(self, task: Task, trial: Tensor, reading: Reading, here: Tensor) -> Self:
        """Move to `trial` if the tilted model is lower there, and learn its secant either way."""
        step = trial - self.candidate
        length = float(step.norm())
        before, after = self.reading, reading
        changes = after.values - before.values
        if not 2 * changes.isfinite().sum() > before.values.isfinite().sum():
            return replace(self, radius=length / 2)
        multiple = self.model.multiple
        secant = multiple * (after.gradients - before.gradients).nanmean(dim=0).nan_to_num()
        slope = multiple * float(before.gradients.nanmean(dim=0).nan_to_num() @ step)
        bend = multiple * float(changes.nanmean()) - slope
        rounding = 4 * max(task.precision, math.ulp(1.0)) * float(after.values.abs().nanmean())
        if abs(bend - float(secant @ step) / 2) < rounding:
            bend = float(secant @ step) / 2
        gradient = self.gradient
        better = float(here @ step) + bend < 0
        curvature = self.curvature
        if better or abs(bend) < 10 * abs(float(secant @ step)):  # Not across a cliff.
            curvature = curvature.with_secant(step, secant, gradient.here)
        if not better:
            return replace(self, curvature=curvature, radius=length / 2)
        return replace(
            self,
            candidate=trial,
            reading=reading,
            gradient=gradient._replace(drift=gradient.drift + secant),
            curvature=curvature,
            radius=max(self.radius, 2 * length),
        )


def _free(task: Task, x: Tensor, gradient: Tensor) -> Tensor:
    """The variables that the gradient does not hold at a bound."""
    return ~((x <= task.lower) & (gradient > 0) | (x >= task.upper) & (gradient < 0))
