"""A point together with the replications drawn there."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...definition.fidelities import Fidelity
from ...estimation.moments import correction, fit_control_variate, mean_and_variance
from ..interface import Asking, Query, Task

Sizes = tuple[int, int]
"""Numbers of high- and low-fidelity replications."""


class SiteEstimate(NamedTuple):
    """A high-fidelity mean and what went into it: the paper's F̃, N, V and C."""

    mean: float
    variance: float
    n_high: int
    n_low: int
    coefficient: float


class Site:
    """Replications 0, 1, ... of each fidelity at `x`."""

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self.high = self.low = x.new_empty(0)

    @property
    def sizes(self) -> Sizes:
        return len(self.high), len(self.low)

    def estimate(self) -> SiteEstimate:
        """The crude or the control-variate estimate, whichever varies less."""
        high, low = self.high, self.low
        mean, variance, count = mean_and_variance(high)
        crude = SiteEstimate(mean, variance / max(count, 1), len(high), 0, 0.0)
        if len(low) <= len(high) or (split := fit_control_variate(high, low)) is None:
            return crude
        variance = split.variance(count, max(count, int(low.isfinite().sum())))
        if not variance < crude.variance:
            return crude
        # The correction must set all low values against those whose partners are in the mean.
        paired = low[: len(high)][high.isfinite()]
        reordered = torch.cat([paired, low[len(high) :]])
        mean += float(correction(reordered, count, split.coefficient))
        return SiteEstimate(mean, variance, len(high), len(low), split.coefficient)

    @property
    def failed(self) -> bool:
        """Whether every high-fidelity replication here has failed."""
        return len(self.high) > 0 and math.isnan(self.high.nanmean())


def top_up(task: Task, sites: Sequence[Site], wanted: Sequence[Sizes]) -> Asking[None]:
    """Bring distinct `sites` up to the `wanted` sizes, in one query for each fidelity."""
    yield from _draw("both" if task.has_both else "high", sites, [n for n, _ in wanted])
    yield from _draw("low", sites, [v for _, v in wanted])


def _draw(fidelity: Fidelity, sites: Sequence[Site], sizes: Sequence[int]) -> Asking[None]:
    short = [
        (site, drawn, size - drawn)
        for site, size in zip(sites, sizes, strict=True)
        if size > (drawn := len(site.low if fidelity == "low" else site.high))
    ]
    if not short:
        return
    needy, starts, counts = zip(*short, strict=True)
    values = yield Query(fidelity, torch.stack([site.x for site in needy]), counts, starts)
    for site, start, new in zip(needy, starts, torch.split(values, list(counts)), strict=True):
        if fidelity == "both":
            site.high = torch.cat([site.high, new[:, 0]])
            site.low = torch.cat([site.low, new[len(site.low) - start :, 1]])
        elif fidelity == "high":
            site.high = torch.cat([site.high, new])
        else:
            site.low = torch.cat([site.low, new])
