"""What the experiment scripts share: their options, and where runs and figures go."""

import argparse
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torchbf
from torchbf import Benchmark, Comparison, Solver

Methods = Mapping[str, Solver | str]

HIGH_ONLY = ("astro-df", "adam", "cobyqa", "cma")


@dataclass(frozen=True)
class Lab:
    """Runs comparisons resumably, at full size or at a small one."""

    quick: bool
    workers: int
    folder: Path
    most_runs: int | None = None

    def compare(
        self,
        store: str,
        problems: Sequence[Benchmark] | Mapping[str, Benchmark],
        methods: Methods,
        runs: int = 20,
        **options: Any,
    ) -> Comparison:
        if self.quick:
            options["replications"] = 50
        return torchbf.compare(
            problems,
            methods,
            runs=2 if self.quick else min(runs, self.most_runs or runs),
            workers=self.workers,
            store=self.folder / "runs" / store,
            **options,
        )

    def compare_sharing(
        self, store: str, problems: Sequence[Benchmark], methods: Methods, **options: Any
    ) -> Comparison:
        """Like `compare`, on synthetic problems, but never making the same run twice.

        A method that does not call the low fidelity makes the very same runs on problems that
        differ in nothing else.
        """
        blind = {k: m for k, m in methods.items() if getattr(m, "name", m) in HIGH_ONLY}
        others = {k: m for k, m in methods.items() if k not in blind}
        twins = {str(problem.name): _high_only_twin(problem) for problem in problems}
        distinct = list({twin.name: twin for twin in twins.values()}.values())
        # With no other method, the cheapest one supplies the problems' yardsticks.
        whole = self.compare(store, problems, others or {"bfsag": "bfsag"}, **options)
        shared = (
            self.compare(
                f"high-only{'' if problems[0].crn else '-indep'}", distinct, blind, **options
            ).runs
            if blind
            else []
        )
        copies = [
            replace(run, problem=name)
            for name, twin in twins.items()
            for run in shared
            if run.problem == twin.name
        ]
        runs = [*(whole.runs if others else []), *copies]
        runs.sort(key=lambda run: list(methods).index(run.method))
        return Comparison(whole.yardsticks.values(), runs)

    def suite(self, name: str, **parameters: Any) -> list[Benchmark]:
        """A suite; in quick mode, the first and last of its problems in few variables."""
        problems = torchbf.problems.suite(name, **parameters)
        small = [problem for problem in problems if problem.dim <= 4]
        return [small[0], small[-1]] if self.quick else list(problems)

    def figure(self, name: str) -> Path:
        """Where a figure goes, in a folder that exists."""
        (folder := self.folder / "figures").mkdir(parents=True, exist_ok=True)
        return folder / f"{name}.png"


Experiment = Callable[[Lab], None]


def parameters_of(problem: Benchmark) -> dict[str, str]:
    """The parameters listed in a built-in problem's name."""
    listed = str(problem.name).partition("(")[2].rstrip(")")
    return dict(pair.split("=") for pair in listed.split(", ") if pair)


def having(comparison: Comparison, *words: str) -> Comparison:
    """The part of a comparison whose problems have all these words in their names."""
    return comparison.select(n for n in comparison.problems if all(word in n for word in words))


def show(title: str, comparison: Comparison) -> None:
    print(f"\n{title}\n{comparison}", flush=True)


def run_experiments(
    description: str | None, experiments: Sequence[Experiment] | Mapping[str, Experiment]
) -> None:
    """The command line of a script that offers these experiments by name."""
    named = (
        experiments if isinstance(experiments, Mapping) else {e.__name__: e for e in experiments}
    )
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("experiments", nargs="+", choices=[*named, "all"])
    parser.add_argument("--quick", action="store_true", help="two runs of a few small problems")
    parser.add_argument("--runs", type=int, help="at most so many seeds in a comparison")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=Path("output"), help="for runs and figures")
    options = parser.parse_args()
    folder = options.folder / ("quick" if options.quick else "")
    lab = Lab(options.quick, options.workers, folder, options.runs)
    for name in named if "all" in options.experiments else options.experiments:
        named[name](lab)


def _high_only_twin(problem: Benchmark) -> Benchmark:
    noise = float(parameters_of(problem).get("high_noise", 10))
    twin: Benchmark = torchbf.problems.get(problem.family, high_noise=noise, crn=problem.crn)
    return twin.replace(low=None)
