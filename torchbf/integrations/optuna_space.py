"""An Optuna study's parameters as a `Space`."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any, TypeAlias

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)
from optuna.trial import FrozenTrial, TrialState

from ..definition.parameters import Choice
from ..definition.problem import Problem
from ..definition.space import Space
from ..solvers.plus.method import MAX_VARIABLES

Distributions: TypeAlias = dict[str, BaseDistribution]

# A parameter that none of so many trials has used is taken to have left the objective.
RECENT = 50
# A parameter with so many ranges among those trials has one that another parameter sets.
VARYING = 3


def search_space(complete: Sequence[FrozenTrial]) -> Distributions:
    """The parameters that the latest of the `complete` trials use, each with its present range.

    Optuna's intersection of all trials would for ever leave out a parameter that is conditional,
    was added later, or had its range changed.
    """
    uses = defaultdict(list)
    for trial in complete[-RECENT:]:
        for name, distribution in trial.distributions.items():
            uses[name].append(distribution)
    ranges = {
        name: _hull(name, complete) if len(set(map(repr, used))) >= VARYING else used[-1]
        for name, used in sorted(uses.items())
    }
    steady = {name: each for name, each in ranges.items() if each and _can_search(each)}
    # The widest go first, since one of them takes the room of many.
    narrowest = sorted(steady, key=lambda name: _variables(steady[name]))
    totals = accumulate(_variables(steady[name]) for name in narrowest)
    kept = {name for name, total in zip(narrowest, totals, strict=True) if total <= MAX_VARIABLES}
    return {name: each for name, each in steady.items() if name in kept}


def _hull(name: str, trials: Sequence[FrozenTrial]) -> BaseDistribution | None:
    """The least range that holds all that a parameter has had; None if they are of other kinds."""
    used: list[Any] = [t.distributions[name] for t in trials if name in t.distributions]
    if len(
        {(type(each), getattr(each, "log", None), getattr(each, "step", 0)) for each in used}
    ) > 1 or used[0].step not in (None, 1):
        return None
    ends = min(each.low for each in used), max(each.high for each in used)
    hull: BaseDistribution = type(used[0])(*ends, log=used[0].log)
    return hull


def clipped(value: Any, distribution: BaseDistribution) -> Any:
    """The nearest value to one of a parameter's hull that a trial's own range allows."""
    if isinstance(distribution, FloatDistribution | IntDistribution):
        return min(max(value, distribution.low), distribution.high)
    return value


def _can_search(distribution: BaseDistribution) -> bool:
    """Whether it has several values, and float64 can tell them all apart."""
    if distribution.single():
        return False
    if not isinstance(distribution, FloatDistribution | IntDistribution):
        return True
    low, high, step = distribution.low, distribution.high, distribution.step
    if step is None:
        return math.isfinite(high / low if distribution.log else high - low)
    # Optuna holds whole numbers as floats too.
    return max(abs(low), abs(high), high - low) / step < 2**52


def _variables(distribution: BaseDistribution) -> int:
    """How many the method sees for it."""
    categories = isinstance(distribution, CategoricalDistribution) and _Categories(distribution)
    if not categories or categories.range.ordered or categories.width < 2:
        return 1
    return categories.width + 1


class StudySpace:
    """Translates between Optuna's parameters and torchbf's."""

    def __init__(self, distributions: Distributions) -> None:
        self.distributions = distributions
        # Numbered, since a parameter may be called `value`, like a column of the data.
        self._axes = {
            f"x{i}": (name, _axis(distributions[name])) for i, name in enumerate(distributions)
        }
        self._space = Space(**{key: axis.range for key, (_, axis) in self._axes.items()})

    def problem(self, start: Mapping[str, Any], maximize: bool, constraints: int) -> Problem:
        """The search from the parameters `start`, or from as near to them as the ranges allow."""
        return Problem(
            space=self._space,
            x0=self._encode(start),
            scale=[axis.width / 5 for _, axis in self._axes.values()],
            constraints=constraints,
            crn=False,
            maximize=maximize,
        )

    def columns(self, trials: Sequence[FrozenTrial], problem: Problem) -> dict[str, list[Any]]:
        """The trials' points as columns of data. A parameter that one did not use is as in `x0`."""
        start = problem.params(problem.x0)
        rows = [start | self._encode(trial.params) for trial in trials]
        return {key: [row[key] for row in rows] for key in self._axes}

    def params(self, x: Any) -> dict[str, Any]:
        """Optuna's parameters at a point `[d]`."""
        values = self._space.decode(x)
        return {name: axis.decode(values[key]) for key, (name, axis) in self._axes.items()}

    def holds(self, trial: FrozenTrial) -> bool:
        """Whether the trial lies within the present ranges."""
        used = [
            (axis, trial.params[name]) for name, axis in self._axes.values() if name in trial.params
        ]
        # A trial that crashed before it took any parameter says nothing about them.
        about_them = bool(used) or trial.state is TrialState.COMPLETE
        return about_them and all(axis.holds(value) for axis, value in used)

    def ran_at(self, trial: FrozenTrial, params: Mapping[str, Any]) -> bool:
        """Whether the trial took these `params`, as far as it used them."""
        return all(
            each.to_internal_repr(trial.params[name])
            == each.to_internal_repr(clipped(params[name], trial.distributions[name]))
            for name, each in self.distributions.items()
            if name in trial.params
        )

    def nearest(self, trials: Sequence[FrozenTrial], params: Mapping[str, Any]) -> FrozenTrial:
        """The trial whose parameters are most like `params`."""
        target = self._space.encode(self._encode(params))
        widths = target.new_tensor([axis.width for _, axis in self._axes.values()])

        def distance(trial: FrozenTrial) -> float:
            point = self._space.encode(self._encode(dict(params) | trial.params))
            return float(((point - target) / widths).norm())

        return min(trials, key=distance)

    def _encode(self, params: Mapping[str, Any]) -> dict[str, Any]:
        axes = self._axes.items()
        return {key: axis.encode(params[name]) for key, (name, axis) in axes if name in params}


