"""The ways to buy a batch: its fidelities, its size and its random inputs."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...definition.fidelities import Fidelity
from ..interface import Asking, Query, Spare, Task, of_means, row_width
from ..points import distinct
from .levels import usual_level
from .observations import HIGH, LOW, Observations
from .tally import Tally

FIDELITIES = {"low": (LOW,), "high": (HIGH,), "both": (LOW, HIGH)}
# However little a low replication costs, its time and memory count as this much of a high one.
LEAST_LOW_COST = 1e-3
GROWTH = 0.07  # A batch costs at most this share of all that was spent before it.
# It is less where noise does not limit the model: this share of the replications that the model's
# precision is worth. More variables need more steps, so k of them allow k / 2 times less.
PRECISION_SHARE = 0.1
# The most points that share their inputs: with more, a batch would show one sample path alone.
LARGEST_GROUP = 8
PICKED_POINTS = 24  # So many of a batch's points are picked one by one.


class Order(NamedTuple):
    """`size` replications at each of `points` points.

    Attributes:
        source: `both` means the two fidelities on the same inputs, from one call or from two.
        first: The number of the first replication.
        group: So many points in a row share their inputs, and the next ones get the next inputs.
    """

    source: Fidelity
    points: int
    size: int
    first: int
    group: int = LARGEST_GROUP

    def plan(self, points: Tensor) -> Observations:
        """Its rows at `points` `[p, k]`."""
        # Points left over join the last group, since one alone would show only its offset.
        last = max(0, len(points) // self.group - 1)
        groups = (torch.arange(len(points)) // self.group).clamp(max=last)
        first = self.first + self.size * groups.double()
        parts = (Observations.planned(points, i, first, self.size) for i in FIDELITIES[self.source])
        return Observations.joined(*parts)


class Orders:
    """Offers and places the orders of one run, for a model that holds `window` means.

    Attributes:
        low: The level that serves as the model's low fidelity, if any does.
        tally: Of all that the high fidelity has given.
        arrived: The observations that the search has yet to take.
        pending: Those that have been ordered and have no values yet.
        unused: The first replication number that no order has had.
        last: The latest order that was placed.
    """

    def __init__(self, task: Task, window: int) -> None:
        self._task, self.unused = task, 0
        self.low, self.tally, self.last = usual_level(task), Tally(task), Order("high", 1, 1, 0)
        self.arrived: list[Observations] = []
        self.pending: list[Observations] = []
        # A call is as wide as the simulator's batch, if the budget has room for many such calls.
        rows = (task.spent + task.remaining) / task.high_cost
        self._call = max(1, min(task.batch, math.floor(rows / 20)))
        self._fewest_points = round(3 + task.dim / 8)
        self._wide = max(self._fewest_points, min(self._call, window // 2))

    def fresh_inputs(self, count: int) -> int:
        """The first of so many replication numbers that nothing else will have."""
        self.unused += count
        return self.unused - count

    def opening(self) -> Order:
        """The first order in a new region, which shows every fidelity."""
        points = max(self._wide, min(self._task.dim, 10) + 2)
        source, price = next(iter(self._prices().items()))
        if self._task.spent:  # A budget that cannot pay for a first batch is refused.
            points = max(2, min(points, int(self._task.remaining / price / 2)))
        return Order(source, points, max(1, self._call // points), self.unused)

    def offers(self, precision: float, low_works: bool) -> dict[Order, float]:
        """The orders to choose from, each with the price of one of its replications.

        So many replications as `precision` would give what the model knows already.
        """
        task, call = self._task, self._call
        most, most_points = GROWTH * task.spent, max(self._wide, task.dim + 3)
        funds = min(max(PRECISION_SHARE * precision * task.high_cost, 2 * most / task.dim), most)
        funds = max(funds * (not self.tally.exact), call * task.high_cost)
        # A nearly free low fidelity would never use up the last of the budget.
        low_helps = task.remaining >= task.high_cost and low_works
        offers: dict[Order, float] = {}
        for source, price in self._prices().items():
            # `both` gets as many rows as `high`, or its smaller batch would seem the better buy.
            rows = funds / min(price, task.high_cost)
            rows = call * round(max(rows, self._fewest_points, call) / call)
            rows = min(rows, math.floor(task.remaining / price))
            if rows < 1 or (source == "low" and not low_helps):
                continue
            size = max(1, rows // most_points) if call == 1 else math.ceil(rows / most_points)
            fresh = Order(source, min(rows // size, most_points), size, self.unused)
            # Pairs see more inputs than groups do, which the level of a constraint needs.
            if not (task.crn and task.constraints):
                offers[fresh] = price
            if task.crn and (task.constraints or fresh.points >= 4):
                offers[fresh._replace(group=2)] = price
        return offers or {Order("high", 1, 1, self.unused): task.high_cost}

    def place(self, order: Order, plan: Observations) -> Asking[None]:
        """Buy the rows of the `order`'s `plan`; the low ones only if a high one works."""
        parts = self._parts(order, plan)
        self.pending.extend(parts)
        works = True
        for rows in parts:
            values = (yield self._query(rows)) if works else None
            works = self._receive(rows, values)

    def post(self, order: Order, plan: Observations) -> list[Spare]:
        """The same point by point, for workers that would be idle. Nothing waits for them."""
        singles = [
            part[(part.points == x).all(dim=1)]
            for part in self._parts(order, plan)
            for x in distinct(part.points)
        ]
        self.pending.extend(singles)
        return [Spare(self._query(rows), partial(self._receive, rows)) for rows in singles]

    def buy(
        self, level: int, points: Tensor, size: int, first: int | None = None, modelled: bool = True
    ) -> Asking[Tensor]:
        """The outputs `[p, size, width]` of any `level` at `points` `[p, k]`, on common inputs."""
        first = self.fresh_inputs(size) if first is None else first
        values: Tensor = yield Query(self._task.levels[level].name, points, size, first)
        outputs = values.view(len(points), size, -1)
        if not level:
            self.tally.add(points, outputs)
        if modelled and level in (0, self.low):
            self.note(HIGH if not level else LOW, points, outputs, first)
        return outputs

    def buy_one(self, level: int, points: Tensor, first: int | None = None) -> Asking[Tensor]:
        """The objective and the constraints `[p, 1 + c]`, by one replication at each point."""
        outputs = yield from self.buy(level, points, 1, first)
        return of_means(self._task, outputs[:, 0], points)

    def note(self, fidelity: int, points: Tensor, outputs: Tensor, first: int) -> None:
        """Pass `outputs` `[p, size, width]` on to the model."""
        starts = torch.full_like(points[:, 0], first)
        plan = Observations.planned(points, fidelity, starts, outputs.shape[1])
        self.arrived.append(plan.answered(outputs))

    @property
    def _has_both(self) -> bool:
        return self._task.has_both and self.low == 1

    def _parts(self, order: Order, plan: Observations) -> list[Observations]:
        """Note the `order`, and split its `plan` into the rows of each query."""
        self.last = order
        self.unused = max(self.unused, int((plan.first + plan.sizes).max()))
        if order.source == "both" and self._has_both:
            return [plan]
        return [plan[plan.fidelity == each] for each in reversed(FIDELITIES[order.source])]

    def _query(self, rows: Observations) -> Query:
        name = "high" if rows.fidelity[0] == HIGH else self._task.levels[self.low or 1].name
        if rows.fidelity[0] != rows.fidelity[-1]:
            name, rows = "both", rows[rows.fidelity == HIGH]
        return Query(name, rows.points, int(rows.sizes[0]), rows.first.long().tolist())

    def _receive(self, rows: Observations, values: Tensor | None) -> bool:
        """Take in any answer for `rows`, and say whether one of them worked."""
        self.pending.remove(rows)
        if values is None:
            return False
        if rows.fidelity[0] != rows.fidelity[-1]:
            values = values.transpose(0, 1).flip(0)
        outputs = values.reshape(len(rows), -1, row_width(self._task))
        if (high := rows.fidelity == HIGH).any():
            self.tally.add(rows.points[high], outputs[high])
        self.arrived.append(rows.answered(outputs))
        return bool(outputs.isfinite().any())

    def _prices(self) -> dict[Fidelity, float]:
        """What one replication costs from each source that is worth considering."""
        task = self._task
        if self.low is None:
            return {"high": task.high_cost}
        cost = task.levels[self.low].cost
        low = max(cost, LEAST_LOW_COST * task.high_cost)
        if self._has_both:
            return {"both": task.high_cost, "low": low}
        return {"both": task.high_cost + cost, "high": task.high_cost, "low": low}
