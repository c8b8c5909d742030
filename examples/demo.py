"""Plan a day's heating of a house, and watch the bill fall as more is stated of the simulator.

The simulator is the README's. The picture shows how far each run's plan is from the best one.
"""

import argparse
import statistics
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchbf

BUDGET = 2000
# A plan is judged on so many days that no run has seen, and on their mirror images.
DAYS = 1000
# The picture judges the plans that a run held at these shares of its budget.
SHARES = torch.linspace(0, 1, 21).tolist()


def sample(n, generator):  # the random input: a day of draughts and sunshine, in 1,536 steps
    return 0.14 * torch.randn(n, 1536, generator=generator, dtype=torch.float64)


def heat(x, weather, steps=1536):  # x [m, 24] is each hour's heating; row i is one replication
    dt, ticks = 24 / steps, torch.arange(1, steps + 1, dtype=x.dtype)
    power, outside = x.repeat_interleave(steps // 24, dim=1), 5 - 5 * (ticks * dt / 3.82).cos()
    inflow = dt * (power + outside / 8) + weather.view(len(x), steps, -1).sum(dim=2)
    fading = (1 - dt / 8) ** ticks
    inside = fading * (20 + (inflow / fading).cumsum(dim=1))
    return dt * (power**2 + (20 - inside).relu() ** 2).sum(dim=1)  # fuel, and feeling cold


problem = torchbf.Problem(
    high=heat,
    low=[partial(heat, steps=steps) for steps in (384, 96, 24)],
    low_cost=[1 / 4, 1 / 16, 1 / 64],
    gradient=True,
    sample=sample,
    x0=[1.0] * 24,
    lower=0,
    upper=6,
)
PROBLEMS = {
    "the fine simulator alone": problem.replace(low=None, gradient=False),
    "with a coarse level": problem.replace(low=problem.low[0], low_cost=1 / 4, gradient=False),
    "with a ladder of three": problem.replace(gradient=False),
    "with the ladder and gradients": problem,
}
COLOURS = ("#999999", "#56B4E9", "#0072B2", "#D55E00")


def make_judge():
    """A function that gives a plan's mean cost above that of the best plan, found by autograd."""
    days = sample(DAYS, torch.Generator().manual_seed(0))
    days = torch.cat([days, -days])

    def mean_cost(plan):
        return sum(heat(plan.expand(100, -1), some).sum() for some in days.split(100)) / len(days)

    best = torch.full((24,), 2.0, dtype=torch.float64, requires_grad=True)
    search = torch.optim.LBFGS([best], max_iter=50, line_search_fn="strong_wolfe")

    def evaluate():
        search.zero_grad()
        (cost := mean_cost(best)).backward()
        return cost

    search.step(evaluate)
    least = mean_cost(best.detach())
    return lambda plan: float(mean_cost(plan) - least)


def draw(results, excess, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axis, costs = figure.subplots(), [share * BUDGET for share in SHARES]
    for (label, result), colour in zip(results.items(), COLOURS, strict=True):
        held = [[record.x for record in result.history if record.cost <= c][-1] for c in costs]
        axis.plot(costs, [*map(excess, held)], color=colour, label=label, linewidth=2)
    axis.set(
        title="Planning a day's heating, with the same budget and seed",
        xlabel="budget spent, in days simulated with fine steps",
        ylabel="mean cost above that of the best plan",
        xlim=(0, BUDGET),
        yscale="log",
    )
    axis.yaxis.set_major_formatter("{x:g}")
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(alpha=0.25)
    axis.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main(runs=1, picture=Path("output/demo.png")):
    """Draw the runs of seed 0. Return each problem's final excess costs, one for each seed."""
    excess, finals = make_judge(), {label: [] for label in PROBLEMS}
    for seed in range(runs):
        results = {
            label: torchbf.minimize(each, BUDGET, seed=seed) for label, each in PROBLEMS.items()
        }
        for label, result in results.items():
            finals[label].append(excess(result.x))
        if seed == 0:
            print(result, end="\n\n")
            draw(results, excess, picture)
    print("Mean cost above that of the best plan:")
    for label, values in finals.items():
        spread = f" (the median; {min(values):.2g} to {max(values):.2g})" * (runs > 1)
        print(f"  {label:<30} {statistics.median(values):.2g}{spread}")
    print(f"Picture saved to {picture}")
    return finals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="how many seeds to run")
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"))
    main(**vars(parser.parse_args()))
