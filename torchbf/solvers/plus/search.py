"""The state of a search, and the steps of its loop."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Asking, Task
from ..trust_region.limits import UNBOUNDED_RADIUS
from . import orders, shape
from .design import PICKED_POINTS, Candidates, distinct
from .hazard import Hazard
from .model import Model
from .observations import Observations
from .orders import Inputs, Order
from .region import Region, limits, mirrored, random_directions
from .step import REACH, next_centre, onto_bounds

# A batch costs at most this share of all that was spent before it.
GROWTH = 0.07
# It is less where noise does not limit the model: this share of the replications that the model's
# precision is worth. More variables need more steps, so k of them allow k / 2 times less.
PRECISION_SHARE = 0.1
# The most points that share their inputs: with more, a batch would show one sample path alone.
LARGEST_GROUP = 8
# Each low-fidelity batch in a row makes the next count as dearer by this share.
IMPATIENCE = 0.05
# Observations beyond this local distance are left out of the model.
HORIZON = 10.0
# A step's weight in the sum of recent steps falls by this factor in each iteration.
PATH_MEMORY = 0.85
# The region widens by at least this factor after a step that reached its edge.
TRAVEL_GROWTH = 1.15
# A value this wild marks a penalty, and counts as a failure too.
PENALTY = 20.0
# The first region moves each variable by about this many of its typical steps.
FIRST_WIDTH = 0.7
# A region this much narrower than the typical steps is down to rounding error.
FINEST = 1e-6
# The gain left is taken as this many times the best near point's expected gain, for each
# variable. It must stay within the tolerance for so many iterations.
GAIN_LEFT, STEADY = 3.0, 5
# The steps taken on earlier data alone, before the first batch.
FREE_STEPS = 4


class Search:
    """A trust-region search, where the variables have the scales `steps` `[k]`.

    Attributes:
        gain: By the model, how far the centre's mean is below that of the start.
    """

    model: Model

    def __init__(self, task: Task, inputs: Inputs, steps: Tensor) -> None:
        self._task, self._inputs = task, inputs
        # A step of length √k moves each of k variables by about 1.
        self._typical = math.sqrt(task.dim) * steps
        box = (task.upper - task.lower) * math.sqrt(task.dim) / 3.3
        self._widest = box.minimum(UNBOUNDED_RADIUS * steps)
        # The most means in the model, whose fit takes time in the cube of their number.
        self._data = Observations.earlier(task)
        self._window = min(120 + 8 * task.dim, 400 + task.dim) + min(len(self._data), 300)
        self._fewest_points = round(3 + task.dim / 8)
        self._start_value, self.gain, self._varied = math.nan, 0.0, False

    @property
    def noise(self) -> float:
        """The standard deviation that one replication adds to a difference across the region."""
        return float(self.model.units[1]) * math.sqrt(self.model.noise)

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
        searched = self._varied or self._task.spent > 100 * self._task.dim * self._task.high_cost
        return self._size <= FINEST or (self.model.flat and searched)

    @property
    def _size(self) -> float:
        return float((self.region.widths / self._typical).log().mean().exp())

    def begin(self, x: Tensor, radius: float) -> Asking[None]:
        """Buy a first batch around `x`, or around the point to which earlier data lead from it."""
        widths = (radius * FIRST_WIDTH * self._typical).minimum(self._widest)
        region, data = Region.upright(x, widths), self._data
        known = distinct(data.points[(data.fidelity == 1) & data.means.isfinite()])
        for _ in range(FREE_STEPS * (len(known) > len(x) + 1)):
            self._reset(Region.spanning(region.centre, known[-4 * (len(x) + 5) :], widths))
            self.fit()
            region = replace(self.region, centre=next_centre(self._task, self.model, self.hazard))
        yield from self._open(region)

    def jump(self, x: Tensor) -> Asking[None]:
        """Go on from a far point `x`, in a region that spans half of the way there."""
        length = ((x - self.region.centre) / self._typical).norm()
        widths = self._typical * (length / 2).clamp(max=FIRST_WIDTH / 2)
        yield from self._open(
            Region.upright(x, widths.maximum(self.region.widths).minimum(self._widest))
        )

    def _reset(self, region: Region) -> None:
        self.region, self._path = region, torch.zeros_like(region.centre)
        self._step_length, self._low_streak, self._iterations_within = 0.0, 0, 0
        self._earlier: Model | None = None

    def _open(self, region: Region) -> Asking[None]:
        """Buy a few points of a new `region`. The driver ends the run if none ever works."""
        task, call = self._task, orders.full_call(self._task)
        self._reset(region)
        count = max(self._fewest_points, min(task.dim, 10) + 2, min(call, self._window // 2))
        source, size = next(iter(orders.prices(task))), max(1, call // count)
        while True:
            steps = mirrored(random_directions(count // 2, task.dim, task.generator))[:count]
            points = distinct(self.region.points(steps).clamp(*limits(task, self.region)))
            self._order = Order(source, count, size, self._inputs.unused, LARGEST_GROUP)
            unknown = points.new_full((2, len(points)), math.nan)
            batch = yield from self._buy(self._order.plan(points, unknown))
            if batch.means[batch.fidelity == 1].isfinite().any():
                self._data = Observations.joined(self._data, batch)
                return
            self.region = self.region.scaled(0.5)

    def fit(self) -> None:
        """Fit the model and the chance of failure to the nearest data, and forget the farthest."""
        data, region = self._data, self.region
        distances = region.local(data.points).norm(dim=1)
        ranks = distances.clamp(min=REACH).square() / data.sizes.sqrt()
        order = len(data) - 1 - ranks.flip(0).argsort(stable=True)  # Newest first among equals.
        low, high = (order[data.fidelity[order] == fidelity] for fidelity in (0, 1))
        kept = torch.cat([low[: 2 * self._window], high[: 2 * self._window]])
        low, high = (rows[data.means[rows].isfinite()] for rows in (low, high))
        low = low[distances[low] <= HORIZON]
        high = high[(distances[high] <= HORIZON) | (torch.arange(len(high)) < 3)]
        most = self._window - min(len(low), len(high), self._window // 3)
        used = torch.cat([low[:most], high[:most]])

        self._earlier = self.model = model = Model(self._task, data[used], region, self._earlier)
        data.fitted[used] = model.at_data.gather(0, data.fidelity[used][None])[0]
        penalised = used[model.wildness > PENALTY]
        data.failed[penalised] = data.failed[penalised].maximum(1 / data.sizes[penalised])
        # The first rows stay, as the measure of how rare failures were at the start.
        self._data = data = data[torch.cat([torch.arange(min(len(data), 20)), kept]).unique()]
        self.hazard = Hazard(data[data.fidelity == 1], region)

    def move(self) -> None:
        """Move the centre, and fit the region's shape to the model and to the recent steps."""
        task, region = self._task, self.region
        x = region.centre if self.model.flat else next_centre(task, self.model, self.hazard)
        self._step_length = float(region.local(x).norm())
        self._path = PATH_MEMORY * self._path + x - region.centre
        self.region = shape.along(
            self._path, shape.equalised(task, self.model, replace(region, centre=x))
        )
        self._candidates = Candidates(task, self.model, self.hazard, self.region)
        within = task.tolerance > 0 and GAIN_LEFT * task.dim * self.expected_gain < task.tolerance
        self._iterations_within = within * (self._iterations_within + 1)

    def recommend(self) -> None:
        """Make the centre the run's answer."""
        model, region, order = self.model, self.region, self._order
        value, before = model.means(torch.stack([region.centre, model.region.centre]))[1].tolist()
        variance = max(float(self._candidates.posterior.covariance[0, 0]), 0.0)
        self._start_value = before if math.isnan(self._start_value) else self._start_value
        self.gain, self._varied = self._start_value - value, self._varied or not model.flat
        self._task.recommend(
            onto_bounds(self._task, model, self.hazard, region.centre),
            value,
            float(model.units[1]) * math.sqrt(variance),
            stage="pooled",
            radius=region.radius,
            samples_high=order.size * (order.source != "low"),
            samples_low=order.size * (order.source != "high"),
            noise_correlation=model.noise_correlation,
        )

    def sample(self) -> Asking[None]:
        """Buy the batch that teaches the most for its cost, and size the region to its points."""
        candidates, offers = self._candidates, self._offers()
        order = candidates.best_order(list(offers), list(offers.values()))
        data = self._data
        taken = data.points[
            (data.first < order.first + order.size) & (data.first + data.sizes > order.first)
        ]
        # A long step needs checking, and new common inputs need a point to compare with.
        with_centre = self._step_length > REACH / 4 or (self._task.crn and not len(taken))
        picked = candidates.pick(order, taken, with_centre)
        if not len(picked):
            order = order._replace(first=self._inputs.unused)
            picked = candidates.pick(order, taken[:0], with_centre)
        self._order, self._low_streak = order, (order.source == "low") * (self._low_streak + 1)
        self._data = Observations.joined(
            data, (yield from self._buy(candidates.batch(order, picked)))
        )
        self._resize(picked[picked > 0])

    def _buy(self, plan: Observations) -> Asking[Observations]:
        self._inputs.unused = max(self._inputs.unused, int((plan.first + plan.sizes).max()))
        return (yield from orders.simulate(self._task, plan))

    def _offers(self) -> dict[Order, float]:
        """The orders to choose from, each with the price of one of its replications."""
        task, data, call = self._task, self._data, orders.full_call(self._task)
        precision = task.dim * self.model.noise / self._candidates.typical_variance()
        most = GROWTH * task.spent
        funds = min(max(PRECISION_SHARE * precision * task.high_cost, 2 * most / task.dim), most)
        funds = max(funds, call * task.high_cost)
        most_points = max(self._fewest_points, task.dim + 3, min(call, self._window // 2))
        low_works = data.means[data.fidelity == 0].isfinite().any()
        offers = {}
        for source, price in orders.prices(task).items():
            rows = call * round(max(funds / price, self._fewest_points, call) / call)
            rows = min(rows, math.floor(task.remaining / price))
            if rows < 1 or (source == "low" and not low_works):
                continue
            size = max(1, rows // most_points) if call == 1 else math.ceil(rows / most_points)
            fresh = Order(
                source, min(rows // size, most_points), size, self._inputs.unused, LARGEST_GROUP
            )
            price *= 1 + (source == "low") * IMPATIENCE * self._low_streak
            offers[fresh] = price
            if task.crn and fresh.count >= 4:
                offers[fresh._replace(group=2)] = price
            # Following one sample path would hide how the chance of failure depends on the input.
            if task.crn and fresh.count <= PICKED_POINTS and not data.failed.any():
                offers[fresh._replace(first=self._order.first, group=fresh.count)] = price
        return offers or {Order("high", 1, 1, self._inputs.unused, 1): task.high_cost}

    def _resize(self, picked: Tensor) -> None:
        candidates, region = self._candidates, self.region
        rises = candidates.posterior.mean[picked] - candidates.posterior.mean[0]
        factor = shape.growth(candidates.local[picked].norm(dim=1), rises, self.model.noise)
        # Noise always favours a wider design, so beyond the typical steps only travel widens it.
        limit = max(0.5, 1 / self._size) ** shape.SIZE_RESPONSE
        factor = min(2 if self.model.flat else factor, limit)
        factor = max(factor, TRAVEL_GROWTH) if self._step_length > 1 else factor
        factor = max(factor, FINEST / 2 / self._size, self.hazard.least_growth(region.centre))
        self.region = region.scaled((factor * region.widths).minimum(self._widest) / region.widths)
