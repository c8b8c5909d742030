"""Methods by name. Each is imported when first asked for."""

import importlib
from typing import NamedTuple

from . import checks
from .solver import Solver


class Method(NamedTuple):
    module: str
    solver: str
    summary: str


METHODS = {
    "astro-bfdf": Method(
        "torchbf.solvers.astro_bfdf", "AstroBFDF", "bi-fidelity trust region, as published"
    ),
    "astro-df": Method(
        "torchbf.solvers.astro_df", "AstroDF", "trust region on the high fidelity alone"
    ),
}
DEFAULT_METHOD = "astro-bfdf"


def resolve_method(method: str | Solver) -> Solver:
    """Return the solver of that name with its default settings, or `method` itself."""
    if isinstance(method, Solver):
        return method
    if not isinstance(method, str):
        raise TypeError(f"method must be a name or a solver such as AstroBFDF(), not {method!r}")
    if method not in METHODS:
        raise checks.unknown_name("method", method, METHODS)
    entry = METHODS[method]
    solver: Solver = getattr(importlib.import_module(entry.module), entry.solver)()
    return solver
