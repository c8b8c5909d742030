"""What each part of the default method is worth: the score that the short loop loses without it.

Finished runs are kept in a file. Delete it when the method changes.
"""

import argparse
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from short_loop import FIRST_SEED, lead, measures
from support import trials
from support.cuts import CUTS
from support.trials import Row, Trial
from torch import Tensor

from torchbf.solvers.plus import design, model, orders, search, shape, step, sweep

SUITES = ("coarse-step", "published", "bbob-noisy", "crn", "des")


def spread_evenly(
    own: Tensor, cross: Tensor, allowed: Tensor, count: int, with_first: bool
) -> Tensor:
    """Candidates from all distances alike, whatever the model knows."""
    indices = allowed.nonzero()[:, 0]
    return indices[:: max(1, len(indices) // count)][:count]


REMOVALS: dict[str, AbstractContextManager[Any]] = {
    "the choice of points": patch.object(design, "most_informative", spread_evenly),
    "the choice of inputs": patch.object(orders.Orders, "_sharings", lambda _, fresh, __: [fresh]),
    "less weight for wild values": patch.object(model, "WILD_VARIANCE", 0),
    "the shape from curvature": patch.object(shape, "SHAPE_RESPONSE", 0),
    "the stretch along recent steps": patch.object(shape, "along", lambda _, region: region),
    "the ratio test": patch.object(search, "LEAST_AGREEMENT", 0),
    "the move onto bounds": patch.object(step, "SNAP", 0),
    "sweeps": patch.object(sweep, "PROMISE", 0),
}


def run_without(trial: Trial) -> list[Row]:
    """A run of the default method, for a `trial` whose `method` names the part to remove."""
    with REMOVALS.get(trial.method, nullcontext()):
        rows = trials.run(trial._replace(method="astro-bfdf-plus"))
    return [row | {"method": trial.method} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(REMOVALS), default=list(REMOVALS))
    parser.add_argument("--cuts", nargs="+", choices=list(CUTS), default=SUITES)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--file", type=Path, default=Path("output/ablation.csv"))
    options = parser.parse_args()
    options.file.parent.mkdir(parents=True, exist_ok=True)

    def scores(part: str, cut: str) -> "pd.Series[float]":
        seeds = range(FIRST_SEED, FIRST_SEED + options.runs)
        wanted = [Trial(cut, name, part, seed) for name in CUTS[cut].problems() for seed in seeds]
        return measures(trials.kept(options.file, wanted, options.workers, run_without))["score"]

    print("without", *options.cuts, "all", sep=" | ")
    for part in options.parts:
        lost = [scores("nothing", cut) - scores(part, cut) for cut in options.cuts]
        cells = [f"{each.mean():+.2f}" for each in lost]
        print(part, *cells, lead(pd.concat(lost)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
