"""The `torchbf` command."""

import argparse
import importlib
import inspect
import json
import os
import runpy
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from . import checks
from .problem import Benchmark, Problem
from .registry import DEFAULT_METHOD, METHODS
from .result import Result, Status
from .run import SimulatorError, minimize

EXIT_CODES = {Status.FAILED: 1, Status.ERROR: 1, Status.INTERRUPTED: 130}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    parser = _parser()
    options, extra = parser.parse_known_args(arguments)
    # argparse leaves positional words over when they follow an option.
    if extra and (not hasattr(options, "words") or any(word[0] == "-" for word in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    try:
        code: int = options.command(options, [*getattr(options, "words", []), *extra])
    except (ValueError, OSError, ImportError) as error:
        print(f"torchbf: {error}", file=sys.stderr)
        return 2
    return code


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbf", description="Minimise a noisy simulator, helped by a cheaper one."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="optimise one problem")
    run.add_argument("problem", help="a built-in name, or file.py:name for your own Problem")
    run.add_argument("words", nargs="*", metavar="NAME=VALUE", help="the problem's parameters")
    run.add_argument("--method", default=DEFAULT_METHOD, help="default: %(default)s")
    run.add_argument("--budget", type=float, help="default: the built-in problem's own")
    run.add_argument("--seed", type=int, help="default: drawn, and shown in the summary")
    run.add_argument("--out", type=Path, help="save the result here, as JSON")
    run.add_argument("--plot", type=Path, help="save the plot here (.png, .svg, .pdf)")
    run.set_defaults(command=_run)

    commands.add_parser("list", help="show problems and methods").set_defaults(command=_list)
    return parser


def _run(options: argparse.Namespace, words: list[str]) -> int:
    problem = load_problem(options.problem, words)
    budget = options.budget
    if budget is None:
        if not isinstance(problem, Benchmark):
            raise ValueError(f"{options.problem} has no budget of its own; give --budget")
        budget = problem.budget
    _check_writable("--out", options.out)
    _check_picture("--plot", options.plot)
    try:
        result = minimize(problem, budget, method=options.method, seed=options.seed)
    except SimulatorError as error:
        traceback.print_exception(error.__cause__)
        result = error.result
    _deliver(result, options.out, options.plot)
    return EXIT_CODES.get(result.status, 0)


def _deliver(result: Result, out: Path | None, plot: Path | None) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(str(result).encode(encoding, "backslashreplace").decode(encoding))
    if out is not None:
        result.save(out)
        print(f"Result saved to {out}")
    if plot is not None:
        result.plot(plot)
        print(f"Plot saved to {plot}")


def _list(options: argparse.Namespace, words: list[str]) -> int:
    print("Problems, with their parameters:")
    for name, parameters in _built_in().catalogue().items():
        print(f"  {name:<16}", *(f"{key}={value}" for key, value in parameters.items()))
    print("\nMethods:")
    for name, method in METHODS.items():
        print(f"  {name:<16} {method.summary}{' (default)' * (name == DEFAULT_METHOD)}")
    return 0


def load_problem(name: str, words: Sequence[str]) -> Problem:
    """Build a built-in problem, or find `file.py:name`, with parameters given as `NAME=VALUE`."""
    parameters = dict(map(_parameter, words))
    if name.endswith(".py"):
        raise ValueError(f"say which Problem in {name} to use, as in {name}:problem")
    if ":" not in name:
        problem: Problem = _built_in().get(name, **parameters)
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


def _check_writable(flag: str, path: Path | None) -> None:
    """Refuse a path now, rather than after the budget is spent."""
    if path is None:
        return
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if path.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{flag}: cannot write {path}; name a file in a folder you can write to")


def _check_picture(flag: str, path: Path | None) -> None:
    _check_writable(flag, path)
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise ValueError(f"{flag}: end the name {path} in .png, .svg, .pdf or .jpg")


def _built_in() -> Any:
    return importlib.import_module("torchbf.problems")
