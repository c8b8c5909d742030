"""One random input that stands for all, as long as they give much the same gradient.

A cheaper level then supplies most gradients. It is corrected to agree with the high fidelity to
first order, as in Alexandrov et al. (1998), and one high value at each point tests the correction.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Asking, Query, Task
from . import probes
from .probes import Probe, Reading

# The correction is renewed if it misses a step's change in value by this share of its slope.
MOST_MISS = 0.4

# Makes the probe of a level at one point `[1, k]`.
Prober = Callable[[int, Tensor], Probe]


@dataclass
class Visit:
    """What is known at `x` `[k]`: the high `value` `[1, 1]`, and the `readings` of some levels."""

    x: Tensor
    value: Tensor | None = None
    readings: dict[int, Reading] = field(default_factory=dict)


class Path:
    """Keeps what the last step's ends gave, so that no row is paid twice.

    Attributes:
        doubt: The squared error to expect of the last reading's gradients; 0 if they are measured.
    """

    def __init__(self, task: Task, inputs: range) -> None:
        self._task, self.inputs, self.doubt = task, inputs, 0.0
        self._visits: list[Visit] = []
        # The high and the cheaper gradient at the last point that had both, `[2, k]`.
        self._anchor: Tensor | None = None
        self._multiple, self._shift, self._last_error = math.nan, 0 * task.x0, 0.0

    def read(self, points: Tensor, probe: Prober, helper: int) -> Asking[Reading]:
        """The high fidelity at one or two `points`, helped by the level `helper` unless it is 0."""
        known = self._visits
        self._visits = visits = [next((v for v in known if v.x.equal(x)), Visit(x)) for x in points]
        for visit in visits if helper else ():
            yield from self._measure(visit, helper, probe)
        wanted = visits
        if helper and len(visits) == 2 and math.isfinite(self._multiple):
            wanted = yield from self._doubted(helper)
        for visit in wanted:
            if 0 not in visit.readings:
                yield from self._measure(visit, 0, probe)
                if helper:
                    self._correct(visit.readings[0], visit.readings[helper])
        measured = wanted and all(0 in visit.readings for visit in visits)
        self.doubt = 0.0 if measured else self._last_error
        parts = [
            each.readings[0] if measured else (each.value, self._predicted(each.readings[helper]))
            for each in visits
        ]
        return Reading(*map(torch.cat, zip(*parts, strict=True)))

    def _measure(self, visit: Visit, level: int, probe: Prober) -> Asking[None]:
        if level not in visit.readings:
            rows = probe(level, visit.x[None])
            if not level and visit.value is not None and not rows.gradient:
                rows = probes.given_first(rows, visit.value[0])
            (visit.readings[level],) = yield from probes.run(self._task, [(level, rows)])
        if not level:
            visit.value = visit.readings[0].values

    def _doubted(self, helper: int) -> Asking[list[Visit]]:
        """Test the step's prediction on high values. Return the ends that need a high gradient."""
        (start, end), values = self._visits, []
        for visit in (start, end):
            if visit.value is None:
                answer = yield Query("high", visit.x[None], 1, self.inputs.start)
                visit.value = compressed(answer)[None]
            values.append(float(visit.value))
        before, after, step = start.readings[helper], end.readings[helper], end.x - start.x
        predicted = float(self._multiple * (after.values - before.values) + self._shift @ step)
        miss = values[1] - values[0] - predicted
        if abs(miss) < MOST_MISS * abs(float(self._predicted(before) @ step)):
            self._shift = self._shift + miss * step / (step @ step)  # Broyden's update.
            return []
        if values[1] < values[0]:
            return [end]
        return [start, end] if 0 in start.readings else [start]

    def _predicted(self, low: Reading) -> Tensor:
        return self._multiple * low.gradients + self._shift

    def _correct(self, high: Reading, low: Reading) -> None:
        error = (high.gradients - self._predicted(low)).square().sum()
        self._last_error = float(error.where(error.isfinite(), high.gradients.square().sum()))
        pair = torch.cat([high.gradients, low.gradients]).flatten(1)
        if self._anchor is not None:  # The ratio of the two levels' curvatures.
            upper, lower = pair - self._anchor
            self._multiple = float(upper @ lower / (lower @ lower))
        self._anchor, self._shift = pair, pair[0] - self._multiple * pair[1]
