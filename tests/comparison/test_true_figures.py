"""A comparison's figures against known truths, and its tables and plots for print."""

import numpy as np
import pytest
import torch
from botorch.test_functions import Ackley, Hartmann
from matplotlib.figure import Figure

import torchbf
from torchbf import Benchmark, Problem

NORMAL = torch.distributions.Normal(torch.zeros(4), 1.0)
BOX = {"x0": [1.0] * 3, "lower": -2, "upper": 2, "sample": NORMAL}


def mean(x):
    return x.square().sum(dim=-1)


def simulate(x, xi):
    return mean(x) + 0.3 * xi[:, 0] + 0.3 * (x * xi[:, 1:]).sum(dim=1)


class Guessing(torchbf.Solver):
    """Its answers miss the optimum by normal errors of this `size`."""

    name = "guessing"

    def __init__(self, size):
        self.size = size

    def solve(self, task):
        yield torchbf.Query("high", task.x0[None])
        error = self.size * torch.randn(3, generator=task.generator, dtype=torch.float64)
        task.recommend((error - 1) / task.typical_step)
        return torchbf.Stop(torchbf.Status.STOPPED, "it has guessed")


METHODS = {"near": Guessing(0.05), "far": Guessing(0.2)}


def covered(own_noise, stated, seeds):
    """How often the intervals hold the true final value, and the true ratio of late gaps."""
    generator = torch.Generator().manual_seed(0)

    def own(x, xi):
        return simulate(x, torch.randn(xi.shape, generator=generator))

    problem = Benchmark(own if own_noise else simulate, budget=5, optimum=stated, **BOX)
    hits = []
    for seed in seeds:
        comparison = torchbf.compare(problem, METHODS, runs=5, seed=10 * seed)
        row, ratio = comparison.table().loc["near"], comparison.versus("near", "far", "late_gap")
        lower, upper = np.exp(ratio.interval)
        hits.append([row.value_lower <= 3 * 0.05**2 <= row.value_upper, lower <= 1 / 16 <= upper])
    return np.mean(hits, axis=0)


@pytest.mark.parametrize("stated", [0.0, None])
@pytest.mark.parametrize("own_noise", [False, True])
def test_intervals_cover_the_truth(own_noise, stated):
    assert (covered(own_noise, stated, range(10)) >= 0.8).all()


def test_a_gap_below_the_judgings_noise_is_shown_as_such_until_runs_are_judged_again(tmp_path):
    rows = []

    def counted(x, xi):
        rows.append(len(x))
        return simulate(x, xi)

    problem = Benchmark(counted, budget=5, x_best=[0.0] * 3, **BOX)
    rough, sharp = (
        torchbf.compare(problem, METHODS, runs=4, replications=count, store=tmp_path)
        for count in (10, 20_000)
    )
    assert "near are below what the judging can resolve" in repr(rough).replace(", far", "")
    assert "near | " in rough.to_markdown().partition("&lt; ")[0]
    assert "resolve" not in repr(sharp)
    assert [run.seconds for run in rough.runs] == [run.seconds for run in sharp.runs]
    true = np.exp(np.mean([np.log(float(mean(run.result.x)) / 3) for run in sharp.runs[:4]]))
    assert sharp.late_gap("near").mean == pytest.approx(true, rel=0.15)
    rows.clear()
    torchbf.compare(problem, METHODS, runs=4, replications=20_000, store=tmp_path)
    assert sum(rows) < 10


def test_one_checkpoint_gives_the_same_late_gap():
    one, every = (
        torchbf.compare("forrester", "astro-df", runs=2, budget=80, checkpoints=count)
        for count in (1, None)
    )
    assert one.late_gap("astro-df") == every.late_gap("astro-df")


def test_a_start_at_the_optimum_and_too_few_iterations_are_named():
    problem = torchbf.problems.from_botorch(Ackley(2, noise_std=0.1))
    with pytest.warns(RuntimeWarning) as caught:
        comparison = torchbf.compare(problem, "cma", budget=12, runs=2)
    assert "start of Ackley is judged to be at its optimum" in str(caught[0].message)
    assert "cma made fewer than three iterations" in repr(comparison)
    assert comparison.table().final_gap.max() <= 1


def test_a_plain_test_function_has_botorchs_values():
    problem = torchbf.problems.from_botorch(function := Hartmann(negate=True))
    assert (problem.low, problem.maximize, problem.optimum) == (None, True, function.optimal_value)
    assert problem.true_mean(problem.x0[None]) == function(problem.x0[None])


@pytest.mark.parametrize("upper", [2, float("inf")])
def test_each_seed_has_its_own_start_for_all_methods(upper, tmp_path):
    problem = Benchmark(simulate, budget=5, optimum=0, true_mean=mean, **BOX | {"upper": upper})
    comparison = torchbf.compare(problem, METHODS, runs=3, random_x0=True, store=tmp_path)
    starts = torch.stack([run.result.history[0].x for run in comparison.runs]).view(2, 3, 3)
    assert starts[0].equal(starts[1])
    assert len(starts[0].unique(dim=0)) == 3
    ends = torch.stack([run.result.x for run in comparison.runs[:3]])
    gaps = comparison.gaps("problem 1", "near")
    assert gaps[:, 0].tolist() == [1, 1, 1]
    assert gaps[:, -1] == pytest.approx((mean(ends) / mean(starts[0])).numpy())
    comparison.save(tmp_path / "saved.json")
    loaded = torchbf.Comparison.load(tmp_path / "saved.json")
    assert (repr(loaded), loaded.packages["torch"]) == (repr(comparison), torch.__version__)
    with pytest.raises(ValueError, match="random_x0 was True"):
        torchbf.compare(problem, METHODS, runs=3, store=tmp_path)


def test_names_stay_text_in_markdown_and_latex():
    comparison = torchbf.compare(
        Problem(simulate, **BOX), {"a|b_*<i>\n\\x & 5% $#{}": Guessing(1)}, budget=5, runs=2
    )
    assert r"| a\|b\_\*&lt;i&gt; \\x &amp; 5% \$#{} |" in comparison.to_markdown()
    escaped = r"a\textbar{}b\_{*}\textless{}i\textgreater{} \textbackslash{}x \& 5\% \$\#\{\} & "
    assert escaped in comparison.to_latex()


def test_every_plot_draws_in_given_axes():
    problem = Benchmark(simulate, budget=40, true_mean=mean, optimum=0, **BOX)
    comparison = torchbf.compare(problem, METHODS, runs=2)
    result, figure = torchbf.minimize(problem, 40, seed=0), Figure()
    axes = figure.subplots(4)
    assert comparison.plot_progress(values=True, ax=axes[0]) is figure
    assert axes[0].lines[0].get_ydata()[0] == 3
    comparison.plot_profile(ax=axes[1])
    result.plot(ax=axes[2])
    torchbf.explain(problem, result).plot(ax=axes[3])
    assert all(axis.lines for axis in axes)
    assert len(figure.axes) == 4
    with pytest.raises(ValueError, match="ax must be 1 of"):
        result.plot(ax=axes)
