"""The problems of SimOpt (Eckman, Henderson and Shashaani, 2023), as torchbf problems."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from torchbf import Benchmark, checks, rowwise

# For models that have a run length: the factors that set it.
RUN_LENGTHS = {
    "SSCONT": ("n_days", "warmup"),
    "MM1": ("people", "warmup"),
    "IRONORE": ("n_days",),
    "DUALSOURCING": ("n_days",),
}
# Models whose output is a sum over the run, so that a short one must be scaled up.
TOTALS = ("IRONORE",)
LEFT_OUT = {
    "ERM-EXAMPLE-1": "it reads a data file that simoptlib does not install",
    "NETWORK-1": "its variables must add up to 1, and torchbf takes no equality constraints",
}
# SimOpt does not say which variables of a mixed problem are whole numbers.
WHOLE = {"IRONORE-1": [1]}
# SimOpt's solvers and their judging use streams of low numbers.
STREAM = 10_000
# An open bound moves inwards by this much.
INSIDE = 1e-9

# SimOpt only tells whether a point is allowed. These say by how much, which a solver can follow.
KNOWN: dict[str, Callable[[Any, Tensor], Tensor]] = {
    "AMUSEMENTPARK-1": lambda p, x: _excess(x, [1] * p.dim, p.model.factors["park_capacity"]),
    "FACSIZE-2": lambda p, x: _excess(
        x, p.factors["installation_costs"], p.factors["installation_budget"]
    ),
    "RMITD-1": lambda p, x: x.diff(dim=1),
    "TABLEALLOCATION-1": lambda p, x: _excess(
        x, p.model.factors["table_cap"], p.model.factors["capacity"]
    ),
}


def simopt_names() -> list[str]:
    """SimOpt's problems but those with an equality constraint or missing data."""
    return sorted(name for name, kind in _directory().items() if not _obstacle(kind))


def from_simopt(source: Any, *, low_cost: float = 0.2) -> Benchmark:
    """A SimOpt problem, with its own start, bounds, direction and budget.

    Its discrete variables are `integer`, its stochastic constraints are `constraints`, and its
    deterministic ones are `known_constraints`.

    Args:
        source: One of `simopt_names()`, or a `simopt.base.Problem` with factors of your own.
        low_cost: If the model has a run length, the low fidelity runs for this share of it.
    """
    if isinstance(source, str):
        kind = _directory()[checks.known_name("SimOpt problem", source, _directory())]
        _check(kind)
        source = kind()
    _check(source)
    short = _shortened(source, checks.between("low_cost", low_cost, 0, 1))
    best, (lower, upper) = source.optimal_solution, _closed_box(source)
    return Benchmark(
        rowwise(_Replication(source)),
        None if short is None else rowwise(short),
        low_cost=None if short is None else low_cost,
        x0=np.clip(source.factors["initial_solution"], lower, upper),
        lower=lower,
        upper=upper,
        integer=_whole(source),
        constraints=source.n_stochastic_constraints,
        known_constraints=_known_constraints(source),
        maximize=source.minmax[0] > 0,
        budget=source.factors["budget"],
        x_best=None if best is None else list(best),
        name=source.name,
    )


class _Replication:
    """One replication of a problem. The seed picks a subsubstream of each of its generators."""

    def __init__(self, problem: Any, multiplier: float = 1.0) -> None:
        self._problem, self._multiplier = copy.deepcopy(problem), multiplier

    def __call__(self, x: npt.NDArray[np.float64], seed: int) -> float | list[float]:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        # A model keeps the point and the generators in itself, so threads cannot share one.
        problem = copy.deepcopy(self._problem)
        solution = Solution(_vector(problem, x.tolist()), problem)
        generators = [
            MRG32k3a(s_ss_sss_index=[STREAM, source, seed])
            for source in range(problem.model.n_rngs)
        ]
        solution.attach_rngs(generators, copy=False)
        problem.simulate(solution)
        objective = self._multiplier * float(solution.objectives[0, 0])
        if not problem.n_stochastic_constraints:
            return objective
        # SimOpt, too, asks that each constraint's mean be 0 or less.
        return [objective, *solution.stoch_constraints[0].tolist()]


def _shortened(problem: Any, share: float) -> _Replication | None:
    """A replication whose run is `share` as long; None if the model has no run length."""
    if not (factors := RUN_LENGTHS.get(model := problem.model.class_name_abbr)):
        return None
    short = copy.deepcopy(problem)
    for factor in factors:
        short.model.factors[factor] = max(1, round(share * problem.model.factors[factor]))
    return _Replication(short, 1 / share if model in TOTALS else 1.0)


def _whole(problem: Any) -> list[int]:
    """The indices of the variables that are whole numbers."""
    if problem.variable_type.name == "DISCRETE":
        return list(range(problem.dim))
    return WHOLE.get(problem.class_name_abbr, [])


def _vector(problem: Any, x: list[float]) -> tuple[float, ...]:
    """A point as SimOpt takes it. Its models count with whole numbers, so those must be ints."""
    whole = _whole(problem)
    return tuple(round(value) if i in whole else value for i, value in enumerate(x))


def _closed_box(problem: Any) -> tuple[npt.NDArray[np.float64], npt.NDArray[np.float64]]:
    """The bounds, with each that the problem leaves open, as in x > 0, moved just inside."""
    bounds = np.array([problem.lower_bounds, problem.upper_bounds], dtype=np.float64)
    if problem.constraint_type.name != "DETERMINISTIC":
        inner = bounds + np.array([[INSIDE], [-INSIDE]])
        start = np.clip(problem.factors["initial_solution"], *inner)
        for side, i in np.argwhere(np.isfinite(bounds)):
            on_bound = np.where(np.arange(len(start)) == i, bounds[side], start)
            if not problem.check_deterministic_constraints(_vector(problem, on_bound.tolist())):
                bounds[side, i] = inner[side, i]
    return bounds[0], bounds[1]


def _known_constraints(problem: Any) -> Callable[[Tensor], Tensor] | None:
    if problem.constraint_type.name != "DETERMINISTIC":
        return None
    return partial(KNOWN.get(problem.class_name_abbr, _refused), copy.deepcopy(problem))


def _excess(x: Tensor, weights: list[float], limit: float) -> Tensor:
    return (x * x.new_tensor(weights)).sum(dim=1, keepdim=True) - limit


def _refused(problem: Any, x: Tensor) -> Tensor:
    """1 at the points that the problem's own check refuses, and -1 at the others."""
    allowed = (problem.check_deterministic_constraints(_vector(problem, row)) for row in x.tolist())
    return torch.tensor([-1.0 if each else 1.0 for each in allowed], device=x.device)[:, None]


def _obstacle(problem: Any) -> str | None:
    """Why a problem, or a class of them, cannot be taken."""
    if getattr(problem, "n_objectives", None) != 1:
        return "it is no SimOpt problem with one objective"
    if problem.variable_type.name == "MIXED" and problem.class_name_abbr not in WHOLE:
        return "it does not say which of its variables are whole numbers"
    return LEFT_OUT.get(problem.class_name_abbr)


def _check(problem: Any) -> None:
    if obstacle := _obstacle(problem):
        raise ValueError(
            f"cannot take {getattr(problem, 'class_name_abbr', problem)!r}, as {obstacle}; "
            "give one of simopt_names(), or write a torchbf.Problem for it"
        )


def _directory() -> dict[str, Any]:
    module = checks.optional("simopt.directory", "a SimOpt problem", extra="simopt")
    return dict(module.problem_directory)
