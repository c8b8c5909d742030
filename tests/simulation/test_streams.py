from collections import namedtuple

import numpy as np
import pytest
import torch
from helpers import Script, Spy, bowl, tensor
from hypothesis import given
from hypothesis import strategies as st

import torchbf
from torchbf.simulation import streams
from torchbf.simulation.streams import PrivatePositions, Purpose, Stream

POINTS = tensor([[0, 0], [0.5, -0.5]])


def inputs_seen(problem, *queries):
    def steps(task):
        for query in queries:
            _ = yield query

    spy = Spy(problem)
    torchbf.minimize(spy.problem, 1e6, method=Script(steps), seed=3, validation=0)
    return torch.cat([xi for _, _, xi, _ in spy.calls])[: sum(2 * q.count for q in queries)]


@pytest.mark.parametrize("crn", [True, False])
@pytest.mark.parametrize("max_batch", [7, 1000])
def test_replication_j_is_the_same_whatever_max_batch(crn, max_batch):
    query = torchbf.Query("high", POINTS, 1500)
    whole = inputs_seen(bowl(crn=crn), query)
    assert torch.equal(inputs_seen(bowl(crn=crn, max_batch=max_batch), query), whole)


@pytest.mark.parametrize(
    ("max_batch", "batch", "sizes"),
    [(None, 1, [31, 31, 18]), (None, 50, [50, 30]), (70, 1, [70, 10])],
)
def test_a_call_holds_32_mebibytes_unless_told_that_more_rows_fit(max_batch, batch, sizes):
    def steps(task):
        _ = yield torchbf.Query("high", POINTS, 40)

    problem = bowl(
        high=lambda x, xi: xi[:, 0],
        sample=lambda n, generator: torch.zeros(n, 2**18),  # 1 MiB a row, and x adds 16 bytes.
        max_batch=max_batch,
    )
    spy = Spy(problem)
    torchbf.minimize(spy.problem, 100, method=Script(steps), batch=batch, validation=0)
    assert [len(x) for _, x, *_ in spy.calls] == sizes


@pytest.mark.parametrize("crn", [True, False])
def test_fidelities_always_share_inputs_and_points_do_under_crn(crn):
    queries = [
        torchbf.Query("high", POINTS, 4),
        torchbf.Query("high", POINTS, 4, start=4),
        torchbf.Query("low", POINTS, 8),
    ]
    seen = inputs_seen(bowl(crn=crn), *queries)
    high = torch.cat([seen[:8].view(2, 4, 2), seen[8:16].view(2, 4, 2)], dim=1)
    assert torch.equal(high, seen[16:].view(2, 8, 2))
    assert len(high.flatten(0, 1).unique(dim=0)) == (8 if crn else 16)


@given(st.lists(st.tuples(st.binary(max_size=1), st.integers(0, 20), st.integers(0, 10))))
def test_private_positions_are_stable_and_never_shared(spans):
    private, seen = PrivatePositions(), {}
    for point, start, count in spans:
        for j, position in enumerate(private.of(point, start, count), start):
            assert seen.setdefault((point, j), position) == position
    assert len(set(seen.values())) == len(seen)


def test_the_cache_is_bounded_and_eviction_changes_nothing(monkeypatch):
    positions = np.array([9000, 3, 4000, 3, 2047, 2048])
    expected = Stream(bowl(), 0, Purpose.SEARCH).take(np.arange(10_000))[positions]
    monkeypatch.setattr(streams, "CACHE_BYTES", 1)
    stream = Stream(bowl(), 0, Purpose.SEARCH)
    assert torch.equal(stream.take(positions), expected)
    assert len(stream._cache) == 1


def test_seeds_that_differ_only_in_high_bits_give_other_inputs():
    first, second = (Stream(bowl(), seed, 0).take(np.arange(4)) for seed in (1, 1 + 2**32))
    assert not torch.equal(first, second)


def test_without_sample_the_inputs_are_32_bit_seeds():
    seeds = Stream(bowl(sample=None), 0, 0).take(np.arange(2000))
    assert seeds.dtype == torch.int64
    assert seeds.min() >= 0
    assert 2**31 < seeds.max() < 2**32


def test_nested_inputs_keep_their_structure_and_their_rows_together():
    Pair = namedtuple("Pair", "plain doubled")

    def sample(n, generator):
        draws = torch.rand(n, generator=generator)
        return {"pair": Pair(draws, 2 * draws), "array": 3 * draws.numpy()}

    xi = Stream(bowl(sample=sample), 0, 0).take(np.array([5000, 1, 2000]))
    assert torch.equal(xi["pair"].doubled, 2 * xi["pair"].plain)
    assert torch.equal(xi["array"], 3 * xi["pair"].plain)
