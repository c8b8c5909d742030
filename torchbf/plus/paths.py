"""Following sample paths, for as long as a more trusted one confirms the gains."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..solver import Asking, Query, Task
from .descent import Descent, Path
from .evidence import Observations
from .frame import Frame

# The corrected low fidelity is followed if it explains this share of the high one's curvature,
# and for as long as it delivers this share of each gain that it promises.
SHAPE_AGREEMENT = 0.8
LOW_DELIVERY = 0.3
# A high-fidelity path is followed while a second one's gain is within this share of its own.
PATH_AGREEMENT = 0.5
# By this much the low fidelity may correlate less with the high one than with itself.
RESEMBLANCE_SLACK = 0.3
# The least share of the first radius that is handed on if the simulator failed along the way.
JAMMED_RADIUS = 0.03
# The most replications spent on making sure that a simulator has no noise.
NOISE_TEST = 256


class Checkpoint(NamedTuple):
    """A confirmed centre, with the followed path's value there and the second path's."""

    x: Tensor
    claimed: float
    seen: float
    radius: float


class Paths:
    """The opening of a run, in which one replication a point is enough.

    Attributes:
        centre: The best point so far.
        radius: The scale on which a gain was last confirmed.
        next_input: The first replication number that is still unused.
    """

    def __init__(self, task: Task, radius: float) -> None:
        self._task = task
        self.centre, self.radius, self.next_input = task.x0, radius, 0
        self._log: deque[Observations] = deque(maxlen=50 + 10 * task.dim)
        self._hessian = task.x0.new_zeros(task.dim, task.dim)

    @property
    def observations(self) -> Observations:
        """The latest high-fidelity values."""
        return Observations.joined(self._log)

    def start(self) -> Asking[None]:
        """Find two random inputs that work at `x0`. The driver ends the run if there are none."""
        working: list[tuple[int, float]] = []
        while (missing := 2 - len(working)) > 0:
            values = yield Query("high", self.centre[None], missing, self.next_input)
            for number, value in enumerate(values[:, None], self.next_input):
                if value.isfinite():
                    working.append((number, float(value)))
                    self._log.append(Observations.of(self.centre[None], value, number, 1))
            self.next_input += missing
        (self._first, claimed), (self._second, seen) = working
        self._origin = self._confirmed = Checkpoint(self.centre, claimed, seen, self.radius)

    def look_around(self) -> Asking[None]:
        """Try two points on each axis."""
        task = self._task
        star = Frame.ball(self.centre, self.radius).star(task.lower, task.upper)
        yield from self._high(self._first)(star[1:])

    def follow_low(self) -> Asking[None]:
        """Descend on a · low + b·x + c, fitted to the points so far, while it brings gains."""
        task, number = self._task, self._first
        points, high = self._first_path()
        low = yield Query("low", points, 1, number)
        if (fit := fit_correction(points, high, low)) is None:
            return

        def correct(x: Tensor, values: Tensor) -> Tensor:
            return fit[0] * values + fit[1] + x @ fit[2:]

        def corrected(x: Tensor) -> Asking[Tensor]:
            return correct(x, (yield Query("low", x, 1, number)))

        def delivers(gain: float, promised: float) -> bool:
            return gain > LOW_DELIVERY * promised

        values = correct(points, low)
        descent = Descent(task, corrected, points, values, self.radius, self._hessian)
        start = self._origin._replace(claimed=float(values[0]))
        end = yield from self._follow(descent, start, delivers, "low path")
        if end is not start and (value := (yield from self._high(number)(end.x[None]))).isfinite():
            self._confirmed = end._replace(claimed=float(value))
            self._hessian = descent.hessian

    def follow_high(self) -> Asking[bool]:
        """Descend on one high-fidelity path while a second agrees. Say if the optimum is reached.

        That is known only if the simulator turns out to have no noise.
        """

        def agrees(gain: float, promised: float) -> bool:
            return abs(gain - promised) < PATH_AGREEMENT * promised

        origin, start, path = self._origin, self._confirmed, self._high(self._first)
        radius = min(origin.radius, start.radius)
        descent = Descent(self._task, path, *self._first_path(), radius, self._hessian)
        self._recommend(descent.centre, descent.value, descent, "high path")
        end = yield from self._follow(descent, start, agrees, "high path")
        # Against a failing region the scale can shrink by jamming, short of the optimum.
        jammed = bool(self.observations.means.isnan().any())
        self.radius = max(end.radius, jammed * JAMMED_RADIUS * origin.radius)
        identical = origin.claimed == origin.seen and end.claimed == end.seen
        if not (identical and (yield from self._noiseless())):
            return False
        while descent.resolvable:
            yield from self._step(descent, "high path")
        return bool(self.observations.means.isfinite().all())

    def low_may_resemble(self) -> Asking[bool]:
        """Whether the low fidelity is nearly as like the high one as like itself on another path.

        That holds, too, where noise hides both shapes.
        """
        points, high = self._first_path()
        inputs = [self._first] * len(points) + [self._second] * len(points)
        low = yield Query("low", points.repeat(2, 1), 1, inputs)
        values = torch.cat([high[None], low.view(2, -1)])
        values = values[:, values.isfinite().all(dim=0)]
        if values.shape[1] < 3:
            return False
        with_high, _, with_itself = torch.corrcoef(values)[1].nan_to_num().tolist()
        return bool(with_high > with_itself - RESEMBLANCE_SLACK)

    def _follow(
        self,
        descent: Descent,
        last: Checkpoint,
        passes: Callable[[float, float], bool],
        stage: str,
    ) -> Asking[Checkpoint]:
        """Descend until a gain fails on the second path, or none comes. Return the last to pass."""
        idle, patience = 0, 2 + min(2, self._task.dim // 9)
        while descent.resolvable and idle < patience:
            # A check is due once the scale has changed, or enough has been spent since the last.
            due = descent.evaluations + max(self._task.dim + 4, descent.evaluations // 4)
            widest = descent.radius
            while descent.evaluations < due and descent.radius >= widest / 3 > 0:
                yield from self._step(descent, stage)
                widest = max(widest, descent.radius)
            idle = 0 if descent.value < last.claimed else idle + 1
            if idle:
                continue
            seen = float((yield from self._high(self._second)(descent.centre[None])))
            if stage == "low path" and seen < last.seen:
                self._recommend(descent.centre, seen, descent, stage)
            if not passes(last.seen - seen, last.claimed - descent.value):
                break
            # The paths agree over the length of this move, which says nothing of shorter ones.
            scale = max(descent.radius, float((descent.centre - last.x).norm()) / 3)
            last = Checkpoint(descent.centre, descent.value, seen, scale)
        return last

    def _step(self, descent: Descent, stage: str) -> Asking[None]:
        before = descent.value
        yield from descent.step()
        if stage == "high path" and descent.value < before:
            self._recommend(descent.centre, descent.value, descent, stage)

    def _recommend(self, x: Tensor, value: float, descent: Descent, stage: str) -> None:
        self.centre = x
        self._task.recommend(x, value, stage=stage, radius=descent.radius)

    def _noiseless(self) -> Asking[bool]:
        """Whether more replications at the centre and at `x0` all repeat; 0/1 outputs may not."""
        task = self._task
        points = torch.stack([self.centre, task.x0])
        for count in (4, min(NOISE_TEST // 2, int(task.remaining / task.high_cost / 40))):
            values = (yield Query("high", points, count, self.next_input)).view(2, count)
            self.next_input += count
            if (values != values[:, :1]).any() or (values[1] != self._origin.seen).any():
                return False
        return True

    def _high(self, number: int) -> Path:
        def path(points: Tensor) -> Asking[Tensor]:
            values = yield Query("high", points, 1, number)
            self._log.append(Observations.of(points, values, number, 1))
            return values

        return path

    def _first_path(self) -> tuple[Tensor, Tensor]:
        seen = self.observations
        seen = seen[(seen.inputs == self._first) & seen.means.isfinite()]
        return seen.points, seen.means


def fit_correction(points: Tensor, high: Tensor, low: Tensor) -> Tensor | None:
    """Coefficients `[k + 2]` of high ≈ a · low + c + b·x; None if the curvatures disagree."""
    basis = torch.nn.functional.pad(points, (1, 0), value=1.0)
    values = torch.stack([high - high[0], low - low[0]], dim=1)
    if len(points) <= basis.shape[1] or values.isnan().any():
        return None
    planes = torch.linalg.pinv(basis) @ values
    bends = values - basis @ planes
    (high_squares, products), (_, low_squares) = (bends.T @ bends).tolist()
    straight = low_squares <= 1e-20 * float(values[:, 1].square().sum())
    if straight or not products / low_squares * products > SHAPE_AGREEMENT * high_squares:
        return None
    factor = products / low_squares
    plane = planes[:, 0] - factor * planes[:, 1]
    plane[0] += high[0] - factor * low[0]
    return torch.cat([plane.new_tensor([factor]), plane])
