"""Many small steps of Adam's kind, for gradients too noisy or too rough to give secants."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from ...estimation.moments import mean_and_stderr
from ..extremes import compressed
from ..interface import Asking, Query, Task
from .descent import ITERATIONS, Descent
from .estimator import Estimator
from .running import TINY

# At the first rate, noise alone would move each variable by about its scale over the run. Whole
# gradients are steadier from one variable to the next, and begin at the second.
RATE, WHOLE_RATE = 0.1, 0.4
# The weights of each new gradient in the momentum and in the mean square, in a run of `ITERATIONS`.
MOMENTUM_GAIN, SQUARES_GAIN = 0.1, 0.02
# A gradient is cut to so many times the usual length, or one penalty would stop the search.
LONGEST = 10.0
# The answer is a mean of the iterates with weights that grow as this power of the time.
AVERAGING = 8
# The rate is tested so often in a run. It rises, up to `MOST_RATE`, while the iterate is better
# than the answer, and falls if it is worse by more than `EXCESS` of the gain so far.
TESTS, EXCESS, MOST_RATE = 20, 0.01, 1.0


class Annealed(Descent):
    """The rate falls to 0 with the budget, and values correct its size on the way."""

    name: ClassVar[str] = "annealed"

    def __init__(self, task: Task, estimator: Estimator, x: Tensor) -> None:
        super().__init__(task, estimator, x)
        self._x = self._last_working = x
        self._momentum, self._squares = torch.zeros_like(x), torch.zeros_like(x)
        self._rate, self._steps, self._tested_at = RATE, 0, task.spent

    def advance(self) -> Asking[None]:
        task = self._task
        funds = self._affordable(self._budget / ITERATIONS)
        (sample,) = yield from self._estimator.sample((self._x[None], funds))
        if not (gradient := sample.gradients[0]).isfinite().all():
            self._x = self._x.lerp(self._last_working, 0.5)
            return
        if not self._steps and sample.whole:
            self._rate = WHOLE_RATE
        self._last_working, self._steps = self._x, self._steps + 1
        if self._squares.any():
            gradient = gradient / max(
                1.0, float(gradient.norm() / self._squares.sum().sqrt()) / LONGEST
            )
        # How many of the planned iterations this one stands for.
        pace = ITERATIONS * sample.cost / self._budget
        self._momentum = self._momentum.lerp(gradient, min(1.0, MOMENTUM_GAIN * max(1.0, pace)))
        # Along signs, all variables have the same noise.
        squares = gradient.square() if sample.whole else gradient.square().mean()
        self._squares = self._squares.lerp(
            squares, max(1 / self._steps, min(1.0, SQUARES_GAIN * pace))
        )
        rate = self._rate * math.sqrt(pace) * task.remaining / self._budget
        self._x = (self._x - rate * self._momentum / (self._squares.sqrt() + TINY)).clamp(
            task.lower, task.upper
        )
        self.answer = task.round(self.answer.lerp(self._x, min(1.0, AVERAGING / self._steps)))
        self.radius = rate * math.sqrt(task.dim)
        if (
            task.remaining > task.spent - self._tested_at > self._budget / TESTS
            and not self._x.equal(self.answer)
        ):
            yield from self._test_rate()

    def _test_rate(self) -> Asking[None]:
        task, funds = self._task, self._budget / ITERATIONS / 2
        inputs = self._estimator.fresh_inputs(max(2, int(funds / 3 / task.high_cost)))
        points = torch.stack([task.x0, self.answer, self._x])
        values = compressed((yield Query("high", points, len(inputs), inputs.start))).view(3, -1)
        start, answer, iterate = values.nanmean(dim=1).tolist()
        allowed = EXCESS * (start - answer) * task.remaining / self._budget
        if iterate < answer:
            self._rate = min(1.5 * self._rate, MOST_RATE)
        elif not iterate - answer <= allowed:
            self._rate /= 1.5
        value, stderr = mean_and_stderr(values[1])
        self._estimate(value, stderr**2)
        self._tested_at = task.spent
