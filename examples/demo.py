"""Plan a day's heating of a house, and watch the bill fall as more is stated of the simulator.

The simulator is the README's. The picture shows how far the runs' plans are from the best one.
"""

import argparse
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchbf

BUDGET = 5000
# The runs are judged by the plans that they held at these costs.
COSTS = torch.linspace(0, BUDGET, 21).tolist()


def warmth(x, weather, steps):  # x [m, 24] is each hour's heating; row i is one replication
    dt, ticks = 24 / steps, torch.arange(1, steps + 1, dtype=x.dtype)
    power, outside = x.repeat_interleave(steps // 24, dim=1), 5 - 5 * (ticks * dt / 3.82).cos()
    inflow = dt * (power + outside / 8) + 0.14 * weather.view(len(x), steps, -1).sum(dim=2)
    fading = (1 - dt / 8) ** ticks
    return fading * (20 + (inflow / fading).cumsum(dim=1))


def cost(x, weather, steps=1536):  # of fuel, and of feeling cold
    return x.square().sum(dim=1) + 24 * (20 - warmth(x, weather, steps)).relu().square().mean(dim=1)


problem = torchbf.Problem(
    high=cost,
    low=[partial(cost, steps=steps) for steps in (384, 96, 24)],
    low_cost=[1 / 4, 1 / 16, 1 / 64],
    gradient=True,
    sample=torchbf.Shocks(1536),  # the weather: a path of standard normal shocks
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


def mean_cost(plan):
    """In closed form, since the temperature at each step is normal."""
    spread = 0.14 * ((1 - 24 / 1536 / 8) ** (2 * torch.arange(1536.0).double())).cumsum(0).sqrt()
    cold = (20 - warmth(plan[None], plan.new_zeros(1, 1536), 1536)[0]) / spread
    density = torch.distributions.Normal(0, 1).log_prob(cold).exp()
    squares = (1 + cold**2) * torch.special.ndtr(cold) + cold * density
    return plan.square().sum() + 24 * (spread**2 * squares).mean()


def least_cost():
    best = torch.full((24,), 2.0, dtype=torch.float64, requires_grad=True)
    search = torch.optim.LBFGS([best], max_iter=200, line_search_fn="strong_wolfe")

    def evaluate():
        search.zero_grad()
        (value := mean_cost(best)).backward()
        return value

    search.step(evaluate)
    return mean_cost(best.detach())


def costs_along(result):
    held = [[record.x for record in result.history if record.cost <= each][-1] for each in COSTS]
    return torch.stack([mean_cost(plan) for plan in held])


def draw(curves, runs, path):
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axis = figure.subplots()
    for (label, curve), colour in zip(curves.items(), COLOURS, strict=True):
        axis.plot(COSTS, curve, color=colour, label=label, linewidth=2)
    axis.set(
        title=f"Planning a day's heating: geometric means of {runs} runs",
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


def main(runs=3, picture=Path("output/demo.png")):
    """Return each problem's excess cost along the budget, as a geometric mean over the seeds."""
    least, curves = least_cost(), {}
    print("Mean cost above that of the best plan:")
    for label, each in PROBLEMS.items():
        results = [torchbf.minimize(each, BUDGET, seed=seed) for seed in range(runs)]
        excess = torch.stack([costs_along(result) for result in results]) - least
        curves[label], finals = excess.log().mean(dim=0).exp(), excess[:, -1]
        print(f"  {label:<30} {curves[label][-1]:.2g} ({finals.min():.2g} to {finals.max():.2g})")
    draw(curves, runs, picture)
    print(f"\nThe last run: {results[-1]}\n\nPicture saved to {picture}")
    return curves


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3, help="how many seeds to run")
    parser.add_argument("--picture", type=Path, default=Path("output/demo.png"))
    main(**vars(parser.parse_args()))
