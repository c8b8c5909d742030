"""The `torchbf` command."""

import argparse
import codecs
import io
import math
import sys
import traceback
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from pathlib import Path

from .. import __version__
from ..analysis.diagnosis import check
from ..comparison.outcome import Comparison
from ..comparison.runner import compare
from ..definition.loading import library, load_problem, load_problems, source_files
from ..definition.problem import Benchmark
from ..driver.minimize import SimulatorError, minimize
from ..driver.validation import DEFAULT_VALIDATION
from ..results.result import Result, Status
from ..results.storage import as_path
from ..solvers.registry import DEFAULT_METHOD, METHODS
from .destinations import check_destinations, check_picture, check_writable

EXIT_CODES = {Status.FAILED: 1, Status.ERROR: 1, Status.DIVERGED: 1, Status.INTERRUPTED: 130}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    _print_in_any_encoding()
    parser = _parser()
    options, extra = parser.parse_known_args(
        _respelt(sys.argv[1:] if arguments is None else arguments)
    )
    # argparse leaves positional words over when they follow an option.
    if extra and (not hasattr(options, "words") or any(word.startswith("-") for word in extra)):
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    try:
        code: int = options.command(options, [*getattr(options, "words", []), *extra])
    except (ValueError, OSError, ImportError) as error:
        print(f"torchbf: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return EXIT_CODES[Status.INTERRUPTED]
    return code


def _print_in_any_encoding() -> None:
    """Have the standard streams spell out the characters that their encoding lacks."""

    def spell_out(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        text = error.object[error.start : error.end].replace("±", "+/-")
        return text.encode("ascii", "backslashreplace").decode(), error.end

    codecs.register_error("torchbf-spell-out", spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="torchbf-spell-out")


def _respelt(arguments: Sequence[str]) -> list[str]:
    """The command and its flags in lower case and with `-` for `_`. Values stay as they are."""
    words = list(arguments)
    for i, word in enumerate(words):
        if word == "--":
            break
        if i == 0 or word.startswith("--"):
            name, equals, value = word.partition("=")
            words[i] = name.lower().replace("_", "-") + equals + value
    return words


def _whole(text: str) -> int:
    """An integer, also if written as `1e2` or `100.0`. A float would round a long seed."""
    with suppress(InvalidOperation, ValueError):
        number = Decimal(text)
        if math.isfinite(number) and number == int(number):
            return int(number)
    raise argparse.ArgumentTypeError(f"give a whole number such as 100 or 1e2, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbf", description="Minimise a noisy simulator, helped by a cheaper one."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run = commands.add_parser("run", help="optimise one problem")
    run.add_argument("problem", help="a built-in name, or file.py:name for your own Problem")
    run.add_argument("words", nargs="*", metavar="NAME=VALUE", help="the problem's parameters")
    run.add_argument("--method", default=DEFAULT_METHOD, help="default: %(default)s")
    run.add_argument("--budget", type=float, help="default: the built-in problem's own")
    run.add_argument("--seed", type=_whole, help="default: drawn, and shown in the summary")
    run.add_argument("--batch", type=_whole, default=1, help="rows that take the time of one")
    run.add_argument("--starts", type=_whole, default=1, help="searches that share the budget")
    run.add_argument("--validation", type=float, default=DEFAULT_VALIDATION, help="share kept back")
    run.add_argument(
        "--checkpoint", type=as_path, help="record each answer here, and resume from it"
    )
    run.add_argument("--out", type=as_path, help="save the result here, as JSON")
    run.add_argument("--plot", type=as_path, help="save the plot here (.png, .svg, .pdf)")
    run.set_defaults(command=_run)

    versus = commands.add_parser("compare", help="compare methods over many runs")
    versus.add_argument(
        "words",
        nargs="+",
        metavar="PROBLEM",
        help="built-in names, suites or file.py:name, each followed by any NAME=VALUE parameters",
    )
    versus.add_argument("--methods", nargs="+", required=True, metavar="METHOD")
    versus.add_argument("--runs", type=_whole, default=20, help="default: %(default)s")
    versus.add_argument("--budget", type=float, help="default: each built-in problem's own")
    versus.add_argument("--seed", type=_whole, default=0, help="the first run's; default: 0")
    versus.add_argument("--replications", type=_whole, default=200, help="for judging each answer")
    versus.add_argument("--time-limit", type=float, help="seconds for each run")
    versus.add_argument("--batch", type=_whole, default=1, help="as for run")
    versus.add_argument(
        "--merge", type=_whole, default=20, help="runs that share calls; default: 20"
    )
    versus.add_argument("--workers", type=_whole, default=1, help="processes; default: 1")
    versus.add_argument(
        "--store", type=as_path, help="keep runs in this folder, and resume from it"
    )
    versus.add_argument("--out", type=as_path, help="save the comparison here, as JSON")
    versus.add_argument("--csv", type=as_path, help="save a row for each run here")
    versus.add_argument("--report", type=as_path, help="save an HTML report here")
    versus.set_defaults(command=_compare)

    examine = commands.add_parser("check", help="test a simulator, and its low fidelity's worth")
    examine.add_argument("problem", help="as for run")
    examine.add_argument("words", nargs="*", metavar="NAME=VALUE", help="the problem's parameters")
    examine.add_argument("--budget", type=float, help="default: 90 replications of each fidelity")
    examine.add_argument("--seed", type=_whole, help="default: drawn")
    examine.set_defaults(command=_check)

    commands.add_parser("list", help="show problems and methods").set_defaults(command=_list)
    return parser


def _run(options: argparse.Namespace, words: list[str]) -> int:
    problem = load_problem(options.problem, words)
    budget = options.budget
    if budget is None:
        if not isinstance(problem, Benchmark):
            raise ValueError(f"{options.problem} has no budget of its own; give --budget")
        budget = problem.budget
    paths = {"--checkpoint": options.checkpoint, "--out": options.out, "--plot": options.plot}
    check_destinations(paths, source_files([options.problem]))
    check_writable("--out", options.out, "result")
    check_picture("--plot", options.plot)
    try:
        passed = ("method", "seed", "batch", "starts", "validation", "checkpoint")
        result = minimize(problem, budget, **{name: getattr(options, name) for name in passed})
    except SimulatorError as error:
        traceback.print_exception(error.__cause__)
        result = error.result
    _deliver(result, options.out, options.plot)
    return EXIT_CODES.get(result.status, 0)


def _deliver(result: Result, out: Path | None, plot: Path | None) -> None:
    print(result)
    if out is not None:
        result.save(out)
        print(f"Result saved to {out}")
    if plot is not None:
        result.plot(plot)
        print(f"Plot saved to {plot}")


def _compare(options: argparse.Namespace, words: list[str]) -> int:
    savers = {"out": Comparison.save, "csv": Comparison.to_csv, "report": Comparison.report}
    paths = {f"--{flag}": getattr(options, flag) for flag in [*savers, "store"]}
    check_destinations(paths, source_files(words))
    check_writable("--out", options.out, "comparison")
    check_writable("--csv", options.csv)
    check_writable("--report", options.report)
    passed = "runs budget seed replications time_limit batch merge workers store".split()
    comparison = compare(
        load_problems(words),
        [name for word in options.methods for name in word.split(",") if name],
        **{name: getattr(options, name) for name in passed},
    )
    try:
        for flag, save in savers.items():
            if (path := getattr(options, flag)) is not None:
                save(comparison, path)
    finally:  # On a full disk, the table is all that is left of the runs.
        leader, *others = comparison.table().sort_values("score", ascending=False).index
        print(comparison, "", *(comparison.versus(leader, other) for other in others), sep="\n")
    return 0


def _check(options: argparse.Namespace, words: list[str]) -> int:
    print(check(load_problem(options.problem, words), options.budget, options.seed))
    return 0


def _list(options: argparse.Namespace, words: list[str]) -> int:
    print("Problems, with their parameters:")
    for name, parameters in library().catalogue().items():
        print(f"  {name:<22}", *(f"{key}={value}" for key, value in parameters.items()))
    print("\nSuites:", ", ".join(library().suite_names()))
    print("\nMethods:")
    for name, method in METHODS.items():
        print(f"  {name:<22} {method.summary}{' (default)' * (name == DEFAULT_METHOD)}")
    return 0
