"""The scale on which the model sees means that span decades."""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import torch

from .observations import HIGH, LOW, Observations

# The scale is linear up to about this quantile of the values that a screening has seen.
KNEE = 0.2


class Warp(NamedTuple):
    """For each fidelity, linear up to a `knee` above a `base`, and logarithmic beyond.

    It is fixed, so near an optimum it is all but linear. It acts on means, whose size grows with
    the run, so the point that is sought stays that of the least mean.
    """

    bases: tuple[float, float] = (math.inf, math.inf)
    knees: tuple[float, float] = (1.0, 1.0)
    screened: bool = False  # Whether the run has data from all over the box.

    @classmethod
    def fitted(cls, data: Observations) -> Self:
        """The scale for `data` that cover the box; the plain one if that suits them better."""
        bases, knees = [math.inf] * 2, [1.0] * 2
        for fidelity in (LOW, HIGH):
            if len(values := torch.unique(data.means[data.worked(fidelity)])) > 2:
                # Promoted points are already the best, so half of them count as near.
                share = 0.5 if fidelity == HIGH and data.worked(LOW).any() else KNEE
                bases[fidelity] = float(values[0])
                knees[fidelity] = float(values[max(1, int(share * len(values)))] - values[0])
        warp = cls((bases[0], bases[1]), (knees[0], knees[1]), True)
        most = max((data[data.worked(fidelity)] for fidelity in (LOW, HIGH)), key=len)
        return cls(screened=True) if cls()._misfit(most) < warp._misfit(most) else warp

    def _misfit(self, data: Observations) -> float:
        """Box and Cox's criterion for a quadratic on this scale; NaN if `data` are too few."""
        x, y = data.points, self(data).means
        rows, columns = torch.triu_indices(x.shape[1], x.shape[1])
        products = x[:, rows] * x[:, columns] if len(x) > 3 * len(rows) else x.square()
        terms = torch.cat([torch.ones_like(x[:, :1]), x, products], dim=1)
        if len(x) <= terms.shape[1] + 2:
            return math.nan
        residuals = y - terms @ torch.linalg.lstsq(terms, y[:, None], driver="gelsd").solution[:, 0]
        base, knee = self.bases[data.fidelity[0]], self.knees[data.fidelity[0]]
        return float(
            residuals.norm().log() + ((data.means - base).clamp(min=0) / knee).log1p().mean()
        )

    @property
    def bends(self) -> bool:
        return min(self.bases) < math.inf

    def __call__(self, data: Observations) -> Observations:
        base, knee = data.means.new_tensor([self.bases, self.knees])[:, data.fidelity]
        means = (base + knee * ((data.means - base) / knee).log1p()).where(
            data.means > base, data.means
        )
        return replace(data, values=torch.cat([means[:, None], data.values[:, 1:]], dim=1))

    def undo(self, value: float, stderr: float) -> tuple[float, float]:
        """An estimate of the high fidelity on the user's scale."""
        if not value > (base := self.bases[HIGH]):
            return value, stderr
        slope = math.exp(min((value - base) / self.knees[HIGH], 600))
        return base + self.knees[HIGH] * (slope - 1), slope * stderr
