"""Run the default on everyday problems in few variables, beside the better of two releases.

The releases' runs are kept in few.csv. A case that is missing there is run on first use, with the
release's own code from git.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from loky import ProcessPoolExecutor
from support.trials import ONE_THREAD, Row, geometric_mean, log_late_gap

import torchbf
from torchbf import problems

ROOT = Path(__file__).resolve().parents[1]
FAMILIES = [name for name in problems.catalogue() if name.startswith("few-")]
LOWS = ("none", "good", "useless", "regional")
RELEASES = ("a1051ef", "13cde6d")
# One wild or exact run should not decide a ratio.
LOG_GAPS = tuple(np.log([1e-6, 10.0]))
# A run that ends with this multiple of the start's gap is clearly worse than its start.
WORSE = 1.25


class Case(NamedTuple):
    low: str
    number: int


def run(case: Case) -> Row:
    """The logarithm of the late gap, and the final gap."""
    problem = problems.get(FAMILIES[case.number % len(FAMILIES)], number=case.number, low=case.low)
    with warnings.catch_warnings(action="ignore"):
        result = torchbf.minimize(problem, problem.budget, seed=case.number, progress=False)
    start, end = (problem.true_mean(x[None]) - problem.optimum for x in (problem.x0, result.x))
    late = np.clip(log_late_gap(problem, result.history), *LOG_GAPS)
    return case._asdict() | {"late": late, "final": float(end / start)}


def run_all(cases: list[Case], workers: int, run: Callable[[Case], Row] = run) -> pd.DataFrame:
    with ProcessPoolExecutor(workers, env=ONE_THREAD) as pool:
        return pd.DataFrame(pool.map(run, cases)).set_index(list(Case._fields))


def kept(path: Path, release: str) -> pd.DataFrame:
    rows = pd.read_csv(path, dtype={"release": str})
    return rows[rows["release"] == release].set_index(list(Case._fields))


def run_release(release: str) -> None:
    """Run this script again, on the `release`'s solvers and today's problems."""
    archive = subprocess.check_output(["git", "archive", release, "torchbf"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        Path(folder, "torchbf", "problems").symlink_to(ROOT / "problems")
        command = [sys.executable, *sys.argv, "--keep-as", release]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": folder}, check=True)


def summary(own: pd.DataFrame, releases: dict[str, pd.DataFrame], low: str) -> Row:
    runs = own.loc[low]
    theirs = {name: rows.loc[low].loc[runs.index] for name, rows in releases.items()}
    better = min(theirs, key=lambda name: theirs[name]["late"].mean())
    row = {
        "late gap": f"{np.exp(runs['late'].mean()):.2g}",
        "better release": better,
        "now / that": geometric_mean(runs["late"] - theirs[better]["late"]),
        "worse than the start": (runs["final"] > WORSE).sum(),
        "there": (theirs[better]["final"] > WORSE).sum(),
    }
    if low != "none" and "none" in own.index:
        row["with / without low"] = geometric_mean(runs["late"] - own.loc["none"]["late"])
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lows", nargs="+", choices=LOWS, default=LOWS)
    parser.add_argument("--first", type=int, default=0, help="the first case's number")
    parser.add_argument("--count", type=int, default=72, help="cases for each low fidelity")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--file", type=Path, default=Path(__file__).with_name("few.csv"))
    parser.add_argument("--keep-as", help=argparse.SUPPRESS)
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.count)
    cases = [Case(low, number) for low in options.lows for number in numbers]

    def missing(release: str) -> list[Case]:
        known = kept(options.file, release).index
        return [case for case in cases if case not in known]

    if release := options.keep_as:
        runs = run_all(missing(release), options.workers).assign(release=release)
        runs.to_csv(options.file, mode="a", header=False, float_format="%.4g")
        return
    for release in filter(missing, RELEASES):
        run_release(release)
    own = run_all(cases, options.workers)
    releases = {release: kept(options.file, release) for release in RELEASES}
    table = {low: summary(own, releases, low) for low in options.lows}
    print(pd.DataFrame.from_dict(table, orient="index").to_string(na_rep=""))


if __name__ == "__main__":
    main()
