"""Every replication of the high fidelity, summed point by point. No model stands between."""

import math

import numpy as np
import torch
from torch import Tensor

from ...estimation.differences import ranked
from ..interface import Task, of_means, row_width
from ..points import is_valid
from .incumbent import Incumbent


class Tally:
    """Holds a count, a sum and the first outputs for each point that could be the answer."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._points: dict[bytes, tuple[int, np.ndarray, np.ndarray]] = {}
        self._noisy = np.zeros(row_width(task), dtype=bool)
        self._repeats = 0
        self._squares = 0.0

    @property
    def quiet(self) -> Tensor:
        """Which outputs `[1 + c]` have been equal wherever a point was repeated, as one was."""
        noisy = self._noisy
        if self._task.outputs is not None:
            noisy = np.full(1 + self._task.constraints, self.noisy)
        return torch.from_numpy(~noisy & bool(self._repeats))

    @property
    def noisy(self) -> bool:
        return bool(self._noisy.any())

    @property
    def exact(self) -> bool:
        """Whether the simulator seems to have no noise, so that values need no model."""
        worked = (math.isfinite(total[0]) for _, total, _ in self._points.values())
        return bool(self._repeats) and not self.noisy and any(worked)

    @property
    def most_variance(self) -> float:
        """A generous bound on one replication's variance, from repeats that have shown noise."""
        if self._task.outputs is not None:
            return math.inf
        return self._squares / (n := self._repeats) * (1 + 10 / n) if self._squares else math.inf

    def add(self, points: Tensor, outputs: Tensor) -> None:
        """Take in `outputs` `[p, n, width]` at `points` `[p, k]`, with NaN for a failure."""
        valid, rounding = is_valid(self._task, points), 1e-12 + self._task.precision
        values = outputs[valid].clamp(-1e150, 1e150).numpy()
        for point, rows in zip(points[valid], values, strict=True):
            count, total, first = self._points.get(key := _key(point), (0, 0 * rows[0], rows[0]))
            self._points[key] = count + len(rows), total + rows.sum(axis=0), first
            self._noisy |= ~np.isclose(rows, first, rounding, 0, equal_nan=True).all(axis=0)
            self._repeats += len(rows) - (not count)
            self._squares += float(np.nansum((rows[:, 0] - first[0]) ** 2)) / 2

    def means(self, points: Tensor) -> Tensor:
        """The objective and constraints `[p, 1 + c]` at `points`; NaN if one failed or none ran."""
        unknown = (1, np.full(len(self._noisy), math.nan), None)
        found = [self._points.get(_key(point), unknown) for point in points]
        means = np.array([total / count for count, total, _ in found])
        return of_means(self._task, torch.from_numpy(means).view(-1, len(self._noisy)), points)

    def tried(self, points: Tensor) -> Tensor:
        return torch.tensor([_key(point) in self._points for point in points], dtype=torch.bool)

    def leaders(self, most: int) -> list[Incumbent]:
        """The best points that have never failed, allowing for the noise seen in repeats."""
        keys = [key for key, (_, total, _) in self._points.items() if math.isfinite(total[0])]
        if not keys:
            return []
        counts, totals, _ = map(np.array, zip(*map(self._points.__getitem__, keys), strict=True))
        stderrs = np.sqrt(self._squares / max(self._repeats, 1) / counts)
        means = totals / counts[:, None]
        penalties = stderrs
        if self._task.outputs is not None:
            points = torch.tensor(np.frombuffer(b"".join(keys))).view(len(keys), -1)
            means = of_means(self._task, torch.from_numpy(means), points).numpy()
            # A few rows give a function of means an unknown bias.
            penalties, stderrs = 0 * stderrs, np.full_like(stderrs, math.inf if self.noisy else 0)
        bounds = torch.from_numpy(np.column_stack([means[:, 0] + penalties, means[:, 1:]]))
        return [
            Incumbent(torch.tensor(np.frombuffer(keys[i])), float(means[i, 0]), float(stderrs[i]))
            for i in ranked(bounds)[:most].tolist()
        ]


def _key(point: Tensor) -> bytes:
    # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
    return bytes((point.numpy() + 0.0).tobytes())
