"""Searching the low fidelity alone, for a better place to start the high-fidelity batches."""

import math
from typing import NamedTuple

import torch

from ..solver import Asking, Task
from .batches import Batches
from .evidence import Observations
from .frame import Frame
from .pooled import PooledModel, cholesky
from .refinement import GROWTH, Refinement

# Shares of the budget: for the first search, and in all if the high fidelity bears that one out.
FIRST_SHARE, FULL_SHARE = 0.03, 0.13
# The first search takes larger batches, as it only has to show whether there is a find.
FIRST_GROWTH = 0.15
# Replications with which a find is checked.
CHECK_SIZE = 3
# The low fidelity's model is borne out if the high fidelity's mean squared distance from it, in
# standard deviations, is below this; the two may differ in scale by about a quarter.
MAX_DISCORD, SCALE_DOUBT = 2.5, 0.25


class Scouted(NamedTuple):
    """Where to go on from, the high-fidelity data gathered, and the first unused input."""

    frame: Frame
    checks: list[Observations]
    next_input: int


def scout(task: Task, frame: Frame, next_input: int) -> Asking[Scouted]:
    """Let the low fidelity propose a centre, and trust it further if the shapes agree there."""
    started, budget = task.spent, task.remaining
    low = Batches(task, "low", next_input)
    data = yield from low.simulate(frame.star(task.lower, task.upper), (1, 0))
    if data.means.isnan().all():
        return Scouted(frame, [], low.next_input)
    search = Refinement(task, low, data, frame)
    while search.resolvable and (spent := task.spent - started) < FIRST_SHARE * budget:
        yield from search.step(FIRST_GROWTH * spent)
    if (found := search.frame.centre).equal(frame.centre):
        return Scouted(frame, [], low.next_input)

    high = Batches(task, "high", low.next_input)
    check = yield from high.simulate(torch.stack([frame.centre, found]), (CHECK_SIZE, 0))
    if not check.means[1] < check.means[0]:
        return Scouted(frame, [check], high.next_input)
    frame = Frame.ball(found, frame.radius)
    task.recommend(found, float(check.means[1]), stage="scout", radius=frame.radius)

    star = yield from high.simulate(search.frame.star(task.lower, task.upper), (1, 0))
    low.next_input = high.next_input
    if discord(search.model, star[star.means.isfinite()]) < MAX_DISCORD:
        while search.resolvable and (spent := task.spent - started) < FULL_SHARE * budget:
            yield from search.step(GROWTH * spent)
            frame = search.frame
            task.recommend(search.answer().x, stage="scout", radius=frame.radius)
    return Scouted(frame, [check, star], low.next_input)


def discord(model: PooledModel, batch: Observations) -> float:
    """How far the differences within a `batch` are from the `model`'s: about 1 if it is right."""
    if len(batch) < 2:
        return math.inf
    mean, covariance = model.posterior(batch.points)
    errors, heights = batch.means - mean, SCALE_DOUBT * (mean - mean.mean())
    covariance = covariance + model.noise(batch.points, 1) + heights.outer(heights)
    contrasts = torch.eye(len(batch), dtype=torch.float64).diff(dim=0)
    factor = cholesky(contrasts @ covariance @ contrasts.T)
    whitened = torch.linalg.solve_triangular(factor, contrasts @ errors[:, None], upper=False)
    return float(whitened.square().mean())
