"""Test problems, installed as `torchbf.problems`."""

from .botorch_adapter import from_botorch
from .catalogue import catalogue, get
from .gymnasium_adapter import from_gymnasium
from .simopt_adapter import from_simopt, simopt_names
from .suites import suite, suite_names

__all__ = [
    "catalogue",
    "from_botorch",
    "from_gymnasium",
    "from_simopt",
    "get",
    "simopt_names",
    "suite",
    "suite_names",
]
