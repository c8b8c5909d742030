"""Plain descriptions of problems and solvers, to tell whether stored work belongs to them."""

import dataclasses
import functools
import hashlib
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..definition.problem import Problem
from ..solvers.interface import Solver


def describe_problem(problem: Problem) -> dict[str, str]:
    """Everything about a problem that shapes a run, but for the simulators' code."""
    settings = ("name", "x0", "lower", "upper", "scale", "high_cost", "low_cost", "crn", "maximize")
    described = {name: _text(getattr(problem, name)) for name in (*settings, "dtype")}
    parts = ("low", "both", "sample")
    described |= {name: "given" if getattr(problem, name) else "None" for name in parts}
    # Only where they are used, so that work stored before they existed still belongs.
    optional = {
        "risk": problem.risk is not None and repr(problem.risk),
        "outputs": problem.outputs is not None and str(problem.outputs),
        "equalities": problem.equalities is not None and digest(*map(_text, problem.equalities)),
        "ladder": len(problem.levels) > 2 and f"{len(problem.levels) - 1} low fidelities",
        "gradient": problem.gradient and f"{problem.gradient} at {problem.gradient_cost:g}",
        "integer": problem.integer is not None and _text(problem.integer),
        "space": problem.space is not None and repr(problem.space),
        "constraints": problem.constraints > 0 and str(problem.constraints),
        "known_constraints": problem.known_constraints is not None and "given",
    }
    return described | {name: text for name, text in optional.items() if text}


def describe_solver(solver: Solver) -> str:
    """The solver's name, with those of its settings that differ from their defaults."""
    settings = {key: value for key, value in vars(solver).items() if not key.startswith("_")}
    if dataclasses.is_dataclass(solver):
        defaults = {field.name: _text(field.default) for field in dataclasses.fields(solver)}
        settings = {key: v for key, v in settings.items() if _text(v) != defaults.get(key)}
    listed = ", ".join(f"{key}={_text(value)}" for key, value in settings.items())
    return f"{solver.name}({listed})" if listed else solver.name


def differences(stored: Mapping[str, Any], current: Mapping[str, Any]) -> str:
    """The entries that differ, in words; empty if there are none."""
    changed = [key for key in {**stored, **current} if stored.get(key) != current.get(key)]
    return "; ".join(
        f"{key} was {stored.get(key)} and is now {current.get(key)}" for key in changed
    )


def digest(*parts: object) -> str:
    """A short name for `parts` that is safe in any file system."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _text(value: Any) -> str:
    """Like `repr`, but without memory addresses, which change from process to process."""
    if isinstance(value, Tensor):
        return repr(value.tolist())
    if isinstance(value, functools.partial):
        arguments = [
            *map(_text, value.args),
            *(f"{k}={_text(v)}" for k, v in value.keywords.items()),
        ]
        return f"{_text(value.func)}({', '.join(arguments)})"
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)
