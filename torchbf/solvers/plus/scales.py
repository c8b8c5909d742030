"""The level and the spread of each fidelity's values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .observations import Observations

NEIGHBOURS = 120  # So many of the nearest means give the spread.
CROWDED = 0.05  # Points within this local distance are left from a much narrower region.
# A difference counts for at most the first number of spreads. Beyond the second it is taken for
# a penalty and left out, or penalties would set the scale.
WINSOR, OUTLYING = 6, 100


class Scales(NamedTuple):
    """Attributes:
    levels: The lower quartile of the means near the centre, for each fidelity, `[2]`.
    spreads: A typical difference between such means, `[2]`; 0 if they are all equal.
    bases: For each mean, a low one among those that it can be compared with, `[p]`.
    """

    levels: Tensor
    spreads: Tensor
    bases: Tensor


def measure(data: Observations, local: Tensor, crn: bool, earlier: Tensor) -> Scales:
    """Of `data` at the `local` points `[p, k]`, given the `earlier` spreads."""
    norms = local.square().sum(dim=1)
    levels, spreads = norms.new_zeros(2, 2)
    bases = torch.zeros_like(norms)
    for fidelity in torch.unique(data.fidelity).tolist():
        rows = (data.fidelity == fidelity).nonzero()[:, 0]
        rows = rows[norms[rows].argsort(stable=True)]
        means, first, near = data.means[rows], data.first[rows], norms[rows]
        count = max(1, int((near <= 2).sum()))
        levels[fidelity] = base = means[:count].sort().values[count // 4]
        # Common inputs can shift all their values alike, as can the level of earlier data.
        groups = first if crn else first < 0
        comparable = groups[:, None] == groups
        alone = comparable.sum(dim=1) == 1
        comparable |= alone[:, None] & alone
        if crn or not comparable.all():
            base = means.where(comparable, torch.inf).amin(dim=1)
        bases[rows] = base
        closeness = (1 + near[:NEIGHBOURS] / 2) ** -2
        weights = torch.outer(closeness, closeness) * comparable[:NEIGHBOURS, :NEIGHBOURS]
        nearest = local[rows[:NEIGHBOURS]]
        apart = weights * (torch.cdist(nearest, nearest) > CROWDED)
        weights = apart if apart.any() else weights
        spreads[fidelity] = _spread(means[:NEIGHBOURS], weights.triu(1), float(earlier[fidelity]))
    return Scales(levels, spreads, bases)


def _spread(values: Tensor, weights: Tensor, earlier: float) -> float:
    """A robust standard deviation of `values` `[p]`, from pairs with these `weights` `[p, p]`."""
    gaps = (values[:, None] - values).abs()
    # Equal counts of ones can give means that differ by rounding.
    used = (gaps > 1e-14 * values.abs().median()) & (weights > 0)
    if not used.any():
        return 0.0
    gaps, shares = gaps[used], weights[used] / weights.sum()
    # A small difference is safe from penalties. The earlier spread is the better guide, unless
    # penalties had got into it.
    small = float(gaps.kthvalue(1 + len(gaps) // 4).values)
    guess = min(max(earlier, 2 * small), OUTLYING**2 * small)
    ratios = (gaps / guess).where(gaps < OUTLYING * guess, 0).clamp(max=WINSOR)
    return guess * math.sqrt(shares @ ratios.square() / 2)
