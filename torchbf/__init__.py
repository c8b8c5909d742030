"""Minimise the mean output of a noisy, expensive simulator, helped by a cheaper one."""

import importlib
from typing import Any

from . import checks
from .adapters.cluster import Cluster
from .adapters.rows import rowwise
from .adapters.space import Space
from .checkpoint import read_checkpoint
from .comparison.outcome import Comparison, Verdict
from .comparison.runner import compare
from .diagnosis import Diagnosis, check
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
    "Cluster",
    "Comparison",
    "Diagnosis",
    "Estimate",
    "Optimizer",
    "Problem",
    "Query",
    "Record",
    "Request",
    "Result",
    "SimulatorError",
    "Solver",
    "Space",
    "Status",
    "Stop",
    "Task",
    "Verdict",
    "check",
    "checks",
    "compare",
    "estimate_mean",
    "evaluate",
    "minimize",
    "read_checkpoint",
    "rowwise",
]


def __getattr__(name: str) -> Any:
    if name in ("baselines", "problems"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
