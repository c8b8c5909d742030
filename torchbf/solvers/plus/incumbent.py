"""The answer, which is kept apart from the centre and changes only on evidence."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .domain import Domain
from .observations import HIGH
from .surrogate import HORIZON, Surrogate

# A challenger must lead by so many standard deviations of the difference.
LEAD = 1.2
# Without such a lead the incumbent moves this share of the way, which averages the centres.
GLIDE = 0.15
# A challenger must be within this local distance of a point where the high fidelity has worked.
SUPPORT = 1.5
# The model's doubts about an incumbent beyond this distance would protect it for ever.
COMPARABLE = 3.0
# So many replications at one point can overrule the model.
CONFIRMED = 3
# A variable within the region's width of a bound goes there, unless that is worse by so many
# standard deviations.
DOUBT = 0.5


class Incumbent(NamedTuple):
    """The point `x` `[k]` to recommend, with the estimated mean there."""

    x: Tensor
    value: float
    stderr: float


def choose(held: Tensor, challengers: Tensor, surrogate: Surrogate, lead: float) -> Incumbent:
    """The better of the point `held` `[k]` and the first of `challengers` `[p, k]` with support.

    Without noise it is the best point seen. One that the model has lost sight of is still in the
    tally, from which each sweep takes its rivals.
    """
    tally, model = surrogate.tally, surrogate.objective
    if tally.exact and tally.best is not None:
        return Incumbent(tally.best, float(tally.means(tally.best[None])[0, 0]), 0.0)
    x = _onto_bounds(_challenged(held, challengers, surrogate, lead), surrogate)
    value = float(model.means(x[None])[HIGH, 0])
    modelled = Incumbent(x, *surrogate.warp.undo(value, model.std_at(x)))
    if (leader := doubted_leader(surrogate, modelled.value)) is not None:
        count, mean, margin = standing(surrogate, leader)
        if count >= CONFIRMED:
            return Incumbent(leader, mean, margin / 2)
    if surrogate.warp.screened and len(leaders := tally.leaders(1, 0.0)):
        # Among diverged runs, a model is no guide if it may be as far from the best value seen as
        # a typical point is, whether above it or below.
        best = standing(surrogate, leaders[0])[1]
        if abs(modelled.value - best) + 2 * modelled.stderr > tally.median - best:
            return Incumbent(leaders[0], best, modelled.stderr)
    return modelled


def _challenged(held: Tensor, challengers: Tensor, surrogate: Surrogate, lead: float) -> Tensor:
    """The challenger if it has a clear lead, or else a point a little way towards it."""
    if not len(supported := challengers[_supported(challengers, surrogate)]):
        return held
    points = torch.stack([held, surrogate.task.round(held.lerp(supported[0], GLIDE)), supported[0]])
    posterior, violation = surrogate.objective.posterior(points), surrogate.violation(points)
    distance = float(surrogate.region.local(held).norm())
    leads = posterior.mean[0] - posterior.mean
    leads[2] -= lead * posterior.std[2] * (distance < COMPARABLE)
    better = (violation < violation[0]) | (violation == violation[0]) & (leads > 0)
    if better[2] or distance > HORIZON:
        return points[2]
    # Among diverged runs, a point between two good ones may be a bad one.
    safe = _supported(points, surrogate)[1] and not (violation[1] or surrogate.warp.screened)
    return points[int(better[1] and safe)]


def doubted_leader(surrogate: Surrogate, value: float) -> Tensor | None:
    """The best point seen, if all its values are well below the model's `value` for the answer.

    Where values span decades, the model takes much of their pattern for noise.
    """
    if not surrogate.warp.bends or not len(leaders := surrogate.tally.leaders(1, 0.0)):
        return None
    _, mean, margin = standing(surrogate, leaders[0])
    return leaders[0] if mean + 2 * margin < value else None


def standing(surrogate: Surrogate, point: Tensor) -> tuple[int, float, float]:
    """A tried point's replications, their mean, and how far the worst is above it."""
    count, worst = surrogate.tally.evidence(point)
    mean = float(surrogate.tally.means(point[None])[0, 0])
    return count, mean, max(worst - mean, 0.0)


def _onto_bounds(x: Tensor, surrogate: Surrogate) -> Tensor:
    """`x` `[k]` with each variable on a near bound, if the model finds it as good there.

    Steps are cautious, and noise can only push them inwards, so they fall short of an optimum on a
    bound. The move goes no nearer than a simulated point may, since a pole may lie there.
    """
    task, region = surrogate.task, surrogate.region
    domain = Domain(task, replace(region, centre=x))
    bounds = torch.where(x - task.lower < task.upper - x, domain.lower, domain.upper)
    near = ((bounds - x).abs() < region.widths) & (task.spacing(x) == 0)
    if not near.any() or surrogate.flat or surrogate.warp.screened:
        return x
    moves = torch.eye(task.dim, dtype=torch.bool)[near]
    posterior = surrogate.objective.posterior(torch.cat([x[None], bounds.where(moves, x)]))
    gains = posterior.mean[0] - posterior.mean[1:] + DOUBT * posterior.std[1:]
    points = torch.stack([x, bounds.where(moves[gains > 0].any(dim=0), x)])
    posterior, excess = surrogate.objective.posterior(points), surrogate.excess(points)
    as_safe = (excess[1] <= excess[0].clamp(min=0)).all() and _supported(points, surrogate)[1]
    return points[int(as_safe and posterior.mean[1] < posterior.mean[0] + DOUBT * posterior.std[1])]


def _supported(points: Tensor, surrogate: Surrogate) -> Tensor:
    """Which of `points` `[p, k]` the model need not extrapolate to, `[p]`."""
    data, region, hazard = surrogate.model.data, surrogate.region, surrogate.hazard
    tried = data.points[data.fidelity == HIGH]
    distances: Tensor = region.local(points[:, None] - tried + region.centre).norm(dim=2)
    for block in surrogate.task.choices:  # One value of a choice says little of another.
        distances[(points[:, None, block] != tried[:, block]).any(dim=2)] = torch.inf
    # Beside an edge where failures begin, only a point that has worked is known to be safe.
    at_edge = hazard.abrupt and hazard.least_width(region.centre)
    return distances.amin(dim=1) <= (0.0 if at_edge else SUPPORT)
