"""`torchbf run`: one problem, simulated in this process."""

import argparse
import traceback

from ..definition.benchmark import Benchmark
from ..definition.loading import load_problem, source_files
from ..driver.minimize import SimulatorError, minimize
from ..driver.validation import DEFAULT_VALIDATION
from ..files.storage import as_path
from ..solvers.registry import DEFAULT_METHOD
from .arguments import Commands, whole
from .delivery import EXIT_CODES, add_delivery, check_delivery, deliver
from .destinations import check_destinations


def add_command(commands: Commands) -> None:
    run = commands.add_parser("run", help="optimise one problem")
    run.add_argument("problem", help="a built-in name, or file.py:name for your own Problem")
    run.add_argument("words", nargs="*", metavar="NAME=VALUE", help="the problem's parameters")
    run.add_argument("--method", default=DEFAULT_METHOD, help="default: %(default)s")
    run.add_argument("--budget", type=float, help="default: the built-in problem's own")
    run.add_argument("--seed", type=whole, help="default: drawn, and shown in the summary")
    run.add_argument("--batch", type=whole, default=1, help="rows that take the time of one")
    run.add_argument("--starts", type=whole, default=1, help="searches that share the budget")
    run.add_argument("--validation", type=float, default=DEFAULT_VALIDATION, help="share kept back")
    run.add_argument(
        "--checkpoint", type=as_path, help="record each answer here, and resume from it"
    )
    add_delivery(run)
    run.add_argument("--data", type=as_path, help="earlier values: a CSV file or a checkpoint")
    run.add_argument("--time-limit", type=float, help="seconds, with the validation")
    run.add_argument("--tolerance", type=float, help="end once less than this is left to gain")
    run.set_defaults(command=_run)


def _run(options: argparse.Namespace, words: list[str]) -> int:
    problem = load_problem(options.problem, words)
    budget = options.budget
    if budget is None:
        if not isinstance(problem, Benchmark):
            raise ValueError(f"{options.problem} has no budget of its own; give --budget")
        budget = problem.budget
    paths = {f"--{flag}": getattr(options, flag) for flag in ("checkpoint", "out", "plot", "data")}
    check_destinations(paths, source_files([options.problem]))
    check_delivery(options)
    passed = "method seed batch starts validation checkpoint data time_limit tolerance".split()
    try:
        result = minimize(problem, budget, **{name: getattr(options, name) for name in passed})
    except SimulatorError as error:
        traceback.print_exception(error.__cause__)
        result = error.result
    deliver(result, options)
    return EXIT_CODES.get(result.status, 0)
