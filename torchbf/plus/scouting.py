"""Searching the low fidelity alone, for a better place to start the high-fidelity batches."""

from typing import NamedTuple

import torch

from ..solver import Asking, Task
from .batches import Batches
from .evidence import Observations
from .frame import Frame
from .refinement import GROWTH, Refinement

# Shares of the budget: for the first search, and in all if the high fidelity bears that one out.
FIRST_SHARE, FULL_SHARE = 0.03, 0.13
# The first search takes larger batches, as it only has to show whether there is a find.
FIRST_GROWTH = 0.15
# Replications with which a find is checked, and how far the fidelities' gains may then differ.
CHECK_SIZE = 6
GAIN_AGREEMENT = 0.4


class Scouted(NamedTuple):
    """Where to go on from, the high-fidelity data gathered, and the first unused input."""

    frame: Frame
    checks: list[Observations]
    next_input: int


def scout(task: Task, frame: Frame, next_input: int) -> Asking[Scouted]:
    """Let the low fidelity propose a centre, and trust it further if both see the same gain."""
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

    # Both fidelities see the same inputs, so that what noise they share cancels between them.
    rivals, high = torch.stack([frame.centre, found]), Batches(task, "high", low.next_input)
    check = yield from high.simulate(rivals, (CHECK_SIZE, 0))
    promised = -float((yield from low.simulate(rivals, (CHECK_SIZE, 0))).means.diff())
    if (gain := -float(check.means.diff())) > 0:
        frame = Frame.ball(found, frame.radius)
        task.recommend(found, float(check.means[1]), stage="scout", radius=frame.radius)
    if abs(gain - promised) < GAIN_AGREEMENT * abs(promised):
        while search.resolvable and (spent := task.spent - started) < FULL_SHARE * budget:
            yield from search.step(GROWTH * spent)
            frame = search.frame
            task.recommend(search.answer().x, stage="scout", radius=frame.radius)
    return Scouted(frame, [check], low.next_input)
