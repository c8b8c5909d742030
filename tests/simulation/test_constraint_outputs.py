import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

import torchbf
from torchbf.simulation import oracles
from torchbf.simulation.grid import Grid

NAMES = ["value", "constraint[0]", "constraint[1]"]
FORMS = {
    "tensor": lambda table: table,
    "array": lambda table: table.numpy(),
    "pair": lambda table: (table[:, 0], table[:, 1:]),
    "pair of lists": lambda table: (table[:, 0].tolist(), table[:, 1:].tolist()),
    "columns": lambda table: tuple(table.T.numpy()),
    "rows": lambda table: table.tolist(),
    "rows of pairs": lambda table: [(row[0], row[1:]) for row in table.tolist()],
    "frame": lambda table: pd.DataFrame(table.numpy()),
    "named frame": lambda table: pd.DataFrame(table.numpy(), columns=NAMES[: table.shape[1]]).iloc[
        :, ::-1
    ],
}


def numbers(rows, width):
    return torch.arange(rows * width, dtype=torch.float64).view(rows, width)


def read_output(*arguments):
    return oracles.read_output(*arguments).compact


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_read_alike_whatever_the_number_of_rows(form):
    for rows in (1, 2, 3):
        for k in (1, 2):
            table = numbers(rows, 1 + k)
            assert read_output(FORMS[form](table), "high", rows, k).equal(table)
            pair = read_output((FORMS[form](table), -table), "both", rows, k)
            assert pair.equal(torch.stack([table, -table], dim=1))
            assert read_output(pair, "both", rows, k).equal(pair)


@pytest.mark.parametrize("form", FORMS)
def test_shards_keep_each_form(form):
    class Threads(ThreadPoolExecutor):
        workers, _gpus, shard = 2, 0, torchbf.Cluster.shard

    def both(x, xi):
        return [FORMS[form](x), FORMS[form](-x)]

    with Threads() as cluster:
        for rows in (1, 3, 4, 6):
            table = numbers(rows, 2)
            high = cluster.shard(lambda x, xi: FORMS[form](x))(table, table)
            assert read_output(high, "high", rows, 1).equal(table)
            pair = read_output(cluster.shard(both)(table, table), "both", rows, 1)
            assert pair.equal(torch.stack([table, -table], dim=1))


def test_any_missing_output_fails_its_whole_replication():
    values = read_output([[1, 2], None, [math.inf, 2], (1, [None])], "high", 4, 1)
    assert values[0].tolist() == [1, 2]
    assert values[1:].isnan().all()
    assert read_output([None, None], "high", 2, 3).isnan().tolist() == [[True] * 4] * 2


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        (torch.ones(4), r"returned \[4\]"),
        (torch.ones(3, 4), r"returned \[3, 4\]"),
        ((torch.ones(4), torch.ones(4)), r"returned \[4\] and \[4\]"),
        ((torch.ones(4), torch.ones(2, 4)), r"returned \[4\] and \[2, 4\]"),
        ([torch.ones(4), torch.ones(4, 2)], "some rows have 4 and others 8"),
        ([[1, 2, 3]] * 3 + [1], "some rows have 1 and others 3"),
        ({"value": 1}, "not dict"),
        (None, "not NoneType"),
    ],
)
def test_a_wrong_form_gets_its_cause_and_the_right_one(output, cause):
    with pytest.raises(
        ValueError, match=cause + r".*a tuple \(objective \[4\], constraints \[4, 2"
    ):
        read_output(output, "high", 4, 2)


@pytest.mark.parametrize("output", [torch.ones(4, 3), (torch.ones(4), torch.ones(4, 2))])
def test_constraints_that_were_not_declared_are_pointed_out(output):
    with pytest.raises(ValueError, match=r"Problem\(..., constraints="):
        read_output(output, "high", 4)


@pytest.mark.parametrize("row", [lambda x: (x, [2 * x, 1]), lambda x: np.array([x, 2 * x, 1])])
def test_a_rowwise_function_gives_its_constraints_to_a_grid(row):
    simulator = torchbf.rowwise(lambda x: row(1 / float(x[0])), on_error="fail")
    for max_batch in (None, 1):
        problem = torchbf.Problem(simulator, x0=[1], constraints=2, max_batch=max_batch)
        grid = Grid(problem, torch.tensor([[0.0], [0.5]]).double(), 1, seed=0)
        failed, values = grid.simulate("high")
        assert (failed.isnan().tolist(), values.tolist()) == ([True] * 3, [2, 4, 1])
        assert grid.failures.counts.total() == 1


def test_a_rowwise_function_may_not_drop_its_constraints():
    simulator = torchbf.rowwise(lambda x, seed: (1, 2) if seed else 1e9)
    with pytest.raises(ValueError, match=r"as many numbers each time.*return None"):
        simulator(torch.zeros(2, 1), torch.arange(2))
