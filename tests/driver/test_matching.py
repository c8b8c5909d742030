"""Each value that is told goes to its own row, or the call is refused."""

import numpy as np
import pandas as pd
import pytest

import torchbf

ORDER = [3, 1, 2]


@pytest.fixture
def begin(tmp_path):
    """Gives a run, its first rows as a table, and a function for the values that were stored."""

    def begun(**changes):
        space = torchbf.Space(rate=(0.01, 1, "log"), kind=torchbf.Choice("a", "b", "c"))
        problem = torchbf.Problem(space=space, **changes)
        run = torchbf.Optimizer(problem, 200, batch=8, seed=0, checkpoint=tmp_path / "run")
        request = run.ask()
        about = {"id": request.ids, "fidelity": request.fidelity, "seed": request.xi}
        table = pd.DataFrame(about | space.decode(request.x)).assign(value=10.0 * request.ids)
        return run, table, lambda: torchbf.read_checkpoint(tmp_path / "run").get("value", [])

    return begun


@pytest.mark.parametrize(
    "form",
    [
        lambda t: (t, None),
        lambda t: (t, [1, 2, 3]),
        lambda t: (t.rename(columns=str.upper), None),
        lambda t: (t.rename(columns={"value": "loss"}), None),
        lambda t: (t.set_index("id"), None),
        lambda t: (t.set_index(["seed", "id"]).value, [1, 2, 3]),
        lambda t: (t.set_axis([1, 2, 3]), None),
        lambda t: (t.value, t.id),
        lambda t: (t.value, ORDER),
        lambda t: (t.set_axis([1, 2, 3]).value, t.set_axis([1, 2, 3]).id),
        lambda t: (t.drop(columns="id"), ORDER),
        lambda t: (t.assign(seconds=7.0, rate=t.rate.astype("float32")), None),
    ],
)
def test_every_way_of_naming_rows_gives_each_its_own_value(begin, form):
    run, table, stored = begin()
    run.tell(*form(table.iloc[np.array(ORDER) - 1]))
    assert stored().tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda t: (t.set_axis([1, 2, 3]).value, ORDER), "different orders"),
        (lambda t: (t.value, t.id.sort_values()), "different orders"),
        (lambda t: (t, [1, 2, 4]), "id column are not the ids"),
        (lambda t: (t.assign(id=[1, 2, 3]), None), "was asked with"),
        (lambda t: (t.drop(columns="id"), [1, 2, 3]), "was asked with"),
        (lambda t: (t.assign(fidelity="low"), None), "fidelity is low, but id 3"),
        (lambda t: (t.assign(seed=t.seed // 2), None), "row 0: seed is"),
        (lambda t: (t.assign(rate=t.rate * 1.01), None), "row 0: rate is"),
        (lambda t: (t.assign(kind=t.kind.map({"a": "b", "b": "c", "c": "a"})), None), "kind is"),
    ],
)
def test_two_readings_that_differ_store_nothing(begin, form, message):
    run, table, stored = begin()
    with pytest.raises(ValueError, match=message):
        run.tell(*form(table.iloc[np.array(ORDER) - 1]))
    assert (len(stored()), len(run.pending)) == (0, len(table))


def test_a_shuffled_table_without_ids_is_caught_by_what_it_repeats(begin):
    run, table, stored = begin()
    with pytest.raises(ValueError, match="was asked with"):
        run.tell(table.drop(columns="id")[::-1].reset_index(drop=True))
    run.tell(table.drop(columns="id"))
    assert stored().equals(table.value)


def test_an_id_column_is_never_taken_for_an_output(begin):
    run, table, stored = begin(constraints=1)
    with pytest.raises(ValueError, match="must return 2 values"):
        run.tell(table[["id", "value"]])
    run.tell(table[["id", "value"]].assign(wait=-1.0)[::-1])
    assert stored().equals(table.value)


def test_a_table_of_both_names_its_halves(begin):
    run, table, stored = begin(low_cost=0.1, both=True, x0={"rate": 0.5})
    run.tell(pd.DataFrame({"low": -table.value, "id": table.id, "high": table.value})[::-1])
    assert stored().tolist() == [*table.value, *-table.value]
