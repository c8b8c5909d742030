"""A risk as the mean of something, so that every solver can minimise it or keep to it.

One row shows nothing of a tail, so a solver's replication is a group of rows. Its value is a
weighted sum of its largest ones. A small sample's own tail is too mild, so the weights are chosen
to take that bias out.
"""

import copy
import math
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..definition.fidelities import Level
from ..definition.problem import Problem
from ..definition.risk import Chance, CVaR, Risk, tail_share
from ..solvers.interface import Answer, Asking, EntrywiseQuery, Query, Replications, Stop, Task
from ..solvers.relay import relayed

FEWEST_IN_TAIL = {CVaR: 4, Chance: 2}  # The rows that a group is expected to have in its tail,
MOST_IN_TAIL = 20  # and the most.
GROUPS_EACH = 100  # They grow once the budget buys so many groups for each variable and one more.
SUFFICIENT = 100  # A search needs about so many rows in a CVaR's tail for each of those,
SUFFICIENT_EVENTS = 10  # and so many events of a chance,
FEWEST_EVENTS = 50  # of which the validation's share must be enough to show it.
# Doubling a sample multiplies the bias of its CVaR by a half if losses are smooth, and by 0.71 if
# they jump at the quantile. The ratio is measured within these ends.
DECAY = (0.4, 0.72)


