"""The state of a search, and the steps of its loop."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Asking, Spare, Task
from ..points import admitted
from . import shape, step
from .design import Candidates
from .incumbent import Incumbent, choose
from .observations import HIGH, LOW, Observations
from .opening import FIRST_WIDTH, open_region
from .orders import Order, Orders
from .region import REACH, Region
from .surrogate import Surrogate

# The gain left is taken as this many times the best near point's expected gain, for each variable.
GAIN_LEFT = 3.0
STEADY = 5  # It must stay within the user's tolerance for so many iterations.
# The low fidelity is given up once its correlations, of means and of noise, average less than this.
USELESS = 0.5
USE_GAIN = 0.2  # The latest iteration's weight in that average.
SUPPORT = 1.5  # The answer is within this local distance of a point where high has run.
VERIFIED = 0.6  # A centre that the low fidelity has led further from one is run at high,
REFUTED = 1.5  # which refutes it by being worse than expected by so many standard deviations.


def window(task: Task) -> int:
    """The most means in the model, whose fit takes time in the cube of their number."""
    return min(120 + 8 * task.dim, 400 + task.dim)


class Search:
    """A trust-region search from a `region`, in which the high fidelity has worked.

    Attributes:
        answer: The incumbent, `[k]`.
        overruled: Whether that is the best point seen, against the model's word.
    """

    surrogate: Surrogate
    region: Region
    answer: Tensor
    overruled = False
    _iterations_within: int

    def __init__(
        self, task: Task, orders: Orders, region: Region, scales: Tensor, data: Observations
    ) -> None:
        self._task, self._orders, self._scales, self._data = task, orders, scales, data
        self._window = window(task) + min(len(data), 300)
        known = task.known_constraints(task.x0[None]).shape[1]
        self._multipliers = task.x0.new_zeros(task.constraints + known)
        self._use_of_low = 1.0
        self._restart(region)

    @property
    def noise(self) -> float:
        """The standard deviation that one replication adds to a difference across the region."""
        model = self.surrogate.model
        return float(model.units[HIGH]) * math.sqrt(model.noise)

    @property
    def within_tolerance(self) -> bool:
        """Whether the gain still to be had nearby has stayed below the user's tolerance."""
        return self._iterations_within >= STEADY

    @property
    def settled(self) -> bool:
        """Whether the region has nothing more to show."""
        if self.surrogate.flat:
            return True
        if self.region.pinned.all():
            return self._expected_gain() <= shape.FINEST * self.noise
        return shape.relative_size(self.region, self._scales) <= shape.FINEST

    def advance(self, steps: int = 1) -> None:
        """Fit the surrogate to the nearest data and move the centre, so often. Then recommend."""
        task = self._task
        for _ in range(steps):
            surrogate = self._fit(self.surrogate)
            x = surrogate.region.centre if surrogate.flat else step.next_centre(surrogate)
            self._multipliers = step.multipliers(surrogate, x)
            self._step_length = float(self.region.local(x).norm())
            self.region = replace(self.region, centre=x).at_least(task.spacing(x))
        self._candidates = Candidates(self.surrogate, self.region, self._orders.pending)
        within = task.tolerance > 0 and self._gain_left() < task.tolerance
        self._iterations_within = within * (self._iterations_within + 1)
        self._recommend()

    def sample(self) -> Asking[None]:
        """Verify what rests on low values alone, or else buy the batch that teaches the most."""
        if not len(points := self._unverified()):
            yield from self._orders.place(*self._plan())
        elif (yield from self._refutes_low(points[0])):
            self._use_of_low = -math.inf  # It is given up at the next fit.

    def spares(self) -> list[Spare]:
        """Another such batch, by all that has arrived and is pending."""
        if self._orders.arrived:
            self.advance()
        return self._orders.post(*self._plan())

    def jump(self, x: Tensor) -> Asking[None]:
        """Go on from a far point `x`, in a region that spans half of the way there."""
        length = ((x - self.region.centre) / self._scales).norm().clamp(max=FIRST_WIDTH)
        widths = (self._scales * length / 2).maximum(self.region.widths)
        widths = widths.minimum(shape.widest(self._task, self._scales))
        self._restart((yield from open_region(self._task, self._orders, Region.upright(x, widths))))

    def _unverified(self) -> Tensor:
        """The centre, if low values have led it away; or a value of a choice that high lacks."""
        task, orders, surrogate, x = self._task, self._orders, self.surrogate, self.region.centre
        points = admitted(task, torch.cat([x[None], surrogate.domain.neighbours(x)]))
        distances = surrogate.distances_to(self._data[self._data.fidelity == HIGH], points)
        wanted = distances.isinf()
        wanted[:1] |= (distances[:1] > VERIFIED) & (orders.last.source == "low")
        return points[wanted][: int(orders.low is not None and task.remaining > 4 * task.high_cost)]

    def _refutes_low(self, x: Tensor) -> Asking[bool]:
        """Whether high rises more on the way to `x` than either the model or low would have it."""
        orders, model = self._orders, self.surrogate.objective
        last = self._data[self._data.fidelity == HIGH][-1:]
        way, first = torch.cat([last.points, x[None]]), max(0, int(last.first))
        rise = (yield from orders.buy(0, x[None], 1, first))[0, 0, 0] - last.means
        if self._task.outputs is not None:  # One replication says nothing of a function of means.
            return False
        shared = self._data[(self._data.fidelity == LOW) & (self._data.first == first)]
        known = shared.means[(shared.points == way[0]).all(dim=1)][:1]  # It is not bought again.
        bought = yield from orders.buy(orders.low or 1, way[len(known) :], 1, first)
        low = torch.cat([known, bought[:, 0, 0]]) / model.units[LOW]
        posterior, unit = model.posterior(way), model.units[HIGH]
        expected = posterior.mean.diff().fmax(model.hyperparameters.multiples[0] * low.diff())
        doubt = math.hypot(unit * posterior.std[1], self.noise)
        return bool(rise - unit * expected > REFUTED * doubt)

    def _recommend(self) -> None:
        surrogate, tally, order = self.surrogate, self._orders.tally, self._orders.last
        model, centre = surrogate.objective, self.region.centre
        points = torch.stack([centre, surrogate.region.centre, surrogate.best_tried[0]])
        # Beside an edge where failures begin, only a point that has worked is known to be safe.
        at_edge = surrogate.hazard.abrupt and surrogate.hazard.least_width(points[1])
        distances = surrogate.distances_to(model.data[model.data.fidelity == HIGH], points)
        x = points[distances <= SUPPORT * (not at_edge)][0]
        modelled = Incumbent(x, float(model.means(x[None])[HIGH, 0]), model.std_at(x))
        seen = next(iter(tally.leaders(1)), None)
        if seen and not tally.exact and surrogate.violation(seen.x[None]) > 0:
            seen = None
        typical = self._data.means[self._data.fidelity == HIGH].nan_to_num(math.inf).median()
        chosen = choose(modelled, seen, float(typical), tally.exact)
        self.answer, self.overruled = chosen.x, chosen is seen and not tally.exact
        means = surrogate.constraint_means(chosen.x[None], margins=0, exact=True)
        constraints = means[0, : self._task.constraints]
        self._task.recommend(
            chosen.x,
            chosen.value,
            chosen.stderr,
            stage="pooled",
            radius=self.region.radius,
            samples_high=order.size * (order.source != "low"),
            samples_low=order.size * (order.source != "high"),
            noise_correlation=surrogate.model.correlations[1],
            **({"violation": float(constraints.max())} if len(constraints) else {}),
        )

    def _restart(self, region: Region) -> None:
        self.region, self.answer = region, region.centre
        self._step_length, self._iterations_within = 0.0, 0
        self._candidates = Candidates(self._fit(None), region, self._orders.pending)

    def _fit(self, earlier: Surrogate | None) -> Surrogate:
        orders = self._orders
        data, orders.arrived = Observations.joined(self._data, *orders.arrived), []
        if earlier and earlier.model.data.worked(LOW).any():
            use = max(map(abs, earlier.model.correlations))
            self._use_of_low = (1 - USE_GAIN) * self._use_of_low + USE_GAIN * use
        if orders.low and self._use_of_low < USELESS:
            orders.low, earlier = None, None
        if orders.low is None:
            data = data[data.fidelity == HIGH]
        self.surrogate = Surrogate(
            self._task, data, self.region, self._window, self._multipliers, earlier, orders.tally
        )
        self._data, self._resized = self.surrogate.data, False
        return self.surrogate

    def _plan(self) -> tuple[Order, Observations]:
        """The next batch. The first after each fit also sets the region."""
        task, orders, candidates = self._task, self._orders, self._candidates
        precision = task.dim * self.surrogate.model.noise / candidates.typical_variance()
        order = candidates.best_order(orders.offers(precision, bool(self._data.worked(LOW).any())))
        # A long step needs checking, new common inputs need a point to compare with, and without
        # noise only a point that has run can be the answer.
        with_centre = self._step_length > REACH / 4 or task.crn
        if orders.tally.exact:
            with_centre = not orders.tally.tried(self.region.centre[None])[0]
        picked = candidates.pick(order, with_centre)
        if not self._resized:
            batch = candidates.points[picked[picked > 0]]
            self.region = shape.next_region(self.surrogate, self.region.centre, batch, self._scales)
            self._resized = True
        return order, order.plan(candidates.batch(order, picked))

    def _expected_gain(self) -> float:
        """The most that a near point is expected to improve on the centre; unknown on the move."""
        return math.inf if self._step_length > 1 else self._candidates.expected_gain()

    def _gain_left(self) -> float:
        """Nearby, and from narrower margins to the constraints; unknown while one is violated."""
        if self.surrogate.violation(self.region.centre[None]) > 0:
            return math.inf
        margins = float(self._multipliers @ self.surrogate.margins)
        return GAIN_LEFT * self._task.dim * self._expected_gain() + margins
