"""Where a user's function of one point takes its seed, if it takes one."""

import inspect
from collections.abc import Callable
from functools import partial
from inspect import Parameter, Signature
from typing import Any

import numpy as np

SEED_NAMES = ("seed", "random_seed", "rng_seed", "random_state")
POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD, Parameter.VAR_POSITIONAL)


def with_seed(f: Callable[..., Any]) -> Callable[[Any, int], Any]:
    """`f` as a function of `x` and a seed. A default gives way only if it is named as a seed."""
    own = _signature(f, follow_wrapped=False)
    # A decorator that names its arguments may take others than the function inside it.
    passes_on = own is None or any(p.kind is p.VAR_POSITIONAL for p in own.parameters.values())
    signature = _signature(f, follow_wrapped=True) if passes_on else own
    if signature is None:
        # Compiled code may not say what it takes. Python's and NumPy's own take no seed.
        seedless = isinstance(f, np.ufunc) or getattr(f, "__module__", "") in ("builtins", "math")
        return partial(_without_seed, f) if seedless else f

    positional = [p for p in signature.parameters.values() if p.kind in POSITIONAL]
    fixed = f.keywords if isinstance(f, partial) else {}
    names = [name for name in SEED_NAMES if name in signature.parameters and name not in fixed]
    if _seed_is_second(positional, named=bool(names)):
        _check_call(own, "x", "seed")
        return f
    if names:
        _check_call(own, "x", **{names[0]: "seed"})
        return partial(_seed_by_name, f, names[0])
    _check_call(own, "x")
    return partial(_without_seed, f)


def asking_for_gradient(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f` with `gradient=True`, if it has that switch."""
    signature = _signature(f, follow_wrapped=True)
    switch = signature.parameters.get("gradient") if signature else None
    return partial(f, gradient=True) if switch and switch.default is False else f


def _seed_is_second(positional: list[Parameter], named: bool) -> bool:
    for index, parameter in enumerate(positional[:2]):
        if parameter.kind is Parameter.VAR_POSITIONAL:
            return not named
        if index == 1:
            if parameter.default is Parameter.empty or parameter.name in SEED_NAMES:
                return True
            return not named and parameter.name.lower().endswith("seed")
    return False


def _check_call(signature: Signature | None, /, *args: str, **kwargs: str) -> None:
    try:
        if signature is not None:
            signature.bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(
            f"f must be a function of x, or of x and a seed, but it takes {signature}; "
            "give any other arguments their values with functools.partial"
        ) from error


def _signature(f: Callable[..., Any], follow_wrapped: bool) -> Signature | None:
    try:
        return inspect.signature(f, follow_wrapped=follow_wrapped)
    except (TypeError, ValueError):
        return None


def _without_seed(f: Callable[..., Any], x: Any, seed: int) -> Any:
    return f(x)


def _seed_by_name(f: Callable[..., Any], name: str, x: Any, seed: int) -> Any:
    return f(x, **{name: seed})
