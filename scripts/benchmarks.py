"""Measure the default method beside its peers, and print the tables of docs/benchmarks.md.

Finished runs are kept, so the script can be stopped and started again. When a method changes,
delete its subfolders. Set OMP_NUM_THREADS=1, and give each process its own experiments.
"""

import argparse
from pathlib import Path

import pandas as pd
from support.benchmark_plan import EXPERIMENTS
from support.benchmark_runs import finished, jobs, make
from support.benchmark_tables import by_problem, draw, scored, standings, worth

PICTURED = [
    f"{suite}-aside"
    for suite in ("coarse-step", "published", "published-small", "bbob-noisy", "control", "mixed")
]
# Suites that are also reported together with their problems set aside.
POOLED = ("coarse-step", "published", "control", "constrained", "mixed")


def show(title: str, runs: pd.DataFrame, experiment: str, detail: list[str]) -> None:
    print(f"\n{title}\n{standings(runs).to_string()}")
    if multiple := worth(runs, EXPERIMENTS[experiment]):
        print("worth of low:", multiple)
    for measure in detail:
        print(f"{measure}:\n{by_problem(runs, measure).to_string(float_format='{:.3f}'.format)}")


def pooled(tuning: pd.DataFrame, aside: pd.DataFrame) -> pd.DataFrame:
    """The entries and seeds that both parts of a suite have."""
    keys = ["label", "seed"]
    shared = tuning[keys].drop_duplicates().merge(aside[keys].drop_duplicates())
    return pd.concat([tuning, aside]).merge(shared)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=[*EXPERIMENTS, "all"])
    parser.add_argument("--runs", type=int, help="make runs only for the seeds below this")
    parser.add_argument(
        "--by-problem",
        nargs="+",
        default=[],
        choices=["score", "gap", "final", "value", "feasible", "low share", "seconds"],
        help="also print these means for each problem",
    )
    parser.add_argument("--folder", type=Path, default=Path("output"), help="for runs and figures")
    options = parser.parse_args()
    names = list(EXPERIMENTS) if "all" in options.experiments else options.experiments
    folder = options.folder / "runs"

    # Seed by seed, so that tables made early cover every problem.
    for job in sorted((job for name in names for job in jobs(name)), key=lambda job: job.seed):
        if (options.runs is None or job.seed < options.runs) and not job.path(folder).exists():
            seconds = make(job, folder)["seconds"]
            print(f"{job.name}, {job.entry.label}, seed {job.seed}: {seconds:.1f} s", flush=True)

    found = {name: finished(name, folder) for name in names}
    tables = {name: scored(runs) for name, runs in found.items() if len(runs)}
    for name, runs in tables.items():
        show(name, runs, name, options.by_problem)
        if name in POOLED and (aside := f"{name}-aside") in tables:
            show(f"{name} and {aside}", pooled(runs, tables[aside]), name, [])
    if set(PICTURED) <= set(tables):
        draw({name: tables[name] for name in PICTURED}, options.folder / "figures" / "gaps.png")


if __name__ == "__main__":
    main()
