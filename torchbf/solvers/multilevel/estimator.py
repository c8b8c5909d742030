"""Unbiased samples of the gradient, from the rows that give the least variance for their cost."""

import math
from statistics import fmean

import torch
from torch import Tensor

from ..interface import Asking, Task
from . import probes
from .audit import Audit, Finding
from .ladder import Term, best_terms, demands, gain, part, pruned
from .lines import Lines, along_lines
from .path import Path
from .probes import Metric, Probe, Reading, covariance, grouped
from .samples import Sample, summary

# The reach of differences along signs, where the output is smooth on common inputs and where not.
NARROW, WIDE = 0.02, 0.2
# The output is rough if the `roughness` of the surveys' lines is above this, on average.
ROUGH = 0.1
# One sample path is followed if the variance of its gradient is below the first share of the
# squared length at the start, until it is above the second.
ONTO_PATH, OFF_PATH = 0.01, 1.0
# The secants of a differentiable level serve for one that is not, while they share this much noise.
SHARED = 0.9
# A survey of the levels costs about this share of the budget.
SURVEY_SHARE = 0.005
# Bounds the numbers in the points of one probe.
MOST_NUMBERS = 2**23
# Differences along axes pay if the budget buys so many whole gradients, and if their mean would
# have a tenth of the first one's length for its standard error.
FEWEST_GRADIENTS, SIGNAL_TO_NOISE = 50, 100
# On one sample path, so many do.
FEWEST_ON_PATH = 4


