"""A model of the mean around a run's answer, from its paid rows and any that are added."""

import math

import torch
from torch import Tensor

from ..definition.problem import Problem
from ..definition.scaling import Scaling
from ..driver.search import idle_task
from ..driver.settings import Settings
from ..record.data import Table
from ..solvers.plus.levels import usual_level
from ..solvers.plus.method import AstroBFDFPlus
from ..solvers.plus.model import WILD, Model
from ..solvers.plus.observations import HIGH, LOW, Observations
from ..solvers.plus.outputs import Outputs
from ..solvers.plus.region import Region
from .support import Support

# The most means in the model, and the rounds of fitting its weights.
MOST_MEANS, ROUNDS = 700, 4
# Points are predicted so many at a time.
CHUNK = 500


class Surface:
    """The Gaussian process of `astro-bfdf-plus`, in a region that spans each variable's scale.

    Attributes:
        centre: The answer in scaled variables, `[k]`.
        points: Those of the rows in the model, likewise, `[p, k]`.
        support: How far those of the high fidelity bear the model out.
    """

    def __init__(self, problem: Problem, x: Tensor, rows: Table, budget: float) -> None:
        self.scaling, self._sign = Scaling(problem), problem._criterion.sign
        self.centre = self.scaling.from_user(x[None])[0]
        task = idle_task(Settings(problem, AstroBFDFPlus(), 0, 1, 1, 0.0, rows, 0.0), budget)
        region = Region.upright(self.centre, torch.full_like(self.centre, math.sqrt(task.dim)))
        data = Observations.earlier(task, usual_level(task))
        data = data[data.means.isfinite()]
        if not data.worked(HIGH).any():
            raise ValueError("no replication of high has worked; give explain a budget")
        # Rows that were bought for the explanation have inputs below zero, and so come first.
        # Under a risk, the model counts them in groups.
        group = round(task.high_cost / problem.high_cost)
        bought = data.first < data.first.min() + int(-rows.inputs.min()) // group
        # They show what a scale does. Beside a run's small steps, that would pass for a penalty.
        # Without them a run's first rows do, by a measure that real penalties cannot inflate.
        kept = _thinned(data, bought)
        outputs = None
        for _ in range(1 + ROUNDS * bool(task.outputs)):
            outputs = Outputs(task, kept, region, outputs)
        assert outputs is not None
        if task.outputs:
            data, bought = outputs.data, kept.first < data.first.min() + int(-rows.inputs.min())
        moved = data.values[bought if bought.any() else data.fidelity == HIGH]
        spreads = (moved.amax(dim=0) - moved.amin(dim=0)) / WILD
        if not bought.any():
            first = moved[: 4 * (task.dim + 1)]
            spreads = (first - first.amin(dim=0)).median(dim=0).values
        data = outputs.data
        self.points = data.points
        self._models: list[Model] = []
        for factors, spread in zip(torch.eye(len(spreads)).double(), spreads.tolist(), strict=True):
            model = outputs.model(factors, None, WILD, spread)
            for _ in range(ROUNDS):
                model = outputs.model(factors, model, WILD, spread)
            self._models.append(model)
        self.support = self._support(data[data.fidelity == HIGH], problem.crn)

    def predict(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The mean `[p]` at points `[p, k]`, with the user's sign, and its standard deviation."""
        model, parts = self._models[0], torch.split(scaled, CHUNK)
        variances = torch.cat([model.posterior(part).covariance.diagonal() for part in parts])
        means = torch.cat([model.means(part)[HIGH] for part in parts])
        return self._sign * means, model.units[HIGH] * variances.clamp(min=0).sqrt()

    def losses(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """How much worse than the answer `[p]` the points are, and the standard deviation."""
        model = self._models[0]
        posterior = model.posterior(torch.cat([self.centre[None], scaled]))
        losses = posterior.mean[1:] - posterior.mean[0]
        return model.units[HIGH] * losses, model.units[HIGH] * posterior.std[1:]

    def feasible(self, scaled: Tensor) -> Tensor:
        """Which points `[p]` seem to break no constraint more than the answer does."""
        points = torch.cat([self.centre[None], scaled])
        modelled = [model.means(points)[HIGH, :, None] for model in self._models[1:]]
        values = torch.cat([*modelled, self.scaling.known_constraints(points)], dim=1)
        return (values[1:] <= values[0].clamp(min=0) + 1e-12).all(dim=1)

    def _support(self, high: Observations, crn: bool) -> Support:
        means = self._models[0].means(torch.cat([self.centre[None], high.points]))[HIGH]
        residuals = high.means - means[1:]
        if crn:
            # Common inputs shift their means alike, which is no fault of the model's.
            alike = (high.first[:, None] == high.first) & (high.sizes[:, None] == high.sizes)
            shifts = residuals.where(alike, torch.nan).nanquantile(0.5, dim=1)
            residuals -= shifts.where(alike.sum(dim=1) > 2, 0)
        return Support(high.points - self.centre, means[1:] - means[0], residuals)


def _thinned(data: Observations, bought: Tensor) -> Observations:
    """Runs of neighbouring means from all through `data`, with the low fidelity's first.

    Neighbours share their random inputs, and the `bought` and the larger means count most.
    """
    kept = []
    for rows in ((data.fidelity == each).nonzero()[:, 0] for each in (LOW, HIGH)):
        most = MOST_MEANS // len(torch.unique(data.fidelity))
        if len(rows) > most:
            groups = torch.unique(data.first[rows], return_inverse=True)[1]
            luck = torch.rand(len(rows), generator=torch.Generator().manual_seed(0))[groups]
            merits = (luck.log() / data.sizes[rows].sqrt()).where(~bought[rows], 1)
            rows = rows[merits.argsort(descending=True, stable=True)[:most]]
        kept.append(rows)
    return data[torch.cat(kept)]
