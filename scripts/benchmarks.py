"""Measure the default method beside its peers, and print the tables of docs/benchmarks.md.

Finished runs are kept, so the script can be stopped and started again. When a method changes,
delete its subfolders. Set OMP_NUM_THREADS=1, and give each process its own experiments.
"""

import argparse
from pathlib import Path

import pandas as pd
from support.benchmark_plan import EXPERIMENTS
from support.benchmark_runs import finished, jobs, make
from support.benchmark_tables import by_problem, scored, standings


def show(title: str, runs: pd.DataFrame, detail: list[str]) -> None:
    print(f"\n{title}\n{standings(runs).to_string()}")
    for measure in detail:
        print(f"{measure}:\n{by_problem(runs, measure).to_string(float_format='{:.2g}'.format)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=[*EXPERIMENTS, "all"])
    parser.add_argument("--runs", type=int, help="make runs only for the seeds below this")
    parser.add_argument(
        "--by-problem",
        nargs="+",
        default=[],
        choices=["late", "score", "final", "value", "feasible", "low share", "seconds"],
        help="also print these means for each problem",
    )
    parser.add_argument("--folder", type=Path, default=Path("output"), help="keeps finished runs")
    options = parser.parse_args()
    names = list(EXPERIMENTS) if "all" in options.experiments else options.experiments
    folder = options.folder / "runs"

    # Seed by seed, so that tables made early cover every problem.
    for job in sorted((job for name in names for job in jobs(name)), key=lambda job: job.seed):
        if (options.runs is None or job.seed < options.runs) and not job.path(folder).exists():
            seconds = make(job, folder)["seconds"]
            print(f"{job.name}, {job.entry.label}, seed {job.seed}: {seconds:.1f} s", flush=True)

    for name in names:
        if len(runs := finished(name, folder)):
            show(name, scored(runs), options.by_problem)


if __name__ == "__main__":
    main()