class Estimator:
    """Chooses the levels, the probe for each and the sample sizes.

    Attributes:
        terms: Those of the ladder in use, from the top down.
        sizes: The inputs that each had in the last sample.
        metric: Weighs the noise in each direction by what it costs; None for all alike.
        outdated: Whether a survey is due.
        notice: What the result should say of the gradients; empty if nothing.
    """

    def __init__(self, task: Task) -> None:
        self._task, self._next_input, self._audit = task, 0, Audit(task)
        self._trusted = {i for i, level in enumerate(task.levels) if level.gradient_cost}
        self._smooth, self._width = task.crn, math.nan
        self._secants_pay: bool | None = None
        self._roughness: list[float] = []
        self._path: Path | None = None
        self._path_variance = math.inf
        self.terms: list[Term] = []
        self.sizes: list[int] = []
        self.metric: Metric | None = None
        self.outdated, self.notice = True, ""

    @property
    def has_secants(self) -> bool:
        """Whether to take whole gradients at two points on common inputs."""
        return self._smooth and self._secants_pay is not False

    @property
    def row_cost(self) -> float:
        """That of one row of the high fidelity, as it is being used."""
        return self._price((0,)) if 0 in self._trusted else self._task.high_cost

    def fresh_inputs(self, count: int) -> range:
        self._next_input += count
        return range(self._next_input - count, self._next_input)

    def forgo_secants(self) -> None:
        self._secants_pay, self.metric = False, None

    def found_plateau(self) -> None:
        """Go on by wide differences, since the gradient is 0 where nothing shows a minimum."""
        if 0 in self._trusted:
            self.notice = "the gradients of high were 0, so the search went on by differences"
        self._trusted, self._smooth, self._secants_pay = set(), False, False

    def survey(self, x: Tensor) -> Asking[None]:
        """Run all levels that might help on the same inputs around `x`, and choose among them."""
        task, self.outdated = self._task, False
        levels = [i for i, level in enumerate(task.levels) if not i or level.cost < task.high_cost]
        levels.sort(key=lambda i: -task.levels[i].cost)
        funds = SURVEY_SHARE * (task.spent + task.remaining)
        if 0 in self._trusted:
            levels = [i for i in levels if i in self._trusted]
            moments = yield from self._survey_by_autograd(x, levels, funds)
        else:
            moments = yield from self._survey_by_differences(x, levels, funds)
        # By differences a rung's fewest inputs cost too much to spend on a hope.
        hopeful = len(self._trusted.intersection(levels)) > 1
        known = {term.levels: term for term in self.terms}
        terms = best_terms(levels, moments.nan_to_num(), self._price, hopeful)
        # The ladder in use has had many more inputs than a survey, and has learnt its maps.
        usable = self.terms and all(set(term.levels) <= set(levels) for term in self.terms)
        if not usable or gain(terms, self._price) > gain(self.terms, self._price):
            self.terms = [known.get(term.levels, term) for term in terms]

    def sample(self, *orders: tuple[Tensor, float]) -> Asking[list[Sample]]:
        """For each of `orders`, spend about its funds at its points `[p, k]`, in shared calls."""
        terms = self.terms
        if self._path and self.has_secants:
            return [(yield from self._follow_path(orders[0][0], self._path))]
        wanted = demands(terms, self._price)
        shares = (
            [each / sum(wanted) for each in wanted]
            if any(wanted)
            else [1 / len(terms)] * len(terms)
        )
        plans = [
            [
                self._plan(term.levels, points, share * funds)
                for term, share in zip(terms, shares, strict=True)
            ]
            for points, funds in orders
        ]
        rows = [
            (level, probe)
            for plan in plans
            for term, probe in zip(terms, plan, strict=True)
            for level in term.levels
        ]
        results, samples = iter((yield from probes.run(self._task, rows))), []
        for (points, _), plan in zip(orders, plans, strict=True):
            readings = [[next(results) for _ in term.levels] for term in terms]
            samples.append(self._summed(points, plan, readings))
            if len(points) > 1 and (
                audited := [i for i, probe in enumerate(plan) if probe.gradient]
            ):
                top = audited[0]
                yield from self._examine(
                    terms[top].levels[0], points, plan[top].inputs, readings[top][0]
                )
        self.sizes = [sum(len(probe.inputs) for probe in each) for each in zip(*plans, strict=True)]
        self.terms = pruned(terms, self._price)
        return samples

    def _summed(self, points: Tensor, plan: list[Probe], readings: list[list[Reading]]) -> Sample:
        """The terms' parts of one sample, added up. Each term then learns from its own."""
        terms, step, parts = self.terms, points[-1] - points[0], []
        # From the bottom up, so that no map has learnt from a sample that it is still to act on.
        for i in reversed(range(len(terms))):
            term, probe, own = terms[i], plan[i], readings[i]
            reading, uncorrected = part(terms[: i + 1], own, step)
            cost = self._cost(term.levels, probe)
            parts.append(summary(reading, step, probe.whole)._replace(cost=cost))
            if len(terms) > 1:
                gradients = [*(each.gradients for each in own), uncorrected, reading.gradients]
                first = torch.stack(gradients)[:, 0]
                term.observe(self._moments(probe, first), first[:-2] if probe.whole else None)
        *sums, wholes, _ = zip(*parts, strict=True)
        return Sample(*map(sum, sums), all(wholes))  # type: ignore[call-arg, arg-type]

    def _follow_path(self, points: Tensor, path: Path) -> Asking[Sample]:
        task, before = self._task, self._task.spent

        def probe(level: int, point: Tensor) -> Probe:
            if level in self._trusted:
                return probes.by_autograd(point, path.inputs)
            return probes.along_axes(task, point, path.inputs, self._width)

        helper = self.terms[0].levels[-1]
        reading, self.sizes = (yield from path.read(points, probe, helper)), [1]
        if len(points) > 1 and 0 in self._trusted and not path.doubt:
            yield from self._examine(0, points, path.inputs, reading)
        sample = summary(reading, points[-1] - points[0], True)
        stands_out = self._path_variance <= OFF_PATH * sample.gradients[0].square().sum()
        if task.spent == before or not stands_out:
            self._path = None
        traces = points.new_full((len(points),) * 2, self._path_variance + path.doubt)
        return sample._replace(
            covariance=traces, cost=len(points) * self._price((0,)), repeated=True
        )

    def _consider_path(self, variance: float, ratio: float) -> None:
        """From a survey's `variance` of one input's gradient, and its `ratio` to the mean's."""
        self._path_variance = variance
        if not self.terms and ratio < ONTO_PATH:
            self._path = Path(self._task, self.fresh_inputs(1))

    def _plan(self, levels: tuple[int, ...], points: Tensor, funds: float) -> Probe:
        task = self._task
        count = funds / len(points) / self._price(levels)
        if self._has_autograd(levels):
            return probes.by_autograd(points, self.fresh_inputs(grouped(count)))
        if self.has_secants and not self._has_autograd(self.terms[-1].levels):
            return probes.along_axes(task, points, self.fresh_inputs(grouped(count)), self._width)
        pairs = funds / 2 / sum(task.levels[i].cost for i in levels)
        inputs = self.fresh_inputs(grouped(min(pairs, max(task.batch, MOST_NUMBERS / task.dim))))
        return probes.along_signs(task, points, inputs, NARROW if self._smooth else WIDE)

    def _has_autograd(self, levels: tuple[int, ...]) -> bool:
        return self._trusted.issuperset(levels)

    def _price(self, levels: tuple[int, ...]) -> float:
        """Of a whole gradient of each of `levels`, on one input."""
        chosen = [self._task.levels[i] for i in levels]
        if self._has_autograd(levels):
            return sum(level.gradient_cost or 0.0 for level in chosen)
        return (self._task.dim + 1) * sum(level.cost for level in chosen)

    def _cost(self, levels: tuple[int, ...], probe: Probe) -> float:
        chosen = [self._task.levels[i] for i in levels]
        return sum(probe.counts) * sum(
            (probe.gradient and each.gradient_cost) or each.cost for each in chosen
        )

    def _moments(self, probe: Probe, gradients: Tensor) -> Tensor:
        """Those of whole gradients on one input, from a probe's `gradients` `[n, groups, k]`."""
        size = len(probe.inputs) / gradients.shape[1] / (1 if probe.whole else self._task.dim)
        return size * covariance(gradients, self.metric)

    def _examine(self, level: int, points: Tensor, inputs: range, reading: Reading) -> Asking[None]:
        finding = yield from self._audit.examine(level, points, inputs, reading)
        if finding is Finding.UNREPEATABLE:
            self._smooth = False
        elif finding is Finding.BLIND:
            self._trusted.discard(level)
            self._path = self._path and Path(self._task, self._path.inputs)
            self._audit, self.outdated, self.metric = Audit(self._task), True, None
            self.notice = self.notice or (
                f"the gradients of {self._task.levels[level].name} disagreed with its values, "
                "so the search went on by differences"
            )

    def _survey_by_autograd(self, x: Tensor, levels: list[int], funds: float) -> Asking[Tensor]:
        # A random step shows the variables that autograd misses, and that no descent would move.
        task, move = self._task, WIDE * probes.random_signs(self._task, 1)[0]
        move = move.where(task.round(x + move) == x + move, -move)
        points = torch.stack([task.round(x + move), x]) if self._smooth else x[None]
        inputs = self.fresh_inputs(grouped(max(4, funds / 2 / self._price(tuple(levels)))))
        probe = probes.by_autograd(points, inputs)
        readings = yield from probes.run(task, [(level, probe) for level in levels])
        if self._smooth:
            yield from self._examine(0, points, inputs, readings[0])
        elif not self.terms:  # Without noise, common inputs are not needed.
            self._smooth = all((each == each[:, :1]).all() for each in readings[0])
        gradients = readings[0].gradients
        variance = covariance(gradients)[-1, -1] * len(inputs) / gradients.shape[1]
        self._consider_path(
            float(variance), float(variance / gradients[-1].mean(dim=0).square().sum())
        )
        return self._moments(probe, torch.stack([each.gradients[-1] for each in readings]))

    def _survey_by_differences(self, x: Tensor, levels: list[int], funds: float) -> Asking[Tensor]:
        rows, first = funds / self._task.high_cost, self._secants_pay is None
        repeats = 4 if first and rows > 5 else 2
        count = repeats * min(max(4 if first else 3, int(rows / 4 / repeats)), 256)
        lines = yield from along_lines(self._task, x, levels, self.fresh_inputs(count), repeats)
        self._roughness.append(lines.roughness)
        repeatable = self._task.crn or lines.noise_ratio == 0
        self._smooth, self._width = repeatable and fmean(self._roughness) < ROUGH, lines.width
        self._consider_path(lines.variance, lines.noise_ratio)
        if first:  # Only the first tells: near an optimum any gradient is mostly noise.
            self._secants_pay = self._would_secants_pay(
                lines, best_terms(levels, lines.moments, self._price)
            )
        helpers = lines.shared[[self._has_autograd((level,)) for level in levels]]
        if len(helpers) and lines.noise_ratio > ONTO_PATH and helpers.max() < SHARED:
            self._secants_pay = False
        return lines.moments

    def _would_secants_pay(self, lines: Lines, terms: list[Term]) -> bool:
        task = self._task
        gradients = (task.spent + task.remaining) / self._price((0,))
        if self._path and gradients > FEWEST_ON_PATH:
            return task.dim**2 <= MOST_NUMBERS
        if self._has_autograd(terms[-1].levels):
            # Then a single direction gives the correction to within the gradient's own length.
            return task.dim * terms[0].variance < float(lines.moments[0, 0])
        needed = max(FEWEST_GRADIENTS, SIGNAL_TO_NOISE * lines.noise_ratio)
        return gradients > needed and task.dim**2 <= MOST_NUMBERS
