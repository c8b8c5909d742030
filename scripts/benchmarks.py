"""Measure the default method. All figures use the seeds from 0 up; tuning used those from 1000."""

import itertools
from functools import partial

import numpy as np
import torch
from common import Lab, Methods, bootstrap, having, interval, print_scores, run_experiments
from torch import Tensor

import torchbf
from torchbf import Benchmark, Record, baselines, problems

DEFAULT = "astro-bfdf-plus"
PLUS: Methods = {DEFAULT: DEFAULT}
PEERS: Methods = {
    f"{method.name} n={n}": method(replications=n)
    for method in (baselines.COBYQA, baselines.CMA)
    for n in (1, 5, 20)
}
NOISES = ("independent", "tilted", "rough", "growing", "heavy", "binary")
HELD_OUT = ("himmelblau", "ravine", "hartmann6", "borehole")


def scores(lab: Lab) -> None:
    for suite in ("crn", "indep", "des"):
        print_scores(suite, lab.score(suite, PLUS))


def peers(lab: Lab) -> None:
    methods: Methods = {name: name for name in ("astro-bfdf", "astro-df", "adam", "bfsag")}
    published = {"adam": baselines.Adam(lr=1), "bfsag": baselines.BFSAG(lr=0.01)}
    for suite in ("crn", "indep"):
        print_scores(suite, lab.score(suite, {**methods, **published, **PEERS}))
    print_scores("des", lab.score("des", {**methods, **PEERS}))


def held_out(lab: Lab) -> None:
    comparison = lab.compare("held-out", lab.suite("held-out"), {**PEERS, **PLUS}, checkpoints=20)
    print_scores("held-out", comparison)
    comparison.plot_profile(lab.figure("held-out"))
    for noise in NOISES:
        if (part := having(comparison, noise)).problems:
            best = max(PEERS, key=lambda peer: float(part.score(peer).mean))
            print(
                noise,
                interval(part, DEFAULT),
                best,
                interval(part, best),
                part.versus(DEFAULT, best),
                sep=" | ",
            )


def bayesian(lab: Lab) -> None:
    """`bfbo` is slow, so the figures are printed anew after each seed."""
    small = [problem for problem in lab.suite("held-out") if problem.dim <= 6]
    for runs in range(2, 3 if lab.quick else 21):
        methods = {"bfbo": "bfbo", **PLUS}
        comparison = lab.compare("held-out-bayesian", small, methods, runs, checkpoints=20)
        print_scores(f"held-out, up to 6 variables, {runs} seeds", comparison)
        print(comparison.versus(DEFAULT, "bfbo"), comparison, sep="\n", flush=True)


def headline(lab: Lab) -> None:
    """Each run is stopped once it is solved or past a fifth of its budget, to save time."""

    def solved(problem: Benchmark, record: Record) -> bool:
        assert problem.true_mean is not None
        assert problem.optimum is not None
        end, start = problem.true_mean(torch.stack([record.x, problem.x0])) - problem.optimum
        return bool(end <= 0.01 * start) and record.cost <= problem.budget / 5

    def solves(problem: Benchmark, seed: int) -> bool:
        def over(record: Record) -> bool:
            return solved(problem, record) or record.cost > problem.budget / 5

        result = torchbf.minimize(
            problem, problem.budget, seed=seed, validation=0, callback=over, progress=False
        )
        return any(map(partial(solved, problem), result.history))

    suite = lab.suite("synthetic")
    shares = [np.mean([solves(p, seed) for p in suite]) for seed in range(2 if lab.quick else 20)]
    print("Solved to 1% within 20%: {:.1%} ({:.1%} to {:.1%})".format(*bootstrap(shares)))


def low_fidelity(lab: Lab) -> None:
    names = HELD_OUT[:1] if lab.quick else HELD_OUT
    comparisons = {}
    for low in ("none", "good", "useless", "misleading"):
        built = {
            f"{name} {noise}": problems.get(name, noise=noise, low="good" if low == "none" else low)
            for name, noise in zip(names, itertools.cycle(("independent", "tilted")))
        }
        chosen = [
            p.replace(name=name, **{"low": None} if low == "none" else {})
            for name, p in built.items()
        ]
        comparisons[low] = lab.compare(f"low-{low}", chosen, PLUS, checkpoints=100)
        print_scores(f"Low fidelity: {low}", comparisons[low])
    # [seeds, shares]: the mean logarithm over problems, with gaps below 0.001% counted as that.
    none, good = (
        np.log([each.gaps(p, DEFAULT).clip(min=1e-5) for p in each.problems]).mean(axis=0)
        for each in (comparisons["none"], comparisons["good"])
    )
    ratio = np.exp(bootstrap(good[:, 50] - none[:, -1]))
    print(
        "Gap with it at half the budget / gap without it: {:.2f} ({:.2f} to {:.2f})".format(*ratio)
    )
    print(
        "It is matched at",
        np.flatnonzero(good.mean(axis=0) <= none[:, -1].mean())[:1],
        "% of the budget",
    )


def declaration(lab: Lab) -> None:
    """Simulators that ignore `xi` and draw their own noise, declared either way."""
    for crn in (True, False):
        generator = torch.Generator().manual_seed(int(crn))

        def deaf(
            problem: Benchmark,
            fidelity: str,
            x: Tensor,
            xi: Tensor,
            generator: torch.Generator = generator,
        ) -> Tensor:
            values: Tensor = getattr(problem, fidelity)(
                x, torch.randn(xi.shape, generator=generator)
            )
            return values

        suite = [p for p in lab.suite("crn") if p.dim <= 4 and "0.1" in str(p.name)]
        suite = [
            p.replace(high=partial(deaf, p, "high"), low=partial(deaf, p, "low"), crn=crn)
            for p in suite
        ]
        print_scores(f"Ignores xi, crn={crn}", lab.compare(f"deaf-{crn}", suite, PLUS))


def coverage(lab: Lab) -> None:
    """How often `fun` ± 2 `stderr` holds the true mean, with the default validation."""
    held = np.zeros((2 if lab.quick else 20, len(NOISES)))
    for seed, kind in np.ndindex(held.shape):
        problem = problems.get("himmelblau", noise=NOISES[kind])
        # A seed of its own for each run, or all would validate on the same inputs.
        result = torchbf.minimize(
            problem, problem.budget, seed=len(NOISES) * seed + kind, progress=False
        )
        held[seed, kind] = abs(result.fun - problem.true_mean(result.x[None])) <= 2 * result.stderr
    print("Coverage: {:.1%} ({:.1%} to {:.1%})".format(*bootstrap(held.mean(axis=1))))
    print(dict(zip(NOISES, held.mean(axis=0).round(3).tolist(), strict=True)))


if __name__ == "__main__":
    run_experiments(
        __doc__, [scores, peers, held_out, bayesian, headline, low_fidelity, declaration, coverage]
    )
