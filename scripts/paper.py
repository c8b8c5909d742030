"""Repeat the experiments of Ha and Mueller's numerical section."""

import math
from functools import cache

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from support.common import Lab, Methods, having, parameters_of, run_experiments, show

import torchbf
from torchbf import AstroBFDF, AstroDF, Benchmark, Comparison, Solver, baselines, problems

METHODS: Methods = {name: name for name in ("astro-bfdf", "astro-df", "adam", "bfsag")}
# On the synthetic problems the paper gives step sizes in the units of x.
SYNTHETIC_METHODS: Methods = {
    **METHODS,
    "adam": baselines.Adam(lr=1),
    "bfsag": baselines.BFSAG(lr=0.01),
}
GAP = 0.01
# Okabe and Ito's colours, in the order in which `Comparison` gives them to methods.
COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, ORANGE = COLOURS[1], COLOURS[5]
DPI = 130


@cache
def synthetic(lab: Lab, low_cost: float) -> Comparison:
    suite = lab.suite("synthetic", low_cost=low_cost)
    return lab.compare_sharing(f"synthetic-{low_cost}", suite, SYNTHETIC_METHODS)


@cache
def simulated(lab: Lab) -> Comparison:
    return lab.compare("simulations", lab.suite("simulations"), METHODS, checkpoints=100)


def side_by_side(parts: dict[str, Comparison]) -> Figure:
    """A panel of profiles for each title. All parts have the same methods."""
    columns = min(len(parts), 3)
    rows = math.ceil(len(parts) / columns)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.3 * rows + 0.9), layout="constrained")
    for place, (title, part) in enumerate(parts.items(), 1):
        axis = figure.add_subplot(rows, columns, place, title=title, ylim=(-0.02, 1.02))
        for method, colour in zip(part.methods, COLOURS, strict=False):
            mean, lower, upper = part.profile(method, GAP)
            shares = np.linspace(0, 1, len(mean))
            axis.step(shares, mean, where="post", color=colour, label=method)
            axis.fill_between(shares, lower, upper, step="post", color=colour, alpha=0.15, lw=0)
        axis.set(xlabel="share of the budget", ylabel="share solved")
        axis.xaxis.set_major_formatter(PercentFormatter(1))
        axis.yaxis.set_major_formatter(PercentFormatter(1))
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(alpha=0.25)
    figure.legend(handles=axis.lines, loc="outside lower center", ncols=4, frameon=False)
    return figure


def profile_figure(lab: Lab, name: str, parts: dict[str, Comparison]) -> None:
    parts = {title: part for title, part in parts.items() if part.problems}
    side_by_side(parts).savefig(lab.figure(name), dpi=DPI)
    for title, part in parts.items():
        print(f"\n{title}: solved to a 1% gap by 10%, 20%, 30% and 100% of the budget")
        for method in part.methods:
            mean, lower, upper = part.profile(method, GAP)
            cells = [f"{mean[i]:.1%} ({lower[i]:.1%} to {upper[i]:.1%})" for i in (10, 20, 30, 100)]
            print(f"  {method:<28}", *cells, sep="  ", flush=True)
        if {"astro-bfdf", "astro-df"} <= set(part.methods):
            print(" ", part.versus("astro-bfdf", "astro-df"))
            print(" ", part.versus("astro-bfdf", "astro-df", "final_gap"))


def profiles(lab: Lab) -> None:
    parts = {f"Cost ratio 1 : {cost:g}": synthetic(lab, cost) for cost in (0.1, 1.0)}
    profile_figure(lab, "profiles", parts)
    show("Cost ratio 1 : 0.1", synthetic(lab, 0.1))


def correlation(lab: Lab) -> None:
    whole = synthetic(lab, 0.1)
    parts = {f"Correlation {c}": having(whole, f"correlation={c}") for c in (0.1, 0.5, 0.9)}
    parts |= {f"High-fidelity noise {n}": having(whole, f"high_noise={n},") for n in (5, 10, 15)}
    profile_figure(lab, "correlation", parts)


def forrester(lab: Lab) -> None:
    pair = [
        problems.get("forrester", correlation=c, high_noise=15, low_noise=15) for c in (0.1, 0.9)
    ]
    methods: Methods = {"astro-bfdf": "astro-bfdf", "astro-df": "astro-df", **bfbo_sizes(10, 20)}
    comparison = lab.compare("forrester", pair[lab.quick :], methods, runs=5)
    comparison.plot_progress(lab.figure("forrester"))
    for name in comparison.problems:
        show(name, comparison.select([name]))


