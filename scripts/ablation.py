"""Remove one part of the default method at a time, on problems of the kind that it is there for."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import torch
from common import Lab, interval, run_experiments
from torch import Tensor

from torchbf import Benchmark, Comparison, problems
from torchbf.plus import exploration, paths, pooled, refinement
from torchbf.solvers import astro_bfdf_plus as plus

get = problems.get


def nothing(*_: Any) -> Iterator[None]:
    yield from ()


def no_scout(task: Any, frame: Any, next_input: int) -> Any:
    yield from ()
    return frame, [], next_input


def spread_evenly(
    covariance: Tensor, noise: Tensor, weights: Tensor, allowed: Tensor, count: int
) -> Tensor:
    """The centre and opposite pairs from all shells alike, whatever the model knows."""
    firsts = 2 * torch.linspace(0, len(noise) // 2 - 1, count // 2).long() + 1
    return torch.cat([firsts[:1] * 0, firsts, firsts + 1])


PARTS: dict[str, tuple[AbstractContextManager[Any], list[Benchmark]]] = {
    "the high path": (
        patch.object(paths.Paths, "follow_high", nothing),
        [get("colville", correlation=0.5), get("mm1", arrival_rate=3)],
    ),
    "the low path": (
        patch.object(paths.Paths, "follow_low", nothing),
        [get("rosenbrock", dim=10).replace(budget=1000)],
    ),
    "the second opinion": (patch.object(paths, "SETTLED", 0), [get("colville", correlation=0.9)]),
    "the scout": (
        patch.object(plus, "scout", no_scout),
        [get("colville", correlation=0.9, crn=False), get("wedge", low="good")],
    ),
    "the control variate": (
        patch.object(plus, "CHEAP_TO_CONTROL", 0),
        [get("hartmann3", low="good"), get("wedge", low="good")],
    ),
    "the choice of points": (
        patch.object(exploration, "most_informative", spread_evenly),
        [get("hartmann3", low="good"), get("branin", crn=False)],
    ),
    "the frame's shape": (
        patch.object(refinement, "SHAPE_RESPONSE", 0),
        [get("wedge", low="good"), get("booth")],
    ),
    "the limit on height": (
        patch.object(refinement, "MAX_HEIGHT", float("inf")),
        [get("mm1", arrival_rate=3)],
    ),
    "pure noise from replications": (
        patch.object(pooled, "SCATTER_STRENGTH", 0),
        [get("colville", correlation=0.9, crn=False), get("branin", crn=False)],
    ),
}


def ablation(lab: Lab) -> None:
    lab = replace(lab, workers=1)  # A patch does not reach other processes.
    for part, (removal, chosen) in PARTS.items():
        label = f"without {part}"
        whole = lab.compare("ablation", chosen, {"whole": "astro-bfdf-plus"}, 10, checkpoints=20)
        with removal:
            reduced = lab.compare(
                "ablation", chosen, {label: "astro-bfdf-plus"}, 10, checkpoints=20
            )
        both = Comparison(whole.yardsticks.values(), whole.runs + reduced.runs)
        crashes = both.table()["crashed"].sum()
        print(
            part,
            interval(both, "whole"),
            interval(both, label),
            both.versus("whole", label),
            f"{crashes} crashed",
            sep=" | ",
            flush=True,
        )


if __name__ == "__main__":
    run_experiments(__doc__, [ablation])