class _Numbers:
    """A range of floats or integers. Those on a grid are counted in steps from its low end."""

    def __init__(self, distribution: FloatDistribution | IntDistribution) -> None:
        self._low, self._high = low, high = distribution.low, distribution.high
        self._whole = distribution.step is not None
        # On a log scale Optuna allows no step but that of 1 between integers.
        self._step = None if distribution.log else distribution.step
        flags = ["int"] * self._whole + ["log"] * distribution.log
        first, last = self.encode(low), self.encode(high)
        self.range = (first, last, *flags)
        self.width = math.log(high / low) if distribution.log else last - first

    def holds(self, value: float) -> bool:
        return self._low <= value <= self._high

    def encode(self, value: float) -> Any:
        value = min(max(value, self._low), self._high)
        if self._step is not None:
            value = (value - self._low) / self._step
        return round(value) if self._whole else value

    def decode(self, value: float) -> float:
        return value if self._step is None else min(self._low + value * self._step, self._high)


class _Categories:
    """Numbers go by their rank and other categories by a label, as they may repeat or be NaN."""

    def __init__(self, distribution: CategoricalDistribution) -> None:
        self._distribution = distribution
        choices: Sequence[Any] = distribution.choices
        order = list(range(len(choices)))
        self._keys: list[Any] = [f"c{i}" for i in order]
        if all(type(each) in (int, float) and not math.isnan(each) for each in choices):
            order.sort(key=choices.__getitem__)
            self._keys = [order.index(i) for i in range(len(order))]
        self.range, self.width = Choice(*self._keys), len(choices) - 1

    def holds(self, value: Any) -> bool:
        return True  # Optuna refuses to change a parameter's categories.

    def encode(self, value: Any) -> Any:
        return self._keys[int(self._distribution.to_internal_repr(value))]

    def decode(self, key: Any) -> Any:
        return self._distribution.choices[self._keys.index(key)]


def _axis(distribution: BaseDistribution) -> _Numbers | _Categories:
    if isinstance(distribution, CategoricalDistribution):
        return _Categories(distribution)
    assert isinstance(distribution, FloatDistribution | IntDistribution)
    return _Numbers(distribution)
