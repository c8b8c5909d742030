"""Handing over a result: its summary, its files and an exit code."""

import argparse

from ..files.storage import as_path
from ..results.result import Result, Status
from .destinations import check_picture, check_writable

EXIT_CODES = {Status.FAILED: 1, Status.ERROR: 1, Status.INTERRUPTED: 130}


def add_delivery(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=as_path, help="save the result here, as JSON")
    command.add_argument("--plot", type=as_path, help="save the plot here (.png, .svg, .pdf)")


def check_delivery(options: argparse.Namespace) -> None:
    check_writable("--out", options.out, "result")
    check_picture("--plot", options.plot)


def deliver(result: Result, options: argparse.Namespace) -> None:
    print(result)
    if options.out is not None:
        result.save(options.out)
        print(f"Result saved to {options.out}")
    if options.plot is not None:
        result.plot(options.plot)
        print(f"Plot saved to {options.plot}")
