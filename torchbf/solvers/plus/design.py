"""Choosing the batch that best settles, for its cost, which nearby points beat the centre."""

import math
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from ..points import distinct
from .domain import Domain
from .likelihood import cholesky
from .observations import HIGH, Observations
from .orders import PICKED_POINTS, Order
from .region import Region, mirrored, random_directions
from .surrogate import Surrogate

# The candidates' local distances from the centre. Points at the last two are too close to be
# worth simulating; they stand for the fine position of the optimum.
SHELLS, SIMULATED_SHELLS = (2.0, 1.2, 0.7, 0.4, 0.15, 0.05), 4
TRIAL_POINTS = 10  # Orders are compared on so many points.
# Points are tried up to these log-odds of failure beyond the limit for an answer.
HAZARD_ALLOWANCE = 3.0


class Candidates:
    """The centre and opposite pairs of points around it, with what the model says of them.

    Attributes:
        points: `[p, k]`, of which the first `pool` may be simulated.
        weights: What a fall in the variance of each one's difference from the centre is worth.
    """

    def __init__(self, surrogate: Surrogate, region: Region, pending: list[Observations]) -> None:
        self._pending = pending
        task, model = surrogate.task, surrogate.model
        self._task, self._model, self._region = task, model, region
        self._domain = Domain(task, region)
        each = min(max(task.dim, 4), 10)
        distances = region.centre.new_tensor(SHELLS).repeat_interleave(each)
        distances *= torch.empty_like(distances).uniform_(-0.3, 0.3, generator=task.generator).exp()
        self.points = self._around(distances, with_centre=True)
        self.pool = 1 + 2 * each * SIMULATED_SHELLS
        self.posterior = posterior = model.posterior(self.points)
        self.local = region.local(self.points[: self.pool])

        violation, hazard = surrogate.violation(self.points), surrogate.hazard.excess(self.points)
        self._safe = violation <= violation[0]
        # The box and the grid can fold several candidates onto one point.
        repeats = (torch.cdist(self.local, self.local) < 1e-5).tril(-1).any(dim=1)
        self._allowed = ~repeats & (hazard <= hazard[0].clamp(min=HAZARD_ALLOWANCE))[: self.pool]
        # The normal density at each point's lag, so that close calls count most.
        self._lags = (posterior.mean - posterior.mean[0]) / posterior.std.clamp(min=1e-12)
        logs = -self._lags.clamp(0, 1e6).square() / 2
        logs = logs.where(self._safe & (posterior.std > 1e-12), -1e300)
        self.weights = (logs - logs.max()).exp()

    def expected_gain(self) -> float:
        """The largest expected improvement on the centre, in the user's units."""
        lags = self._lags
        density = (-lags.square() / 2).exp() / math.sqrt(2 * math.pi)
        gains = self.posterior.std * (density - lags * torch.special.ndtr(-lags)) * self._safe
        return float(self._model.units[HIGH] * gains.max())

    def typical_variance(self) -> float:
        """Of the difference between the centre and a point that may be simulated."""
        return max(float(self.posterior.std[1 : self.pool].median()) ** 2, 1e-300)

    def best_order(self, offers: dict[Order, float]) -> Order:
        """The one that removes the most variance for the price of its replications."""
        orders, prices = list(offers), offers.values()
        if len(orders) == 1:
            return orders[0]
        pairs = 1 + 2 * torch.randperm(self.pool // 2, generator=self._task.generator)
        shuffled = torch.cat([pairs[:1] * 0, torch.stack([pairs, pairs + 1], dim=1).flatten()])
        trials = [shuffled[self._allowed[shuffled]][: min(o.points, TRIAL_POINTS)] for o in orders]
        plans = [
            order.plan(self.points[trial]) for order, trial in zip(orders, trials, strict=True)
        ]
        own, cross = self._foresee(Observations.joined(*plans))
        own.diagonal().mul_(1 + 1e-9).add_(1e-12)
        rates = []
        edges = pairwise([0, *accumulate(map(len, plans))])
        for order, price, trial, edge in zip(orders, prices, trials, edges, strict=True):
            link = cross[:, (span := slice(*edge))].T
            solved = torch.linalg.solve_ex(own[span, span], link).result
            removed = (link * solved).sum().nan_to_num()
            rates.append(float(removed) / (price * order.size * len(trial)))
        return orders[rates.index(max(rates))]

    def pick(self, order: Order, with_centre: bool) -> Tensor:
        """Indices of the best points for `order`."""
        single = order._replace(source="low" if order.source == "low" else "high", group=self.pool)
        everywhere = single.plan(self.points[: self.pool])
        count = min(order.points, PICKED_POINTS)
        return most_informative(*self._foresee(everywhere), self._allowed, count, with_centre)

    def batch(self, order: Order, picked: Tensor) -> Tensor:
        """The `picked` points, and others as far out if the order is for more."""
        missing = order.points - PICKED_POINTS
        distances = self.local[picked[picked > 0]].norm(dim=1)
        if missing <= 0 or not len(distances):
            return self.points[picked]
        distances = distances[torch.arange(math.ceil(missing / 2)) % len(distances)]
        more = self._around(distances, with_centre=False)[:missing]
        return distinct(torch.cat([more, self.points[picked]]))

    def _around(self, distances: Tensor, with_centre: bool) -> Tensor:
        task, region = self._task, self._region
        steps = random_directions(len(distances), task.dim, task.generator) * distances[:, None]
        return self._domain.admit(region.points(mirrored(steps)[not with_centre :]))

    def _foresee(self, plan: Observations) -> tuple[Tensor, Tensor]:
        """As `Posterior.foresee`, less what the pending rows will have shown by then."""
        own, cross = self.posterior.foresee(Observations.joined(plan, *self._pending))
        if len(own) > (n := len(plan)):
            gain = torch.cholesky_solve(own[n:, :n], cholesky(own[n:, n:].clone()))
            own, cross = own[:n, :n] - own[:n, n:] @ gain, cross[:, :n] - cross[:, n:] @ gain
        return own, cross * self.weights.sqrt()[:, None]


def most_informative(
    own: Tensor, cross: Tensor, allowed: Tensor, count: int, with_first: bool
) -> Tensor:
    """Indices of up to `count` observations that greedily remove the most variance from targets.

    Args:
        own: The observations' covariance, `[q, q]`.
        cross: Theirs with the targets, `[p, q]`.
        allowed: Which may be chosen, `[q]`.
        with_first: Whether to begin with the first, if it is allowed.
    """
    # In many variables candidates hardly overlap, so several can be taken between updates.
    stride, floor = max(1, count // 8), 1e-12 * max(float(own.diagonal().max()), 1e-200)
    chosen = picks = torch.zeros(int(with_first and bool(allowed[0])), dtype=torch.int64)
    count = min(count, int(allowed.sum()))
    while len(chosen) < count:
        if len(picks):
            block = own[picks][:, picks]
            block.diagonal().clamp_(min=0).add_(floor)
            gain = torch.linalg.solve_ex(block, own[picks]).result
            cross, own = cross - cross[:, picks] @ gain, own - own[:, picks] @ gain
        removed = (cross.square().sum(dim=0) / own.diagonal().clamp(min=floor)).nan_to_num()
        removed = removed.where(allowed, -1.0).index_fill(0, chosen, -1.0)
        picks = removed.topk(min(stride, count - len(chosen))).indices
        chosen = torch.cat([chosen, picks])
    return chosen