class Tails:
    """The run of `task` in groups, for the risks of `problem`.

    Attributes:
        view: What the solver is given.
    """

    def __init__(self, task: Task, problem: Problem) -> None:
        self._task = task
        self._risks = risks = problem._criterion.risks
        self._size = size = group_size(problem, task.spent + task.remaining)
        self._decays: dict[int, Tensor] = {}
        self._rises = torch.zeros(2, len(risks), dtype=torch.float64)
        self._has_noisy_mean = False
        differentiated = min(size, sum(2 * size * tail_share(each) for each in risks if each))
        self.view = view = copy.copy(task)
        view.levels = tuple(
            Level(name, size * cost, extra and size * cost + differentiated * extra)
            for name, cost, extra in task.levels
        )
        view.high_cost = size * task.high_cost
        view.low_cost = task.low_cost and size * task.low_cost
        view.batch, view._spares, view._rows_each = max(1, task.batch // size), [], size
        view.earlier = task.earlier and self._in_groups(task.earlier)

    def run(self, steps: Asking[Stop]) -> Asking[Stop]:
        """The queries of a solver that works on `view`, in rows."""
        return relayed(steps, self._answer)

    def _answer(self, query: Query) -> Asking[Tensor | Answer]:
        size = self._size
        counts, starts = (size * query.counts).tolist(), (size * query.starts).tolist()
        rows: Tensor = yield Query(query.fidelity, query.points, counts, starts)
        self.view.precision = self._task.precision
        groups = torch.tensor(query.counts)
        owners = torch.repeat_interleave(groups)
        firsts = torch.tensor(query.starts) + groups - groups.cumsum(0)
        numbers = torch.arange(len(owners)) + firsts[owners]
        halves = rows.view(
            len(owners), size, 1 + (query.fidelity == "both"), len(self._risks)
        ).unbind(dim=2)
        found = [self._weighed(half, numbers) for half in halves]
        values = torch.stack([each for each, _ in found], dim=1).squeeze((1, 2))
        if not query.gradient:
            return values
        sums, totals = yield from self._gradients(query, owners, numbers, halves[0], found[0][1])
        means = sums / totals[..., None]
        if query.weights is not None:
            means = query.weights @ means
        return Answer(values, means.squeeze(1), totals[:, 0].round().long())

    def _gradients(
        self, query: Query, owners: Tensor, numbers: Tensor, rows: Tensor, weights: Tensor
    ) -> Asking[tuple[Tensor, Tensor]]:
        """Sums `[p, 1 + c, k]` of the groups' gradients at each point, and of their `weights`.

        Only the rows that count are run again. They serve a mean too, unless it has noise.
        """
        is_mean = torch.tensor([risk is None for risk in self._risks])
        spreads = rows.nan_to_num(-math.inf).amax(dim=1) - rows.nan_to_num(math.inf).amin(dim=1)
        self._has_noisy_mean |= bool((spreads[:, is_mean] > 0).any())
        group, row = weights[..., ~is_mean].any(dim=2).nonzero().T
        shares = weights[group, row]
        shares[:, is_mean] = (1 / group.bincount()[group, None]).double() * (
            not self._has_noisy_mean
        )
        owned, counts, starts = owners[group], [1] * len(row), self._size * numbers[group] + row
        if self._has_noisy_mean:
            worked = weights.flatten(1).any(dim=1).nonzero()[:, 0]
            owned = torch.cat([owned, owners[worked]])
            counts += [self._size] * len(worked)
            starts = torch.cat([starts, self._size * numbers[worked]])
            shares = torch.cat([shares, is_mean.double().expand(len(worked), -1)])
        points = query.points[owned]
        answer = yield replace(
            query, points=points, count=counts, start=starts.tolist(), weights=None
        )
        gradients = answer.gradients.view(len(owned), len(is_mean), self._task.dim)
        usable = gradients.isfinite().flatten(1).all(dim=1)
        usable = answer.counts > 0 if isinstance(query, EntrywiseQuery) else usable
        # A group's weights sum to one, and some are negative, so it counts whole or not at all.
        of_group = torch.cat([group, worked]) if self._has_noisy_mean else group
        shares = shares * ~torch.isin(of_group, of_group[~usable])[:, None]
        terms = (shares[..., None] * gradients).where(shares[..., None] != 0, 0)
        sums = terms.new_zeros(len(query.points), *terms.shape[1:]).index_add(0, owned, terms)
        return sums, sums.new_zeros(sums.shape[:2]).index_add(0, owned, shares)

    def _weighed(self, rows: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
        """The values `[g, 1 + c]` of groups `[g, size, 1 + c]`, and each row's weight in them."""
        worked = (2 * rows[..., 0].isfinite().sum(dim=1) >= self._size)[:, None]
        if not len(rows):
            return rows[:, 0], rows
        is_cvar = torch.tensor([isinstance(risk, CVaR) for risk in self._risks])
        whole, halves, quarters = self._by_rank(rows)
        # Aitken's extrapolation to an endless sample, at a rate that earlier groups have shown.
        decay = (self._rises[0] / self._rises[1]).nan_to_num(0.5).clamp(*DECAY)
        decays = torch.stack([self._decays.setdefault(n, decay) for n in numbers.tolist()])
        rises = (torch.stack([whole - halves, halves - quarters]) * rows).nansum(dim=2) * worked
        # As shares of each group's spread, or the widest would be the only ones to count.
        spreads = (rows - rows.nanmean(dim=1, keepdim=True)).abs().nan_to_num().amax(dim=1)
        self._rises += (rises / spreads).nan_to_num(0, 0, 0).sum(dim=1)
        if is_cvar.any() and any(level.gradient_cost for level in self._task.levels):
            # One pair of halves is noisier than all, but fewer of its rows need a gradient.
            halves = self._by_rank(rows.reshape(2 * len(rows), -1, rows.shape[2]))[0].view_as(rows)
            halves = (halves / halves.sum(dim=1, keepdim=True)).nan_to_num()
        weights = whole + (is_cvar * decays / (1 - decays))[:, None] * (whole - halves)
        weights = weights * worked[..., None]
        return (weights * rows).nansum(dim=1).where(worked, math.nan), weights

    def _by_rank(self, rows: Tensor) -> Tensor:
        """The weights `[3, *rows.shape]` in a group's estimate, its halves' and its quarters'."""
        size = rows.shape[1]
        order = rows.nan_to_num(-math.inf).argsort(dim=1, descending=True, stable=True)
        distinct, index = torch.unique(rows[..., 0].isfinite().sum(dim=1), return_inverse=True)
        ranked = torch.stack(
            [
                torch.stack([subset_weights(risk, count, size) for risk in self._risks], dim=2)
                for count in distinct.tolist()
            ],
            dim=1,
        )[:, index]
        return torch.zeros_like(ranked).scatter(2, order.expand_as(ranked), ranked)

    def _in_groups(self, earlier: Replications) -> Replications | None:
        """The whole groups among `earlier` rows, point by point."""
        sites: dict[tuple[bytes, int], dict[int, int]] = defaultdict(dict)
        keys = zip(map(bytes, earlier.points.numpy()), earlier.levels.tolist(), strict=True)
        for row, (key, number) in enumerate(zip(keys, earlier.inputs.tolist(), strict=True)):
            sites[key][number] = row
        whole = [
            row
            for rows in sites.values()
            for row in list(rows.values())[: len(rows) // self._size * self._size]
        ]
        if not whole:
            return None
        groups = torch.tensor(whole).view(-1, self._size)
        points, levels, inputs = (column[groups[:, 0]] for column in earlier[:3])
        ranks = torch.unique(inputs, return_inverse=True)[1]
        rows = earlier.values[groups].view(len(groups), self._size, -1)
        values = self._weighed(rows, -1 - ranks)[0]
        return Replications(points, levels, ranks, values.squeeze(1))


def group_size(problem: Problem, budget: float) -> int:
    """The rows that make one replication for a solver."""
    if problem.risk is None:
        return 1
    unknowns = 1 + int((problem.lower < problem.upper).sum())
    ample = budget / problem.high_cost / unknowns / GROUPS_EACH
    risks = [risk for risk in problem._criterion.risks if risk]
    fewest = max(FEWEST_IN_TAIL[type(risk)] / tail_share(risk) for risk in risks)
    rows = max(fewest, min(ample, MOST_IN_TAIL / problem._criterion.tail_share))
    # Whole rows in the tail of each half, so that fewer rows need a gradient.
    step = 2 / problem._criterion.tail_share
    return 4 * math.ceil(max(fewest, rows // step * step) / 4 - 1e-9)


@lru_cache(maxsize=256)
def subset_weights(risk: Risk, count: int, size: int) -> Tensor:
    """`rank_weights` `[3, size]`, and for a CVaR their means over all halves and all quarters."""
    from scipy.stats import nhypergeom  # Slow to import.

    weights = rank_weights(risk, count, size).repeat(3, 1)
    for parts in (2, 4) if isinstance(risk, CVaR) and count >= 4 else ():
        own = rank_weights(risk, count // parts, count // parts)
        places = own.nonzero().numpy()
        # The chance that so many rows outside the subset are larger than its row at each place.
        passed = nhypergeom.pmf(np.arange(size) - places, count, count - len(own), places + 1)
        weights[parts // 2] = own[: len(places)] @ torch.from_numpy(passed)
    return weights


def rank_weights(risk: Risk, count: int, size: int) -> Tensor:
    """Those `[size]` of the largest row, the next and so on, where `count` rows have worked."""
    ranks, tail = torch.arange(size, dtype=torch.float64), round(count * tail_share(risk), 9)
    if not isinstance(risk, Chance) or count < 3:
        return ((tail - ranks).clamp(0, 1) / tail).nan_to_num()
    # A chance is limited by way of the margin's quantile, which has a gradient. These weights give
    # it without bias for a bounded tail and for an exponential one, with the least variance.
    used = min(count, math.ceil(2 * tail) + 2)
    steps = 1 / torch.arange(1, count + 1, dtype=torch.float64)
    means, variances = (each.flip(0).cumsum(0).flip(0)[:used] for each in (steps, steps.square()))
    facts = torch.stack([torch.ones_like(means), (ranks[:used] + 1) / (count + 1), means])
    targets = facts.new_tensor([1, risk.at_most, -math.log(risk.at_most)])
    spread = torch.linalg.solve(variances[:, None].minimum(variances), facts.T)
    return torch.cat([spread @ torch.linalg.solve(facts @ spread, targets), 0 * ranks[used:]])


def warn_of_thin_tail(problem: Problem, budget: float) -> None:
    """Name the budget that the rarest risk needs, if this one is far below it."""
    unknowns = 1 + int((problem.lower < problem.upper).sum())

    def rows_needed(risk: Risk) -> int:
        rare = max(FEWEST_EVENTS, SUFFICIENT_EVENTS * unknowns)
        in_tail = rare if isinstance(risk, Chance) else SUFFICIENT * unknowns * bool(risk)
        return math.ceil(round(in_tail / tail_share(risk), 6))

    risk = max(problem._criterion.risks, key=rows_needed)
    enough, share = rows_needed(risk) * problem.high_cost, tail_share(risk)
    if isinstance(risk, Chance) and budget < enough:
        lack, other = f"is too small to show a chance of {share:g}", "a larger at_most"
    elif budget < enough / 2:
        lack, other = (
            f"shows little of the worst {100 * share:.3g}% of the outputs",
            "a lower level",
        )
    else:
        return
    message = f"this budget {lack}; give a budget of {enough:.10g} or more, or {other}"
    warnings.warn(message, RuntimeWarning, stacklevel=4)
