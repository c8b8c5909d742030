"""The default method beside the best of SimOpt's own solvers, on each of SimOpt's problems.

Each finished run is a file in the folder, so the script can be stopped and started again. Delete
the subfolder `default` when the method changes. Set MRG32K3A_BACKEND=rust for faster simulations.
"""

import argparse
import json
import math
import time
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy import stats
from simopt.base import Solution
from simopt.directory import problem_directory, solver_directory

# The public `run_solver` always starts from the first run.
from simopt.experiment.run_solver import _run_mrep

import torchbf
from torchbf import problems

DEFAULT = "default"
# With its defaults, simoptlib 1.2.4's FCSA replaces a feasible answer only by a worse one. So it
# is also run with `report_all_solns`, which makes its last iterate the answer.
VARIANTS = {"FCSA-last": ("FCSA", {"report_all_solns": True})}
# In a trial run, each was far behind another solver, or far from feasible.
DROPPED: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("DYNAMNEWS-1", "FIXEDSAN-1", "IRONORECONT-1", "SAN-1"), ("RNDSRCH",)),
    "CONTAM-2": ("FCSA-last",),
    "FACSIZE-1": ("FCSA", "FCSA-last"),
}
# Replications for judging an answer. Slow or quiet simulators get fewer, and indicators more.
JUDGING = {
    **dict.fromkeys(("AMUSEMENTPARK-1", "DUALSOURCING-1", "HOTEL-1", "MM1-1"), 30),
    **dict.fromkeys(("AMBULANCE-1", "CHESS-1", "DYNAMNEWS-1", "SSCONT-1"), 200),
    **dict.fromkeys(("IRONORE-1", "IRONORECONT-1", "TABLEALLOCATION-1"), 300),
    **dict.fromkeys(("CONTAM-1", "CONTAM-2", "FACSIZE-1", "FACSIZE-2", "RMITD-1"), 4000),
}
USUAL_JUDGING = 1000
LEVEL = 0.05


class Answers(NamedTuple):
    """A method's runs on a problem.

    Attributes:
        values: The objective at the feasible answers, `[answers, replications]`.
        breach: The largest mean of any stochastic constraint at any answer.
    """

    method: str
    runs: int
    values: npt.NDArray[np.float64]
    breach: float

    @classmethod
    def of(cls, method: str, runs: list[dict[str, Any]]) -> "Answers":
        values = np.array([run["values"] for run in runs if run["feasible"]])
        breach = max((mean for run in runs for mean in run["constraints"]), default=0.0)
        return cls(method, len(runs), values, breach)

    def __str__(self) -> str:
        mean = f"{self.values.mean():.5g}" if len(self.values) else "none"
        if infeasible := self.runs - len(self.values):
            return f"{mean} ({infeasible} of {self.runs} infeasible, by up to {self.breach:.2g})"
        return mean


def rivals(name: str) -> list[str]:
    """Those of ASTRO-DF, Nelder-Mead, FCSA, DASSO and random search that apply to a problem."""
    problem, fitting = problem_directory[name](), []
    constraints, variables = problem.constraint_type.name, problem.variable_type.name
    boxed = constraints in ("UNCONSTRAINED", "BOX")
    if variables == "CONTINUOUS" and boxed:
        fitting = ["ASTRODF", "NELDMD"]
    elif variables == "CONTINUOUS" and constraints == "STOCHASTIC":
        fitting = ["FCSA", "FCSA-last"]
    elif variables == "DISCRETE" and boxed:
        # DASSO lists every point in each half of the variables.
        sides = np.subtract(problem.upper_bounds, problem.lower_bounds, dtype=float) + 1
        fitting = ["DASSO"] if sides[problem.dim // 2 :].prod() < 1e6 else []
    return [solver for solver in (*fitting, "RNDSRCH") if solver not in DROPPED.get(name, ())]


def answer(name: str, method: str, seed: int) -> list[float]:
    """A run's last recommendation. SimOpt's solvers run in SimOpt."""
    if method == DEFAULT:
        problem = problems.from_simopt(name)
        result = torchbf.minimize(problem, problem.budget, seed=seed, progress=False)
        return list(problem.params(result.x).values())
    solver, factors = VARIANTS.get(method, (method, {}))
    source = problem_directory[name]()
    history, _ = _run_mrep(solver_directory[solver](fixed_factors=factors), source, seed)
    # They may step outside the box by a rounding error.
    entries = zip(
        history["solution"].iloc[-1], source.lower_bounds, source.upper_bounds, strict=True
    )
    return [np.asarray(min(max(value, low), high)).item() for value, low, high in entries]


def judged(name: str, x: list[float]) -> dict[str, Any]:
    """Simulate a point in SimOpt, on the stream that it keeps for judging and no run has seen."""
    source = problem_directory[name]()
    solution = Solution(tuple(x), source)
    solution.attach_rngs([MRG32k3a(s_ss_sss_index=[0, i, 0]) for i in range(source.model.n_rngs)])
    source.simulate(solution, JUDGING.get(name, USUAL_JUDGING))
    constraints = (
        solution.stoch_constraints_mean.tolist() if source.n_stochastic_constraints else []
    )
    allowed = source.constraint_type.name != "DETERMINISTIC" or (
        source.check_deterministic_constraints(solution.x)
    )
    return {
        "x": x,
        "constraints": constraints,
        "feasible": bool(allowed) and all(mean <= 0 for mean in constraints),
        "values": solution.objectives[:, 0].tolist(),
    }


def make(path: Path, name: str, method: str, seed: int) -> None:
    """Make a run, judge it, and keep it with the processor time that both took."""
    started = time.process_time()
    run = judged(name, answer(name, method, seed))
    run["seconds"] = time.process_time() - started
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(run))
    path.with_suffix(".part").replace(path)
    mark = "" if run["feasible"] else ", infeasible"
    print(f"{name} {method} {seed}: {np.mean(run['values']):.5g}{mark}, {run['seconds']:.1f} s")


