"""One local Gaussian process for both fidelities, their noise included."""

import torch
from torch import Tensor

from ..interface import Task
from ..quadratic import Quadratic
from . import likelihood, scales
from .kernels import NOISES, OFFSET, SIGNALS, Features, Kernels, Rows
from .likelihood import Block, Hyperparameters
from .observations import HIGH, LOW, Observations
from .region import Region

# The multiples a and b that are expected of a low fidelity before it has been seen.
MULTIPLES = (0.8, 0.7)
# The least share of the high fidelity's signal, and of its noise, that is expected to be its own.
DISCREPANCY = (0.05, 0.2)
# How much of the earlier model stays in the next one's priors, since old data leave the fit.
MEMORY = 0.5
MULTIPLE_MEMORY = 0.8
# A mean so many spreads above its neighbours is wild. It stays as it is, but this share of its
# squared height is added to its variance.
WILD, WILD_VARIANCE = 5.0, 0.2


class Model:
    """The posterior given finite `data`, with the low fidelity's rows first.

    Each fidelity is measured from its own level in a unit of its own. Means and covariances are
    in the high fidelity's unit, unless they are said to be in the user's.

    Attributes:
        flat: Whether the high fidelity's values near the centre are all equal.
        wildness: How far each mean is above its neighbours, where 1 is wild, `[p]`.
        at_data: Each fidelity's mean at the data's points in the user's units, `[2, p]`.
    """

    units: Tensor
    hyperparameters: Hyperparameters

    def __init__(
        self,
        task: Task,
        data: Observations,
        region: Region,
        earlier: "Model | None" = None,
        indicator: bool = False,
        least_spread: float = 0.0,
    ) -> None:
        self.data, self.region = data, region
        self._kernels = Kernels(region, task.crn)
        self._features = self._kernels.features(data.points)
        units = earlier.units if earlier else data.means.new_zeros(2)
        self._scales = scales.measure(data, self._features.norms, task.crn, units)
        self._scales.spreads.clamp_(min=least_spread)
        rounding = 4 * max(task.precision, 2**-52) * self._scales.levels[HIGH].abs()
        self.flat = bool(self._scales.spreads[HIGH] <= rounding)
        start, prior = self._starting_point(bool((data.fidelity == LOW).any()), earlier)

        units, limits = self.units[data.fidelity], WILD * (1 + self._features.norms)
        # The rare ones of an output that may be an indicator are its whole signal.
        limits *= 10 if indicator else 1
        values = ((data.means - self._scales.levels[data.fidelity]) / units).clamp(-1e100, 1e100)
        self.wildness = (self._scales.excess / units / limits).clamp(-1e100, 1e100)
        extra = WILD_VARIANCE * limits**2 * (self.wildness.clamp(min=1) ** 2 - 1)
        self._rows = self._described(data, self._features)
        blocks = self._blocks()
        self.hyperparameters, self._factor, self._duals = likelihood.fit(
            blocks, values, extra, start, prior
        )

        pairs = torch.stack([data.fidelity, data.fidelity + 1])
        self._coefficients = self.hyperparameters.by_pair[pairs, :SIGNALS].mT * self._duals
        shifts = torch.zeros(2, dtype=torch.float64).index_add(0, data.fidelity, self._duals)
        self._shifts = self.hyperparameters.level_variance * shifts
        self.at_data = self._means_at_data(blocks)

    @property
    def noise(self) -> float:
        """The variance that one replication adds to a difference across the region."""
        weights = self.hyperparameters.by_pair[2]
        constant, growing = weights[NOISES.start : OFFSET].tolist()
        return float(2 * constant + growing + weights[OFFSET + 1 :].sum())

    @property
    def noise_correlation(self) -> float:
        """Between the fidelities, in the noise of such a difference."""
        weights = self.hyperparameters.by_pair
        low, both, high = weights[:, NOISES].sum(dim=1) - weights[:, OFFSET : OFFSET + 1].sum(dim=1)
        return float(both / (low * high).sqrt())

    @property
    def signal_correlation(self) -> float:
        """The same for their means."""
        low, both, high = self.hyperparameters.by_pair[:, :SIGNALS].sum(dim=1)
        return float(both / (low * high).sqrt())

    def misfit(self, points: Tensor) -> Tensor:
        """How wrong the mean may be at `points` `[p, k]` because of their distance, `[p]`."""
        distances: Tensor = self.region.local(points).norm(dim=1)
        return self.hyperparameters.by_pair[2, SIGNALS].sqrt() * distances**3

    def means(self, points: Tensor) -> Tensor:
        """Each fidelity's mean at `points` `[p, k]` in the user's units, `[2, p]`."""
        kernels = self._kernels.signal(self._features, self._kernels.features(points))
        return self._in_users_units(self._coefficients.flatten(1) @ kernels.flatten(0, 1))

    def std_at(self, x: Tensor) -> float:
        """The standard deviation of the high fidelity's mean at `x` `[k]`, in the user's units."""
        return float(self.units[HIGH] * self.posterior(x[None]).covariance.clamp(min=0).sqrt())

    def expansion(self, x: Tensor) -> Quadratic:
        """The local gradient and Hessian of the high fidelity's mean at `x` `[k]`."""
        return self._kernels.expand(self._features, self._coefficients[HIGH], x)

    def posterior(self, points: Tensor) -> "Posterior":
        """The high fidelity's mean output at `points` `[p, k]`."""
        return Posterior(self, self._kernels.features(points))

    def _starting_point(
        self, has_low: bool, earlier: "Model | None"
    ) -> tuple[Hyperparameters, Hyperparameters]:
        """Set the units. Return the hyperparameters to start from, and the prior's centre."""
        spreads, weights = self._scales.spreads, self._kernels.prior_weights().repeat(2, 1)
        # Without a low fidelity, a = b = 0 leaves the discrepancy as the whole high fidelity.
        multiples = spreads.new_tensor(MULTIPLES) * has_low
        if earlier is None:
            self.units = spreads.where(spreads > 0, float(spreads.max()) or 1.0)
            start = Hyperparameters(weights, multiples)
        else:
            growth = (spreads.log() - earlier.units.log()).mul(1 - MEMORY).exp().clamp(max=10)
            growth = growth.where(spreads > 0, float(growth.max()) or 1.0)
            self.units, last = earlier.units * growth, earlier.hyperparameters
            start = Hyperparameters(
                (last.weights / growth[:, None] ** 2).clamp(1e-12, 1e12),
                (last.multiples * growth[0] / growth[1]).clamp(-1e3, 1e3),
            )
        own = (1 - start.multiples**2).clamp(min=spreads.new_tensor(DISCREPANCY))
        weights[1, : NOISES.start] *= own[0]
        weights[1, NOISES] *= own[1]
        weights = weights ** (1 - MEMORY) * start.weights**MEMORY
        return start, Hyperparameters(weights, multiples.lerp(start.multiples, MULTIPLE_MEMORY))

    def _described(self, data: Observations, features: Features) -> Rows:
        heights = (data.fitted - self._scales.floors[data.fidelity]) / self.units[data.fidelity]
        return Rows(data, features, heights.nan_to_num().clamp(0, 1e3) + features.norms / 2)

    def _blocks(self) -> list[Block]:
        data, features, heights = self._rows
        lows = int((data.fidelity == 0).sum())
        spans = {1: slice(lows, None)} | ({0: slice(lows)} if lows else {})
        rows = {
            fidelity: Rows(data[span], Features(*(each[span] for each in features)), heights[span])
            for fidelity, span in spans.items()
        }
        return [
            Block(i + j, spans[i], spans[j], self._kernels.between(rows[i], rows[j]))
            for i in spans
            for j in spans
            if j <= i
        ]

    def _means_at_data(self, blocks: list[Block]) -> Tensor:
        means = self._duals.new_zeros(2, len(self.data))
        for pair, rows, columns, kernels in blocks:
            signal = kernels[:SIGNALS]
            means[:, columns] += self._coefficients[..., rows].flatten(1) @ signal.flatten(0, 1)
            if pair == 1:
                means[:, rows] += (
                    (signal @ self._coefficients[..., columns].permute(1, 2, 0)).sum(0).T
                )
        return self._in_users_units(means)

    def _in_users_units(self, means: Tensor) -> Tensor:
        return self._scales.levels[:, None] + self.units[:, None] * (means + self._shifts[:, None])

    def _mix(self, kernels: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The prior covariance from `kernels` `[kernels, p, q]`, given each side's fidelities."""
        mixed = self.hyperparameters.by_pair[:, : len(kernels)] @ kernels.flatten(1)
        mixed[::2] += self.hyperparameters.level_variance
        return mixed.gather(0, (rows[:, None] + columns).view(1, -1)).view(kernels.shape[1:])

    def _explained(self, cross: Tensor) -> Tensor:
        explained: Tensor = torch.linalg.solve_triangular(self._factor, cross.T, upper=False)
        return explained


class Posterior:
    """The high fidelity's mean output at some points, each compared with the first.

    Attributes:
        mean: `[p]`.
        covariance: `[p, p]`.
        std: Of each point's difference from the first, `[p]`.
    """

    def __init__(self, model: Model, features: Features) -> None:
        self._model, self._features = model, features
        self._high = high = torch.ones(len(features.norms), dtype=torch.int64)
        signal = model._kernels.signal
        cross = model._mix(signal(features, model._features), high, model.data.fidelity)
        self._explained = model._explained(cross)
        self.mean = cross @ model._duals
        self.covariance = covariance = model._mix(signal(features, features), high, high)
        covariance.addmm_(self._explained.T, self._explained, alpha=-1)
        self.std = (
            (covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]).clamp(min=0).sqrt()
        )

    def foresee(self, plan: Observations) -> tuple[Tensor, Tensor]:
        """The covariance `[q, q]` of planned means, and theirs `[p, q]` with those differences."""
        model, kernels = self._model, self._model._kernels
        rows, fidelity = model._described(plan, kernels.features(plan.points)), plan.fidelity
        known = model._explained(
            model._mix(kernels.between(rows, model._rows), fidelity, model.data.fidelity)
        )
        own = model._mix(kernels.between(rows, rows), fidelity, fidelity)
        cross = model._mix(kernels.signal(self._features, rows.features), self._high, fidelity)
        cross.addmm_(self._explained.T, known, alpha=-1)
        return own.addmm_(known.T, known, alpha=-1), cross - cross[0]
