"""`torchbf compare`: several methods, over many runs."""

import argparse

from ..comparison.outcome import Comparison
from ..comparison.runner import compare
from ..definition.loading import load_problems, source_files
from ..files.storage import as_path
from .arguments import Commands, whole
from .destinations import check_destinations, check_writable


def add_command(commands: Commands) -> None:
    versus = commands.add_parser("compare", help="compare methods over many runs")
    versus.add_argument(
        "words",
        nargs="+",
        metavar="PROBLEM",
        help="built-in names, suites or file.py:name, each followed by any NAME=VALUE parameters",
    )
    versus.add_argument("--methods", nargs="+", required=True, metavar="METHOD")
    versus.add_argument("--runs", type=whole, default=20, help="default: %(default)s")
    versus.add_argument("--budget", type=float, help="default: each built-in problem's own")
    versus.add_argument("--seed", type=whole, default=0, help="the first run's; default: 0")
    versus.add_argument("--replications", type=whole, default=200, help="for judging each answer")
    versus.add_argument("--random-x0", action="store_true", help="a start for each seed")
    versus.add_argument("--time-limit", type=float, help="seconds for each run")
    versus.add_argument("--batch", type=whole, default=1, help="as for run")
    versus.add_argument(
        "--merge", type=whole, default=20, help="runs that share calls; default: 20"
    )
    versus.add_argument("--workers", type=whole, default=1, help="processes; default: 1")
    versus.add_argument(
        "--store", type=as_path, help="keep runs in this folder, and resume from it"
    )
    versus.add_argument("--out", type=as_path, help="save the comparison here, as JSON")
    versus.add_argument("--csv", type=as_path, help="save a row for each run here")
    versus.add_argument("--report", type=as_path, help="save an HTML report here")
    versus.set_defaults(command=_compare)


def _compare(options: argparse.Namespace, words: list[str]) -> int:
    savers = {"out": Comparison.save, "csv": Comparison.to_csv, "report": Comparison.report}
    paths = {f"--{flag}": getattr(options, flag) for flag in [*savers, "store"]}
    check_destinations(paths, source_files(words))
    check_writable("--out", options.out, "comparison")
    check_writable("--csv", options.csv)
    check_writable("--report", options.report)
    passed = "runs budget seed replications time_limit batch merge workers store random_x0".split()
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