def feasible_less_often(one: Answers, other: Answers) -> bool:
    """Whether Fisher's exact test finds it so."""
    counts = [[len(each.values), each.runs - len(each.values)] for each in (one, other)]
    return bool(stats.fisher_exact(np.array(counts), alternative="less").pvalue < LEVEL / 2)


def best(candidates: list[Answers], sign: int) -> Answers:
    """The one with the best feasible answers, of those that no other beats at being feasible."""
    sound = [c for c in candidates if not any(feasible_less_often(c, d) for d in candidates)]
    return max(sound, key=lambda c: sign * c.values.mean() if len(c.values) else -math.inf)


def lead(ours: npt.NDArray[np.float64], theirs: npt.NDArray[np.float64]) -> tuple[float, float]:
    """Welch's interval for the difference of two means over runs, widened by the judging error."""
    samples = (ours.mean(axis=1), theirs.mean(axis=1), ours.mean(axis=0) - theirs.mean(axis=0))
    sizes = np.array([len(each) for each in samples])
    variances = np.array([each.var(ddof=1) for each in samples]) / sizes
    difference = float(ours.mean() - theirs.mean())
    # Where the answers are all the same, rounding must not decide.
    margin = 1e-9 * float(np.abs(ours).mean())
    if variances.any():
        freedom = 1 / ((variances / variances.sum()) ** 2 / (sizes - 1)).sum()
        margin += stats.t.ppf(1 - LEVEL / 2, freedom) * math.sqrt(variances.sum())
    return difference - margin, difference + margin


def verdict(ours: Answers, theirs: Answers, sign: int) -> tuple[str, str]:
    """The default's lead and its standing. Feasibility comes first."""
    if feasible_less_often(ours, theirs):
        return "feasible less often", "behind"
    if feasible_less_often(theirs, ours):
        return "feasible more often", "ahead"
    if min(len(ours.values), len(theirs.values)) < 2:
        return "too few feasible runs", "undecided"
    low, high = lead(sign * ours.values, sign * theirs.values)
    return f"{low:.3g} to {high:.3g}", "ahead" if low > 0 else "behind" if high < 0 else "level"


def row(name: str, kept: dict[str, list[dict[str, Any]]]) -> list[str]:
    """A line of the table, from each method's finished runs."""
    source = problem_directory[name]()
    sign = source.minmax[0]
    answers = {method: Answers.of(method, runs) for method, runs in kept.items() if runs}
    ours = answers.pop(DEFAULT, None)
    title = f"`{name}`{', maximised' if sign > 0 else ''}"
    counts = sorted({len(runs) for runs in kept.values() if runs})
    cells = [title, str(source.dim), " or ".join(map(str, counts)), str(ours or "")]
    if not answers:
        return [*cells, "", "", "", ""]
    rival = best(list(answers.values()), sign)
    others = "; ".join(f"{each.method} {each}" for each in answers.values() if each is not rival)
    standing = verdict(ours, rival, sign) if ours else ("", "")
    return [*cells, f"{rival.method} {rival}", *standing, others]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="all by default")
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--make", choices=["all", "simopt", DEFAULT, "nothing"], default="all")
    parser.add_argument("--folder", type=Path, default=Path("output/runs/simopt"))
    options = parser.parse_args()
    known = problems.simopt_names()
    if unknown := set(options.problems) - set(known):
        parser.error(f"no problem {min(unknown)}; choose from {', '.join(known)}")
    methods = {name: [DEFAULT, *rivals(name)] for name in options.problems or known}

    def path(name: str, method: str, seed: int) -> Path:
        return Path(options.folder, method, f"{name}-{seed}.json")

    # Seed by seed, so that a table made early covers every problem.
    for seed, name in product(range(options.runs), methods):
        for method in methods[name]:
            side = DEFAULT if method == DEFAULT else "simopt"
            if options.make in ("all", side) and not path(name, method, seed).exists():
                make(path(name, method, seed), name, method, seed)

    def finished(name: str, method: str) -> list[dict[str, Any]]:
        paths = (path(name, method, seed) for seed in range(options.runs))
        return [json.loads(each.read_text()) for each in paths if each.exists()]

    kept = {name: {method: finished(name, method) for method in methods[name]} for name in methods}
    heads = ["problem", "d", "runs", DEFAULT, "SimOpt's best", "lead", "verdict", "others"]
    for cells in (heads, ["---"] * len(heads), *map(row, kept, kept.values())):
        print("|", " | ".join(cells), "|")
    seconds = sum(
        run["seconds"] for each in kept.values() for runs in each.values() for run in runs
    )
    print(f"\nThese runs took {seconds:.0f} s of processor time.")


if __name__ == "__main__":
    main()
