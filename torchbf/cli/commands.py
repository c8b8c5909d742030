"""The `torchbf` command."""

import argparse
import codecs
import io
import sys
from collections.abc import Sequence

from .. import __version__
from ..analysis.diagnosis import check
from ..definition.loading import library, load_problem
from ..results.result import Status
from ..solvers.registry import DEFAULT_METHOD, METHODS
from . import ask_tell, run, versus
from .arguments import respelt, whole
from .delivery import EXIT_CODES


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    _print_in_any_encoding()
    parser = _parser()
    options, extra = parser.parse_known_args(
        respelt(sys.argv[1:] if arguments is None else arguments)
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchbf", description="Minimise a noisy simulator, helped by a cheaper one."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    run.add_command(commands)
    ask_tell.add_commands(commands)
    versus.add_command(commands)

    examine = commands.add_parser("check", help="test a simulator, and its low fidelity's worth")
    examine.add_argument("problem", help="as for run")
    examine.add_argument("words", nargs="*", metavar="NAME=VALUE", help="the problem's parameters")
    examine.add_argument("--budget", type=float, help="default: 90 replications of each fidelity")
    examine.add_argument("--seed", type=whole, help="default: drawn")
    examine.set_defaults(command=_check)

    commands.add_parser("list", help="show problems and methods").set_defaults(command=_list)
    return parser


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
