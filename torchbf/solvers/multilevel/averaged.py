"""The base descent: small steps of Adam's kind, whose average is the candidate (Polyak, 1990).

The rate is the distance from the start over the root of the number of steps, as in Ivgi et al.
(2023), times a factor that the path corrects. The constants were measured on the gauntlet.
"""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from ..interface import Asking, Task, other_steps
from .estimator import Sample
from .meter import Meter
from .probes import Gauge

GROWTH = 0.0075  # A step spends this share of all that has been spent.
EVEN_GROWTH = 0.02  # Quasi-random samples gain from their size, and are rounded down.
MOMENTUM_GAIN = 0.2  # The weight of each new gradient in the momentum,
SQUARES_GAIN = 0.03  # in the mean squares, once there have been many,
NOISE_GAIN = 0.01  # and in the sketch of the noise.
LEAST_SQUARE = 0.1  # No variable's counts as less than this share of the mean of all.
LONGEST = 40.0  # Times the usual length of a gradient, or one penalty would stop the search.
STEEP = 4.0  # A wall, such as a pole, has a gradient of so many times the usual length.
MOST_KEPT = 100.0  # After a failure, the mean squares are at most so many times their least.
AVERAGING = 2.0  # An iterate's weight grows as this power of the spending, less one.
NEUTRAL_COSINE = 0.0  # Between successive moves, where it keeps a factor of 1 as it is.
WALK_COSINE = 0.35  # By narrow differences, whose noise grows as flat directions wander.
MOST_FACTOR, SLOWING = 3.0, 1.4
MOST_EXCESS = 0.06  # Of settled iterates over their average, as a share of the gain so far.


class Window(NamedTuple):
    """Sums over the latest `steps`, with the last window's `mean`, `move` and `cosine`."""

    steps: int = 0
    iterates: Tensor | float = 0.0
    excess: float = 0.0
    mean: Tensor | None = None
    move: Tensor | None = None
    cosine: float = 0.0


