"""Unbiased samples of the gradient, from the rows that give the least variance for their cost."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..interface import Asking
from .ladder import Term, best_terms, demands, gain, part, pruned
from .meter import NONE, Probe, Reading
from .probes import Gauge

Plan = list[tuple[int, Probe]]
Metric = Callable[[Tensor], Tensor]  # Weighs the noise in each direction by what it costs.
BLOWN_UP = 1e4  # A level is that if it multiplies the square of one input's gradient by this.


class Sample(NamedTuple):
    gradient: Tensor  # [k], and NaN if the rows failed. A variable whose rows all failed has 0.
    variance: float  # The trace of its covariance; NaN if there was a single input.
    cost: float
    means: Tensor = NONE  # As in a `Reading`.
    normals: Tensor = NONE


class Estimator:
    """Chooses the levels and their sample sizes, and learns from each sample."""

    def __init__(self) -> None:
        self.terms = [Term.alone(0)]  # Those of the ladder in use, from the top down.
        self.sizes = [0]  # The inputs that each had in the last sample.
        self.notices: set[str] = set()

    def survey(self, gauge: Gauge, x: Tensor, cheaper: list[int], funds: float) -> Asking[None]:
        """Run the `cheaper` levels beside the high one on common inputs, and choose among them."""
        levels = [0, *(i for i in cheaper if i in gauge.trusted or 0 not in gauge.trusted)]
        if len(levels) == 1:
            self.terms = [Term.alone(0)]
            return
        rows = 12 if 0 in gauge.trusted else 20
        probe = gauge.probe((0,), x, max(funds, rows * gauge.meter.task.high_cost))
        readings = yield from gauge.meter.run([(level, probe) for level in levels])
        moments = _covariance(torch.stack([reading.gradients for reading in readings]))
        moments = moments.nan_to_num() * gauge.meter.cost(0, probe) / gauge.price(0)
        # By differences a rung's fewest inputs cost too much to spend on a hope.
        terms = best_terms(levels, moments, gauge.price, len(gauge.trusted & {*levels}) > 1)
        # The ladder in use has had many more inputs than a survey, and has learnt its maps.
        known = {term.levels: term for term in self.terms if len(self.terms) > 1}
        usable = known and all(set(each) <= set(levels) for each in known)
        if not usable or gain(terms, gauge.price) > gain(self.terms, gauge.price):
            self.terms = [known.get(term.levels, term) for term in terms]

    def sample(self, gauge: Gauge, x: Tensor, funds: float, level: int) -> Asking[Sample]:
        """One across the ladder, or a biased one of a cheaper `level` alone if that works."""
        if level:
            probe = gauge.probe((level,), x, funds, groups=1)
            (reading,) = yield from gauge.meter.run([(level, probe)])
            if (gradient := reading.gradients.mean(dim=0)).isfinite().all():
                return Sample(gradient, math.nan, gauge.meter.cost(level, probe), *reading[2:])
        plan = self.plan(gauge, x, funds)
        return self.summed(gauge, plan, (yield from gauge.meter.run(plan)))

    def plan(self, gauge: Gauge, x: Tensor, funds: float, whole: int = 0) -> Plan:
        """A sample at `x` for about `funds`, with at least so many `whole` gradients a term."""
        if not sum(wanted := demands(self.terms, gauge.price)) > 0:
            self.terms = [Term.alone(0)]
            wanted = [1.0]
        plan: Plan = []
        for term, demand in zip(self.terms, wanted, strict=True):
            own = max(funds * demand / sum(wanted), whole * gauge.price(*term.levels))
            probe = gauge.probe(term.levels, x, own, 2 if whole or len(self.terms) > 1 else 1)
            plan += [(level, probe) for level in term.levels]
        return plan

    def summed(
        self, gauge: Gauge, plan: Plan, readings: list[Reading], metric: Metric | None = None
    ) -> Sample:
        """What the `readings` of a `plan` come to. Each term then learns from its own."""
        costs = [gauge.meter.cost(*each) for each in plan]
        values, groups, *_ = readings[0]
        self.sizes = [len(reading.values) for reading in readings[::2]]
        if values.isnan().any():
            self.notices.add("rows of high that failed were left out")
        if groups.isnan().all():
            return Sample(groups[0], math.nan, sum(costs))
        usual = self.terms[0].uncorrected + float(groups.square().nanmean(dim=0).nansum())
        parts: list[Tensor] = []
        others = _telescoped(self.terms, readings) if len(readings[0].means) else []
        # From the bottom up, so that no map has learnt from a sample that it is still to act on.
        for i, term in reversed(list(enumerate(self.terms))) if len(plan) > 1 else ():
            own = [reading.gradients for reading in readings[2 * i : 2 * i + 2]]
            both = part(self.terms[: i + 1], own)
            failed = both[1].isnan().all(dim=1).float().mean() > values.isnan().float().mean() + 0.4
            if failed or both[1].nanmean(dim=0).square().nansum() > BLOWN_UP * usual > 0:
                name = gauge.meter.task.levels[term.levels[-1]].name
                self.notices.add(f"{name} failed or blew up where high did not, and was left out")
                *kept, last = self.terms[: i + len(own) - 1]
                self.terms = [*kept, Term.alone(last.levels[0], last.uncorrected)]
                parts, others = [], []
                break
            size = sum(costs[2 * i : 2 * i + 2]) / gauge.price(*term.levels)
            gradients = torch.stack([*own, *both])
            whole = size > self.sizes[i] - 1e-6
            term.observe(size * _covariance(gradients, metric), gradients[:-2] if whole else None)
            parts.append(both[1])
        self.terms = pruned(self.terms, gauge.price)
        means = torch.stack([each.nanmean(dim=0) for each in parts or [groups]])
        variance = sum(float(_covariance(each[None], metric)) for each in parts or [groups])
        return Sample(means.nansum(dim=0), variance, sum(costs), *(others or readings[0][2:]))


def _telescoped(terms: list[Term], readings: list[Reading]) -> list[Tensor]:
    """The high fidelity's `means` and `normals`, each corrected by the levels below it."""
    totals, weight = list(readings[0][2:]), 1.0
    for term, upper, lower in zip(terms, readings[1::2], readings[2::2], strict=False):
        weight *= term.transfer.multiple
        for i, pair in enumerate(zip(upper[2:], lower[2:], strict=True)):
            totals[i] = totals[i] + weight * (pair[1] - pair[0]).nan_to_num()
    return totals


def _covariance(gradients: Tensor, metric: Metric | None = None) -> Tensor:
    """The traces `[p, p]` of the covariances of the means of `gradients` `[p, groups, k]`."""
    residuals = (gradients - gradients.nanmean(dim=1, keepdim=True)).nan_to_num()
    products = residuals.flatten(1) @ (metric(residuals) if metric else residuals).flatten(1).T
    groups = int(gradients[0].isfinite().any(dim=1).sum())
    return products / (groups * (groups - 1) if groups > 1 else math.nan)
