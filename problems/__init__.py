"""Test problems, installed as `torchbf.problems`."""

from .catalogue import catalogue, get
from .suites import suite

__all__ = ["catalogue", "get", "suite"]
