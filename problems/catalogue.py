"""The built-in problems by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torchbf import Benchmark, checks

from . import (
    bbob,
    coarse_step,
    constrained,
    control,
    few,
    gauntlet,
    ladders,
    limited,
    means,
    mixed,
    published,
    simulations,
    synthetic,
    testbed,
    tuning,
)
from .pairs import PAIRS

BUILDERS: dict[str, Callable[..., Benchmark]] = {
    "forrester": synthetic.forrester,
    "branin": synthetic.branin,
    "colville": synthetic.colville,
    "rosenbrock": synthetic.rosenbrock,
    "mm1": simulations.mm1,
    "inventory": simulations.inventory,
    **{name: partial(testbed.build, name) for name in PAIRS},
    **coarse_step.BUILDERS,
    **ladders.BUILDERS,
    **gauntlet.BUILDERS,
    **few.BUILDERS,
    **control.BUILDERS,
    **bbob.BUILDERS,
    **published.BUILDERS,
    **constrained.BUILDERS,
    **limited.BUILDERS,
    **means.BUILDERS,
    **mixed.BUILDERS,
    **tuning.BUILDERS,
}


def catalogue() -> dict[str, dict[str, Any]]:
    """Each problem's name, with its parameters and their defaults."""
    return {
        name: {key: p.default for key, p in inspect.signature(build).parameters.items()}
        for name, build in BUILDERS.items()
    }


def get(name: str, **parameters: Any) -> Benchmark:
    """Build a problem. Its name lists the parameters given, as in `mm1(arrival_rate=3)`."""
    name = checks.known_name("problem", name, BUILDERS)
    declared = inspect.signature(BUILDERS[name]).parameters
    given = {}
    for spelling, value in parameters.items():
        key = checks.known_name(f"parameter of {name}:", spelling, declared)
        given[key] = _as_declared(declared[key], value)
    label = ", ".join(f"{key}={value}" for key, value in given.items())
    problem = BUILDERS[name](**given)
    return problem.replace(name=f"{name}({label})" if label else name, family=name)


def _as_declared(parameter: inspect.Parameter, value: Any) -> Any:
    """Take `1e3` for a count, and a choice such as `noise` in any case."""
    if isinstance(parameter.default, bool) and value not in (True, False):
        raise ValueError(f"{parameter.name} must be true or false, not {value!r}")
    if parameter.annotation is int and isinstance(value, float) and value.is_integer():
        return int(value)
    return value.lower() if parameter.annotation is str and isinstance(value, str) else value
