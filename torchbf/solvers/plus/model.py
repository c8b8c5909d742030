"""One local Gaussian process for both fidelities, their noise included."""

import torch
from torch import Tensor

from ..interface import Task
from ..quadratic import Quadratic
from . import likelihood, scales
from .kernels import NOISES, OFFSET, SIGNALS, Features, Kernels, Rows
from .likelihood import Hyperparameters, Sample
from .observations import HIGH, LOW, Observations
from .region import Region

# The multiples a and b that are expected of a low fidelity before it has been seen.
MULTIPLES = (0.8, 0.7)
# The least share of the high fidelity's signal, and of its noise, that is expected to be its own.
DISCREPANCY = (0.05, 0.2)
# How much of the earlier model stays in the next one's priors, since old data leave the fit.
MEMORY = 0.5
MULTIPLE_MEMORY = 0.8
# A mean counts in full up to so many spreads above its neighbours, and by its logarithm beyond, so
# that a steep wall cannot pass for noise. The knee moves up with what the last model expected.
KNEE = 1.0
WILD = 5.0  # So many times as high, it is wild,
WILD_VARIANCE = 0.2  # and this share of its squared height is added to its variance.


class Model:
    """The posterior given finite `data`.

    Each fidelity is measured from its own level in a unit of its own. Means and covariances are
    in the high fidelity's unit, unless they are said to be in the user's.

    Attributes:
        flat: Whether the high fidelity's values near the centre are all equal.
        wildness: How far each mean is above its neighbours, where 1 is wild, `[p]`.
    """

    units: Tensor
    hyperparameters: Hyperparameters

    def __init__(
        self,
        task: Task,
        data: Observations,
        region: Region,
        earlier: "Model | None" = None,
        knee: float = KNEE,
        least_spread: float = 0.0,
    ) -> None:
        self.data, self.region = data, region
        self._kernels = Kernels(region, task.crn)
        self._features = self._kernels.features(data.points)
        units = earlier.units if earlier else data.means.new_zeros(2)
        self._scales = scales.measure(data, self._features.local, task.crn, units)
        self._scales.spreads.clamp_(min=least_spread)
        rounding = 4 * max(task.precision, 2**-52) * self._scales.levels[HIGH].abs()
        self.flat = bool(self._scales.spreads[HIGH] <= rounding)
        start, prior = self._starting_point(bool((data.fidelity == LOW).any()), earlier)

        self._rows = self._described(data, earlier)
        units = self.units[data.fidelity]
        knees = knee * (1 + self._features.norms / 2 + self._rows.heights)
        heights = ((data.means - self._scales.bases) / units / knees).clamp(-1e100, 1e100)
        self.wildness = heights / WILD
        beyond = knees * heights.clamp(min=1).log()
        # Subtracting the excess instead would lose all else to rounding, beside a huge penalty.
        means = data.means.where(heights <= 1, self._scales.bases + units * (knees + beyond))
        values = ((means - self._scales.levels[data.fidelity]) / units).clamp(-1e100, 1e100)
        extra = WILD_VARIANCE * beyond**2 * (self.wildness > 1)
        kernels = self._kernels.between(self._rows, self._rows)
        sample = Sample(kernels, data.fidelity, values, extra)
        self.hyperparameters, self._factor, self._duals = likelihood.fit(sample, start, prior)

        pairs = torch.stack([data.fidelity, data.fidelity + 1])
        self._coefficients = self.hyperparameters.by_pair[pairs, :SIGNALS].mT * self._duals
        shifts = torch.zeros(2, dtype=torch.float64).index_add(0, data.fidelity, self._duals)
        self._shifts = self.hyperparameters.level_variance * shifts

    @property
    def noise(self) -> float:
        """The variance that one replication adds to a difference across the region."""
        weights = self.hyperparameters.by_pair[2]
        constant, growing = weights[NOISES.start : OFFSET].tolist()
        return float(2 * constant + growing + weights[OFFSET + 1 :].sum())

    @property
    def correlations(self) -> list[float]:
        """Between the fidelities: of their means, and of the noise of such a difference."""
        weights = self.hyperparameters.by_pair
        noises = weights[:, NOISES].sum(dim=1) - weights[:, OFFSET : OFFSET + 1].sum(dim=1)
        low, both, high = torch.stack([weights[:, :SIGNALS].sum(dim=1), noises], dim=1)
        return list((both / (low * high).sqrt()).tolist())

    def means(self, points: Tensor) -> Tensor:
        """Each fidelity's mean at `points` `[p, k]` in the user's units, `[2, p]`."""
        kernels = self._kernels.signal(self._features, self._kernels.features(points))
        means = self._coefficients.flatten(1) @ kernels.flatten(0, 1) + self._shifts[:, None]
        return self._scales.levels[:, None] + self.units[:, None] * means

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

    def _described(self, data: Observations, guide: "Model | None") -> Rows:
        """With the heights above the centre that the `guide` expects."""
        features = self._kernels.features(data.points)
        heights = features.norms / 2
        if guide is not None:
            means = guide.means(torch.cat([self.region.centre[None], data.points]))
            rises = (means[:, 1:] - means[:, :1]) / self.units[:, None]
            heights += rises.gather(0, data.fidelity[None])[0].nan_to_num().clamp(0, 1e3)
        earlier = (data.first < 0) & (self.data.first >= 0).any()
        return Rows(data, features, heights, earlier.double())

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
        signal, mix = model._kernels.signal, model.hyperparameters.mix
        cross = mix(signal(features, model._features), high, model.data.fidelity)
        self._explained = model._explained(cross)
        self.mean: Tensor = cross @ model._duals
        self.covariance = covariance = mix(signal(features, features), high, high)
        covariance.addmm_(self._explained.T, self._explained, alpha=-1)
        variances = covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]
        self.std = variances.clamp(min=0).sqrt()

    def foresee(self, plan: Observations) -> tuple[Tensor, Tensor]:
        """The covariance `[q, q]` of planned means, and theirs `[p, q]` with those differences."""
        model, kernels, mix = self._model, self._model._kernels, self._model.hyperparameters.mix
        rows, fidelity = model._described(plan, model), plan.fidelity
        with_data = mix(kernels.between(rows, model._rows), fidelity, model.data.fidelity)
        known = model._explained(with_data)
        own = mix(kernels.between(rows, rows), fidelity, fidelity)
        cross = mix(kernels.signal(self._features, rows.features), self._high, fidelity)
        cross.addmm_(self._explained.T, known, alpha=-1)
        return own.addmm_(known.T, known, alpha=-1), cross - cross[0]
