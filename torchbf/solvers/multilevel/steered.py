"""The two descents on a Lagrangian. Each sets the multipliers so that its step keeps the limits."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ..interface import Asking
from .averaged import Averaged
from .estimator import Sample
from .lagrangian import Lagrangian, pushes
from .meter import Meter, Probe, Reading
from .probes import Gauge
from .quasi_newton import QuasiNewton

MEANS_GAIN = 0.2  # The weight of each new sample in the means at the iterate,
NORMALS_GAIN = 0.1  # and in the limits' gradients.
APPROACH = 0.2  # A step goes this share of the way to a limit,
MULTIPLIER_GAIN = 0.1  # and this share of its push stays in the multiplier.
MOST_BEND = 0.1  # A step may add this share of its length to a violation, in the limit's units.
OFFSET_GAIN = 0.1  # While a limit stays broken, each step aims further inside by this share.


@dataclass(frozen=True)
class SteeredAveraged(Averaged):
    lag: Tensor | float = 0.0  # How far the limits have moved since the rows of the anchor.
    offset: Tensor | float = 0.0  # What their curvature and the normals' noise keep adding.
    rates: Tensor | float = 0.0

    def _stepped(self, meter: Meter, sample: Sample, rates: Tensor, momentum: Tensor) -> Self:
        assert isinstance(meter, Lagrangian)
        task, own = meter.task, meter.task.constraints
        means = meter.anchor.means.lerp(sample.means, MEANS_GAIN)
        meter.anchor = meter.anchor_at(means, self.x) or meter.anchor
        if not len(meter.multipliers):
            return super()._stepped(meter, sample, rates, momentum)
        gains = torch.full_like(meter.multipliers, NORMALS_GAIN).where(meter.normals.any(dim=1), 1)
        gains[own:] = 1
        meter.normals = normals = meter.normals.lerp(sample.normals, gains[:, None])
        lag = (1 - MEANS_GAIN) * self.lag * (gains < 1)
        seen = meter.excess(self.x)
        offset = (self.offset + OFFSET_GAIN * seen) * (gains < 1)
        excess = seen + lag + offset
        excess[:own] *= APPROACH
        # One step cannot mend a violation that is beyond its reach.
        reach = float((rates * self.squares.sqrt()).norm()) or self.reach
        most = reach * normals.norm(dim=1)
        excess, offset = excess.minimum(most), offset.clamp(-most / APPROACH, most / APPROACH)
        step, free, push = -rates * momentum, torch.ones_like(rates), 0 * excess
        for _ in range(3):
            held = (task.round(self.x + step - rates * (push @ normals)) - self.x) * (1 - free)
            ahead = excess + normals @ (step * free + held)
            push = pushes(ahead, normals, rates * free * normals, meter.multipliers)
            x = self.x + step - rates * (push @ normals)
            if (inside := (task.round(x) == x).double()).equal(free) or not inside.any():
                break
            free = inside
        x = meter.admitted(task.round(x))
        # Where a limit holds nothing back, being inside it is no error.
        offset = offset.where(
            meter.multipliers + push > 0, (1 - OFFSET_GAIN) * self.offset * (gains < 1)
        )
        meter.multipliers = (meter.multipliers + MULTIPLIER_GAIN * push).clamp(0, 1e100)
        momentum = momentum + MULTIPLIER_GAIN * push @ normals
        lag = lag + normals @ (x - self.x)
        return replace(self, x=x, momentum=momentum, rates=rates, lag=lag, offset=offset)


@dataclass(frozen=True)
class SteeredNewton(QuasiNewton):
    """The anchor has the outputs' means at the candidate, and the model gives their change."""

    def at(self, gauge: Gauge, x: Tensor) -> Asking[Self]:
        """At a point near the candidate, to which the anchor has moved."""
        state = replace(self, at_rest=False, converged=False, radius=max(self.radius, 0.01))
        if gauge.meter.task.outputs is None and x.equal(self.candidate):
            return state
        probe = gauge.whole(self.model[:1], x, self.inputs)
        (reading,) = yield from gauge.meter.run([(self.model.level, probe)])
        if (
            not (change := (reading.gradients - self.reading.gradients).nanmean(dim=0))
            .isfinite()
            .all()
        ):
            return state
        gradient = self.gradient._replace(drift=self.gradient.drift + change)
        return replace(state, candidate=x, reading=reading, gradient=gradient)

    def _steered(self, meter: Meter, inverse: Callable[[Tensor], Tensor]) -> Self:
        assert isinstance(meter, Lagrangian)
        meter.normals = normals = self.reading.normals
        if not len(normals):
            return self
        step = -inverse(self.gradient.here)
        excess = meter.excess(self.candidate).minimum(self.radius * normals.norm(dim=1))
        push = pushes(excess + normals @ step, normals, inverse(normals), meter.multipliers)
        meter.multipliers = (meter.multipliers + push).clamp(0, 1e100)
        reading = self.reading._replace(gradients=self.reading.gradients + push @ normals)
        gradient = self.gradient._replace(drift=self.gradient.drift + push @ normals)
        return replace(self, reading=reading, gradient=gradient)

    def _probe(self, gauge: Gauge, x: Tensor) -> Asking[Probe]:
        meter, probe = gauge.meter, (yield from super()._probe(gauge, x))
        assert isinstance(meter, Lagrangian)
        if meter.task.outputs is None:
            return probe
        # The weights at x depend on the means there, so the values must come first.
        (rows,) = yield from meter.outputs(self.model.level, x[None], self.inputs)
        return probe._replace(anchor=meter.anchor_at(self._means(meter, rows.nanmean(dim=0)), x))

    def _tested(
        self, meter: Meter, trial: Tensor, after: Reading, here: Tensor
    ) -> tuple[Self, float]:
        assert isinstance(meter, Lagrangian)
        means = torch.stack([meter.anchor.means, self._means(meter, after.means)])
        both = meter.exactly(means, torch.stack([self.candidate, trial]))
        length = float((trial - self.candidate).norm())
        # A limit that has no multiplier yet would not stop a step from leaping across it.
        if (both[:, 1:].relu().diff(dim=0) > MOST_BEND * length * meter.normals.norm(dim=1)).any():
            return replace(self, radius=length / 2), math.inf
        values = both @ meter.factors
        before, after = (
            each._replace(values=0 * each.values + value)
            for each, value in zip((self.reading, after), values, strict=True)
        )
        state, change = QuasiNewton._tested(
            replace(self, reading=before), meter, trial, after, here
        )
        if state.candidate is trial:
            meter.anchor = meter.anchor_at(means[1], trial) or meter.anchor
        return state, change

    def _checked(self, gauge: Gauge, moved: Self, change: float) -> Asking[Self]:
        """The means are measured at each verification, so no single value is bought."""
        yield from ()
        return replace(moved, value=math.nan)

    def _means(self, meter: Lagrangian, modelled: Tensor) -> Tensor:
        """The true means where the model has those."""
        return meter.anchor.means + modelled - self.reading.means
