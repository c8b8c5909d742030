"""Plan a day's heating of a house, with and without a coarse time step as the low fidelity.

The simulator is the README's. The picture shows how far each run's plan is from the best one.
"""

import argparse
import math
import statistics
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchbf

BUDGET = 500
# A plan is judged on so many days that no run has seen, and on their mirror images.
DAYS = 2000


def sample(n, generator):  # the random input: a day of draughts and sunshine, in 480 steps
    return 0.25 * torch.randn(n, 480, generator=generator, dtype=torch.float64)


def heat(x, weather):  # x [m, 6] is the heating in six periods; row i is one replication
    steps = weather.shape[1]
    dt, inside, cost = 24 / steps, 20.0, 0.0
    for step, shock in enumerate(weather.T):
        power, outside = x[:, 6 * step // steps], 5 - 5 * math.cos(2 * math.pi * step / steps)
        inside = inside + dt * (power - (inside - outside) / 8) + shock
        cost = cost + dt * (power**2 + (20 - inside).relu() ** 2)  # fuel, and feeling cold
    return cost


problem = torchbf.Problem(
    high=heat,
    low=lambda x, weather: heat(x, weather.view(-1, 24, 20).sum(dim=2)),  # steps of an hour
    low_cost=0.05,
    sample=sample,
    x0=[1.0] * 6,
    lower=0,
    upper=4,
)
PROBLEMS = {"with the low fidelity": problem, "without it": problem.replace(low=None)}


def make_judge():
    """A function that gives a plan's mean cost above that of the best plan, found by autograd."""
    days = sample(DAYS, torch.Generator().manual_seed(0))
    days = torch.cat([days, -days]).T.contiguous().T  # each step's shocks lie together in memory

    def mean_cost(plan):
        return heat(plan[None], days).mean()

    best = torch.full((6,), 2.0, dtype=torch.float64, requires_grad=True)
    search = torch.optim.LBFGS([best], tolerance_change=1e-5, line_search_fn="strong_wolfe")

    def evaluate():
        search.zero_grad()
        (cost := mean_cost(best)).backward()
        return cost

    search.step(evaluate)
    least = mean_cost(best.detach())
    return lambda plan: float(mean_cost(plan) - least)


def draw(results, excess, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axis = figure.subplots()
    for (label, result), colour in zip(results.items(), ("#D55E00", "#0072B2"), strict=True):
        costs = [record.cost for record in result.history]
        gaps = [excess(record.x) for record in result.history]
        label = f"{label}: {result.n_high:,} fine and {result.n_low:,} coarse days"
        axis.step([*costs, BUDGET], [*gaps, gaps[-1]], where="post", color=colour, label=label)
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
            for label, result in results.items():
                print(f"{label.capitalize()}: {result}\n")
            draw(results, excess, picture)
    print("Mean cost above that of the best plan:")
    for label, values in finals.items():
        spread = f" (the median; {min(values):.2f} to {max(values):.2f})" * (runs > 1)
        print(f"  {label:<22} {statistics.median(values):.2f}{spread}")
    print(f"Picture saved to {picture}")
    return finals


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1, help="how many seeds to run")
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"))
    main(**vars(parser.parse_args()))
