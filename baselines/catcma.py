"""CatCMA with Margin (Hamano et al.), from the `cmaes` package."""

import warnings
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchbf import Task, checks

from .evolution import Evolution, Strategy
from .variables import Category, Real, Whole, variables_of

# The package holds a table of every value of every whole number.
MAX_VALUES = 1_000_000


@dataclass(frozen=True, kw_only=True)
class CatCMA(Evolution):
    """`cmaes.CatCMAwM` on the high fidelity, for real numbers, whole numbers and categories.

    It recommends its rounded mean, with the likeliest value of each category.
    """

    name: ClassVar[str] = "catcma"
    handles: ClassVar[frozenset[str]] = frozenset({"integer"})

    def __post_init__(self) -> None:
        super().__post_init__()
        _import_cmaes()

    def _strategy(self, task: Task, size: int) -> Strategy:
        return _Strategy(task, size, self.initial_step)


class _Strategy:
    def __init__(self, task: Task, size: int, step: float) -> None:
        variables = variables_of(task, CatCMA.name)
        reals = [each for each in variables if isinstance(each, Real)]
        wholes = [each for each in variables if isinstance(each, Whole)]
        self._categories = [each for each in variables if isinstance(each, Category)]
        self._task, self._columns = task, [each.column for each in reals + wholes]
        longest = max((each.upper - each.lower + 1 for each in wholes), default=0)
        if longest * len(wholes) > MAX_VALUES:
            raise ValueError(
                f"catcma takes up to {MAX_VALUES // len(wholes):,} values for each of this "
                f"problem's whole numbers, not {longest:,}; narrow the bounds, or use "
                "method='optuna'"
            )
        values = [torch.arange(each.lower, each.upper + 1, dtype=torch.float64) for each in wholes]
        self._cma = _import_cmaes().CatCMAwM(
            x_space=[(each.lower, each.upper) for each in reals] or None,
            z_space=[w.scaled(v).tolist() for w, v in zip(wholes, values, strict=True)] or None,
            c_space=[len(each.levels) for each in self._categories] or None,
            population_size=size,
            mean=np.zeros(len(self._columns)),
            sigma=step,
            # Its own first covariance is singular if x0 is on a bound.
            cov=np.eye(len(self._columns)),
            seed=int(torch.randint(2**31, (), generator=task.generator)),
        )

    def ask(self) -> Tensor:
        self._population = [self._cma.ask() for _ in range(self._cma.population_size)]
        numbers = [
            [value for part in (each.x, each.z) if part is not None for value in part]
            for each in self._population
        ]
        return self._points(numbers, [each.c for each in self._population])

    def tell(self, values: list[float]) -> None:
        # While all values tie, its penalty at the bounds takes the median of an empty list.
        with warnings.catch_warnings(action="ignore"):
            self._cma.tell(list(zip(self._population, values, strict=True)))

    # The package has no public way to its step size, mean or probabilities.
    def narrow(self) -> None:
        if self._columns:
            self._cma._sigma /= 2

    def centre(self) -> Tensor:
        mean = self._cma._mean.tolist() if self._columns else []
        return self._points([mean], [self._cma._q if self._categories else None])[0]

    def stopped(self) -> bool:
        # It has no rule for categories alone.
        return bool(self._columns and self._cma.should_stop())

    def _points(self, numbers: list[list[float]], weights: list[Any]) -> Tensor:
        """For each point, its numbers and the `weights` `[categories, levels]` of its levels."""
        points = self._task.x0.repeat(len(numbers), 1)
        points[:, self._columns] = points.new_tensor(numbers)
        for i, category in enumerate(self._categories):
            category.put(points, torch.tensor([each[i].argmax() for each in weights]))
        return self._task.round(points)


def _import_cmaes() -> Any:
    return checks.optional("cmaes", "the method catcma", extra="catcma")
