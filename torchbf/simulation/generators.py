"""Finding and reseeding the random generators that a function draws from."""

import gc
import os
import platform
import random
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

# The search is repeated for each task, so it must not go through all of a large data set.
MAX_OBJECTS = 20_000
MAX_ITEMS = 1_000
# A bare BitGenerator is not among them: `base.jumped(seed)` needs it as it is.
GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator)
LEAVES = (int, float, str, bytes, np.generic, np.ndarray, torch.Tensor, ModuleType, FrameType)


def this_process() -> tuple[str, int]:
    """Tells a worker, which holds copies of the user's generators, from the user's process."""
    return platform.node(), os.getpid()


def reseed_copies(functions: Iterable[Any], origin: tuple[str, int], entropy: list[int]) -> None:
    """Outside the process `origin`, give new streams to all that `functions` may draw from.

    Each task gets the same copies, and would otherwise repeat the noise of every other.
    """
    if origin != this_process():
        reseed([*chain(*map(generators_of, functions)), *global_generators()], entropy)


def global_generators() -> list[Any]:
    """Those behind `random.random`, `np.random.normal`, `torch.randn` and their kin."""
    return [random, np.random.mtrand._rand, torch.default_generator]


def generators_of(f: Any) -> list[Any]:
    """The generators that `f` holds or names, itself or through the code that it calls."""
    inner = f.func if isinstance(f, partial) else f
    package = str(getattr(inner, "__module__", "")).partition(".")[0]
    found, queue, seen = [], [f], {id(f)}
    for value in islice(queue, MAX_OBJECTS):
        # A subclass of Random may have its own kind of seed.
        if type(value) is random.Random or issubclass(type(value), GENERATORS):
            found.append(value)
            continue
        for part in _parts(value, package):
            if id(part) not in seen and not issubclass(type(part), LEAVES):
                seen.add(id(part))
                queue.append(part)
    return found


def reseed(generators: list[Any], entropy: list[int]) -> None:
    """Start each generator, in place, on a stream of its own that `entropy` fixes."""
    for index, generator in enumerate(generators):
        sequence = np.random.SeedSequence(entropy, spawn_key=[index])
        if isinstance(generator, np.random.Generator):
            # Setting its state would leave the children of `spawn` as they were.
            type(generator.bit_generator).__init__(generator.bit_generator, sequence)
        elif isinstance(generator, np.random.RandomState):
            generator.set_state(type(generator._bit_generator)(sequence).state)  # type: ignore[arg-type]
        else:
            seed = (
                generator.manual_seed if isinstance(generator, torch.Generator) else generator.seed
            )
            seed(int(sequence.generate_state(1, np.uint64)[0]))


def _parts(value: Any, package: str) -> Iterable[Any]:
    kind = type(value)  # A proxy may answer isinstance with an error.
    if kind is FunctionType:
        held = [value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return [*held, *_globals_named(value, package)]
    if issubclass(kind, type):
        ours = not _is_library(value.__module__, package)
        return [*vars(value).values(), *value.__bases__] if ours else []
    if kind in (list, tuple, dict):
        return islice(value.values() if kind is dict else value, MAX_ITEMS)
    return gc.get_referents(value)[:MAX_ITEMS]


def _globals_named(function: FunctionType, package: str) -> Iterator[Any]:
    """What the function's code names in its module, and in the user's modules that it names."""
    if _is_library(function.__globals__.get("__name__"), package):
        return
    names, scopes = list(dict.fromkeys(_names(function.__code__))), [function.__globals__]
    for scope in scopes:
        for value in [scope[name] for name in names if name in scope]:
            if not issubclass(type(value), ModuleType):
                yield value
            elif not _is_library(value.__name__, package) and not any(
                vars(value) is known for known in scopes
            ):
                scopes.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: object, package: str) -> bool:
    """Whether `module` is installed code, other than the simulator's own `package`."""
    root = str(module).partition(".")[0]
    file = str(getattr(sys.modules.get(root), "__file__", ""))
    installed = (
        root in sys.stdlib_module_names or "site-packages" in file or "dist-packages" in file
    )
    return installed and root != package
