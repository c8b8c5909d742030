"""What each part of `astro-bfdf-plus` is worth: the factor on the late gap without it.

Finished runs are kept in a file. Delete it when the method changes.
"""

import argparse
import math
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from short_loop import FIRST_SEED, measures, ratio
from support import trials
from support.cuts import CUTS
from support.trials import Row, Trial
from torch import Tensor

from torchbf.solvers.plus import design, incumbent, model, orders, shape, sweep

SUITES = ("coarse-step", "published")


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
    "the incumbent's hold": patch.object(incumbent, "LEAD", 0),
    "the shape from blocked slopes": patch.object(shape, "BLOCKING", 0),
    "the least rise": patch.object(shape, "LEAST_RISE", 0),
    "growth on the move": patch.object(shape, "TRAVEL_GROWTH", 0),
    "the surcharge on low batches": patch.object(orders, "SURCHARGE", 0),
    "the pull to bounds": patch.object(incumbent, "_onto_bounds", lambda x, _: x),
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
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--most-variables", type=int, default=8)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--file", type=Path, default=Path("output/ablation.csv"))
    options = parser.parse_args()
    options.file.parent.mkdir(parents=True, exist_ok=True)

    def late_gaps(part: str, cut: str) -> "pd.Series[float]":
        seeds = range(FIRST_SEED, FIRST_SEED + options.runs)
        names = [
            name
            for name, each in CUTS[cut].problems().items()
            if each.dim <= options.most_variables
        ]
        wanted = [Trial(cut, name, part, seed) for name in names for seed in seeds]
        return measures(trials.kept(options.file, wanted, options.workers, run_without))["late"]

    print("without", *options.cuts, "all", sep=" | ")
    for part in options.parts:
        lost = [late_gaps(part, cut) - late_gaps("nothing", cut) for cut in options.cuts]
        cells = [f"{math.exp(each.mean()):.2f}" for each in lost]
        print(part, *cells, ratio(pd.concat(lost)), sep=" | ", flush=True)


if __name__ == "__main__":
    main()
