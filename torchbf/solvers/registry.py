"""Methods by name. Each is imported when first asked for."""

import importlib
from typing import NamedTuple

from .. import checks
from .interface import Solver


class Method(NamedTuple):
    module: str
    solver: str
    summary: str


METHODS = {
    "auto": Method("torchbf.solvers.auto", "Auto", "picks one of the next two for the problem"),
    "astro-bfdf-plus": Method(
        "torchbf.solvers.plus.method", "AstroBFDFPlus", "learns the noise and the low fidelity"
    ),
    "multilevel": Method(
        "torchbf.solvers.multilevel.method",
        "Multilevel",
        "first-order, for many variables, ladders and gradients",
    ),
    "astro-bfdf": Method(
        "torchbf.solvers.astro.bfdf", "AstroBFDF", "bi-fidelity trust region, as published"
    ),
    "astro-df": Method(
        "torchbf.solvers.astro.df", "AstroDF", "trust region on the high fidelity alone"
    ),
    "adam": Method("torchbf.baselines", "Adam", "ADAM, on gradients or differences"),
    "adam-cosine": Method("torchbf.baselines", "CosineAdam", "Adam with a cosine schedule"),
    "antithetic": Method("torchbf.baselines", "Antithetic", "the same on antithetic pairs"),
    "bfsag": Method("torchbf.baselines", "BFSAG", "bi-fidelity stochastic average gradient"),
    "bfbo": Method("torchbf.baselines", "BFBO", "co-kriging with expected improvement"),
    "botorch": Method("torchbf.baselines", "BoTorch", "a Gaussian process with noisy log-EI"),
    "botorch-mfkg": Method("torchbf.baselines", "MFKG", "multi-fidelity knowledge gradient"),
    "cobyqa": Method("torchbf.baselines", "COBYQA", "SciPy's COBYQA on fixed replications"),
    "fixed-sample": Method("torchbf.baselines", "FixedSample", "L-BFGS-B or SLSQP on one sample"),
    "cma": Method("torchbf.baselines", "CMA", "CMA-ES, from the cma package"),
    "sep-cma": Method("torchbf.baselines", "SepCMA", "CMA-ES for many variables, from cmaes"),
    "pgpe": Method("torchbf.baselines", "PGPE", "PGPE with ClipUp, from EvoTorch"),
    "catcma": Method("torchbf.baselines", "CatCMA", "CMA-ES for mixed variables, from cmaes"),
    "bads": Method("torchbf.baselines", "BADS", "Bayesian adaptive direct search, from PyBADS"),
    "tpe-hyperband": Method("torchbf.baselines", "Hyperband", "Optuna's TPE with Hyperband"),
    "optuna": Method("torchbf.baselines", "Optuna", "Optuna's default sampler, or any other"),
}
DEFAULT_METHOD = "auto"


def resolve_method(method: str | Solver) -> Solver:
    """Return the solver of that name with its default settings, or `method` itself."""
    if isinstance(method, Solver):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a solver such as AstroBFDF(), not {method!r}")
    entry = METHODS[checks.known_name("method", method, METHODS)]
    solver: Solver = getattr(importlib.import_module(entry.module), entry.solver)()
    return solver
