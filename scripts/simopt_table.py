"""The default method beside SimOpt's own ASTRO-DF and Nelder-Mead, on SimOpt's problems."""

import json
from collections.abc import Sequence

import numpy as np
from common import Lab, run_experiments
from scipy import stats
from simopt.directory import problem_directory, solver_directory
from simopt.experiment.run_solver import run_solver

import torchbf
from torchbf import Benchmark, problems

RIVALS = ("ASTRODF", "NELDMD")
RUNS, REPLICATIONS = 10, 500


def final_points(problem: Benchmark, method: str, runs: int) -> list[Sequence[float]]:
    """Each run's last recommendation. SimOpt's solvers run in SimOpt, with their defaults."""
    if method not in RIVALS:
        return [
            torchbf.minimize(problem, problem.budget, seed=seed, progress=False).x.tolist()
            for seed in range(runs)
        ]
    original = problem_directory[problem.name]()
    history = run_solver(solver_directory[method](), original, runs, n_jobs=1)[0]
    return list(history.groupby("mrep")["solution"].last())


def judged(lab: Lab, problem: Benchmark, method: str) -> list[float]:
    """The mean at each final point, on replications that all share and no run has seen."""
    path = lab.folder / "runs" / "simopt" / f"{problem.name}-{method}.json"
    if not path.exists():
        points = final_points(problem, method, 2 if lab.quick else RUNS)
        # SimOpt's solvers may step outside the box by a rounding error.
        inside = np.clip(points, problem.lower.numpy(), problem.upper.numpy())
        means = [torchbf.evaluate(problem, x, REPLICATIONS, seed=0).mean for x in inside]
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(means))
    return list(json.loads(path.read_text()))


def table(lab: Lab) -> None:
    """Prints the lead over each rival with Welch's 95% interval; above 0 is a win."""
    for name in ["PARAMESTI-1"] if lab.quick else problems.simopt_names():
        problem = problems.from_simopt(name)
        start = torchbf.evaluate(problem, problem.x0, REPLICATIONS, seed=0).mean
        ours = np.array(judged(lab, problem, "default"))
        cells = [name, f"d={problem.dim}", f"start {start:.5g}", f"default {ours.mean():.5g}"]
        sign = 1 if problem.maximize else -1
        for rival in RIVALS:
            theirs = np.array(judged(lab, problem, rival))
            lead = stats.ttest_ind(sign * ours, sign * theirs, equal_var=False)
            low, high = lead.confidence_interval()
            cells.append(f"{rival} {theirs.mean():.5g}, lead {low:.3g} to {high:.3g}")
        print(*cells, sep=" | ", flush=True)


if __name__ == "__main__":
    run_experiments(__doc__, [table])
