"""The state of a search, and the steps of its loop."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..interface import Asking, Spare, Task
from . import incumbent, shape, step
from .design import Candidates
from .observations import HIGH, LOW, Observations
from .opening import FIRST_WIDTH, open_region
from .orders import Order, Orders
from .region import REACH, Region
from .surrogate import Surrogate
from .warp import Warp

# The gain left is taken as this many times the best near point's expected gain, for each
# variable. It must stay within the user's tolerance for so many iterations.
GAIN_LEFT, STEADY = 3.0, 5
# The low fidelity is given up once the model's correlations with it, of means and of noise alike,
# have been below this on average. Each iteration has the second number's weight in that average.
USELESS, USE_GAIN = 0.5, 0.2
# The steps that earlier data allow without another batch.
FREE_STEPS = 4


def window(task: Task) -> int:
    """The most means in the model, whose fit takes time in the cube of their number."""
    return min(120 + 8 * task.dim, 400 + task.dim)


class Search:
    """A trust-region search from a `region`, in which the high fidelity has worked.

    Attributes:
        answer: The incumbent, `[k]`.
        gain: By the model, how far the centre's mean is below that of the start.
    """

    surrogate: Surrogate
    region: Region
    answer: Tensor
    _iterations_within: int
    _leader: Tensor | None = None

    def __init__(
        self,
        task: Task,
        orders: Orders,
        region: Region,
        scales: Tensor,
        data: Observations,
        warp: Warp,
    ) -> None:
        self._task, self._orders, self._scales, self._data, self._warp = (
            task,
            orders,
            scales,
            data,
            warp,
        )
        self._window = window(task) + min(len(data), 300)
        known = task.known_constraints(task.x0[None]).shape[1]
        self._multipliers = task.x0.new_zeros(task.constraints + known)
        self._start_value, self.gain, self._use_of_low = math.nan, 0.0, 1.0
        self._restart(region)

    @property
    def noise(self) -> float:
        """The standard deviation that one replication adds to a difference across the region."""
        model = self.surrogate.model
        return float(model.units[HIGH]) * math.sqrt(model.noise)

    @property
    def expected_gain(self) -> float:
        """The most that a near point is expected to improve on the centre; unknown on the move."""
        return math.inf if self._step_length > 1 else self._candidates.expected_gain()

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
            return self.expected_gain <= shape.FINEST * self.noise
        return shape.relative_size(self.region, self._scales) <= shape.FINEST

    def advance(self) -> None:
        """Fit the surrogate to the nearest data, move the centre, and recommend the incumbent."""
        self._move()
        self._recommend(incumbent.LEAD)

    def use_earlier_data(self) -> None:
        """Advance without buying. Their best point may only be the luckiest, so it has no hold."""
        for _ in range(FREE_STEPS):
            self._move()
        self._recommend(0.0)

    def sample(self) -> Asking[None]:
        """Buy the batch that teaches the most for its cost; first repeat a doubted leader."""
        if (leader := self._leader) is not None:
            yield from self._orders.buy(0, leader[None], 1, self._orders.fresh_inputs(1))
            return
        yield from self._orders.place(*self._plan())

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

    def _move(self) -> None:
        task, orders = self._task, self._orders
        surrogate = self._fit(self.surrogate)
        before = surrogate.region.centre
        x = before if surrogate.flat else step.next_centre(surrogate)
        self._multipliers, self._step_length = (
            step.multipliers(surrogate, x),
            float(self.region.local(x).norm()),
        )
        self.region = replace(self.region, centre=x).at_least(task.spacing(x))
        self._candidates = Candidates(surrogate, self.region, orders.pending)
        within = task.tolerance > 0 and self._gain_left() < task.tolerance
        self._iterations_within = within * (self._iterations_within + 1)
        now, earlier = surrogate.objective.means(torch.stack([x, before]))[HIGH].tolist()
        self._start_value = earlier if math.isnan(self._start_value) else self._start_value
        self.gain = self._start_value - now

    def _recommend(self, lead: float) -> None:
        surrogate, order = self.surrogate, self._orders.last
        centres = torch.stack([self.region.centre, surrogate.region.centre])
        challengers = torch.cat([centres, step.best_tried(surrogate, HIGH)[:1]])
        self.answer, value, stderr = incumbent.choose(self.answer, challengers, surrogate, lead)
        self._leader = incumbent.doubted_leader(surrogate, value)
        constraints = surrogate.constraint_means(self.answer[None])[0, : self._task.constraints]
        self._task.recommend(
            self.answer,
            value,
            stderr,
            stage="pooled",
            radius=self.region.radius,
            samples_high=order.size * (order.source != "low"),
            samples_low=order.size * (order.source != "high"),
            noise_correlation=surrogate.model.noise_correlation,
            **({"violation": float(constraints.max())} if len(constraints) else {}),
        )

    def _restart(self, region: Region) -> None:
        self.region, self.answer = region, region.centre
        self._step_length, self._iterations_within = 0.0, 0
        self.surrogate = self._fit(None)
        self._candidates = Candidates(self.surrogate, region, self._orders.pending)

    def _fit(self, earlier: Surrogate | None) -> Surrogate:
        task, orders = self._task, self._orders
        data, orders.arrived = Observations.joined(self._data, *orders.arrived), []
        if earlier and earlier.model.data.worked(LOW).any():
            use = max(abs(earlier.model.noise_correlation), abs(earlier.model.signal_correlation))
            self._use_of_low += USE_GAIN * (use - self._use_of_low)
        if orders.low and self._use_of_low < USELESS:
            orders.low, earlier = None, None
        if orders.low is None:
            data = data[data.fidelity == HIGH]
        self.surrogate = Surrogate(
            task,
            data,
            self.region,
            self._window,
            self._multipliers,
            earlier,
            orders.tally,
            self._warp,
        )
        self._data, self._resized = self.surrogate.data, False
        return self.surrogate

    def _plan(self) -> tuple[Order, Observations]:
        """The next batch. The first after each fit also sets the region."""
        task, orders, candidates = self._task, self._orders, self._candidates
        precision = task.dim * self.surrogate.model.noise / candidates.typical_variance()
        order = candidates.best_order(orders.offers(precision, self._data))
        taken = torch.cat(
            [
                rows.using(order.first, order.size)
                for rows in (self._data, *orders.arrived, *orders.pending)
            ]
        )
        # A long step needs checking, new common inputs need a point to compare with, and without
        # noise only a point that has run can be the answer.
        with_centre = self._step_length > REACH / 4 or (task.crn and not len(taken))
        if orders.tally.exact:
            with_centre = not orders.tally.tried(self.region.centre[None])[0]
        if not len(picked := candidates.pick(order, taken, with_centre)):
            order = order._replace(first=orders.unused)
            picked = candidates.pick(order, taken[:0], with_centre)
        if not self._resized:
            batch = candidates.points[picked[picked > 0]]
            self.region = shape.next_region(self.surrogate, self.region.centre, batch, self._scales)
            self._resized = True
        return order, candidates.batch(order, picked)

    def _gain_left(self) -> float:
        """Nearby, and from narrower margins to the constraints; unknown while one is violated."""
        if self.surrogate.violation(self.region.centre[None]) > 0:
            return math.inf
        margins = float(self._multipliers @ self.surrogate.margins)
        return GAIN_LEFT * self._task.dim * self.expected_gain + margins
