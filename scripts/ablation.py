"""Remove one part of the default method at a time, on problems of the kind that it is there for."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from common import Lab, interval, run_experiments
from torch import Tensor

from torchbf import Benchmark, Comparison, Verdict, problems
from torchbf.plus import cliffs, exploration, paths, pooled, refinement
from torchbf.solvers.plus import method as plus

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


def growth(x: Tensor) -> Tensor:
    return (2 * x - 2).exp() / 2 - x


def steep(
    name: str, term: Callable[[Tensor], Tensor], lower: float, upper: float, start: float
) -> Benchmark:
    """The sum of a `term`, which is least at 1, over four variables, plus standard normal noise."""
    return Benchmark(
        lambda x, xi: term(x).sum(dim=1) + xi[:, 0],
        sample=lambda n, generator: torch.randn(n, 1, generator=generator).double(),
        x0=[start] * 4,
        lower=lower,
        upper=upper,
        crn=False,
        budget=1000,
        true_mean=lambda x: term(x).sum(dim=1),
        optimum=4 * float(term(torch.ones(()))),
        name=name,
    )


PARTS: dict[str, tuple[AbstractContextManager[Any], list[Benchmark]]] = {
    "the high path": (
        patch.object(paths.Paths, "follow_high", nothing),
        [
            get("colville", correlation=0.5),
            get("rosenbrock", dim=10).replace(budget=1000, low=None, name="rosenbrock alone"),
        ],
    ),
    "the low path": (
        patch.object(paths.Paths, "follow_low", nothing),
        [get("rosenbrock", dim=10).replace(budget=1000)],
    ),
    "the test of resemblance": (
        patch.object(paths, "RESEMBLANCE_SLACK", 2),
        [get("branin", correlation=0.1, crn=False), get("booth", low="useless")],
    ),
    "the sweep": (
        patch.object(plus, "SWEEP_AT", 1),
        [get("colville", correlation=c, crn=False) for c in (0.1, 0.5, 0.9)],
    ),
    "the preference for bounds": (
        patch.object(refinement, "NEAR_BOUND", 0),
        [get("colville", correlation=0.9, crn=False), get("wedge")],
    ),
    "the trimming of cliffs": (
        patch.object(cliffs, "CLIFF", 1e100),
        [steep("pole", lambda x: x + 1 / x, 0.01, 20, 8), steep("growth", growth, -8, 8, -3)],
    ),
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
        [get("wedge", low="good"), get("booth"), get("branin", crn=False)],
    ),
    "the limit on height": (
        patch.object(refinement, "MAX_HEIGHT", float("inf")),
        [get("mm1", arrival_rate=rate) for rate in (1, 3, 5)],
    ),
    "pure noise from replications": (
        patch.object(pooled, "SCATTER_STRENGTH", 0),
        [get(name, noise="rough") for name in ("booth", "park", "wedge")],
    ),
}


def remove(lab: Lab, part: str, runs: int, seed: int) -> Verdict:
    """Print and return what a part is worth over these seeds."""
    removal, chosen = PARTS[part]
    lab = replace(lab, workers=1)  # A patch does not reach other processes.
    run = partial(lab.compare, f"ablation-{seed}", chosen, runs=runs, seed=seed, checkpoints=20)
    whole = run({"whole": "astro-bfdf-plus"})
    with removal:
        reduced = run({f"without {part}": "astro-bfdf-plus"})
    both = Comparison(whole.yardsticks.values(), whole.runs + reduced.runs)
    verdict = both.versus("whole", f"without {part}")
    scores = [interval(both, method) for method in both.methods]
    crashes = f"{both.table()['crashed'].sum()} crashed"
    print(part, f"{runs} seeds", *scores, verdict, crashes, sep=" | ", flush=True)
    return verdict


def ablation(lab: Lab) -> None:
    """A part that 20 seeds leave in doubt is settled on 100 others."""
    for part in PARTS:
        if remove(lab, part, runs=20, seed=0).winner is None:
            remove(lab, part, runs=100, seed=20)


if __name__ == "__main__":
    run_experiments(__doc__, [ablation])