def branin(lab: Lab) -> None:
    problem = problems.get("branin", correlation=0, squared=False)
    side = torch.linspace(-5, 10, 150, dtype=torch.float64)
    heights = problem.true_mean(torch.cartesian_prod(side, side)).view(150, 150).T
    figure = Figure(figsize=(9.5, 4.4), layout="constrained")
    for axis, start in zip(figure.subplots(1, 2), ((0.5, 0.5), (6.0, 6.0)), strict=True):
        contours = axis.contourf(side, side, heights, levels=20, cmap="Greys", alpha=0.7)
        for method, colour in (("astro-bfdf", BLUE), ("astro-df", ORANGE)):
            runs = [
                torchbf.minimize(problem.replace(x0=start), 1000, method=method, seed=seed)
                for seed in range(2 if lab.quick else 20)
            ]
            path = torch.stack([record.x for record in runs[0].history]).T
            axis.plot(*path, ".-", color=colour, label=method, clip_on=False)
            axis.plot(*runs[0].x, "*", color=colour, markersize=16, clip_on=False)
            ends = problem.true_mean(torch.stack([run.x for run in runs]))
            print(
                f"{method} from {start}: mean {ends.mean():.2f}; the lowest is {heights.min():.2f}"
            )
        axis.set(title=f"From {start}", xlabel="x[0]", ylabel="x[1]")
    axis.legend()
    figure.colorbar(contours, label="high fidelity")
    figure.savefig(lab.figure("branin"), dpi=DPI)


def simulations(lab: Lab) -> None:
    whole = simulated(lab)
    parts = {"All simulations": whole, "Queue": having(whole, "mm1")}
    profile_figure(lab, "simulations", parts | {"Inventory": having(whole, "inventory")})
    show("All simulations", whole)


def queue(lab: Lab) -> None:
    progress_figure(lab, "queue", [problems.get("mm1", arrival_rate=rate) for rate in (1, 5)])


def inventory(lab: Lab) -> None:
    pair = [problems.get("inventory", demand_mean=mean, lead_mean=3) for mean in (400, 200)]
    progress_figure(lab, "inventory", pair)


def progress_figure(lab: Lab, name: str, pair: list[Benchmark]) -> None:
    comparison = lab.compare("simulations", pair, METHODS, checkpoints=100)
    comparison.plot_progress(lab.figure(name))
    for problem in comparison.problems:
        show(problem, comparison.select([problem]))


def bayesian(lab: Lab) -> None:
    """The subset on which `bfbo` is affordable, with every other method beside it."""
    small = [p for p in lab.suite("crn") if p.dim <= 4 and parameters_of(p)["correlation"] != "0.5"]
    boxed = [in_a_box(problems.get("mm1", arrival_rate=rate)) for rate in (1, 5)]
    boxed.append(in_a_box(problems.get("inventory", demand_mean=400, lead_mean=3)))
    if lab.quick:
        small, boxed = small[:1], boxed[:1]
    parts = {
        "Synthetic subset": lab.compare("subset", small, {**SYNTHETIC_METHODS, "bfbo": "bfbo"}, 5),
        "Simulation subset": lab.compare("subset-boxed", boxed, {**METHODS, "bfbo": "bfbo"}, 5),
    }
    profile_figure(lab, "bayesian", parts)
    for title, part in parts.items():
        show(title, part)


def sensitivity(lab: Lab) -> None:
    radii = (0.25, 0.5, 1.0, 2.0)
    trust = [method(initial_radius=r) for method in (AstroBFDF, AstroDF) for r in radii]
    sweeps: dict[str, list[Solver]] = {
        "crn": [
            *trust,
            *(baselines.Adam(lr=lr) for lr in (0.01, 0.1, 1, 2)),
            *(baselines.Adam(lr=1, replications=n) for n in (20, 30)),
            *(baselines.BFSAG(lr=lr) for lr in (0.001, 0.01, 0.1, 1)),
            *(
                baselines.BFSAG(lr=0.01, slots=5 * n, high_slots=n, low_slots=2 * n)
                for n in (20, 30)
            ),
        ],
        "des": [
            *trust,
            *(baselines.Adam(replications=n) for n in (10, 20, 30)),
            *(baselines.BFSAG(slots=5 * n, high_slots=n, low_slots=2 * n) for n in (10, 20, 30)),
        ],
    }
    for suite, solvers in sweeps.items():
        labelled = {f"{solver.name} {settings_of(solver)}": solver for solver in solvers}
        comparison = lab.compare(
            f"sensitivity-{suite}", lab.suite(suite), labelled, 5, checkpoints=20
        )
        show(f"Sensitivity on {suite}", comparison)
    queue = [in_a_box(problems.get("mm1", arrival_rate=3))]
    show("Sensitivity of bfbo", lab.compare("sensitivity-bfbo", queue, bfbo_sizes(10, 20, 30), 5))


def bfbo_sizes(*sizes: int) -> Methods:
    return {
        f"bfbo n={n}": baselines.BFBO(high_replications=n, low_replications=2 * n) for n in sizes
    }


def settings_of(solver: Solver) -> str:
    shown = ("initial_radius", "lr", "replications", "high_slots")
    return " ".join(f"{key}={value}" for key, value in vars(solver).items() if key in shown)


def in_a_box(problem: Benchmark) -> Benchmark:
    """Bayesian methods need a finite box. The others keep the first step they have without it."""
    return problem.replace(upper=15 if problem.family == "mm1" else 5000, scale=problem.x0 / 2)


if __name__ == "__main__":
    run_experiments(
        __doc__,
        [
            profiles,
            correlation,
            forrester,
            branin,
            simulations,
            queue,
            inventory,
            bayesian,
            sensitivity,
        ],
    )
