import os

import pytest
import torch
from helpers import Spy, bowl, high, low, path_of

import torchbf
from torchbf import problems

DEFAULT = "astro-bfdf-plus"


def outcomes(comparison):
    return [(run.status, path_of(run.result), run.values) for run in comparison.runs]


@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (bowl(crn=False), DEFAULT),
        (bowl(both=lambda x, xi: (high(x, xi), low(x, xi))), "astro-bfdf"),
        (bowl(high=lambda x, xi: (1e4 + high(x, xi)).float().numpy()), "astro-df"),
        (bowl(high=lambda x, xi: high(x, xi).tolist(), max_batch=7), "cobyqa"),
        (problems.get("inventory"), DEFAULT),
    ],
)
def test_runs_in_shared_calls_are_exactly_those_made_alone(problem, method):
    budget = 20 if method == DEFAULT else 120  # The default fits a model at each step.
    shared, alone = (
        torchbf.compare(problem, method, runs=3, budget=budget, replications=5, merge=merge)
        for merge in (3, 1)
    )
    assert outcomes(shared) == outcomes(alone)
    assert all(run.values for run in shared.runs)


@pytest.mark.parametrize("batch", [1, 1024])
def test_twenty_runs_take_few_more_calls_than_one(batch):
    one, twenty = Spy(bowl()), Spy(bowl())
    settings = {"budget": 80, "batch": batch}
    torchbf.compare(one.problem, "astro-bfdf", runs=1, **settings)
    comparison = torchbf.compare(twenty.problem, "astro-bfdf", runs=20, **settings)
    assert len(twenty.calls) <= 3 * len(one.calls)
    alone = torchbf.minimize(bowl(), method="astro-bfdf", seed=19, validation=0, **settings)
    assert path_of(comparison.runs[19].result) == path_of(alone)


def test_shared_calls_respect_max_batch_and_memory():
    def small(x, xi):
        if len(x) > 60:
            raise torch.cuda.OutOfMemoryError
        return high(x, xi)

    settings = {"methods": "astro-df", "runs": 6, "budget": 200, "replications": 3}
    expected, limited = outcomes(torchbf.compare(bowl(), **settings)), Spy(bowl(max_batch=30))
    assert outcomes(torchbf.compare(limited.problem, **settings)) == expected
    assert max(len(x) for _, x, *_ in limited.calls) == 30
    assert outcomes(torchbf.compare(bowl(high=small), **settings)) == expected


@pytest.mark.parametrize("workers", [1, 2])
def test_one_run_that_crashes_or_dies_spares_the_rest_of_its_group(workers):
    poison = float(torchbf.Optimizer(bowl(), 60, method="astro-df", seed=1).ask().xi[0, 0])

    def touchy(x, xi):
        if poison in xi:
            return os._exit(1) if workers > 1 else 1 / 0
        return high(x, xi)

    comparison = torchbf.compare(bowl(high=touchy), "astro-df", runs=4, budget=60, workers=workers)
    assert [run.status for run in comparison.runs] == ["budget", "crashed", "budget", "budget"]
