"""Minimise the mean output of a noisy, expensive simulator, helped by a cheaper one."""

import importlib
from typing import Any

from . import checks
from .comparison.outcome import Comparison, Verdict
from .comparison.runner import compare
from .driver import Optimizer
from .evaluation import Estimate, estimate_mean, evaluate
from .oracles import Request
from .problem import Benchmark, Problem
from .result import Record, Result, Status
from .run import SimulatorError, minimize
from .solver import Asking, Query, Solver, Stop, Task
from .solvers.astro_bfdf import AstroBFDF
from .solvers.astro_bfdf_plus import AstroBFDFPlus
from .solvers.astro_df import AstroDF

__version__ = "0.1.0"

__all__ = [
    "Asking",
    "AstroBFDF",
    "AstroBFDFPlus",
    "AstroDF",
    "Benchmark",
    "Comparison",
    "Estimate",
    "Optimizer",
    "Problem",
    "Query",
    "Record",
    "Request",
    "Result",
    "SimulatorError",
    "Solver",
    "Status",
    "Stop",
    "Task",
    "Verdict",
    "checks",
    "compare",
    "estimate_mean",
    "evaluate",
    "minimize",
]


def __getattr__(name: str) -> Any:
    if name in ("baselines", "problems"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
