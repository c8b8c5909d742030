"""Problems from the words that name them."""

import importlib
import inspect
import json
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import checks
from .problem import Problem


def library() -> Any:
    """`torchbf.problems`, which is built on the core and so is found by name."""
    return importlib.import_module("torchbf.problems")


def built_in(name: str, **parameters: Any) -> list[Problem]:
    """The built-in problem of that name, or else the suite."""
    problems, suites = library().catalogue(), library().suite_names()
    if name in problems:
        return [library().get(name, **parameters)]
    if name not in suites:
        raise checks.unknown_name("problem or suite", name, dict.fromkeys([*problems, *suites]))
    return list(library().suite(name, **parameters))


def load_problems(words: Sequence[str]) -> list[Problem]:
    """Load problems and suites, each named by one word and followed by its parameters."""
    starts = [i for i, word in enumerate(words) if i == 0 or "=" not in word]
    problems = []
    for start, stop in zip(starts, [*starts[1:], len(words)], strict=True):
        name, *parameters = words[start:stop]
        if ":" in name or name.endswith(".py"):
            problem = load_problem(name, parameters)
            problems.append(problem.replace(name=problem.name or " ".join(words[start:stop])))
        else:
            problems += built_in(name, **dict(map(_parameter, parameters)))
    return problems


def load_problem(name: str, words: Sequence[str]) -> Problem:
    """Build a built-in problem, or find `file.py:name`, with parameters given as `NAME=VALUE`."""
    parameters = dict(map(_parameter, words))
    if name.endswith(".py"):
        raise ValueError(f"say which Problem in {name} to use, as in {name}:problem")
    if ":" not in name:
        problem: Problem = library().get(name, **parameters)
        return problem
    file, _, variable = name.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"there is no file {file}")
    # As `python file.py` does, so that the file can import its neighbours.
    sys.path.insert(0, str(Path(file).resolve().parent))
    try:
        found = runpy.run_path(file)
    except SyntaxError as error:
        raise ValueError(f"{file} is not Python source in UTF-8: {error}") from error
    if variable not in found:
        names = [key for key, value in found.items() if isinstance(value, Problem)]
        if not names:
            raise ValueError(f"{file} has no {variable!r}; assign a torchbf.Problem to that name")
        raise checks.unknown_name(f"problem in {file}:", variable, names)
    return _instantiate(name, found[variable], parameters)


def _instantiate(name: str, source: Any, parameters: dict[str, Any]) -> Problem:
    if isinstance(source, Problem) and parameters:
        raise ValueError(f"{name} takes no parameters; make it a function that returns a Problem")
    if callable(source):
        try:
            inspect.signature(source).bind(**parameters)
        except TypeError as error:
            raise ValueError(f"{name} is not a Problem, and cannot make one: {error}") from error
        source = source(**parameters)
    if not isinstance(source, Problem):
        raise ValueError(f"{name} must be a torchbf.Problem, or a function that returns one")
    return source


def _parameter(word: str) -> tuple[str, Any]:
    name, equals, text = word.partition("=")
    if not equals:
        raise ValueError(f"write a parameter as NAME=VALUE, not {word!r}")
    for parse in (int, float, lambda text: json.loads(text.lower())):
        try:
            return name.replace("-", "_"), parse(text)
        except ValueError:
            continue
    return name.replace("-", "_"), text
