"""What a descent is: the part of the method that turns samples of the gradient into steps."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from ..interface import Asking, Task
from .estimator import Estimator

# A run is planned for so many iterations; and for no fewer than this, however wide its calls.
ITERATIONS, FEWEST_ITERATIONS = 200, 30
# An estimate's variance is taken to be at least this share of that of the one before.
VARIANCE_MEMORY = 0.6


class Descent(ABC):
    """A search from some point.

    Attributes:
        answer: Its recommendation, `[k]`.
        value: The latest estimate of the mean there.
        stderr: Likewise.
        radius: The longest step that it would take now.
        converged: Whether no step is left that matters.
    """

    name: ClassVar[str]

    def __init__(self, task: Task, estimator: Estimator, x: Tensor) -> None:
        self._task, self._estimator, self.answer = task, estimator, x
        self.value = self.stderr = self.radius = math.nan
        self.converged, self._variance = False, 0.0

    @abstractmethod
    def advance(self) -> Asking[None]:
        """Make one iteration."""

    def _estimate(self, value: float, variance: float) -> None:
        """Note the mean at the answer. A variance from a few rows may be far too small."""
        if math.isfinite(variance):
            self._variance = max(variance, VARIANCE_MEMORY * self._variance)
        self.value, self.stderr = value, math.sqrt(self._variance)

    @property
    def _budget(self) -> float:
        return self._task.spent + self._task.remaining

    @property
    def _full_call(self) -> float:
        """The least that an iteration should spend: what one call can do in the same time."""
        return min(self._task.batch * self._estimator.row_cost, self._budget / FEWEST_ITERATIONS)

    def _affordable(self, funds: float) -> float:
        # A little less, since sample sizes are rounded.
        return min(max(funds, self._full_call), 0.9 * self._task.remaining)
