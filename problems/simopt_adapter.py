"""The problems of SimOpt (Eckman, Henderson and Shashaani, 2023), as torchbf problems."""

import copy
from typing import Any

import numpy as np
import numpy.typing as npt

from torchbf import Benchmark, checks, rowwise

# For models that have a run length: the factors that set it.
RUN_LENGTHS = {"SSCONT": ("n_days", "warmup"), "MM1": ("people", "warmup"), "IRONORE": ("n_days",)}
# Models whose output is a sum over the run, so that a short one must be scaled up.
TOTALS = ("IRONORE",)
# It reads a data file that simoptlib does not install.
INCOMPLETE = ("ERM-EXAMPLE-1",)
# SimOpt's solvers and their judging use streams of low numbers.
STREAM = 10_000


def simopt_names() -> list[str]:
    """SimOpt's problems in continuous variables, with no constraints but a box."""
    supported = {name for name, kind in _directory().items() if _is_supported(kind)}
    return sorted(supported.difference(INCOMPLETE))


def from_simopt(source: Any, *, low_cost: float = 0.2) -> Benchmark:
    """A SimOpt problem, with its own start, bounds, direction and budget.

    Args:
        source: One of `simopt_names()`, or a `simopt.base.Problem` with factors of your own.
        low_cost: If the model has a run length, the low fidelity runs for this share of it.
    """
    if isinstance(source, str):
        source = _directory()[checks.known_name("SimOpt problem", source, simopt_names())]()
    if not _is_supported(source):
        raise ValueError(
            "source must be a SimOpt problem with one objective, continuous variables and no "
            f"constraints but a box, such as 'SAN-1', not {source!r}"
        )
    short = _shortened(source, checks.between("low_cost", low_cost, 0, 1))
    best = source.optimal_solution
    return Benchmark(
        rowwise(_Replication(source)),
        None if short is None else rowwise(short),
        low_cost=None if short is None else low_cost,
        x0=source.factors["initial_solution"],
        lower=source.lower_bounds,
        upper=source.upper_bounds,
        maximize=source.minmax[0] > 0,
        budget=source.factors["budget"],
        x_best=None if best is None else list(best),
        name=source.name,
    )


class _Replication:
    """One replication of a problem. The seed picks a subsubstream of each of its generators."""

    def __init__(self, problem: Any, multiplier: float = 1.0) -> None:
        self._problem, self._multiplier = copy.deepcopy(problem), multiplier

    def __call__(self, x: npt.NDArray[np.float64], seed: int) -> float:
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        # A model keeps the point and the generators in itself, so threads cannot share one.
        problem = copy.deepcopy(self._problem)
        solution = Solution(tuple(x.tolist()), problem)
        generators = [
            MRG32k3a(s_ss_sss_index=[STREAM, source, seed])
            for source in range(problem.model.n_rngs)
        ]
        solution.attach_rngs(generators, copy=False)
        problem.simulate(solution)
        return self._multiplier * float(solution.objectives[0, 0])


def _shortened(problem: Any, share: float) -> _Replication | None:
    """A replication whose run is `share` as long; None if the model has no run length."""
    if not (factors := RUN_LENGTHS.get(model := problem.model.class_name_abbr)):
        return None
    short = copy.deepcopy(problem)
    for factor in factors:
        short.model.factors[factor] = max(1, round(share * problem.model.factors[factor]))
    return _Replication(short, 1 / share if model in TOTALS else 1.0)


def _is_supported(problem: Any) -> bool:
    # The letters: a single objective; a box or no constraint; continuous variables.
    return str(getattr(problem, "compatibility", ""))[:3] in ("SBC", "SUC")


def _directory() -> dict[str, Any]:
    module = checks.optional("simopt.directory", "a SimOpt problem", extra="simopt")
    return dict(module.problem_directory)
