"""The search once noise matters: batches on fresh inputs, under one pooled model."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..sampling.site import Sizes
from ..solver import Asking, Task
from ..trust_region.limits import UNBOUNDED_RADIUS, min_radius
from ..trust_region.model import Quadratic
from ..trust_region.step import best_point
from . import exploration
from .batches import Batches
from .cliffs import promising, touching, trim_cliffs
from .evidence import Observations
from .frame import Frame
from .pooled import PooledModel, doubts

# Each batch costs this share of all that was spent before it.
GROWTH = 0.1
# The longest step, in widths of the frame.
REACH = 1.25
# A step must promise more than this many standard deviations of its own gain.
CAUTION = 0.2
# Shares of a Newton step that are tried.
STEP_SHARES = (0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.5)
# Powers that damp the frame's response to one iteration; 0.5 and 1 would be undamped.
SHAPE_RESPONSE, SIZE_RESPONSE = 0.3, 0.7
# The frame is sized so that chosen points lie about this far out.
TYPICAL_RADIUS = 0.8
# The frame stops widening once its designs rise by so many standard deviations of the noise.
MAX_HEIGHT = 2.5
# The least it widens by after a step that reached its edge.
TRAVEL_GROWTH = 1.4
# It narrows by this much after a batch that met a cliff on a bound.
CLIFF_RETREAT = 0.7
# Observations beyond so many widths are left out of the model.
HORIZON = 10.0
# A bound within this many widths is recommended, unless it is worse by a standard deviation.
NEAR_BOUND = 1.0


class Answer(NamedTuple):
    x: Tensor
    fun: float
    stderr: float


class Refinement:
    """The state of a search that starts from some `data`, at least one point of which worked.

    Attributes:
        frame: The trust region. Its centre is the model's minimiser.
        model: Fitted to the data near it.
    """

    def __init__(self, task: Task, batches: Batches, data: Observations, frame: Frame) -> None:
        self._task, self.batches, self.frame = task, batches, frame
        self._max_width = min(float((task.upper - task.lower).norm()) / 3.3, UNBOUNDED_RADIUS)
        self._data = data[data.means.isfinite()]
        self._failures = deque([data.points[data.means.isnan()]], maxlen=4)
        self._box = torch.stack([task.lower, task.upper])
        self._travelling = False
        nearby, self._cliffs = trim_cliffs(self._nearby_data(), frame)
        self.model = PooledModel(nearby, frame)
        self._move()

    @classmethod
    def around(
        cls, task: Task, batches: Batches, frame: Frame, funds: float
    ) -> Asking["Refinement"]:
        """Start afresh from a star of points that costs about `funds`."""
        points = frame.star(task.lower, task.upper)
        while True:  # The driver ends the run if nothing works.
            data = yield from batches.simulate(points, batches.sizes(funds / len(points)))
            if data.means.isfinite().any():
                return cls(task, batches, data, frame)

    @property
    def resolvable(self) -> bool:
        return float(self.frame.widths.max()) > min_radius(self._task, self.frame.centre)

    def step(self, funds: float) -> Asking[Sizes]:
        """Spend about `funds` on one batch, refit, and move. Return the batch's sample sizes."""
        self._reshape()
        count, sizes = self._batch_size(funds)
        batch = yield from self.batches.simulate(self._design(count, sizes), sizes)
        self._data = Observations.joined([self._data, batch[batch.means.isfinite()]])
        self._failures.append(batch.points[batch.means.isnan()])
        nearby = self._nearby_data()
        nearby, self._cliffs = trim_cliffs(nearby, self.frame, self.model.heights(nearby.points))
        self.model = PooledModel(nearby, self.frame, self.batches.scatters, self.model)
        self._move()
        return sizes

    def answer(self) -> Answer:
        """The centre; or the best point known to work, if the centre may fail or be a cliff."""
        x = self._on_bounds(self.frame.centre)
        tried = touching(self.model.data.points[:, None], self._box).any(dim=0)
        untried = touching(x, self._box) & ~tried
        if untried.any() or (self.frame.local(torch.cat([*self._failures])).norm(dim=1) < 1).any():
            x = self._best_observed()[0]
        mean, variance = self.model.posterior(x[None])
        return Answer(x, float(mean), math.sqrt(max(float(variance), 0.0)))

    def _on_bounds(self, x: Tensor) -> Tensor:
        """Move as many variables onto close bounds as the model cannot show to be worse there.

        An optimum is often exactly on a bound, and noise can only ever push the centre inwards.
        """
        task = self._task
        bounds = torch.where(x - task.lower < task.upper - x, task.lower, task.upper)
        distances = (bounds - x).abs() / self.frame.to_steps.norm(dim=0)
        distances = distances.where(promising(self.model.data, bounds), torch.inf)
        limits = distances[(distances > 0) & (distances < NEAR_BOUND)].sort().values
        if not len(limits):
            return x
        points = torch.cat([x[None], bounds.where(distances <= limits[:, None], x)])
        mean, covariance = self.model.posterior(points)
        as_good = (mean - mean[0] <= doubts(covariance)) & ~self._on_cliff(points, x)
        return points[int(as_good.nonzero()[-1])]

    def _nearby_data(self) -> Observations:
        """The closest and most precise data, up to a size that bounds the time of an iteration."""
        dim, data = self._task.dim, self._data
        most = min(100 + 12 * dim, 400 + 4 * dim)
        distances = self.frame.local(data.points).norm(dim=1)
        ranks = distances.clamp(min=REACH).square() / data.sizes.sqrt()
        order = len(data) - 1 - ranks.flip(0).argsort(stable=True)  # Newest first among equals.
        self._data = data[order[: 2 * most].sort().values]
        within = distances[order] <= max(HORIZON, float(distances.min()))
        return data[order[within][:most]]

    def _move(self) -> None:
        """Move the centre by Newton steps on the model's mean, as far as it is sure of them."""
        frame, task = self.frame, self._task
        x, others = frame.centre, self._best_observed()[:3]
        for _ in range(3):
            line = x + x.new_tensor(STEP_SHARES)[:, None] * (self._newton_point(x) - x)
            local = frame.local(line)
            local *= (REACH / local.norm(dim=1, keepdim=True)).clamp(max=1)
            line = frame.points(local).clamp(task.lower, task.upper)
            points = torch.cat([frame.centre[None], x[None], line, others])
            mean, covariance = self.model.posterior(points)
            risky = self._near_failure(points) | self._on_cliff(points, frame.centre)
            # Beyond its reach the model extrapolates, and may ignore what was seen there.
            far = frame.local(points).norm(dim=1) > 1.01 * REACH
            doubt = doubts(covariance)
            margin = torch.where(far, doubt + 2 * self.model.misfit(points), CAUTION * doubt)
            best = int((mean + margin).masked_fill(risky, math.inf).argmin())
            x, others = points[best], others[:0]
            if best <= 1:
                break
        self._travelling = bool(frame.local(x).norm() > 1)
        self.frame = replace(frame, centre=x)

    def _newton_point(self, x: Tensor) -> Tensor:
        """The minimiser in the box of the model's expansion at `x`, made convex."""
        frame, task, model = self.frame, self._task, self.model.expansion(x)
        curvatures, directions = torch.linalg.eigh(frame.to_steps @ model.hessian @ frame.to_steps)
        # A flat direction is given the curvature that keeps its step within a few reaches.
        least = float((frame.to_steps @ model.gradient).norm()) / (3 * REACH)
        curvatures = curvatures.abs().clamp(min=max(least, 1e-6 * float(curvatures.abs().max())))
        directions = frame.to_local @ directions
        convex = Quadratic(model.gradient, directions * curvatures @ directions.T)
        return best_point(convex, x, 10 * float(frame.widths.max()), task.lower, task.upper, 0)

    def _reshape(self) -> None:
        """Stretch the frame towards equal curvature on all axes, counting doubt as curvature."""
        frame = self.frame
        hessian = frame.to_steps @ self.model.expansion(frame.centre).hessian @ frame.to_steps
        directions = torch.linalg.eigh(hessian).eigenvectors.T
        local = torch.cat([directions, -directions, 0 * directions[:1]])
        mean, covariance = self.model.posterior(frame.points(local))
        eye = torch.eye(len(directions), dtype=torch.float64)
        bend = torch.cat([eye, eye, torch.full_like(eye[:, :1], -2)], dim=1)
        squares = (bend @ mean).square() + (bend @ covariance * bend).sum(dim=1).clamp(min=0)
        logs = squares.clamp(min=1e-300).log() / 2
        factors = (SHAPE_RESPONSE * (logs.mean() - logs)).exp().clamp(0.5, 2)
        self.frame = frame.stretched(directions, factors, self._max_width)

    def _batch_size(self, funds: float) -> tuple[int, Sizes]:
        """How many points and replications; the last batch is trimmed to what is left."""
        task, batches = self._task, self.batches
        count = 2 * task.dim + 1
        # Rows that take no time are better spread over more points.
        count *= max(1, min(2, task.batch // (2 * count)))
        funds = task.remaining if task.remaining < 1.5 * funds else funds
        n, v = batches.sizes(funds / count)
        affordable = task.remaining * (1 - 1e-12) + 1e-9 * batches.cost
        while count * batches.price((n, v)) > affordable and (n, v) != (1, 0):
            n, v = (n - 1, v * (n - 1) // n) if n > 1 else (1, 0)
        return count, (n, v)

    def _design(self, count: int, sizes: Sizes) -> Tensor:
        """Choose `count` points `[p, k]`, and resize the frame to the shells they came from."""
        frame = self.frame
        points, pool = exploration.candidates(self._task, frame)
        mean, covariance = self.model.posterior(points)
        safe = ~self._near_failure(points)
        # The box can fold several candidates onto one point.
        local = frame.local(points[:pool])
        repeats = (torch.cdist(local, local) < 1e-5).tril(-1).any(dim=1)
        noise = self.model.noise(points[:pool], self.batches.worth(sizes))
        weights = exploration.stakes(mean, covariance) * safe
        chosen = exploration.most_informative(
            covariance, noise, weights, safe[:pool] & ~repeats, count
        )
        self._resize(points[chosen], mean[chosen])
        return points[chosen]

    def _resize(self, design: Tensor, mean: Tensor) -> None:
        """Follow the shells of the `design`, unless its `mean` `[p]` rises far above the noise."""
        radii = self.frame.local(design[1:]).norm(dim=1).clamp(min=0.1)
        factor = float(radii.log().mean().exp().nan_to_num(0.1)) / TYPICAL_RADIUS
        if (height := float((mean - mean[0]).abs().quantile(0.75))) > 0:
            # Far above the noise, more width buys little precision and risks much misfit.
            factor = min(factor, max(0.5, math.sqrt(MAX_HEIGHT * self.model.least_noise / height)))
        factor = max(factor, TRAVEL_GROWTH) if self._travelling else factor
        # Only cliffs on a bound count: those inside may be rare large draws, at any width.
        latest = self._cliffs[self._cliffs.inputs == self._data.inputs.max()]
        if self._on_cliff(latest.points, self.frame.centre).any():
            factor = min(factor, CLIFF_RETREAT)
        self.frame = self.frame.scaled(factor**SIZE_RESPONSE, self._max_width)

    def _best_observed(self) -> Tensor:
        """The model's points, from the lowest fitted mean up."""
        points = self.model.data.points
        return points[self.model.fitted.argsort(stable=True)]

    def _on_cliff(self, points: Tensor, origin: Tensor) -> Tensor:
        """Which of `points` `[p, k]` have moved from `origin` onto a bound with a cliff, `[p]`."""
        steep = touching(self._cliffs.points[:, None], self._box).any(dim=0)
        reached = touching(points[:, None], self._box) & ~touching(origin, self._box)
        return (reached & steep).flatten(1).any(dim=1)

    def _near_failure(self, points: Tensor) -> Tensor:
        """Which of `points` `[p, k]` are closer to a recent failure than to any success, `[p]`."""
        failed = torch.cat([*self._failures])
        if not len(failed):
            return torch.zeros(len(points), dtype=torch.bool)
        local = self.frame.local
        to_failure = torch.cdist(local(points), local(failed)).amin(dim=1)
        return to_failure < torch.cdist(local(points), local(self._data.points)).amin(dim=1)
