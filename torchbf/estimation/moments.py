"""Sample moments and the control-variate estimator. NaN marks a failed replication."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def mean_and_variance(values: Tensor) -> tuple[float, float, int]:
    """Mean, variance and number of the finite entries of `[n]`; NaN where they are too few."""
    finite = values[values.isfinite()]
    if len(finite) < 2:
        return (float(finite[0]) if len(finite) else math.nan), math.nan, len(finite)
    variance, mean = torch.var_mean(finite)
    return float(mean), float(variance), len(finite)


def mean_and_stderr(values: Tensor) -> tuple[float, float]:
    """Mean of the finite entries of `[n]`, and its standard error."""
    # The squares of values near the largest float overflow. Scaling by a power of two is exact.
    unit = 2.0**600 if (values.abs() > 2.0**480).any() else 1.0
    mean, variance, count = mean_and_variance(values / unit)
    return unit * mean, unit * math.sqrt(variance / max(count, 1))


@dataclass(frozen=True)
class ControlVariate:
    """How the high fidelity's variance splits when it is regressed on the low fidelity.

    Attributes:
        coefficient: The slope, c = σhl / σl².
        unexplained: A = σh²(1 − ρ²), which only high-fidelity replications reduce.
        explained: B = σh²ρ², which low-fidelity replications reduce too.
    """

    coefficient: float
    unexplained: float
    explained: float

    def variance(self, n_high: float, n_low: float) -> float:
        """Variance of the estimator with `n_high <= n_low` replications."""
        return self.unexplained / n_high + self.explained / n_low


def fit_control_variate(high: Tensor, low: Tensor) -> ControlVariate | None:
    """Fit on the replications that `[n]` and `[v]` share; None if the low ones tell nothing."""
    shared = min(len(high), len(low))
    pairs = torch.stack([high[:shared], low[:shared]])
    pairs = pairs[:, pairs.isfinite().all(dim=0)]
    count = pairs.shape[1]
    if count < 3:
        return None
    # Shifting by the first pair keeps a constant exactly constant.
    shifted = pairs - pairs[:, :1]
    centred = shifted - shifted.mean(dim=1, keepdim=True)
    (high_squares, products), (_, low_squares) = (centred @ centred.T).tolist()
    if not (high_squares > 0 and low_squares > 0):
        return None
    coefficient = products / low_squares
    # Adjusted for the two fitted parameters, or few pairs would flatter the low fidelity.
    residual_share = max(1 - coefficient * products / high_squares, 0.0) * (count - 1) / (count - 2)
    if residual_share >= 1:
        return None
    _, variance, _ = mean_and_variance(high)
    return ControlVariate(coefficient, residual_share * variance, (1 - residual_share) * variance)


def correction(low: Tensor, n_high: int, coefficient: float) -> Tensor:
    """What the control variate adds to a mean of `n_high` replications: `[..., v]` to `[...]`."""
    surplus = low.nanmean(dim=-1) - low[..., :n_high].nanmean(dim=-1)
    return coefficient * surplus.nan_to_num(0.0)


def efficiency(correlation: float, cost: float, has_both: bool) -> float:
    """The factor by which the best use of a control variate cuts the cost of a given variance.

    Args:
        cost: Of a low-fidelity replication, as a share of a high-fidelity one.
        has_both: Whether a high-fidelity replication brings a low-fidelity one for free.
    """
    shared = 0.0 if math.isnan(correlation) else correlation**2
    paired = 1 - cost if has_both else 1.0
    # Here the best plan would have fewer low replications than high ones, which cannot be.
    if cost >= 1 or shared * paired <= (1 - shared) * cost:
        return 1.0
    return max(1.0, 1 / (math.sqrt((1 - shared) * paired) + math.sqrt(shared * cost)) ** 2)


def student(freedom: int, probability: float) -> float:
    """That quantile of Student's t distribution."""
    from scipy.special import stdtrit  # Slow to import.

    return float(stdtrit(freedom, probability))
