"""The state of a search, and the steps of its loop."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Asking, Task
from ..limits import UNBOUNDED_RADIUS
from . import shape, step
from .design import Candidates
from .domain import Domain, distinct
from .observations import Observations
from .orders import Orders
from .region import REACH, Region, mirrored, random_directions
from .surrogate import Surrogate

# A step's weight in the sum of recent steps falls by this factor in each iteration.
PATH_MEMORY = 0.85
# The region widens by at least this factor after a step that reached its edge.
TRAVEL_GROWTH = 1.15
# It narrows by this factor instead, if the next fit shows under that share of the promised gain.
# A step that proves to be a loss is taken back.
RETREAT, LEAST_AGREEMENT = 0.7, 0.25
# The first region moves each variable by about this share of its scale.
FIRST_WIDTH = 0.7
# A region this much narrower than the variables' scales is down to rounding error.
FINEST = 1e-6
# The gain left is taken as this many times the best near point's expected gain, for each
# variable. It must stay within the user's tolerance for so many iterations.
GAIN_LEFT, STEADY = 3.0, 5
# The steps taken on earlier data alone, before the first batch.
FREE_STEPS = 4


class Search:
    """A trust-region search.

    Attributes:
        gain: By the model, how far the centre's mean is below that of the start.
    """

    surrogate: Surrogate
    region: Region
    _earlier: Surrogate | None
    _path: Tensor
    _last_centre: Tensor
    _step_length: float
    _promised: float
    _iterations_within: int

    def __init__(self, task: Task) -> None:
        self._task, self._data = task, Observations.earlier(task)
        # The most means in the model, whose fit takes time in the cube of their number.
        self._window = min(120 + 8 * task.dim, 400 + task.dim) + min(len(self._data), 300)
        self.orders = Orders(task, self._window)
        known = task.known_constraints(task.x0[None]).shape[1]
        self._multipliers = task.x0.new_zeros(task.constraints + known)
        self._start_value, self.gain, self._varied = math.nan, 0.0, False

    @property
    def noise(self) -> float:
        """The standard deviation that one replication adds to a difference across the region."""
        model = self.surrogate.model
        return float(model.units[1]) * math.sqrt(model.noise)

    @property
    def expected_gain(self) -> float:
        """The most that a near point is expected to improve on the centre; unknown on the move."""
        travelling = (self._path @ self.region.inverse).norm() > 1
        return math.inf if travelling else self._candidates.expected_gain()

    @property
    def within_tolerance(self) -> bool:
        """Whether the gain still to be had nearby has stayed below the user's tolerance."""
        return self._iterations_within >= STEADY

    @property
    def settled(self) -> bool:
        """Whether the region has nothing more to show. A plateau at the start is searched first."""
        task = self._task
        if self.surrogate.flat:
            return self._varied or task.spent > 100 * task.dim * task.high_cost
        if self.region.pinned.all():
            return self.expected_gain <= FINEST * self.noise
        return self._size <= FINEST

    @property
    def _size(self) -> float:
        """The geometric mean of the widths that can narrow, in the variables' scales."""
        logs = (self.region.widths / self._scales).log()[~self.region.pinned]
        return float(logs.mean().nan_to_num().exp())

    def begin(self, x: Tensor, steps: Tensor, radius: float) -> Asking[None]:
        """Buy a first batch around `x`, or around the point to which earlier data lead from it.

        Args:
            x: `[k]`.
            steps: Each variable's scale, `[k]`.
            radius: A factor on the first region.
        """
        task = self._task
        # A step of length √k moves each of k variables by about 1.
        self._scales = math.sqrt(task.dim) * steps
        box = (task.upper - task.lower) * math.sqrt(task.dim) / 3.3
        self._widest = box.minimum(UNBOUNDED_RADIUS * steps)
        widths = (radius * FIRST_WIDTH * self._scales).minimum(self._widest)
        region, known = Region.upright(x, widths), distinct(self._data.points[self._data.worked(1)])
        for _ in range(FREE_STEPS * (len(known) > task.dim + 1)):
            self._reset(Region.spanning(region.centre, known[-4 * (task.dim + 5) :], widths))
            self.fit()
            region = replace(self.region, centre=step.next_centre(self.surrogate))
        yield from self._open(region)

    def jump(self, x: Tensor) -> Asking[None]:
        """Go on from a far point `x`, in a region that spans half of the way there."""
        length = ((x - self.region.centre) / self._scales).norm().clamp(max=FIRST_WIDTH)
        widths = (self._scales * length / 2).maximum(self.region.widths).minimum(self._widest)
        yield from self._open(Region.upright(x, widths))

    def fit(self) -> None:
        """Fit the surrogate to the nearest data, and forget the farthest."""
        self._earlier = self.surrogate = Surrogate(
            self._task, self._data, self.region, self._window, self._multipliers, self._earlier
        )
        self._data = self.surrogate.data

    def move(self) -> None:
        """Move the centre, and fit the region's shape to the model and to the recent steps."""
        task, region, surrogate = self._task, self.region, self.surrogate
        x = region.centre if surrogate.flat else step.next_centre(surrogate)
        centres = torch.stack([self._last_centre, region.centre, x])
        delivered, promised = (-surrogate.objective.means(centres)[1].diff()).tolist()
        self._refuted = self._step_length > 1 and 0 < self._promised * LEAST_AGREEMENT > delivered
        if self._refuted and delivered < 0:
            x, promised = self._last_centre, 0.0
        self._last_centre, self._promised = region.centre, promised
        self._multipliers = step.multipliers(surrogate, x)
        self._step_length = float(region.local(x).norm())
        self._path = PATH_MEMORY * self._path + (x - region.centre) * ~region.pinned
        self._path *= not self._refuted
        region = shape.along(self._path, shape.equalised(surrogate, replace(region, centre=x)))
        self.region = region.at_least(task.spacing(x))
        self._candidates = Candidates(surrogate, self.region)
        within = task.tolerance > 0 and self._gain_left() < task.tolerance
        self._iterations_within = within * (self._iterations_within + 1)

    def recommend(self) -> None:
        """Make the centre the run's answer."""
        surrogate, model, order = self.surrogate, self.surrogate.model, self.orders.last
        centres = torch.stack([self.region.centre, surrogate.region.centre])
        value, before = surrogate.objective.means(centres)[1].tolist()
        variance = max(float(self._candidates.posterior.covariance[0, 0]), 0.0)
        self._start_value = before if math.isnan(self._start_value) else self._start_value
        self.gain, self._varied = self._start_value - value, self._varied or not surrogate.flat
        constraints = surrogate.constraint_means(centres[:1])[0, : self._task.constraints]
        self._task.recommend(
            step.answer(surrogate, self.region.centre),
            value,
            float(model.units[1]) * math.sqrt(variance),
            stage="pooled",
            radius=self.region.radius,
            samples_high=order.size * (order.source != "low"),
            samples_low=order.size * (order.source != "high"),
            noise_correlation=model.noise_correlation,
            **({"violation": float(constraints.max())} if len(constraints) else {}),
        )

    def sample(self) -> Asking[None]:
        """Buy the batch that teaches the most for its cost, and size the region to its points."""
        task, candidates, data = self._task, self._candidates, self._data
        precision = task.dim * self.surrogate.model.noise / candidates.typical_variance()
        order = candidates.best_order(self.orders.offers(precision, data))
        overlapping = (data.first < order.first + order.size) & (
            data.first + data.sizes > order.first
        )
        taken = data.points[overlapping]
        # A long step needs checking, and new common inputs need a point to compare with.
        with_centre = self._step_length > REACH / 4 or (task.crn and not len(taken))
        picked = candidates.pick(order, taken, with_centre)
        if not len(picked):
            order = order._replace(first=self.orders.unused)
            picked = candidates.pick(order, taken[:0], with_centre)
        batch = yield from self.orders.place(order, candidates.batch(order, picked))
        self._data = Observations.joined(data, batch)
        self._resize(picked[picked > 0])

    def _reset(self, region: Region) -> None:
        self.region = region.at_least(self._task.spacing(region.centre))
        self._path, self._step_length = torch.zeros_like(region.centre), 0.0
        self._last_centre, self._promised, self._iterations_within = region.centre, 0.0, 0
        self._earlier = None

    def _open(self, region: Region) -> Asking[None]:
        """Buy a few points of a new `region`. The driver ends the run if none ever works."""
        task = self._task
        while True:
            self._reset(region)
            order = self.orders.opening()
            steps = mirrored(random_directions(order.points // 2, task.dim, task.generator))
            points = self.region.points(steps[: order.points])
            points = distinct(Domain(task, self.region).admit(points))
            unknown = points.new_full((2, len(points)), math.nan)
            batch = yield from self.orders.place(order, order.plan(points, unknown))
            if batch.worked(1).any():
                self._data = Observations.joined(self._data, batch)
                return
            region = region.scaled(0.5)

    def _gain_left(self) -> float:
        """Nearby, and from narrower margins to the constraints; unknown while one is violated."""
        if self.surrogate.violation(self.region.centre[None]) > 0:
            return math.inf
        margins = float(self._multipliers @ self.surrogate.margins)
        return GAIN_LEFT * self._task.dim * self.expected_gain + margins

    def _resize(self, picked: Tensor) -> None:
        candidates, region, surrogate = self._candidates, self.region, self.surrogate
        rises = candidates.posterior.mean[picked] - candidates.posterior.mean[0]
        factor = shape.growth(
            region, candidates.local[picked], rises, surrogate.model.noise, self._step_length
        )
        # Noise always favours a wider design, so beyond the scales only travel widens it.
        limit = max(0.5, 1 / self._size) ** shape.SIZE_RESPONSE
        factor = min(2 if surrogate.flat else factor, limit)
        factor = max(factor, TRAVEL_GROWTH) if self._step_length > 1 else factor
        factor = min(factor, RETREAT) if self._refuted else factor
        factor = max(factor, FINEST / 2 / self._size, surrogate.least_growth(region.centre))
        widest = shape.widest(self._task, region, self._scales).minimum(self._widest)
        region = region.scaled((factor * region.widths).minimum(widest) / region.widths)
        self.region = region.at_least(self._task.spacing(region.centre))
