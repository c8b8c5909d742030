"""Simulating outside a run: some points, each on the same inputs, which no search has seen."""

import numpy as np
import torch
from torch import Tensor

from ..definition.fidelities import Fidelity
from ..definition.modes import plain_tensors
from ..definition.problem import Problem, round_into_box
from ..results.failures import Failures
from .calls import call, is_pointwise, points_of
from .oracles import Request
from .streams import Positions, Purpose, Stream

# Bounds the memory of a long evaluation where the problem sets no `max_batch`.
ROWS_PER_CALL = 1024


class Grid:
    """`points` `[p, d]` by `inputs` replications. Its cells are numbered point by point.

    Attributes:
        failures: Those of all its calls so far, added to any that were given.
    """

    @plain_tensors()
    def __init__(
        self,
        problem: Problem,
        points: Tensor,
        inputs: int,
        seed: int,
        failures: Failures | None = None,
        even: bool = False,
    ) -> None:
        self._problem, self._inputs = problem, inputs
        self._x = round_into_box(problem, points)
        self._stream = Stream(problem, seed, Purpose.EVALUATION, even)
        self.failures = failures or Failures()

    def simulate(
        self, fidelity: Fidelity, cells: Positions | None = None, rows: int = ROWS_PER_CALL
    ) -> Tensor:
        """The values `[cells, 1 + k]` of `cells`, or of all, in calls of `max_batch` or `rows`."""
        cells = np.arange(len(self._x) * self._inputs) if cells is None else cells
        size, parts = self._problem.max_batch or rows, []
        for start in range(0, len(cells), size):
            request = self._request(fidelity, cells[start : start + size])
            outputs, reported = call(self._problem, request)
            parts.append(outputs.values[:, 0])
            self.failures.include(reported, outputs.n_failed)
        return torch.cat(parts)

    @plain_tensors()
    def _request(self, fidelity: Fidelity, cells: Positions) -> Request:
        owners, positions = np.divmod(cells, self._inputs)
        x, counts = points_of(self._problem, self._x, owners, is_pointwise(self._problem, fidelity))
        return Request(fidelity, x, self._stream.take(positions), counts=counts)
