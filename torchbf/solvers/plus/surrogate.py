"""All that the data say near the centre: of the objective, the constraints and failures."""

from functools import cached_property, partial

import torch
from torch import Tensor

from ...estimation.differences import ranked
from ..interface import Task
from .domain import Domain, Linearised, known_constraints
from .hazard import Hazard
from .model import Model
from .observations import HIGH, LOW, Observations
from .outputs import Outputs
from .region import REACH, Region
from .tally import Tally

HORIZON = 10.0  # Observations beyond this local distance are left out of the models.
PENALTY = 20.0  # A value this wild marks a penalty, and counts as a failure too.
# A constraint's mean must be below 0 by this many of its standard deviations. The search seeks
# out the points where the model errs in its favour, so the usual 2 is too few.
SAFETY = 3.0
# A constraint may be an indicator, whose rare ones are its whole signal and must not be flattened.
RARE_KNEE = 10.0


class Surrogate:
    """The models of at most `window` of the `data` for each fidelity, fitted in `region`.

    Attributes:
        model: Of the Lagrangian: the objective, plus `multipliers` times the constraints. Its
            curvature and its noise are those that matter along the active constraints.
        objective: Of the objective alone; the same model while all multipliers are 0.
        constraints: A model of each constraint that is an output of the simulator.
        multipliers: For those, and then for the known constraints, `[c]`.
        margins: By which their means must be below 0, `[c]`.
        data: The observations that are worth keeping.
    """

    def __init__(
        self,
        task: Task,
        data: Observations,
        region: Region,
        window: int,
        multipliers: Tensor,
        earlier: "Surrogate | None",
        tally: Tally,
    ) -> None:
        self.task, self.region, self.multipliers, self.tally = task, region, multipliers, tally
        self.domain = Domain(task, region)
        used, kept = _nearest(data, region, window)
        near = data[used]
        self.outputs: Outputs = Outputs(task, near, region, earlier.outputs if earlier else None)
        units = torch.eye(1 + len(multipliers), dtype=torch.float64)
        factors = torch.cat([units[0, :1], multipliers])
        self.model: Model = self.outputs.model(factors, earlier.model if earlier else None)
        self.objective: Model = self.model
        if multipliers.any():
            self.objective = self.outputs.model(units[0], earlier.objective if earlier else None)
        self.constraints: list[Model] = [
            self.outputs.model(units[1 + i], last, RARE_KNEE)
            for i, last in enumerate(earlier.constraints if earlier else [None] * task.constraints)
        ]
        stds = [each.std_at(region.centre) for each in self.constraints]
        self.margins = SAFETY * factors.new_tensor(stds + [0] * (len(multipliers) - len(stds)))

        # A mean that is alone on common inputs may owe its height to those inputs.
        _, groups, counts = torch.unique(near.first, return_inverse=True, return_counts=True)
        penalised = used[(self.model.wildness > PENALTY) & ((counts[groups] > 1) | (not task.crn))]
        penalised = penalised[: 0 if task.outputs else None]  # There, noise can be as wild.
        data.failed[penalised] = data.failed[penalised].maximum(1 / data.sizes[penalised])
        self.data = data[kept]
        self.hazard = Hazard(self.data[self.data.fidelity == HIGH], region)

    @property
    def flat(self) -> bool:
        """Whether no output varies near the centre."""
        return all(model.flat for model in (self.model, *self.constraints))

    def constraint_means(self, points: Tensor, margins: Tensor | float, exact: bool) -> Tensor:
        """Of the modelled and the known constraints at `points` `[p, k]`, plus `margins`: `[p, c]`.

        If `exact`, a value that was seen without noise stands as it is, and needs no margin.
        """
        modelled = [model.means(points)[HIGH, :, None] for model in self.constraints]
        means = torch.cat([*modelled, known_constraints(self.task, points)], dim=1) + margins
        if exact and (quiet := self.tally.quiet[1:]).any():
            seen, own = self.tally.means(points)[:, 1:], means[:, : len(quiet)]
            own.copy_(seen.where(quiet & seen.isfinite(), own))
        return means

    @cached_property
    def best_tried(self) -> Tensor:
        """The points `[p, k]` where high has worked, by violation and then by fitted mean."""
        points = self.model.data.points[self.model.data.fidelity == HIGH]
        outputs = [self.objective.means(points)[HIGH], self.violation(points)]
        return points[ranked(torch.stack(outputs, dim=1))]

    def distances_to(self, data: Observations, points: Tensor) -> Tensor:
        """From each of `points` `[p, k]` to the nearest of `data` with its choices, locally."""
        region = self.region
        distances: Tensor = region.local(points[:, None] - data.points + region.centre).norm(dim=2)
        nearest = distances.clone()
        for block in self.task.choices:  # One value of a choice says little of another.
            others = (points[:, None, block] != data.points[:, block]).any(dim=2)
            nearest[others] = HORIZON
            nearest[others.all(dim=1)] = torch.inf
        return nearest.amin(dim=1)

    def gradient(self, x: Tensor) -> Tensor:
        """The objective's local gradient at `x` `[k]`, in the units of `model`."""
        objective = self.objective
        return objective.expansion(x).gradient * (objective.units[HIGH] / self.model.units[HIGH])

    def excess(self, points: Tensor, exact: bool = True) -> Tensor:
        """What an answer keeps at 0 or less: the constraints with their margins, then failures."""
        hazard = self.hazard.excess(points)[:, None][:, : self.hazard.matters]
        return torch.cat([self.constraint_means(points, self.margins, exact), hazard], dim=1)

    def linearise(self, x: Tensor) -> Linearised:
        """The models' `excess` at `x` `[k]`."""
        if not len(self.multipliers) and not self.hazard.matters:
            return Linearised(x[:0], x[None][:0])
        return self.domain.linearise(partial(self.excess, exact=False), x)

    @cached_property
    def at_centre(self) -> Linearised:
        return self.linearise(self.region.centre)

    def violation(self, points: Tensor) -> Tensor:
        """The local distances by which `points` `[p, k]` are beyond the limits, summed: `[p]`."""
        return (self.excess(points) / self.at_centre.slopes).clamp(min=0).sum(dim=1)


