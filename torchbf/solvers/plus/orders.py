"""The ways to buy a batch: its fidelities, its size and its random inputs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...definition.fidelities import Fidelity
from ..interface import Asking, Query, Task
from .observations import Observations

FIDELITIES = {"low": (0,), "high": (1,), "both": (0, 1)}
# However little a low replication costs, its time and memory count as this much of a high one.
LEAST_LOW_COST = 1e-3
# A batch costs at most this share of all that was spent before it.
GROWTH = 0.07
# It is less where noise does not limit the model: this share of the replications that the model's
# precision is worth. More variables need more steps, so k of them allow k / 2 times less.
PRECISION_SHARE = 0.1
# The most points that share their inputs: with more, a batch would show one sample path alone.
LARGEST_GROUP = 8
# Each low-fidelity batch in a row makes the next count as dearer by this share, so that the
# model's trust in the low fidelity is put to the test.
SURCHARGE = 0.05
# So many of a batch's points are picked one by one, and only so many may reuse an input.
PICKED_POINTS = 24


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

    def plan(self, points: Tensor, fitted: Tensor) -> Observations:
        """The rows at `points` `[p, k]`, where the fidelities' `fitted` means are `[2, p]`."""
        # Points left over join the last group, since one alone would show only its offset.
        last = max(0, len(points) // self.group - 1)
        groups = (torch.arange(len(points)) // self.group).clamp(max=last)
        first = self.first + self.size * groups.double()
        return Observations.joined(
            *(
                Observations.planned(points, fidelity, first, self.size, fitted[fidelity])
                for fidelity in FIDELITIES[self.source]
            )
        )


class Orders:
    """Offers and places the orders of one run, for a model that holds `window` means.

    Attributes:
        unused: The first replication number that no order has had.
        last: The latest order that was placed.
    """

    last: Order

    def __init__(self, task: Task, window: int) -> None:
        self._task, self.unused, self._low_streak = task, 0, 0
        # A call is as wide as the simulator's batch, if the budget has room for many such calls.
        rows = (task.spent + task.remaining) / task.high_cost
        self._call = max(1, min(task.batch, math.floor(rows / 20)))
        self._fewest_points = round(3 + task.dim / 8)
        self._wide = max(self._fewest_points, min(self._call, window // 2))

    def opening(self) -> Order:
        """The first order in a new region, which shows every fidelity."""
        points = max(self._wide, min(self._task.dim, 10) + 2)
        return Order(next(iter(self._prices())), points, max(1, self._call // points), self.unused)

    def offers(self, precision: float, data: Observations) -> dict[Order, float]:
        """The orders to choose from, each with the price of one of its replications.

        Args:
            precision: The replications that would give what the model knows already.
            data: What has been observed.
        """
        task, call = self._task, self._call
        most, most_points = GROWTH * task.spent, max(self._wide, task.dim + 3)
        funds = min(max(PRECISION_SHARE * precision * task.high_cost, 2 * most / task.dim), most)
        funds = max(funds, call * task.high_cost)
        # A nearly free low fidelity would never use up the last of the budget.
        low_helps = task.remaining >= task.high_cost and data.worked(0).any()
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
            price *= 1 + (source == "low") * SURCHARGE * self._low_streak
            offers |= dict.fromkeys(self._sharings(fresh, bool(data.failed.any())), price)
        return offers or {Order("high", 1, 1, self.unused): task.high_cost}

    def place(self, order: Order, plan: Observations) -> Asking[Observations]:
        """Buy the rows of the `order`'s `plan`."""
        self.last, self._low_streak = order, (order.source == "low") * (self._low_streak + 1)
        self.unused = max(self.unused, int((plan.first + plan.sizes).max()))
        low, high = plan[plan.fidelity == 0], plan[plan.fidelity == 1]
        shape = (-1, order.size, 1 + self._task.constraints)

        def query(source: Fidelity, rows: Observations) -> Query:
            return Query(source, rows.points, order.size, rows.first.long().tolist())

        if order.source == "both" and self._task.has_both:
            values = (yield query("both", high)).transpose(0, 1).flip(0)
            return plan.answered(values.reshape(shape))
        parts = [high.answered((yield query("high", high)).view(shape))] if len(high) else []
        if len(low) and all(part.worked(1).any() for part in parts):
            parts.insert(0, low.answered((yield query("low", low)).view(shape)))
        return Observations.joined(*parts)

    def _prices(self) -> dict[Fidelity, float]:
        """What one replication costs from each source that is worth considering."""
        task = self._task
        if task.low_cost is None:
            return {"high": task.high_cost}
        low = max(task.low_cost, LEAST_LOW_COST * task.high_cost)
        if task.has_both:
            return {"both": task.high_cost, "low": low}
        return {"both": task.high_cost + task.low_cost, "high": task.high_cost, "low": low}

    def _sharings(self, fresh: Order, failures: bool) -> list[Order]:
        """The ways in which the points of `fresh` may share inputs: in groups, pairs, or a path."""
        if not self._task.crn:
            return [fresh]
        pairs = fresh._replace(group=2)
        # A constraint's level matters too, and only many inputs can tell that.
        if self._task.constraints:
            return [pairs]
        path = fresh._replace(first=self.last.first, group=fresh.points)
        # One sample path would hide how the chance of failure depends on the input.
        follow = fresh.points <= PICKED_POINTS and not failures
        return [fresh, *[pairs] * (fresh.points >= 4), *[path] * follow]
