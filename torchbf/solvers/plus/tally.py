"""Every replication of the high fidelity, summed point by point. No model stands between."""

import math

import numpy as np
import torch
from torch import Tensor

from ..interface import Task


class Tally:
    """Holds a count, a sum and the first outputs for each point.

    Attributes:
        best: The point with the least violation and then the least value, among those that may be
            recommended and have never failed; None if there is none.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._points: dict[bytes, tuple[int, np.ndarray, np.ndarray]] = {}
        self._worst: dict[bytes, float] = {}
        self._noisy, self._repeated = np.zeros(1 + task.constraints, dtype=bool), False
        self.best: Tensor | None = None
        self._least = (math.inf, math.inf)

    @property
    def quiet(self) -> Tensor:
        """Which outputs `[1 + c]` have been equal wherever a point was repeated, as one was."""
        return torch.from_numpy(~self._noisy & self._repeated)

    @property
    def noisy(self) -> bool:
        return bool(self._noisy.any())

    @property
    def exact(self) -> bool:
        """Whether the simulator seems to have no noise, so that values need no model."""
        return self._repeated and not self.noisy and self.best is not None

    @property
    def has_events(self) -> bool:
        """Whether failures or equal values hint at a noise that shows in only some replications."""
        values = [first[0] for _, _, first in self._points.values()]
        return len(set(filter(math.isfinite, values))) < len(values)

    @property
    def median(self) -> float:
        """Of the points' mean objectives, with a failure as the worst."""
        means = [total[0] / count for count, total, _ in self._points.values()]
        return float(np.median(np.nan_to_num(means or [math.inf], nan=1e300)))

    def add(self, points: Tensor, outputs: Tensor) -> None:
        """Take in `outputs` `[p, n, 1 + c]` at `points` `[p, k]`, with NaN for a failure."""
        task = self._task
        valid = (task.round(points) - points).abs().amax(dim=1) < 1e-9
        valid &= (task.known_constraints(points) <= 0).all(dim=1)
        for point, rows, allowed in zip(
            points, outputs.clamp(-1e150, 1e150).numpy(), valid, strict=True
        ):
            count, total, first = self._points.get(key := _key(point), (0, 0 * rows[0], rows[0]))
            self._noisy |= ~np.isclose(rows, first, 1e-12 + task.precision, 0, equal_nan=True).all(
                axis=0
            )
            self._repeated |= count + len(rows) > 1
            if allowed:
                self._points[key] = count + len(rows), total + rows.sum(axis=0), first
                self._worst[key] = max(self._worst.get(key, -math.inf), float(rows[:, 0].max()))
                if (rank := (float(first[1:].clip(0).sum()), float(first[0]))) < self._least:
                    self.best, self._least = point, rank

    def means(self, points: Tensor) -> Tensor:
        """The mean outputs `[p, 1 + c]` at `points` `[p, k]`; NaN where one failed or none ran."""
        unknown = (1, np.full(len(self._noisy), math.nan), None)
        found = [self._points.get(_key(point), unknown) for point in points]
        return torch.tensor(np.array([total / count for count, total, _ in found])).view(
            len(points), -1
        )

    def evidence(self, point: Tensor) -> tuple[int, float]:
        """How often a tried `point` `[k]` has run, and its worst value."""
        return self._points[_key(point)][0], self._worst[_key(point)]

    def tried(self, points: Tensor) -> Tensor:
        return torch.tensor([_key(point) in self._points for point in points], dtype=torch.bool)

    def leaders(self, count: int, noise: float) -> Tensor:
        """Up to `count` points `[p, k]` that seem feasible and best, allowing for their luck."""
        ranked = sorted(
            (total[0] / size + noise / math.sqrt(size), key)
            for key, (size, total, _) in self._points.items()
            if np.isfinite(total[0]) and (total[1:] <= 0).all()
        )
        return torch.tensor(np.array([np.frombuffer(key) for _, key in ranked[:count]])).view(
            -1, self._task.dim
        )


def _key(point: Tensor) -> bytes:
    # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
    return bytes((point.numpy() + 0.0).tobytes())
