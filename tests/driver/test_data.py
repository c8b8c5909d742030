import math
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import Spy, bowl
from hypothesis import given
from hypothesis import strategies as st

import torchbf
from torchbf.driver.data import read_data

PLAIN = "x[0],x[1],fidelity,value\n0.125,-2,high,1234.5\n0.5,3e-05,low,\n"
ROWS = [([0.125, -2], True, 1234.5), ([0.5, 3e-5], False, None)]


@pytest.fixture
def read(tmp_path):
    def from_text(content, problem=None):
        path = tmp_path / "earlier.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_data(path, problem or bowl())

    return from_text


def rows_of(table):
    values = [None if math.isnan(value) else value for value in table.values.tolist()]
    return list(zip(table.x.tolist(), table.high.tolist(), values, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.upper().replace("\n", "\r"),
        PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
        PLAIN.replace(",", "\t").encode("utf-16"),
        f"Résumé; value of x[0]\n\n{PLAIN}".encode("cp1252"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("\n", "\n,,,\n\n"),
        PLAIN.replace("1234.5\n", "1234.5\nx[0],x[1],fidelity,value\n"),
        PLAIN.replace("1234.5", '"1,234.50"').replace("-2", "−2").replace("low,", "low,#DIV/0!"),
        'Value;Note;X 1;X_0;Fidelity;\n1.234,5;"a;\nb";-2;12,5%;High;\ninf;;3,0E-5;,5;Low;\n',
        "x0   x1      fidelity value\n 0.125 -2. high 1.2345D+03\n 0.5 0.3D-04 low NaN\n",
        '"","x.0.","x.1.","fidelity","value"\n"1",0.125,-2,"high",1234.5\n"2",0.5,3e-05,"low",NA',
    ],
)
def test_every_way_of_saving_a_table_gives_its_rows(read, content):
    table = read(content)
    assert rows_of(table) == ROWS
    assert table.inputs.tolist() == [0, 1]
    assert table.seed is None


@pytest.mark.parametrize("dtype", [object, "string", "Float64", "float32"])
def test_a_frame_may_hold_any_type(dtype):
    frame = pd.DataFrame({"value": [1.5, None], "x[1]": [2, 3], "x[0]": [0.25, 0.5]}, index=[7, 7])
    table = read_data(frame.astype(dtype), bowl())
    assert rows_of(table) == [([0.25, 2], True, 1.5), ([0.5, 3], True, None)]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_numbers_come_back_to_the_last_bit(tmp_path_factory, values, german):
    path = tmp_path_factory.getbasetemp() / "bits.csv"
    frame = pd.DataFrame({"x[0]": 0.5, "x[1]": values, "value": values})
    frame.to_csv(path, **({"sep": ";", "decimal": ","} if german else {}))
    assert read_data(path, bowl()).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "value"),
    [
        ("x0,x1,value\n1,2,1.234", 1.234),
        ("x0;x1;value\n1;2.5;1.234", 1.234),
        ("x0;x1;value\n1;2,5;1,234", 1.234),
        ("x0;x1;value\n1;2.000,5;1.234", 1234),
        ('x0,x1,value\n1,"2,000,000","1,234"', 1234),
    ],
)
def test_the_other_cells_settle_what_a_mark_means(read, content, value):
    assert read(content).values.tolist() == [value]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x0;x1;value\n1;2;1.234", "line 2: value '1.234' could be 1.234 or 1234"),
        ("x0;x1;value\n1;2,5;1.234", "could be 1.234 or 1234"),
        ('x0,x1,value\n1,2.5,"1,234"', "could be 1.234 or 1234"),
        ("x0,x1,value\n0,5,0,25,1,5", "line 2 has 6 cells under a header of 3"),
        ("Title\nx0,x1,value\n\n1,2,about 3", "line 4: value 'about 3' is not a number"),
        ("x0,x1,value\n1,2,1.2.3", "is not a number"),
        ("x0,x1,value\n1,,3", r"line 2: x\[1\] '' is not a finite number"),
        ("x0,x1,value,fidelity\n1,2,3,0", "fidelity '0' must be high or low"),
        ("x0,x1,value,Value\n1,2,3,4", "columns 'value' and 'Value'"),
        ("x1,x2,value\n1,2,3", r"no column x\[0\], only x1, x2, value"),
        ("x0,x1,x2,value\n1,2,3,4", r"last variable is x\[1\]"),
        ("1,2,3", r"header that names x\[0\], x\[1\], value"),
        ("x0,x1,value\n", "has no rows"),
        ('{"format": "torchbf-result"}', "not a torchbf checkpoint"),
        (b"PK\x03\x04", "save the table as CSV"),
    ],
)
def test_an_unclear_table_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_source_that_is_no_table_is_refused(tmp_path):
    with pytest.raises(TypeError, match="must be a DataFrame"):
        read_data([[0, 0, 1]], bowl())
    with pytest.raises(ValueError, match="there is no file"):
        read_data(tmp_path / "missing.csv", bowl())


def test_rows_about_another_problem_are_left_out(read):
    assert rows_of(read(PLAIN, bowl(low=None))) == ROWS[:1]
    fixed = bowl(x0=[0.5, 0.7], lower=[0.5, 0], upper=[0.5, 1])
    assert rows_of(read(PLAIN, fixed)) == ROWS[1:]
    with pytest.raises(ValueError, match="no rows for this problem: each is of a fidelity"):
        read(PLAIN, fixed.replace(low=None))


@pytest.mark.parametrize(
    ("rows", "inputs"),
    [
        ("0,0,5,1\n1,1,6,1\n1,1,7,2\n1,1,6,1", [0, 0, 1]),
        ("0,0,5,1\n1,1,6,1\n1,1,7,1", [0, 1, 2]),
        ("0,0,5,\n1,1,6,\n1,1,6,", [0, 1, 2]),
        ("0,0,5,mesh.dat\n1,1,6,mesh.dat", [0, 1]),
    ],
    ids=["a copy", "contradictory", "unknown", "another meaning"],
)
def test_inputs_are_equal_only_where_the_table_shows_it(read, rows, inputs):
    assert read(f"x0,x1,value,input\n{rows}").inputs.tolist() == inputs


@pytest.mark.parametrize("crn", [True, False])
def test_a_checkpoint_gives_what_the_simulator_saw(tmp_path, crn):
    spy, path = Spy(bowl(crn=crn, maximize=True)), tmp_path / "run.jsonl"
    torchbf.minimize(spy.problem, 60, method="astro-bfdf", seed=5, checkpoint=path)
    table = read_data(path, spy.problem)
    assert table.seed == 5
    assert table.x.equal(spy.points)
    assert table.high.tolist() == [name == "high" for name, x, *_ in spy.calls for _ in x]
    assert table.values.equal(torch.cat([output for *_, output in spy.calls]))
    xi = torch.cat([xi[:, 0] for _, _, xi, _ in spy.calls])
    assert (table.inputs[:, None] == table.inputs).equal(xi[:, None] == xi)

    frame = torchbf.read_checkpoint(path)
    frame.to_csv(tmp_path / "run.csv", sep=";", decimal=",")
    for source in (frame, tmp_path / "run.csv"):
        assert all(map(torch.equal, read_data(source, spy.problem)[:4], table[:4]))


def test_a_checkpoint_of_the_first_format_is_data():
    path = Path(__file__).parents[1] / "data/checkpoint-v1.jsonl"
    table = read_data(path, torchbf.problems.get("forrester"))
    assert rows_of(table)[0] == ([0.6], True, 15.757369118707787)
    assert (len(table.x), table.seed) == (56, 0)