def _nearest(data: Observations, region: Region, window: int) -> tuple[Tensor, Tensor]:
    """The indices of the observations to fit, and of those to keep."""
    # Neighbours are as near as a pinned variable allows, so they count as nearer than they are.
    distances = (region.local(data.points) / (1 + region.pinned)).norm(dim=1)
    ranks = distances.clamp(min=REACH).square() / data.sizes.sqrt()
    # The newest always count, or a crowd of old points could hide what was just bought.
    ranks[-(window // 4) :] = 0
    order = len(data) - 1 - ranks.flip(0).argsort(stable=True)  # Newest first among equals.
    low, high = (order[data.fidelity[order] == fidelity] for fidelity in (LOW, HIGH))
    # Only a low mean with a high twin, at its point and on its inputs, shows their correlation.
    keys = torch.cat([data.points, data.first[:, None]], dim=1)
    keys = torch.unique(keys, dim=0, return_inverse=True)[1]
    paired = torch.isin(keys[low], keys[high[: window // 3]])
    low = torch.cat([low[paired], low[~paired]])
    # The first rows stay, as the measure of how rare failures were at the start.
    kept = torch.cat([torch.arange(min(len(data), 20)), low[: 2 * window], high[: 2 * window]])
    low, high = (rows[data.means[rows].isfinite()] for rows in (low, high))
    low = low[distances[low] <= HORIZON]
    high = high[(distances[high] <= HORIZON) | (torch.arange(len(high)) < 3)]
    most = window - min(len(low), len(high), window // 3)
    return torch.cat([low[:most], high[:most]]), torch.unique(kept)
