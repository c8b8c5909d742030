"""`data=` reaches the solver in its own terms, and costs nothing."""

import pandas as pd
import pytest
import torch
from helpers import Script, Spy, bowl, high, path_of

import torchbf

TABLE = pd.DataFrame(
    {
        "x[0]": [0.8, 0.4, 1.4, 0.4],
        "x[1]": [0.7, 0.7, 0.7, 0.1],
        "value": [1.0, 2.0, None, 4.0],
        "fidelity": ["high", "low", "high", "high"],
    }
)


def from_data(task):
    """Recommends the best of the data, and asks for nothing."""
    task.recommend(task.data.points[task.data.values.nan_to_num(torch.inf).argmin()])
    yield from ()


def test_the_solver_gets_the_data_scaled_and_with_its_sign():
    tasks, problem = [], bowl(lower=[0, 0.7], upper=[1, 0.7], maximize=True)
    torchbf.minimize(problem, 100, method=Script(lambda t: tasks.append(t) or ()), data=TABLE)
    data = tasks[0].data
    assert data.points[:, 0].tolist() == pytest.approx([0, -2, 3])
    assert data.values.tolist() == pytest.approx([-1, -2, torch.nan], nan_ok=True)
    assert (data.high.tolist(), len(data.inputs.unique())) == ([True, False, True], 3)


def test_an_answer_from_the_data_alone_is_validated_on_fresh_replications():
    table = TABLE.assign(value=-TABLE["value"])
    result = torchbf.minimize(bowl(), 200, method=Script(from_data), data=table, seed=0)
    assert (result.cost, result.x.tolist()) == (16, pytest.approx([0.4, 0.1]))
    assert result.fun == pytest.approx(0.05, abs=0.05)


@pytest.mark.parametrize("as_table", [False, True])
def test_a_run_with_the_seed_of_its_data_draws_other_inputs(tmp_path, as_table):
    data, used = None, torch.empty(0)
    for name in "abc":
        spy, path = Spy(bowl()), tmp_path / name
        options = {"method": "astro-df", "seed": 0, "checkpoint": path, "data": data}
        assert torchbf.minimize(spy.problem, 60, **options).cost == spy.rows("high") > 30
        inputs = torch.cat([xi[:, 0] for _, _, xi, _ in spy.calls])
        assert not torch.isin(inputs, used).any()
        data, used = torchbf.read_checkpoint(path) if as_table else path, torch.cat([used, inputs])


def test_a_checkpoint_belongs_to_its_data(tmp_path):
    def run(data):
        spy = Spy(bowl())
        options = {"method": "astro-df", "checkpoint": tmp_path / "run.jsonl", "data": data}
        return path_of(torchbf.minimize(spy.problem, 60, **options)), spy.calls

    path, _ = run(TABLE)
    TABLE.to_csv(tmp_path / "table.csv")
    assert run(tmp_path / "table.csv") == (path, [])
    for other in (None, TABLE[:3], TABLE.assign(value=0.0)):
        with pytest.raises(ValueError, match="data was 4 rows"):
            run(other)


def test_a_restarted_solver_gets_the_data_and_then_the_stored_values(tmp_path):
    tasks = []

    def steps(task):
        tasks.append(task)
        yield torchbf.Query("high", task.x0[None] - len(tasks), 2)
        yield torchbf.Query("high", task.x0[None], 2, 2)

    options = {"method": Script(steps), "checkpoint": tmp_path / "run.jsonl", "data": TABLE}
    request = (first := torchbf.Optimizer(bowl(), 100, **options)).ask()
    first.tell(values := high(request.x, request.xi))
    first.stop()
    torchbf.Optimizer(bowl(), 100, **options).stop()
    data = tasks[-1].data
    assert data.values[3:].tolist() == [4, *values.tolist()]
    assert len(data.inputs.unique()) == 6
