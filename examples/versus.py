"""Compare the default with Bayesian optimization on a problem of your own, for a paper.

A bakery stocks two products against a month of random demand. Three days of it are the cheap level.
"""

from pathlib import Path

import torch

import torchbf


def loss(stock, demand):  # a unit costs 1 to stock, and sells for 3
    return (stock[:, None] - 3 * torch.minimum(stock[:, None], demand)).sum(dim=2).mean(dim=1)


bakery = torchbf.Problem(
    loss,
    lambda stock, demand: loss(stock, demand[:, :3]),
    low_cost=0.1,
    sample=torch.distributions.Exponential(1 / torch.tensor([20.0, 50.0]).expand(30, 2)),
    x0=[75, 75],
    lower=0,
    upper=150,
    name="bakery",
)


def main(runs=10, budget=30, folder=Path("output")):
    comparison = torchbf.compare(
        bakery,
        {"torchbf": "auto", "BoTorch": "botorch"},
        budget=budget,
        runs=runs,
        replications=5000,
        random_x0=True,
        store=folder / "versus-runs",
    )
    print(comparison, comparison.versus("torchbf", "BoTorch", by="late_gap"), sep="\n")
    comparison.to_latex(folder / "versus.tex")
    comparison.plot_progress(folder / "versus.pdf", values=True)
    return comparison


if __name__ == "__main__":
    main()
