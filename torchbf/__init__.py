"""Minimise the mean output of a noisy, expensive simulator, helped by a cheaper one."""

import importlib
from typing import TYPE_CHECKING, Any

from . import checks
from .analysis.diagnosis import Diagnosis, check
from .analysis.evaluation import Estimate, estimate_mean, evaluate
from .analysis.explanation import Explanation, explain
from .comparison.outcome import Comparison, Verdict
from .comparison.runner import compare
from .definition.benchmark import Benchmark
from .definition.fidelities import Level
from .definition.inputs import Scenarios, Shocks
from .definition.parameters import Choice
from .definition.problem import Problem
from .definition.risk import Chance, CVaR
from .definition.space import Space
from .driver.minimize import SimulatorError, minimize
from .driver.optimizer import Optimizer
from .integrations.scipy import scipy_method
from .record.checkpoint import read_checkpoint
from .results.result import Feasibility, Record, Result, Status
from .simulation.cluster import Cluster
from .simulation.oracles import Request
from .simulation.pointwise import pointwise
from .simulation.rowwise import rowwise
from .simulation.weights import Weights
from .solvers.astro.bfdf import AstroBFDF
from .solvers.astro.df import AstroDF
from .solvers.inside_out import inside_out
from .solvers.interface import Answer, Asking, Query, Solver, Stop, Task
from .solvers.loops import as_solver
from .solvers.multilevel.method import Multilevel
from .solvers.plus.method import AstroBFDFPlus

if TYPE_CHECKING:
    from .integrations.optuna import OptunaSampler as OptunaSampler

__version__ = "0.4.0"

# Without `OptunaSampler`, so that `from torchbf import *` works where Optuna is not installed.
__all__ = [
    "Answer",
    "Asking",
    "AstroBFDF",
    "AstroBFDFPlus",
    "AstroDF",
    "Benchmark",
    "CVaR",
    "Chance",
    "Choice",
    "Cluster",
    "Comparison",
    "Diagnosis",
    "Estimate",
    "Explanation",
    "Feasibility",
    "Level",
    "Multilevel",
    "Optimizer",
    "Problem",
    "Query",
    "Record",
    "Request",
    "Result",
    "Scenarios",
    "Shocks",
    "SimulatorError",
    "Solver",
    "Space",
    "Status",
    "Stop",
    "Task",
    "Verdict",
    "Weights",
    "as_solver",
    "check",
    "checks",
    "compare",
    "estimate_mean",
    "evaluate",
    "explain",
    "inside_out",
    "minimize",
    "pointwise",
    "read_checkpoint",
    "rowwise",
    "scipy_method",
]


def __getattr__(name: str) -> Any:
    if name in ("baselines", "problems"):
        return importlib.import_module(f"{__name__}.{name}")
    if name == "OptunaSampler":
        return importlib.import_module(f"{__name__}.integrations.optuna").OptunaSampler
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
