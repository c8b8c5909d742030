"""Draw one iteration of the default method from its own state, for docs/astro-bfdf-plus.md."""

import argparse
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torchbf
from torchbf.solvers.plus import shape
from torchbf.solvers.plus.region import Region
from torchbf.solvers.plus.surrogate import Surrogate

BLUE, ORANGE = "#0072B2", "#D55E00"
# The scale is 1 and the start is the origin, so the solver's variables are the problem's.
OPTIMUM, WINDOW = (2.4, 1.4), ((-1.2, 4.6), (-1.8, 3.4))


class Iteration(NamedTuple):
    """The model that was fitted, and the region after the step."""

    surrogate: Surrogate
    moved: Region


def valley(x: Tensor) -> Tensor:
    along, across = ((x - x.new_tensor(OPTIMUM)) @ x.new_tensor([[0.8, -0.6], [0.6, 0.8]])).T
    return torch.square(along) + 4 * torch.square(across - 0.1 * along**2)


def iterations(seed: int) -> list[Iteration]:
    problem = torchbf.Problem(
        lambda x, xi: valley(x) + 0.5 * xi[:, 0],
        low=lambda x, xi: 0.8 * valley(x) + 0.3 * x[:, 1] + 0.5 * xi[:, 0] + 0.1 * xi[:, 1],
        low_cost=0.1,
        sample=lambda n, generator: torch.randn(n, 2, generator=generator).double(),
        x0=[0.0, 0.0],
        scale=1,
        crn=False,
    )
    seen, next_region = [], shape.next_region

    def watched(surrogate: Surrogate, *others: Tensor) -> Region:
        seen.append(Iteration(surrogate, region := next_region(surrogate, *others)))
        return region

    with patch.object(shape, "next_region", watched):
        torchbf.minimize(problem, 40, seed=seed, validation=0, progress=False)
    return seen


def draw_region(axis: Axes, region: Region, style: str, label: str) -> None:
    angles = torch.linspace(0, 2 * torch.pi, 100, dtype=torch.float64)
    edge = region.points(torch.stack([angles.cos(), angles.sin()], dim=1))
    axis.plot(*edge.T, style, color="black", lw=1.2, label=label)
    axis.plot(*region.centre, "k+")


def draw_points(axis: Axes, points: Tensor, fidelity: Tensor, alpha: float = 1.0) -> None:
    low, high = points[fidelity == 0].T, points[fidelity == 1].T
    axis.plot(*low, ".", color=BLUE, alpha=alpha, label="low fidelity")
    axis.plot(*high, "o", mfc="none", color=ORANGE, alpha=alpha, label="high fidelity")


def draw(this: Iteration, following: Iteration, path: Path) -> None:
    figure = Figure(figsize=(11, 4), layout="constrained")
    fit, step, buy = axes = figure.subplots(1, 3, sharex=True, sharey=True)
    first, second = (torch.linspace(*ends, 60, dtype=torch.float64) for ends in WINDOW)
    grid = torch.cartesian_prod(first, second)
    means = this.surrogate.model.means(grid)[1].view(60, 60).T
    titles = ("1. Fit the model", "2. Step, and reshape the region", "3. Buy a batch")
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, aspect="equal", xticks=[], yticks=[])
        axis.contour(first, second, means, means.min() + 2 ** torch.arange(-2.0, 6), colors="0.8")
        axis.plot(*OPTIMUM, "k*", ms=9, label="true optimum")
        axis.set(xlim=WINDOW[0], ylim=WINDOW[1])

    old, new, region = this.surrogate.data, following.surrogate.data, this.surrogate.region
    draw_points(fit, old.points, old.fidelity)
    draw_region(fit, region, "-", "trust region")
    draw_region(step, region, ":", "")
    draw_region(step, this.moved, "-", "")
    ends = (tuple(each.centre.tolist()) for each in (this.moved, region))
    step.annotate("", *ends, arrowprops={"arrowstyle": "->", "lw": 1.5})
    draw_points(buy, old.points, old.fidelity, alpha=0.15)
    draw_points(buy, new.points[len(old) :], new.fidelity[len(old) :])
    draw_region(buy, this.moved, "-", "")
    figure.legend(*fit.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--iteration", type=int, default=2, help="counted from 0")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--picture", type=Path, default=Path("output/figures/iteration.png"))
    options = parser.parse_args()
    this, following, *_ = iterations(options.seed)[options.iteration :]
    draw(this, following, options.picture)


if __name__ == "__main__":
    main()
