"""Unbiased samples of the gradient, from the rows that give the least variance for their cost."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Asking
from .ladder import Term, best_terms, demands, gain, part, pruned
from .meter import Meter, Probe, Reading
from .probes import DIRECTIONS, GROUPS, Gauge, across, along_signs

# Weighs the noise in each direction by what it costs.
Metric = Callable[[Tensor], Tensor]
# A cheaper level has blown up if it multiplies the square of one input's gradient by this.
BLOWN_UP = 1e4


class Sample(NamedTuple):
    """Estimates at one point.

    Attributes:
        gradient: `[k]`, and NaN if the rows failed. A variable whose rows all failed has 0.
        variance: The trace of its covariance; NaN if there was a single input.
    """

    gradient: Tensor
    variance: float
    cost: float


class Estimator:
    """Chooses the levels and their sample sizes, and learns from each sample.

    Attributes:
        terms: Those of the ladder in use, from the top down.
        sizes: The inputs that each had in the last sample.
        notices: What the result should say of the rows.
    """

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.terms = [Term.alone(0)]
        self.sizes = [0]
        self.notices: dict[str, None] = {}

    def survey(self, gauge: Gauge, x: Tensor, funds: float) -> Asking[None]:
        """Run all levels that might help on the same inputs at `x`, and choose among them."""
        meter = self.meter
        price = partial(gauge.price, meter.task)
        levels = [0, *cheaper_levels(meter)]
        if 0 in gauge.trusted:
            levels = [i for i in levels if i in gauge.trusted]
        if len(levels) == 1:
            self.terms = [Term.alone(0)]
            return
        if 0 in gauge.trusted:
            probe = gauge.probe(meter, (0,), x, max(funds, GROUPS / 2 * price((0,))))
        elif gauge.smooth:
            probe = along_signs(meter, x, meter.fresh(4), gauge.width, meter.signs(4 * DIRECTIONS))
        else:
            probe = across(meter, x, meter.fresh(GROUPS))
        readings = yield from meter.run([(level, probe) for level in levels])
        gradients = torch.stack([reading.gradients for reading in readings])
        moments = covariance(gradients) * meter.cost(0, probe) / price((0,))
        # By differences a rung's fewest inputs cost too much to spend on a hope.
        hopeful = len(gauge.trusted.intersection(levels)) > 1
        terms = best_terms(levels, moments.nan_to_num(), price, hopeful)
        # The ladder in use has had many more inputs than a survey, and has learnt its maps.
        known = {term.levels: term for term in self.terms if len(self.terms) > 1}
        usable = known and all(set(each) <= set(levels) for each in known)
        if not usable or gain(terms, price) > gain(self.terms, price):
            self.terms = [known.get(term.levels, term) for term in terms]

    def plan(self, gauge: Gauge, x: Tensor, funds: float) -> list[tuple[int, Probe]]:
        """The probes of a sample at `x` that costs about `funds`."""
        wanted = demands(self.terms, partial(gauge.price, self.meter.task))
        if not sum(wanted) > 0:
            self.terms = [Term.alone(0)]
            wanted = [1.0]
        probes = [
            gauge.probe(self.meter, term.levels, x, funds * demand / sum(wanted))
            for term, demand in zip(self.terms, wanted, strict=True)
        ]
        pairs = zip(self.terms, probes, strict=True)
        return [(level, probe) for term, probe in pairs for level in term.levels]

    def sample(self, gauge: Gauge, x: Tensor, funds: float) -> Asking[Sample]:
        plan = self.plan(gauge, x, funds)
        return self.summed(gauge, plan, (yield from self.meter.run(plan)))

    def summed(
        self,
        gauge: Gauge,
        plan: list[tuple[int, Probe]],
        readings: list[Reading],
        metric: Metric | None = None,
    ) -> Sample:
        """What the `readings` of a `plan` come to."""
        costs = [self.meter.cost(*each) for each in plan]
        values, groups = readings[0]
        self.sizes = [len(reading.values) for reading in readings[::2]]
        gradient = groups.nanmean(dim=0)
        if gradient.isfinite().any():
            gradient = gradient.nan_to_num()
        alone = Sample(gradient, float(covariance(groups[None], metric)), sum(costs))
        if len(self.terms) == 1 or gradient.isnan().any():
            return alone
        parts = self._parts(gauge, readings, costs, metric)
        usual = self.terms[0].uncorrected + float(groups.square().nanmean(dim=0).nansum())
        for i, each in enumerate(parts):
            failed = each.isnan().all(dim=1).float().mean() > values.isnan().float().mean() + 0.4
            if failed or each.nanmean(dim=0).square().nansum() > BLOWN_UP * usual > 0:
                *kept, last = self.terms[: min(i + 1, len(parts) - 1)]
                name = self.meter.task.levels[last.levels[1]].name
                self.notices[f"{name} failed or blew up where high did not"] = None
                self.terms = [*kept, Term.alone(last.levels[0], last.uncorrected)]
                return alone
        self.terms = pruned(self.terms, partial(gauge.price, self.meter.task))
        gradient = torch.stack([each.nanmean(dim=0) for each in parts]).nansum(dim=0)
        variance = sum(float(covariance(each[None], metric)) for each in parts)
        return Sample(gradient, variance, alone.cost)

    def _parts(
        self, gauge: Gauge, readings: list[Reading], costs: list[float], metric: Metric | None
    ) -> list[Tensor]:
        """Each term's part `[groups, k]` of one sample. The term then learns from it."""
        parts = []
        # From the bottom up, so that no map has learnt from a sample that it is still to act on.
        for i, term in reversed(list(enumerate(self.terms))):
            own = [reading.gradients for reading in readings[2 * i : 2 * i + 2]]
            uncorrected, corrected = part(self.terms[: i + 1], own)
            size = sum(costs[2 * i : 2 * i + 2]) / gauge.price(self.meter.task, term.levels)
            gradients = torch.stack([*own, uncorrected, corrected])
            whole = size >= len(readings[2 * i].values) * (1 - 1e-9)
            term.observe(size * covariance(gradients, metric), gradients[:-2] if whole else None)
            parts.append(corrected)
        return parts[::-1]


def cheaper_levels(meter: Meter) -> list[int]:
    """The dearest first."""
    costs = [level.cost for level in meter.task.levels]
    return sorted((i for i, cost in enumerate(costs) if cost < costs[0]), key=lambda i: -costs[i])


def covariance(gradients: Tensor, metric: Metric | None = None) -> Tensor:
    """The traces `[p, p]` of the covariances of the means of `gradients` `[p, groups, k]`."""
    residuals = (gradients - gradients.nanmean(dim=1, keepdim=True)).nan_to_num()
    products = residuals.flatten(1) @ (metric(residuals) if metric else residuals).flatten(1).T
    groups = int(gradients[0].isfinite().any(dim=1).sum())
    return products / (groups * (groups - 1) if groups > 1 else math.nan)
