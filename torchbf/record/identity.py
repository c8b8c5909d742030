"""Plain descriptions of problems and solvers, to tell whether stored work belongs to them."""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..definition.inputs import is_declared
from ..definition.problem import Problem
from ..simulation.declared import CONSTRUCTION
from ..solvers.interface import Solver

CACHED = (functools.cached_property, torch.distributions.utils.lazy_property)


def describe_problem(problem: Problem) -> dict[str, str]:
    """Everything about a problem that shapes a run, but for the simulators' code."""
    settings = ("name", "x0", "lower", "upper", "scale", "high_cost", "low_cost", "crn", "maximize")
    described = {name: _text(getattr(problem, name)) for name in (*settings, "dtype")}
    parts = ("low", "both", "sample")
    described |= {name: "given" if getattr(problem, name) else "None" for name in parts}
    # Only where they are used, so that work stored before they existed still belongs.
    optional = {
        "inputs": is_declared(problem.sample) and _declaration(problem),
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


def _declaration(problem: Problem) -> str:
    contents = hashlib.sha256()
    for part in _contents(problem.sample, set()):
        contents.update(part)
    way = "evenly" if problem._draws_evenly else "plainly"
    return f"a declaration {contents.hexdigest()[:24]}, drawn {way} in version {CONSTRUCTION}"


def _contents(value: Any, within: set[int]) -> Iterator[Any]:
    """As bytes: the types and the numbers that `value` holds, but for those that it caches."""
    if isinstance(value, Tensor):
        yield f"{value.dtype}{list(value.shape)}".encode()
        yield value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy()
    elif isinstance(value, np.ndarray | Number) or hasattr(value, "to_numpy"):
        yield repr(np.shape(value)).encode() + np.asarray(value, dtype=float).tobytes()
    elif isinstance(value, Mapping | tuple | list):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield f"({key}".encode()
            yield from _contents(part, within)
            yield b")"
    elif hasattr(value, "__dict__") and not inspect.isroutine(value) and id(value) not in within:
        yield type(value).__name__.encode()
        for name, part in sorted(vars(value).items()):
            # SciPy builds methods as vectorised functions, whose state changes with use.
            built = isinstance(part, np.vectorize | type) or name in ("_inv", "_cached_x_y")
            if not (built or isinstance(inspect.getattr_static(type(value), name, None), CACHED)):
                yield from _contents(part, within | {id(value)})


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
