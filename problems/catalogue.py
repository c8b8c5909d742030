"""The built-in problems by name."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

from torchbf import Benchmark, checks

from . import simulations, synthetic, testbed
from .pairs import PAIRS

BUILDERS: dict[str, Callable[..., Benchmark]] = {
    "forrester": synthetic.forrester,
    "branin": synthetic.branin,
    "colville": synthetic.colville,
    "rosenbrock": synthetic.rosenbrock,
    "mm1": simulations.mm1,
    "inventory": simulations.inventory,
    **{name: partial(testbed.build, name) for name in PAIRS},
}


def catalogue() -> dict[str, dict[str, Any]]:
    """Each problem's name, with its parameters and their defaults."""
    return {
        name: {key: p.default for key, p in inspect.signature(build).parameters.items()}
        for name, build in BUILDERS.items()
    }


def get(name: str, **parameters: Any) -> Benchmark:
    """Build a problem. Its name lists the parameters given, as in `mm1(arrival_rate=3)`."""
    if name not in BUILDERS:
        raise checks.unknown_name("problem", name, BUILDERS)
    defaults = catalogue()[name]
    for key, value in parameters.items():
        if key not in defaults:
            raise checks.unknown_name(f"parameter of {name}:", key, defaults)
        if isinstance(defaults[key], bool) and value not in (True, False):
            raise ValueError(f"{key} must be true or false, not {value!r}")
    label = ", ".join(f"{key}={value}" for key, value in parameters.items())
    problem = BUILDERS[name](**parameters)
    return problem.replace(name=f"{name}({label})" if label else name, family=name)
