"""The level and the spread of each fidelity's values, and which values are wild beside them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .observations import Observations

# So many of the nearest means give the spread.
NEIGHBOURS = 120
# A difference counts for at most the first number of spreads. Beyond the second it is taken for
# a penalty and left out, or penalties would set the scale.
WINSOR, OUTLYING = 6, 100


class Scales(NamedTuple):
    """Attributes:
    levels: The lower quartile of the means near the centre, for each fidelity, `[2]`.
    spreads: A typical difference between such means, `[2]`; 0 if they are all equal.
    floors: The lowest fitted mean there, `[2]`.
    excess: Each mean less a low one among those that it can be compared with, `[p]`.
    """

    levels: Tensor
    spreads: Tensor
    floors: Tensor
    excess: Tensor


def measure(data: Observations, norms: Tensor, crn: bool, earlier: Tensor) -> Scales:
    """Of `data` at squared local distances `norms` `[p]`, given the `earlier` spreads."""
    levels, spreads, floors = norms.new_zeros(3, 2)
    excess = torch.zeros_like(norms)
    for fidelity in torch.unique(data.fidelity).tolist():
        rows = (data.fidelity == fidelity).nonzero()[:, 0]
        rows = rows[norms[rows].argsort(stable=True)]
        means, first, near = data.means[rows], data.first[rows], norms[rows]
        count = max(1, int((near <= 2).sum()))
        levels[fidelity] = base = means[:count].sort().values[count // 4]
        floors[fidelity] = data.fitted[rows[:count]].nan_to_num(torch.inf).min()
        # Common inputs can shift all their values alike, which says nothing of the objective.
        comparable = (first[:, None] == first) | (not crn)
        if crn:
            alone = comparable.sum(dim=1) == 1
            comparable |= alone[:, None] & alone
            base = means.where(comparable, torch.inf).amin(dim=1)
        excess[rows] = means - base
        closeness = (1 + near[:NEIGHBOURS] / 2) ** -2
        weights = torch.outer(closeness, closeness) * comparable[:NEIGHBOURS, :NEIGHBOURS]
        spreads[fidelity] = _spread(means[:NEIGHBOURS], weights.triu(1), float(earlier[fidelity]))
    return Scales(levels, spreads, floors, excess)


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
