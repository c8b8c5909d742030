"""Find the `x_best` of control problems again: python scripts/tools/control_optima.py [name ...]

CMA-ES judges each generation on fresh common episodes, and the answer is the average of its last
means. It is then measured on other episodes, beside `x0` and the stored `x_best`.
"""

import argparse
import time
from typing import Any, NamedTuple

import cma
import numpy as np
import torch
from torch import Tensor

import torchbf
from torchbf import Benchmark


class Search(NamedTuple):
    generations: int
    population: int
    replications: int
    sigma: float
    """In units of each variable's scale."""
    start: list[float] | None = None
    """A known controller; without one, `x0`."""


GYMNASIUM_LANDER = [0.5, 1.0, 0.4, 0.55, 0.5, 1.0, 0.5, 0.5, 0.0, 0.5, 0.05, 0.05]
# cart-pole and mountain-car have known controllers, which are only measured. The second lies near
# a cliff that CMA-ES steps over at these sample sizes, since a rare failure there costs 100.
SEARCHES = {
    "lunar-lander": Search(40, 14, 10, 0.3, GYMNASIUM_LANDER),
    "pendulum": Search(25, 8, 20, 0.7, [1, 0.6, 10, 2]),
    "acrobot": Search(25, 10, 10, 0.5, [0, 0, 0, 0, -0.5, 0.5]),
    "swing-up-network": Search(700, 32, 48, 1.0),
}


def draw(problem: Benchmark, n: int, generator: torch.Generator) -> Any:
    if problem.sample is None:
        return torch.randint(2**32, (n,), generator=generator)
    return problem.sample(n, generator)


def means(problem: Benchmark, points: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """The mean `[k]` at each of `points` `[k, d]`, on `n` common inputs."""
    xi, rows = draw(problem, n, generator), torch.arange(n).repeat(len(points))
    xi = xi[rows] if isinstance(xi, Tensor) else tuple(part[rows] for part in xi)
    values: Tensor = problem.high(points.repeat_interleave(n, dim=0), xi)
    return values.view(-1, n).mean(dim=1)


def find_best(problem: Benchmark, search: Search) -> Tensor:
    scale = (problem.upper - problem.lower) / 5 if problem.scale is None else problem.scale
    options = {
        "bounds": [problem.lower.tolist(), problem.upper.tolist()],
        "CMA_stds": scale.tolist(),
        "popsize": search.population,
        "seed": 1,
        "verbose": -9,
    }
    strategy = cma.CMAEvolutionStrategy(search.start or problem.x0.tolist(), search.sigma, options)
    generator = torch.Generator().manual_seed(0)
    centres = []
    for _ in range(search.generations):
        points = strategy.ask()
        values = means(problem, torch.tensor(np.array(points)), search.replications, generator)
        strategy.tell(points, (-values if problem.maximize else values).tolist())
        centres.append(np.array(strategy.result.xfavorite))
    return torch.tensor(np.mean(centres[-search.generations // 10 :], axis=0).round(4))


def describe(problem: Benchmark, x: Tensor, n: int) -> str:
    assert problem.low is not None
    rows = x.expand(n, -1), draw(problem, n, torch.Generator().manual_seed(1))
    started = time.process_time()
    high = problem.high(*rows)
    between = time.process_time()
    problem.low(*rows)
    seconds, low_seconds = between - started, time.process_time() - between
    return (
        f"mean {high.mean():.5g} ± {high.std() / n**0.5:.2g}, deviation {high.std():.3g}, "
        f"{1000 * seconds / n:.2g} ms an episode, low fidelity {low_seconds / seconds:.2f} of that"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default, all six")
    for name in parser.parse_args().names or [*SEARCHES, "cart-pole", "mountain-car"]:
        problem = torchbf.problems.get(name)
        points = {"x0": problem.x0, "x_best": problem.x_best}
        if name in SEARCHES:
            points["found"] = found = find_best(problem, SEARCHES[name])
            print(name, found.tolist())
        for label, x in points.items():
            if x is not None:
                figures = describe(problem, x, 100 if problem.sample is None else 4096)
                print(f"{name} at {label}: {figures}", flush=True)


if __name__ == "__main__":
    main()
