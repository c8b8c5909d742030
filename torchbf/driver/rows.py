"""Turning a solver's query into rows for the simulator."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.problem import Problem
from ..definition.scaling import Scaling
from ..simulation.oracles import Request
from ..simulation.streams import PrivatePositions, Purpose, Stream
from ..solvers.interface import Query


class Layout:
    """Pairs each replication of a query with its point and its random input."""

    def __init__(self, problem: Problem, scaling: Scaling, seed: int, purpose: Purpose) -> None:
        self._problem, self._scaling, self._purpose = problem, scaling, purpose
        self._stream = Stream(problem, seed, purpose)
        self._private = PrivatePositions()

    def rows(self, query: Query) -> "Rows":
        points = query.points.detach()
        if not points.isfinite().all():
            raise ArithmeticError("the solver asked for a point that is not finite")
        counts, starts = query.counts, query.starts
        owners = np.repeat(np.arange(len(points)), counts)
        if self._problem.crn or not len(owners):
            positions = np.arange(len(owners)) + (starts + counts - counts.cumsum())[owners]
        else:
            # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
            spans = zip((points + 0.0).numpy(), starts.tolist(), counts.tolist(), strict=True)
            positions = np.concatenate([self._private.of(x.tobytes(), *span) for x, *span in spans])
        x = self._scaling.to_user(points)
        validation = self._purpose is Purpose.VALIDATION
        return Rows(self._stream, query, x, torch.from_numpy(owners), positions, validation)


class Rows:
    """One query on its way through the simulator, in one request or several.

    Attributes:
        points: The query's, in scaled variables, `[p, k]`.
        owners: Each row's index among them, `[m]`.
    """

    def __init__(
        self,
        stream: Stream,
        query: Query,
        x: Tensor,
        owners: Tensor,
        positions: np.ndarray,
        validation: bool,
    ) -> None:
        self.fidelity, self.validation = query.fidelity, validation
        self._stream, self.points = stream, query.points.detach()
        self._x, self.owners, self._positions = x, owners, positions
        self._answers: list[Tensor] = []
        self._answered = 0

    def __len__(self) -> int:
        return len(self.owners)

    @property
    def unanswered(self) -> int:
        return len(self) - self._answered

    @property
    def row_bytes(self) -> int:
        """The memory that one row's `x` and `xi` take."""
        return self._x[0].nbytes + self._stream.row_bytes

    def request(self, size: int) -> Request:
        """The next `size` rows."""
        chunk = slice(self._answered, self._answered + size)
        x = self._x[self.owners[chunk]].to(self._stream.device)
        return Request(self.fidelity, x, self._stream.take(self._positions[chunk]))

    def describe(self, size: int) -> dict[str, Any]:
        """The next `size` rows in plain values: runs of equal points, and the inputs' positions."""
        chunk = slice(self._answered, self._answered + size)
        owners, counts = torch.unique_consecutive(self.owners[chunk], return_counts=True)
        return {
            "fidelity": self.fidelity,
            "validation": self.validation,
            "x": self._x[owners].tolist(),
            "counts": counts.tolist(),
            "inputs": self._positions[chunk].tolist(),
        }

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
        return (self.points == 0).all(dim=1)[self.owners]
