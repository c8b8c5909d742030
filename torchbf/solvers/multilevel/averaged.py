"""The base descent: small steps of Adam's kind, whose average is the candidate (Polyak, 1990).

The rate is the distance from the start over the root of the number of steps, as in Ivgi et al.
(2023), times a factor that the path corrects. The constants were measured on the gauntlet.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..interface import Asking, Task, other_steps
from .estimator import Estimator
from .meter import Meter
from .probes import Gauge

# A step spends this share of all that has been spent.
GROWTH = 0.0075
# The weights of each new gradient in the momentum, the mean squares and the sketch of the noise.
MOMENTUM_GAIN = 0.2
SQUARES_GAIN = 0.03
NOISE_GAIN = 0.01
# No variable's mean square counts as less than this share of the mean of all.
LEAST_SQUARE = 0.1
# A gradient is cut to so many times the usual length, or one penalty would stop the search.
LONGEST = 20.0
# An iterate's weight in the average grows as this power of the spending, less one.
AVERAGING = 2.6
FORGET = 0.7
# The means of a random walk's windows move on with a cosine of 0.25, which calls for no change.
NEUTRAL_COSINE = 0.1
PULL = 0.25
MOST_FACTOR = 3.0
# The rate falls if settled iterates lie above their average by this share of the gain so far.
MOST_EXCESS = 0.02
UNSETTLED = 0.5
CUT = 1.4


class Window(NamedTuple):
    """Sums over the latest `steps`, with the `mean` iterate of the window before and its `move`."""

    steps: int = 0
    iterates: Tensor | float = 0.0
    excess: float = 0.0
    mean: Tensor | None = None
    move: Tensor | None = None


@dataclass(frozen=True)
class Averaged:
    """The state of the descent at the iterate `x` `[k]`.

    Attributes:
        candidate: The average of the iterates, with the `weight` of what they have cost.
        noise: Sums `[4, k]` of gradients with random signs, which vary as one input's does.
        reach: The least distance that the rate goes by.
        radius: The length of the last step.
    """

    name: ClassVar[str] = "annealed"

    x: Tensor
    last_working: Tensor
    candidate: Tensor
    squares: Tensor
    momentum: Tensor
    noise: Tensor
    reach: float
    weight: float
    steps: int
    factor: float = 1.0
    radius: float = math.nan
    window: Window = Window()

    @classmethod
    def begin(cls, meter: Meter, gauge: Gauge, x: Tensor, count: int, spent: float) -> Asking[Self]:
        """At `x`, on which `spent` has gone. It measures how far `count` inputs fall in line."""
        task = meter.task
        probe = gauge.probe(
            meter, (0,), x, count * min(gauge.price(task, (0,)), 5 * task.high_cost)
        )
        ((start, groups),) = yield from meter.run([(0, probe)])
        squares = groups.square().nanmean(dim=0).nan_to_num() / 2
        direction = groups.nanmean(dim=0).nan_to_num() * _scales(task, squares)[1]
        # On a rough output, shorter steps show only noise.
        lengths = 3.0 ** torch.arange(-5 if gauge.smooth else -2, 2, dtype=x.dtype)
        points = task.round(x - lengths[:, None] * direction).unique_consecutive(dim=0)
        first = probe.designs[0].starts[0]
        own = range(first, first + len(start[:count]) * (not points[0].equal(x)))
        gains = (start[: len(own)] - (yield from meter.values(points, own))).nanmean(dim=1)
        in_line = (gains[1:] > 1.8 * gains[:-1]) & (gains[:-1] > 0)
        reach = float(lengths[int(in_line.cumprod(dim=0).sum())])
        steps = int(math.log1p(GROWTH * spent / meter.cost(0, probe)) / GROWTH)
        return cls(x, x, x, squares, 0 * x, x.new_zeros(4, len(x)), reach, spent / 4, steps)

    def advance(
        self, estimator: Estimator, gauge: Gauge, funds: float, gain: float
    ) -> Asking[Self]:
        """One step, in a search that has had at most this `gain` so far."""
        meter = estimator.meter
        gradient, _, cost = yield from estimator.sample(gauge, self.x, funds)
        if gradient.isnan().any():
            return replace(self, x=self.x.lerp(self.last_working, 0.5))
        # The scales come from earlier gradients alone, or rare large ones would count too little.
        squares = self.squares if self.squares.any() else gradient.square()
        units, scales = _scales(meter.task, squares)
        gradient = gradient / max(1.0, float(gradient.norm() / squares.sum().sqrt()) / LONGEST)
        momentum = self.momentum.lerp(gradient, MOMENTUM_GAIN)
        scales = scales / max(1.0, float((scales * momentum / units).square().mean().sqrt()))
        distances = (self.candidate / units).square()
        # Each variable goes half by its own distance, and half by that of all.
        distances = ((distances + distances.mean()) / 2).sqrt().clamp(min=self.reach)
        rates = self.factor * scales * distances / math.sqrt(self.steps + 10)
        x = meter.task.round(self.x - rates * momentum)
        # Once iterates have settled, the first of these products is on average twice the second.
        excess = gradient @ (self.x - self.candidate - UNSETTLED * rates * gradient / 2)
        window = self.window._replace(
            steps=self.window.steps + 1,
            iterates=self.window.iterates + self.x,
            excess=self.window.excess + float(excess),
        )
        inputs = cost / gauge.price(meter.task, (0,))
        noise = meter.coins(len(self.noise), 1) * (gradient - self.momentum) * math.sqrt(inputs)
        share = AVERAGING * cost / (self.weight + AVERAGING * cost)
        moved = replace(
            self,
            x=x,
            last_working=self.x,
            candidate=meter.task.round(self.candidate.lerp(x, share)),
            squares=squares.lerp(gradient.square(), max(SQUARES_GAIN, 1 / (self.steps + 3))),
            momentum=momentum,
            noise=math.sqrt(1 - NOISE_GAIN) * self.noise + math.sqrt(NOISE_GAIN) * noise,
            weight=self.weight + cost,
            steps=self.steps + 1,
            radius=float((x - self.x).norm()),
            window=window,
        )
        full = window.steps >= max(8, 0.15 * min(self.steps, 1 / GROWTH))
        return moved._corrected(scales, gain) if full else moved

    def back_to(self, x: Tensor) -> Self:
        """After a failure, and at half the rate."""
        back = replace(self, x=x, last_working=x, candidate=x, momentum=0 * x, window=Window())
        return replace(back, factor=self.factor / 2, weight=self.weight / 2)

    def _corrected(self, scales: Tensor, gain: float) -> Self:
        """Moves that agree call for a higher rate, and moves that undo each other for a lower."""
        steps, iterates, excess, last_mean, last_move = self.window
        mean = torch.as_tensor(iterates) / steps
        move = None if last_mean is None else (mean - last_mean) / scales.sqrt()
        state = replace(self, window=Window(mean=mean, move=move))
        if excess / steps > MOST_EXCESS * max(gain, 0.0):
            return replace(state, factor=self.factor / CUT)
        if move is None or last_move is None:
            return state
        cosine = float(torch.cosine_similarity(move, last_move, dim=0, eps=1e-300))
        change = math.exp(0.7 * (cosine - NEUTRAL_COSINE - PULL * math.log(self.factor)))
        # While the search is on its way, earlier iterates are worth less.
        weight = self.weight * (1 - FORGET * max(cosine, 0.0) ** 2)
        return replace(state, factor=min(change * self.factor, MOST_FACTOR), weight=weight)


def _scales(task: Task, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's unit `[k]`, and what turns its gradient into a step of about that length.

    A unit lies between the two guesses at the scale, where the gradients are most alike.
    """
    sizes = squares.sqrt().clamp(min=1e-150)
    other = other_steps(task)
    units = (sizes.mean() / sizes).clamp(other.clamp(max=1), other.clamp(min=1))
    squares = (sizes * units).square()
    return units, units.square() * (squares + LEAST_SQUARE * squares.mean()).rsqrt()
