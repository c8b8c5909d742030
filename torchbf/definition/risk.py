"""What can stand in for an output's mean: the mean of its tail, or the chance that it passes 0."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from torch import Tensor

from .. import checks


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the worst 1 − `level` of the outputs.

    The worst are the largest, or the smallest for an objective with `maximize`.
    """

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", checks.between("level", self.level, 0, 1))


@dataclass(frozen=True, kw_only=True)
class Chance:
    """For a constraint: its output is a margin, which may be above 0 with this probability.

    Results report that probability less `at_most`, so that 0 or less is feasible as usual.
    """

    at_most: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "at_most", checks.between("at_most", self.at_most, 0, 1))


Risk: TypeAlias = CVaR | Chance | None


def checked_risk(risk: Any, constraints: int) -> CVaR | tuple[Risk, ...] | None:
    """`risk` as a problem keeps it: bare if only the objective has one."""
    listed = isinstance(risk, list | tuple)
    risks = tuple(risk) if listed else (risk,)
    if not all(isinstance(each, Risk) for each in risks):
        raise TypeError(
            "risk must be None, one such as torchbf.CVaR(0.95), or a list such as "
            f"[None, torchbf.Chance(at_most=0.02)], not {risk!r}"
        )
    if listed and len(risks) != 1 + constraints:
        raise ValueError(
            f"risk lists {len(risks)} entries, but constraints={constraints}; give one for the "
            "objective and then one for each constraint, with None for a mean"
        )
    if isinstance(first := risks[0], Chance):
        raise ValueError(
            "a Chance belongs to a constraint, as in constraints=1 and risk=[None, Chance(...)]; "
            "to minimise a probability, return its event as 0 or 1"
        )
    return risks if any(risks[1:]) else first


def tail_share(risk: Risk) -> float:
    """The share of an output's rows that decide its value."""
    if risk is None:
        return 1.0
    # Rounded, since 1 - 0.95 is a little more than a twentieth.
    return risk.at_most if isinstance(risk, Chance) else float(f"{1 - risk.level:.12g}")


def scores(risk: Risk, losses: Tensor) -> Tensor:
    """Numbers `[..., n]` whose mean is the `risk` of `losses`, and whose spread gives its error.

    A CVaR's are t + (loss − t)₊ / (1 − level) at the quantile t (Rockafellar and Uryasev, 2000).
    """
    if risk is None or not losses.shape[-1]:
        return losses
    if isinstance(risk, Chance):
        return ((losses > 0).double() - risk.at_most).where(losses.isfinite(), math.nan)
    share = tail_share(risk)
    count = losses.isfinite().sum(dim=-1, keepdim=True).double()
    ordered = losses.nan_to_num(-math.inf).sort(dim=-1, descending=True).values

    def beyond(rows: Tensor) -> Tensor:
        rank = (rows - 1e-9).ceil().minimum(count).clamp(min=1).long() - 1
        threshold = ordered.gather(-1, rank)
        return threshold + (losses - threshold).clamp(min=0) / share

    # A tail that is low by chance is narrow too. So the spread is that of a lower threshold, about
    # where the true quantile could still be.
    tail = share * count
    wide = beyond(tail + (1 - share) * (1 + 1.5 * tail.sqrt()))
    return wide - wide.nanmean(dim=-1, keepdim=True) + beyond(tail).nanmean(dim=-1, keepdim=True)
