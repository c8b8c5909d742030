"""Test problems, installed as `torchbf.problems`."""

from .catalogue import catalogue, get
from .suites import suite, suite_names

__all__ = ["catalogue", "get", "suite", "suite_names"]
