"""Simulating designs on fresh inputs, with the low fidelity as a control variate where it pays."""

import math
from collections import deque
from typing import Literal

import torch
from torch import Tensor

from ..sampling.adaptive import price
from ..sampling.differences import paired_differences
from ..sampling.moments import correction
from ..sampling.site import Sizes
from ..solver import Asking, Query, Task
from .evidence import Observations, Scatter

# What is known of the fidelities' correlation fades by this factor with each batch.
MEMORY = 0.9
# With fewer degrees of freedom than this left, the correlation is measured again.
PILOT_FREEDOM = 6
# The control variate is used if it promises the same precision for this share of the cost.
WORTHWHILE = 0.9
# Standard errors taken off a measured correlation.
SCEPTICISM = 2.0
# At least one batch in so many has two replications, to show the pure noise.
REPLICATE_EVERY = 4


class Batches:
    """Plain means of one fidelity. All points of a batch ask for the same fresh inputs.

    Attributes:
        next_input: The first replication number that is still unused.
        scatters: Of the latest batches that had replications.
    """

    def __init__(self, task: Task, fidelity: Literal["high", "low"], next_input: int) -> None:
        self._task, self._fidelity, self.next_input = task, fidelity, next_input
        self.cost = task.high_cost if fidelity == "high" else task.low_cost or math.inf
        self.scatters: deque[Scatter] = deque(maxlen=2)
        self._unreplicated = REPLICATE_EVERY

    @property
    def correlation(self) -> float:
        """ρ² between the fidelities, of the noise that common inputs leave in differences."""
        return 0.0

    def sizes(self, funds: float) -> Sizes:
        """Replications of the fidelity and of its control, for a point that may cost `funds`."""
        return max(self._least, round(funds / self.cost)), 0

    def price(self, sizes: Sizes) -> float:
        return sizes[0] * self.cost

    def worth(self, sizes: Sizes) -> float:
        """How many plain replications would be as precise."""
        return 1 / ((1 - self.correlation) / sizes[0] + self.correlation / max(sizes))

    def reserve(self, count: int) -> int:
        """Set `count` fresh inputs aside, and return the number of the first."""
        self.next_input += count
        return self.next_input - count

    def simulate(self, points: Tensor, sizes: Sizes) -> Asking[Observations]:
        start = self.reserve(max(sizes))
        values, corrections = yield from self._draw(points, sizes, start)
        self._unreplicated += 1
        whole = values.isfinite().all(dim=1)
        if sizes[0] > 1 and whole.any():
            self._unreplicated = 0
            covariance = values[whole].cov().view(int(whole.sum()), -1)
            self.scatters.append(Scatter(points[whole], covariance, sizes[0] - 1))
        reference = values[values.isfinite().sum(dim=1).argmax()]
        means = reference.nanmean() + paired_differences(values, reference) + corrections
        return Observations.of(points, means, start, self.worth(sizes))

    @property
    def _least(self) -> int:
        return 2 if self._unreplicated >= REPLICATE_EVERY - 1 else 1

    def _draw(self, points: Tensor, sizes: Sizes, start: int) -> Asking[tuple[Tensor, Tensor]]:
        """Values `[p, n]`, and what to add to their means `[p]`."""
        values = yield Query(self._fidelity, points, sizes[0], start)
        return values.view(len(points), -1), values.new_zeros(len(points))


class ControlledBatches(Batches):
    """High-fidelity means by the paper's estimator, fitted to the noise of differences.

    The estimator is unbiased whatever the low fidelity's shape, so a misleading one does no harm.
    """

    def __init__(self, task: Task, low_cost: float, next_input: int) -> None:
        super().__init__(task, "high", next_input)
        self._low_cost = low_cost
        # What a high replication adds to the cost of the low one that it is paired with.
        self._pair_extra = task.high_cost - low_cost * task.has_both
        self._products = task.x0.new_zeros(2, 2)
        self._freedom = 0.0

    @property
    def correlation(self) -> float:
        (high, mixed), (_, low) = self._products.tolist()
        if self._freedom < 3 or not (high > 0 and low > 0):
            return 0.0
        measured = min(abs(mixed) / math.sqrt(high) / math.sqrt(low), 0.9999)
        # A chance correlation would add noise, so Fisher's z is taken at a lower bound.
        return math.tanh(max(0, math.atanh(measured) - SCEPTICISM / math.sqrt(self._freedom))) ** 2

    def sizes(self, funds: float) -> Sizes:
        shared = self.correlation
        ratio = max(1.0, math.sqrt(shared / (1 - shared) * self._pair_extra / self._low_cost))
        cost = self._pair_extra + ratio * self._low_cost
        unsure = self._freedom < PILOT_FREEDOM
        if cost * (1 - shared + shared / ratio) < WORTHWHILE * self.cost:
            n_high = max(2 if unsure else self._least, round(funds / cost))
            return n_high, round(n_high * ratio)
        n_high = max(self._least, round(funds / self.price((1, 1))))
        # After the first pilots, another waits for a batch that has replications anyway.
        if unsure and (n_high > 1 or self._freedom < 3):
            return max(2, n_high), max(2, n_high)
        return super().sizes(funds)

    def price(self, sizes: Sizes) -> float:
        return price(self._task, (0, 0), sizes)

    def _draw(self, points: Tensor, sizes: Sizes, start: int) -> Asking[tuple[Tensor, Tensor]]:
        (n_high, n_low), count = sizes, len(points)
        values = yield Query("both" if self._task.has_both else "high", points, n_high, start)
        values = values.view(count, n_high, -1)
        high, low = values[..., 0], values[..., 1:].flatten(1)
        if (missing := n_low - low.shape[1]) > 0:
            more = yield Query("low", points, missing, start + low.shape[1])
            low = torch.cat([low, more.view(count, missing)], dim=1)
        self._products *= MEMORY
        self._freedom *= MEMORY
        if low.shape[1] > 1 and n_high > 1:
            self._learn(torch.stack([high, low[:, :n_high]]))
        if n_low <= n_high or not self.correlation:
            return high, high.new_zeros(count)
        return high, correction(low, n_high, float(self._products[0, 1] / self._products[1, 1]))

    def _learn(self, pairs: Tensor) -> None:
        """Add what is left of `[2, p, n]` once each point's and each input's mean is removed."""
        residuals = pairs.where(pairs.isfinite().all(dim=0), torch.nan)
        residuals = residuals - residuals.nanmean(dim=1, keepdim=True)
        residuals = (residuals - residuals.nanmean(dim=2, keepdim=True)).nan_to_num().flatten(1)
        self._products += residuals @ residuals.T
        self._freedom += (pairs.shape[1] - 1) * (pairs.shape[2] - 1)
