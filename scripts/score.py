"""Score any methods on the suites `crn`, `indep` and `des`, as in docs/benchmarks.md."""

import argparse
from pathlib import Path

from common import Lab, print_scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="+")
    parser.add_argument("--suites", nargs="+", default=["crn", "indep", "des"])
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("output"), help="keeps finished runs")
    options = parser.parse_args()
    lab = Lab(quick=False, workers=options.workers, folder=options.folder)
    for suite in options.suites:
        print_scores(
            suite, lab.score(suite, {name: name for name in options.methods}, options.runs)
        )


if __name__ == "__main__":
    main()
