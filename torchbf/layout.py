"""Turning a solver's query into rows for the simulator."""

import numpy as np
import torch
from torch import Tensor

from .oracles import Request
from .problem import Problem
from .scaling import Scaling
from .solver import Query
from .streams import PrivatePositions, Purpose, Stream


class Layout:
    """Pairs each replication of a query with its point and its random input."""

    def __init__(self, problem: Problem, scaling: Scaling, seed: int, purpose: Purpose) -> None:
        self._problem, self._scaling = problem, scaling
        self._stream = Stream(problem, seed, purpose)
        self._private = PrivatePositions()

    def rows(self, query: Query) -> "Rows":
        points = query.points.detach()
        if not points.isfinite().all():
            raise ArithmeticError("the solver asked for a point that is not finite")
        counts = np.broadcast_to(np.asarray(query.count, dtype=np.int64), len(points))
        starts = np.broadcast_to(np.asarray(query.start, dtype=np.int64), len(points))
        owners = np.repeat(np.arange(len(points)), counts)
        if self._problem.crn or not len(owners):
            positions = np.arange(len(owners)) + (starts + counts - counts.cumsum())[owners]
        else:
            # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
            spans = zip((points + 0.0).numpy(), starts.tolist(), counts.tolist(), strict=True)
            positions = np.concatenate([self._private.of(x.tobytes(), *span) for x, *span in spans])
        x = self._scaling.to_user(points)
        return Rows(self._problem, self._stream, query, x, torch.from_numpy(owners), positions)


class Rows:
    """One query on its way through the simulator, in requests of at most `max_batch` rows."""

    def __init__(
        self,
        problem: Problem,
        stream: Stream,
        query: Query,
        x: Tensor,
        owners: Tensor,
        positions: np.ndarray,
    ) -> None:
        self.fidelity = query.fidelity
        self._problem, self._stream, self._points = problem, stream, query.points
        self._x, self._owners, self._positions = x, owners, positions
        self._answers: list[Tensor] = []
        self._answered = 0

    def __len__(self) -> int:
        return len(self._owners)

    @property
    def pending(self) -> int:
        """How many rows the next request has; 0 once all are answered."""
        return min(len(self) - self._answered, self._problem.max_batch or len(self))

    def request(self) -> Request:
        chunk = slice(self._answered, self._answered + self.pending)
        x = self._x[self._owners[chunk]].to(self._problem.device)
        return Request(self.fidelity, x, self._stream.take(self._positions[chunk]))

    def answer(self, values: Tensor) -> None:
        self._answers.append(values)
        self._answered += len(values)

    def values(self) -> Tensor:
        """The whole answer: `[m]`, or `[m, 2]` for `both`."""
        if not self._answers:
            return torch.empty((0, 2) if self.fidelity == "both" else 0, dtype=torch.float64)
        return torch.cat(self._answers)

    def at_origin(self) -> Tensor:
        """Which rows lie at `x0`, `[m]`."""
        return (self._points == 0).all(dim=1)[self._owners]
