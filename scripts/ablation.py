"""What each rule of `astro-bfdf-plus` is worth on the problems of few.py.

It prints the factor on the late gap when the rule is taken out, and how many runs then end worse
than their start.
"""

import argparse
import math
from functools import partial
from typing import Any
from unittest.mock import patch

import few
from support.trials import Row, geometric_mean
from torch import Tensor

from torchbf.solvers.plus import design, domain, incumbent, model, search, shape, step, sweep


def spread_evenly(
    own: Tensor, cross: Tensor, allowed: Tensor, count: int, with_first: bool
) -> Tensor:
    """Candidates from all distances alike, whatever the model knows."""
    indices = allowed.nonzero()[:, 0]
    return indices[:: max(1, len(indices) // count)][:count]


# A module, one of its names, and the value that switches the rule off.
REMOVALS: dict[str, tuple[Any, str, Any]] = {
    "the choice of points": (design, "most_informative", spread_evenly),
    "less weight for wild values": (model, "WILD_VARIANCE", 0),
    "caution in a step": (step, "CAUTION", 0),
    "the margin to bounds": (domain, "SHORT_OF_BOUND", 0),
    "the shape from curvature": (shape, "SHAPE_RESPONSE", 0),
    "the shape from blocked slopes": (shape, "BLOCKING", 0),
    "the shape beside a lone bound": (shape, "OPEN", math.inf),
    "the least rise": (shape, "LEAST_RISE", 0),
    "growth on the move": (shape, "TRAVEL_GROWTH", 0),
    "verifying the low fidelity": (search, "VERIFIED", math.inf),
    "the best point seen": (incumbent, "LUCK", math.inf),
    "sweeps": (sweep, "FIRST_SWEEP", math.inf),
}


def run_without(rule: str, case: few.Case) -> Row:
    module, name, value = REMOVALS[rule]
    with patch(f"{module.__name__}.{name}", value):
        return few.run(case)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", choices=list(REMOVALS), default=list(REMOVALS))
    parser.add_argument("--lows", nargs="+", choices=few.LOWS, default=["none", "regional"])
    parser.add_argument("--count", type=int, default=72, help="cases for each low fidelity")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    cases = [few.Case(low, number) for low in options.lows for number in range(options.count)]
    whole = few.run_all(cases, options.workers)
    print(f"with every rule, {(whole['final'] > few.WORSE).sum()} runs end worse than the start")
    for rule in options.rules:
        runs = few.run_all(cases, options.workers, partial(run_without, rule))
        factor = geometric_mean(runs["late"] - whole["late"])
        print(f"without {rule}: {factor}, and {(runs['final'] > few.WORSE).sum()}", flush=True)


if __name__ == "__main__":
    main()
