"""Problems from the words that name them."""

import importlib
import inspect
import json
import runpy
import sys
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from .. import checks
from ..files.storage import as_path
from .problem import Problem


def library() -> Any:
    """`torchbf.problems`, which is built on the core and so is found by name."""
    return importlib.import_module("torchbf.problems")


def built_in(name: str, **parameters: Any) -> list[Problem]:
    """The built-in problem of that name, or else the suite."""
    problems, suites = library().catalogue(), library().suite_names()
    name = checks.known_name("problem or suite", name, dict.fromkeys([*problems, *suites]))
    if name in problems:
        return [library().get(name, **parameters)]
    return list(library().suite(name, **parameters))


def load_problems(words: Sequence[str]) -> list[Problem]:
    """Load problems and suites, each named by one word and followed by its parameters."""
    problems = []
    for name, *parameters in _groups(words):
        if ":" in name or name.endswith(".py"):
            problem = load_problem(name, parameters)
            problems.append(problem.replace(name=problem.name or " ".join([name, *parameters])))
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
    file, variable = _file_and_variable(name)
    if not file.is_file():
        raise ValueError(f"there is no file {file}")
    # As `python file.py` does, so that the file can import its neighbours.
    sys.path.insert(0, str(file.resolve().parent))
    try:
        found = runpy.run_path(str(file))
    except SyntaxError as error:
        raise ValueError(f"{file} is not Python source in UTF-8: {error}") from error
    # A file that imports the class `Problem` has not thereby defined `problem`.
    usable = [key for key, value in found.items() if key == variable or not inspect.isclass(value)]
    if (spelt := checks.match_name(variable, usable)) is None:
        names = [key for key, value in found.items() if isinstance(value, Problem)]
        if not names:
            raise ValueError(f"{file} has no {variable!r}; assign a torchbf.Problem to that name")
        raise checks.unknown_name(f"problem in {file}:", variable, names)
    return _instantiate(name, found[spelt], parameters)


def source_files(words: Sequence[str]) -> list[Path]:
    """The user's files that `load_problems` would run."""
    return [_file_and_variable(name)[0] for name, *_ in _groups(words) if ":" in name]


def _groups(words: Sequence[str]) -> list[Sequence[str]]:
    """Each name with the parameters that follow it."""
    starts = [i for i, word in enumerate(words) if i == 0 or "=" not in word]
    return [words[start:stop] for start, stop in pairwise([*starts, len(words)])]


def _file_and_variable(name: str) -> tuple[Path, str]:
    file, _, variable = name.rpartition(":")
    return as_path(file), variable


def _instantiate(name: str, source: Any, parameters: dict[str, Any]) -> Problem:
    if isinstance(source, Problem) and parameters:
        raise ValueError(f"{name} takes no parameters; make it a function that returns a Problem")
    if callable(source):
        signature = inspect.signature(source)
        parameters = {
            checks.match_name(key, signature.parameters) or key: value
            for key, value in parameters.items()
        }
        try:
            signature.bind(**parameters)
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
