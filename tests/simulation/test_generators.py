import importlib
import multiprocessing
import random
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchbf

MODULE = """
import random
import numpy as np, torch

rng = np.random.default_rng(0)

class Model:
    state = np.random.RandomState(0)

def draw(x, seed):
    return [
        lambda: rng.random(), lambda: Model.state.rand(),
        random.random, np.random.rand, lambda: torch.rand(()),
    ][int(x[0])]()
"""


def table(simulator, kinds):
    """Six replications of each kind of generator, which x chooses."""
    x = torch.arange(kinds).repeat_interleave(6)[:, None]
    return simulator(x, torch.arange(6).repeat(kinds)).tolist()


def test_each_row_in_a_worker_draws_its_own_noise_from_a_captured_generator():
    rng, parent, legacy = (
        np.random.default_rng(0),
        np.random.default_rng(0),
        np.random.RandomState(0),
    )
    held = SimpleNamespace(parts={"python": [random.Random(0)]})
    sources = [
        rng.random,
        lambda: parent.spawn(1)[0].random(),
        lambda: legacy.rand(),
        lambda: held.parts["python"][0].random(),
        partial(torch.rand, (), generator=torch.Generator().manual_seed(0)),
    ]
    simulator = torchbf.rowwise(lambda x, seed: sources[int(x[0])](), timeout=60)
    values = table(simulator, 5)
    assert len(set(values)) == 30
    assert np.mean(values) == pytest.approx(0.5, abs=0.15)
    assert table(simulator, 5) == values
    assert rng.random() == np.random.default_rng(0).random()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_new_workers_do_not_repeat_the_noise_of_a_module_or_of_global_state(tmp_path, monkeypatch):
    (tmp_path / "noisy_module.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    draw, values = importlib.import_module("noisy_module").draw, []
    for seed in range(3):
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            simulator = torchbf.rowwise(draw, executor=pool)
            values += simulator(torch.arange(5)[:, None], torch.full([5], seed)).tolist()
    assert len(set(values)) == 15


def test_streams_jumped_from_a_base_are_the_same_in_a_worker():
    base = np.random.PCG64(0)

    def draw(x, seed):
        return np.random.Generator(base.jumped(seed)).random()

    assert table(torchbf.rowwise(draw, timeout=60), 1) == table(torchbf.rowwise(draw), 1)


def test_generators_of_this_process_are_not_reseeded():
    rng, state = np.random.default_rng(0), random.getstate()
    with ThreadPoolExecutor(1) as thread:
        values = table(torchbf.rowwise(lambda x, seed: rng.random(), executor=thread), 1)
    assert values == np.random.default_rng(0).random(6).tolist()
    assert random.getstate() == state