@dataclass(frozen=True)
class Averaged:
    name: ClassVar[str] = "annealed"

    x: Tensor  # The iterate, [k].
    last_working: Tensor
    candidate: Tensor
    squares: Tensor
    momentum: Tensor
    noise: Tensor  # Sums [4, k] of gradients with random signs, which vary as one input's does.
    reach: float  # The least distance that the rate goes by.
    weight: float  # What the iterates in the candidate have cost.
    steps: int
    factor: float = 1.0
    calmest: float = math.inf  # The least sum that the squares have had.
    radius: float = math.nan  # The length of the last step.
    window: Window = field(default_factory=Window)

    @classmethod
    def begin(cls, gauge: Gauge, x: Tensor, count: int, spent: float) -> Asking[Self]:
        """At `x`, on which `spent` has gone. It measures how far `count` inputs fall in line."""
        meter = gauge.meter
        probe = gauge.probe((0,), x, count * min(gauge.price(0), 5 * meter.task.high_cost))
        ((start, groups, *_),) = yield from meter.run([(0, probe)])
        squares = groups.square().nanmean(dim=0).nan_to_num() / 2
        direction = groups.nanmean(dim=0).nan_to_num() * _scales(meter.task, squares)[1]
        # On a rough output, shorter steps show only noise.
        lengths = 3.0 ** torch.arange(-5 if gauge.smooth else -2, 2, dtype=x.dtype)
        points = torch.unique_consecutive(meter.task.round(x - lengths[:, None] * direction), dim=0)
        first = int(probe.queries[0].starts[0])
        own = range(first, first + len(start[:count]) * (not points[0].equal(x)))
        gains = (start[: len(own)] - (yield from meter.values(points, own))).nanmean(dim=1)
        in_line = (gains[1:] > 1.8 * gains[:-1]) & (gains[:-1] > 0)
        reach = float(lengths[int(in_line.cumprod(dim=0).sum())])
        steps = int(math.log1p(GROWTH * spent / meter.cost(0, probe)) / GROWTH)
        return cls(x, x, x, squares, 0 * x, x.new_zeros(4, len(x)), reach, spent / 4, steps)

    def advance(self, gauge: Gauge, sample: Sample, gain: float) -> Self:
        """One step on a `sample` at the iterate, in a search that has had at most this `gain`."""
        task = gauge.meter.task
        gradient, _, cost, *_ = sample
        if gradient.isnan().any():
            return replace(self, x=self.x.lerp(self.last_working, 0.5))
        # The scales come from earlier gradients alone, or rare large ones would count too little.
        squares = self.squares if self.squares.any() else gradient.square()
        units, scales = _scales(task, squares)
        usual = max(squares.sum().sqrt(), self.noise.norm() / 2)
        gradient = gradient / max(1.0, float(gradient.norm() / usual) / LONGEST)
        momentum = self.momentum.lerp(gradient, MOMENTUM_GAIN)
        scales = scales / max(1.0, float((scales * momentum / units).square().mean().sqrt()) / 2)
        # Each variable goes half by its own distance, and half by that of all.
        distances = (self.candidate / units).square()
        distances = ((distances + distances.mean()) / 2).sqrt().clamp(min=self.reach)
        rates = self.factor * scales * distances / math.sqrt(self.steps + 10)
        stepped = self._stepped(gauge.meter, sample, rates, momentum)
        x = stepped.x
        # While iterates wander this is below 0, and once they have settled it is their excess.
        excess = self.window.excess + gradient @ (self.x - self.candidate - rates * gradient / 4)
        sums = self.window._replace(steps=self.window.steps + 1, excess=float(excess))
        factors = torch.randn(4, 1, generator=task.generator, dtype=x.dtype).sign()
        noise = factors * (gradient - self.momentum) * math.sqrt(cost / gauge.price(0))
        moved = replace(
            stepped,
            last_working=self.x,
            candidate=task.round(self.candidate.lerp(x, cost / (self.weight / AVERAGING + cost))),
            squares=squares.lerp(gradient.square(), max(SQUARES_GAIN, 3 / (self.steps + 9))),
            noise=math.sqrt(1 - NOISE_GAIN) * self.noise + math.sqrt(NOISE_GAIN) * noise,
            weight=self.weight + cost,
            steps=self.steps + 1,
            calmest=min(self.calmest, float(squares.sum()) or math.inf),
            radius=float((x - self.x).norm()),
            window=sums._replace(iterates=sums.iterates + self.x),
        )
        full = sums.steps >= max(8, 0.15 * min(self.steps, 1 / GROWTH))
        neutral = WALK_COSINE if gauge.smooth and 0 not in gauge.trusted else NEUTRAL_COSINE
        return moved._corrected(scales, gain, neutral) if full else moved

    def meets_a_wall(self, sample: Sample) -> bool:
        """Whether the last step may have run into one. A rare cost looks the same."""
        uphill = sample.gradient @ (self.x - self.last_working) > 0
        return bool(uphill and sample.gradient.norm() > STEEP * self.squares.sum().sqrt() > 0)

    def off_the_wall(self) -> Self:
        """Its gradient would fling the iterate away, and then stifle the steps for long."""
        x = self.x.lerp(self.last_working, 0.5)
        return replace(self, x=x, momentum=0 * x, factor=self.factor / SLOWING)

    def back_to(self, x: Tensor) -> Self:
        """After a failure, and at half the rate."""
        back = replace(self, x=x, last_working=x, candidate=x, momentum=0 * x, window=Window())
        # Huge gradients from where it failed would stifle the steps for the rest of the run.
        share = min(1.0, MOST_KEPT * self.calmest / (float(self.squares.sum()) or 1.0))
        back = replace(back, squares=share * self.squares, noise=math.sqrt(share) * self.noise)
        return replace(back, factor=self.factor / 2, weight=self.weight / 2)

    def _stepped(self, meter: Meter, sample: Sample, rates: Tensor, momentum: Tensor) -> Self:
        return replace(self, x=meter.task.round(self.x - rates * momentum), momentum=momentum)

    def _corrected(self, scales: Tensor, gain: float, neutral: float) -> Self:
        """Moves that agree call for a higher rate, and moves that undo each other for a lower."""
        steps, iterates, excess, last_mean, last_move, _ = self.window
        mean = torch.as_tensor(iterates) / steps
        move = None if last_mean is None else (mean - last_mean) / scales.sqrt()
        state = replace(self, window=Window(mean=mean, move=move))
        if excess / steps > MOST_EXCESS * max(gain, 0.0):
            return replace(state, factor=self.factor / SLOWING)
        if move is None or last_move is None:
            return state
        cosine = float(torch.cosine_similarity(move, last_move, dim=0, eps=1e-300))
        # The pull towards 1 keeps a random walk from feeding on itself.
        factor = self.factor * math.exp(0.7 * (cosine - neutral - math.log(self.factor) / 4))
        factor = min(factor, MOST_FACTOR)
        # While the search is on its way, earlier iterates are worth less.
        kept = min(1.0, 1.5 - 1.25 * min(cosine, self.window.cosine), factor**-0.3)
        window = Window(mean=mean, move=move, cosine=cosine)
        return replace(self, factor=factor, weight=kept * self.weight, window=window)


def _scales(task: Task, squares: Tensor) -> tuple[Tensor, Tensor]:
    """Each variable's unit `[k]`, and what turns its gradient into a step of about that length."""
    sizes = squares.sqrt().clamp(min=1e-150)
    other = other_steps(task)
    # A unit lies between the two guesses at the scale, where the gradients are most alike.
    units = (sizes.mean() / sizes).clamp(other.clamp(max=1), other.clamp(min=1))
    squares = (sizes * units).square()
    return units, units.square() * (squares + LEAST_SQUARE * squares.mean()).rsqrt()
