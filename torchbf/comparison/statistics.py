"""Curves and intervals. Runs are the first axis of every array, and the unit of resampling."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..estimation.moments import student

Array = npt.NDArray[np.float64]

RESAMPLES = 2000
CONFIDENCE = 0.95
# The shares of the budget at which a curve is given.
SHARES = np.arange(101) / 100


class Band(NamedTuple):
    """A mean over runs, with its 95% interval."""

    mean: Array
    lower: Array
    upper: Array


def in_force(costs: Sequence[float], values: Array, moments: Array) -> Array:
    """The latest of `values` at each of `moments`. `costs` ascends from 0."""
    return values[np.searchsorted(costs, moments, side="right") - 1]


def first_reached(costs: Sequence[float], gaps: Array, tolerance: float) -> float:
    """The first cost at which the gap is within `tolerance`; infinite if there is none."""
    return next((cost for cost, gap in zip(costs, gaps, strict=True) if gap <= tolerance), math.inf)


def bootstrap(samples: Array) -> Band:
    """The mean of `[runs, ...]`, with a percentile bootstrap interval."""
    runs = len(samples)
    counts = np.random.default_rng(0).multinomial(runs, np.full(runs, 1 / runs), RESAMPLES)
    means = np.tensordot(counts, samples, axes=1) / runs
    lower, upper = np.quantile(means, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2], axis=0)
    return Band(samples.mean(axis=0), lower, upper)


def t_band(samples: Array) -> Band:
    """Student's interval for the mean of `[runs]`. With few runs a bootstrap claims too much."""
    mean, runs = samples.mean(axis=0), len(samples)
    margin = _t(runs) * samples.std(ddof=1) / math.sqrt(runs) if runs > 1 else math.inf
    return Band(mean, mean - margin, mean + margin)


def jackknife_margin(estimates: Array) -> Array:
    """Half of the interval's width, from `estimates` `[batches, ...]` that each leave one out."""
    return np.asarray(_t(len(estimates)) * estimates.std(axis=0) * math.sqrt(len(estimates) - 1))


def _t(count: int) -> float:
    return student(count - 1, (1 + CONFIDENCE) / 2)
