"""What each part of the default method is worth: the score that whole suites lose without it.

Runs are kept beside those of benchmarks.py, and the whole method's are shared with that script.
"""

import argparse
import json
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from benchmark_plan import DEFAULT
from benchmark_runs import jobs, make
from benchmark_tables import by_seed, estimate, scored
from torch import Tensor

from torchbf.solvers.plus import design, model, orders, search, shape, step, sweep

SUITES = ("coarse-step", "published", "bbob-noisy-aside", "crn", "des")


def spread_evenly(
    own: Tensor, cross: Tensor, allowed: Tensor, count: int, with_first: bool
) -> Tensor:
    """Candidates from all distances alike, whatever the model knows."""
    indices = allowed.nonzero()[:, 0]
    return indices[:: max(1, len(indices) // count)][:count]


REMOVALS: dict[str, AbstractContextManager[Any]] = {
    "the choice of points": patch.object(design, "most_informative", spread_evenly),
    "the choice of inputs": patch.object(orders.Orders, "_sharings", lambda _, fresh, __: [fresh]),
    "the memory of curvature": patch.object(model, "CURVATURE_MEMORY", 0),
    "less weight for wild values": patch.object(model, "WILD_VARIANCE", 0),
    "the shape from curvature": patch.object(shape, "SHAPE_RESPONSE", 0),
    "the stretch along recent steps": patch.object(shape, "along", lambda _, region: region),
    "the ratio test": patch.object(search, "LEAST_AGREEMENT", 0),
    "the move onto bounds": patch.object(step, "SNAP", 0),
    "sweeps": patch.object(sweep, "PROMISE", 0),
}


def scores(suite: str, seed: int, part: str | None, folder: Path) -> "pd.Series[float]":
    """The suite's score for one seed, without `part`. Runs that are missing are made."""
    rows = []
    for job in jobs(suite):
        if job.entry.label == DEFAULT and job.seed == seed:
            entry = job.entry._replace(label=f"without {part}" if part else DEFAULT)
            if not (path := job._replace(entry=entry).path(folder)).exists():
                with REMOVALS[part] if part else nullcontext():
                    make(job._replace(entry=entry), folder)
            rows.append(json.loads(path.read_text()))
    return by_seed(scored(pd.DataFrame(rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"all by default: {', '.join(REMOVALS)}")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--folder", type=Path, default=Path("output"), help="for runs")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(REMOVALS):
        parser.error(f"no part {min(unknown)!r}; choose from {', '.join(REMOVALS)}")

    def table(part: str | None) -> pd.DataFrame:
        folder, seeds = options.folder / "runs", range(options.runs)
        return pd.DataFrame(
            {suite: pd.concat([scores(suite, s, part, folder) for s in seeds]) for suite in SUITES}
        )

    whole = table(None)
    print("part", *SUITES, "mean", sep=" | ")
    for part in options.parts or REMOVALS:
        lost = whole - table(part)
        cells = [f"{mean:+.2f}" for mean in lost.mean()]
        print(part, *cells, estimate(lost.mean(axis=1), "+"), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
