"""Where a search begins: its variables' scales, its first centre, and its first batch."""

import math

import torch

from ..interface import Asking, Spare, Task, has_start, other_steps
from . import shape
from .domain import Domain, distinct
from .levels import best_level
from .observations import HIGH, LOW, Observations
from .orders import Order, Orders, objective
from .region import Region, mirrored, random_directions
from .screening import best_rows, checked, screen
from .warp import Warp

# The first region moves each variable by about this share of its scale.
FIRST_WIDTH = 0.7
# Two guesses at a variable's scale that differ by this factor are settled by steps that grow by
# the second, until the value is worse by the third number of standard deviations.
DOUBTFUL, STRIDE, WORSE = 300.0, 8.0, 4.0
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
        self.data, self.warp, self._x = Observations.earlier(task, orders.low), Warp(), task.x0

    def run(self) -> Asking[Region]:
        task, orders = self._task, self._orders
        if task.earlier is not None:
            self.data = yield from checked(task, orders, self.data)
            if len(high := self.data[self.data.fidelity == HIGH]):
                orders.tally.add(high.points, high.values[:, None])
            return (yield from open_region(task, orders, self.around_data() or self._region))
        boxed = bool((task.upper - task.lower).isfinite().all())
        if has_start(task) or not boxed:
            yield from self._find_scales()
            yield from self._choose_level()
            region = yield from open_region(task, orders, self._region)
            seen = Observations.joined(*orders.arrived)
            if not boxed or len(torch.unique(seen.values[seen.worked(HIGH)], dim=0)) > 1:
                return region
        self._x = yield from screen(task, orders)
        self.warp = Warp.fitted(Observations.joined(*orders.arrived))
        return (yield from open_region(task, orders, self._region))

    def around_data(self) -> Region | None:
        """The region that the earlier points nearest to their best one span, if they are enough."""
        data, best = self.data, best_rows(self._task, self.data)
        self._x = data.points[best[0]] if len(best) else self._task.x0
        known, region = distinct(data.points[data.worked(HIGH)]), self._region
        if len(known) <= self._task.dim + 1:
            return None
        distances = region.local(known).norm(dim=1)
        # Data that cover more than a region are like those of a screening.
        self.warp = Warp.fitted(data) if distances.median() > 1 else Warp()
        nearest = distances.argsort(stable=True)[1 : 8 * (self._task.dim + 2)]
        region = Region.spanning(self._x, known[nearest], region.widths)
        return region.at_least(self._task.spacing(self._x))

    def spares(self) -> list[Spare]:
        """More points of the first region, at the cheaper fidelity."""
        order = self._orders.opening()
        order = order._replace(source="low" if self._orders.low else "high")
        return self._orders.post(order, _first_batch(self._task, order, self._region))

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
        """Bracket a minimum along each axis whose scale is in doubt."""
        task, guesses = self._task, other_steps(self._task)
        for axis in (guesses.log().abs() > math.log(DOUBTFUL)).nonzero()[:, 0].tolist():
            start = yield from self._orders.trial(self._x[None], 3)
            repeats = start[0, :, 0]
            best, margin = float(repeats.median()), WORSE * float(repeats.std().nan_to_num(0, 0))
            origin, (step, longest) = self._x, sorted([1.0, float(guesses[axis])])
            sides = origin.new_tensor([[-1], [1]]) * (torch.arange(task.dim) == axis)
            rises = origin.new_zeros(2)
            while len(sides) and step < 5 * longest:
                ends = origin + step * sides
                points = task.round(ends)
                valid = (task.known_constraints(points) <= 0).all(dim=1)
                sides, ends, points, rises = (each[valid] for each in (sides, ends, points, rises))
                if not len(points):
                    break
                values = objective((yield from self._orders.trial(points, 1)), start.amax(dim=1))[
                    :, 0
                ]
                if values.min() < best - margin:
                    self._x, best = points[values.argmin()], float(values.min())
                if not (rises > margin).all():
                    self.scales[axis] = math.sqrt(task.dim) * step / 3
                # Three replications may understate the noise, so a rise must grow with the step.
                latest, inside = values - best, ends == ends.clamp(task.lower, task.upper)
                going = ~(
                    (rises > margin) & (latest >= (STRIDE / 2 * rises).clamp(max=10 * margin))
                ) & inside.all(dim=1)
                sides, rises, step = sides[going], latest[going], STRIDE * step


def open_region(task: Task, orders: Orders, region: Region) -> Asking[Region]:
    """Buy a few points of a new `region`, and narrow it until one works or the run is ended."""
    while True:
        region, order = region.at_least(task.spacing(region.centre)), orders.opening()
        yield from orders.place(order, plan := _first_batch(task, order, region))
        if orders.tally.means(plan.points).isfinite().any() or any(
            rows.worked(HIGH).any() for rows in orders.arrived[-2:]
        ):
            return region
        region = region.scaled(0.5)


def _first_batch(task: Task, order: Order, region: Region) -> Observations:
    steps = mirrored(random_directions(order.points // 2, task.dim, task.generator))
    points = distinct(Domain(task, region).admit(region.points(steps[: order.points])))
    return order.plan(points, points.new_full((2, len(points)), math.nan))
