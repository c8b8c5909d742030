"""Points along one axis at every scale, which a search tries before it claims convergence."""

import math

import torch
from torch import Tensor

from ..interface import Task, finest_steps, other_steps

# On a side without a bound, in units of the longer of the two guesses at the variable's scale.
# A simulator may well break much further out.
UNBOUNDED_REACH = 256.0
# So many doublings cover sixty decades. A wider range gets longer strides.
MAX_DOUBLINGS = 200


def axis_scan(task: Task, centre: Tensor, axis: int) -> Tensor:
    """Points `[p, k]` on both sides of `centre` `[k]`, at distances that double up to the box."""
    shortest = float(finest_steps(task, centre)[axis])
    unbounded = UNBOUNDED_REACH * max(1.0, float(other_steps(task)[axis]))
    here, places = float(centre[axis]), []
    for bound in (float(task.lower[axis]), float(task.upper[axis])):
        end = bound if math.isfinite(bound) else here + math.copysign(unbounded, bound)
        if shortest <= abs(end - here) < math.inf:
            doublings = math.log2(abs(end - here)) - math.log2(shortest)
            stride = max(1.0, doublings / MAX_DOUBLINGS)
            halvings = [stride * i for i in range(math.floor(doublings / stride), 0, -1)]
            places += [*(here + (end - here) * 2**-count for count in halvings), end]
    points = centre.repeat(len(places), 1)
    points[:, axis] = torch.tensor(places, dtype=centre.dtype)
    return points
