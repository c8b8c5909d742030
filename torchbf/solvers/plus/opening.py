"""Where a search begins: its variables' scales, its first centre, and its first batch."""

import math

import torch

from ..interface import Asking, Spare, Task, has_start, of_means, other_steps
from ..points import admitted, distinct, is_valid, sobol_points
from . import shape
from .domain import Domain
from .levels import best_level
from .observations import HIGH, LOW, Observations
from .orders import Order, Orders
from .region import Region, mirrored, random_directions
from .screening import best_rows, checked, recommend_best_seen, screen

FIRST_WIDTH = 0.7  # The first region moves each variable by about this share of its scale.
DOUBTFUL = 300.0  # Two guesses at a scale that differ by this factor are put to the test,
SETTLED = 8.0  # until they are within this one.
CLEAR = 4.0  # A step's gain or loss is clear at so many standard deviations of the noise.
# The pilot sample of a ladder has so many points and inputs, and may cost this share of the budget.
PILOT_POINTS, PILOT_INPUTS, PILOT_SHARE = 3, 4, 0.15


class Opening:
    """Finds the first region.

    Attributes:
        scales: The widths `[k]` of a region in which each variable moves by its scale.
        data: The earlier observations that are believed.
    """

    def __init__(self, task: Task, orders: Orders, radius: float) -> None:
        self._task, self._orders, self._radius = task, orders, radius
        # A step of length √k moves each of k variables by about 1.
        self.scales = torch.full_like(task.x0, math.sqrt(task.dim))
        self.data, self._x = Observations.earlier(task, orders.low), task.x0
        self._boxed = bool((task.upper - task.lower).isfinite().all())
        self._stays_near = has_start(task) or not self._boxed

    def run(self) -> Asking[Region]:
        task, orders = self._task, self._orders
        if task.earlier is not None:
            self.data = yield from checked(task, orders, self.data)
            if len(high := self.data[self.data.fidelity == HIGH]):
                orders.tally.add(high.points, high.values[:, None])
            return (yield from open_region(task, orders, self.around_data() or self._region))
        if self._stays_near:
            yield from self._find_scales()
            yield from self._choose_level()
            region = yield from open_region(task, orders, self._region)
            seen = Observations.joined(*orders.arrived)
            if not self._boxed or len(torch.unique(seen.values[seen.worked(HIGH)], dim=0)) > 1:
                return region
        self._x = yield from screen(task, orders)
        return (yield from open_region(task, orders, self._region))

    def around_data(self) -> Region | None:
        """The region that the earlier points nearest to their best one span, if they are enough."""
        data, best = self.data, best_rows(self._task, self.data)
        self._x = data.points[best[0]] if len(best) else self._task.x0
        known, region = distinct(data.points[data.worked(HIGH)]), self._region
        if len(known) <= self._task.dim + 1:
            return None
        order = region.local(known).norm(dim=1).argsort(stable=True)
        nearest = known[order[1 : 1 + len(known) // 2]]
        shares = (region.local(nearest).square().mean(dim=0) * self._task.dim).sqrt().clamp(max=1)
        # A variable that they hardly vary has still to be explored.
        region = region.scaled(shares.where(shares > 1e-3 * shares.max(), 1.0))
        return region.at_least(self._task.spacing(self._x))

    def spares(self) -> list[Spare]:
        """Untried points of the first region or else of the box, at the cheaper fidelity."""
        task, orders, region = self._task, self._orders, self._region
        if orders.arrived:
            recommend_best_seen(task, orders)
        order = orders.opening()._replace(source="low" if orders.low else "high")
        reach = 2 * region.widths / math.sqrt(task.dim)
        boxes = [(region.centre - reach, region.centre + reach)] if self._stays_near else []
        boxes += [(task.lower, task.upper)] * self._boxed
        points = torch.cat([sobol_points(task, *box, 4 * order.points) for box in boxes])
        points = admitted(task, points)
        known = Observations.joined(self.data, *orders.arrived, *orders.pending).points
        untried = points[(points[:, None] != known).any(dim=2).all(dim=1)][: order.points]
        plan = order.plan(untried) if len(untried) else _first_batch(task, order, region)
        return orders.post(order, plan)

    @property
    def _region(self) -> Region:
        task = self._task
        widths = (self._radius * FIRST_WIDTH * self.scales).minimum(shape.widest(task, self.scales))
        return Region.upright(self._x, widths).at_least(task.spacing(self._x))

    def _choose_level(self) -> Asking[None]:
        """Run a whole ladder on a few common inputs, and keep its best level for the model."""
        task, orders = self._task, self._orders
        cost = PILOT_POINTS * PILOT_INPUTS * sum(level.cost for level in task.levels)
        if len(task.levels) <= 2 or cost > PILOT_SHARE * task.remaining:
            return
        points = _first_batch(task, Order("high", PILOT_POINTS, 1, 0), self._region).points
        first, outputs = orders.fresh_inputs(PILOT_INPUTS), []
        for level in range(len(task.levels)):
            outputs.append((yield from orders.buy(level, points, PILOT_INPUTS, first, not level)))
        if not orders.pending and (level := best_level(task, torch.stack(outputs)[..., 0]) or 0):
            orders.arrived = [rows for rows in orders.arrived if rows.fidelity[0] == HIGH]
            orders.low = level
            orders.note(LOW, points, outputs[level], first)

    def _find_scales(self) -> Asking[None]:
        """Bisect between two guesses at each scale, for the longest step that is not far worse."""
        task, orders, guesses = self._task, self._orders, other_steps(self._task)
        if not (doubted := guesses.log().abs() > math.log(DOUBTFUL)).any():
            return
        short, long = guesses.clamp(max=1).where(doubted, 1), guesses.clamp(min=1).where(doubted, 1)
        steps, stride, funds, first = long, 6.0, task.remaining / 3, orders.fresh_inputs(3)
        rows = (yield from orders.buy(0, task.x0[None], 3, first))[0]
        start = of_means(task, rows, task.x0.expand(3, -1))[:, 0]
        start = start.nan_to_num(math.inf).clamp(-1e150, 1e150)
        noise, gains = CLEAR * float(start.std()), torch.zeros_like(steps)
        while doubted.any() and (funds := funds - 2 * int(doubted.sum()) * task.high_cost) > 0:
            ends = mirrored(FIRST_WIDTH * steps.diag()[doubted])[1:]
            points, rises = task.round(ends), torch.full_like(ends[:, 0], math.inf)
            inside = (ends == ends.clamp(task.lower, task.upper)).all(dim=1)
            if (tried := inside & is_valid(task, points)).any():
                values = (yield from orders.buy_one(0, points[tried], first))[:, 0]
                rises[tried] = values.nan_to_num(math.inf) - start[0]
            if rises.min() < -max(noise, float(gains.max())):
                self._x = points[rises.argmin()]
            rises = gains.masked_scatter(doubted, rises.view(-1, 2).amin(dim=1))
            gains = gains.maximum(-rises)
            # A step must keep its own axis's best gain, or else lose less than another gains.
            too_long = doubted & (rises > noise + (-gains).where(gains > noise, gains.max()))
            short, long = steps.where(doubted & ~too_long, short), steps.where(too_long, long)
            # The longer guess is the likelier, so the first strides from it are short.
            steps = (short * long).sqrt().maximum(long / stride)
            doubted, stride = long > SETTLED * short, stride * stride
        self.scales *= steps.where(doubted, short)


def open_region(task: Task, orders: Orders, region: Region) -> Asking[Region]:
    """Buy a few points of a new `region`, and narrow it until one works or the run is ended."""
    while True:
        region, order = region.at_least(task.spacing(region.centre)), orders.opening()
        yield from orders.place(order, plan := _first_batch(task, order, region))
        worked = any(rows.worked(HIGH).any() for rows in orders.arrived[-2:])
        if worked or orders.tally.means(plan.points).isfinite().any():
            return region
        region = region.scaled(0.5)


def _first_batch(task: Task, order: Order, region: Region) -> Observations:
    steps = mirrored(random_directions(order.points // 2, task.dim, task.generator))
    points = distinct(Domain(task, region).admit(region.points(steps[: order.points])))
    return order.plan(points)
