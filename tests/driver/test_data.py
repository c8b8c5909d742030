import math
from pathlib import Path

import pandas as pd
import pytest
import torch
from helpers import Spy, bowl
from hypothesis import given
from hypothesis import strategies as st

import torchbf
from torchbf.record.data import read_data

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
    return list(zip(table.x.tolist(), (table.levels == 0).tolist(), values, strict=True))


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
    assert table.x.equal(spy.points)
    assert (table.levels == 0).tolist() == [name == "high" for name, x, *_ in spy.calls for _ in x]
    assert table.values.equal(torch.cat([output for *_, output in spy.calls]))
    xi = torch.cat([xi[:, 0] for _, _, xi, _ in spy.calls])
    assert (table.inputs[:, None] == table.inputs).equal(xi[:, None] == xi)

    frame = torchbf.read_checkpoint(path)
    frame.to_csv(tmp_path / "run.csv", sep=";", decimal=",")
    for source in (frame, tmp_path / "run.csv"):
        assert all(map(torch.equal, read_data(source, spy.problem), table))


def test_a_checkpoint_of_the_first_format_is_data():
    path = Path(__file__).parents[1] / "data/checkpoint-v1.jsonl"
    table = read_data(path, torchbf.problems.get("forrester"))
    assert rows_of(table)[0] == ([0.6], True, 15.757369118707787)
    assert len(table.x) == 56


SPACE = torchbf.Space(
    lr=(1e-4, 1, "log"),
    n_units=(1, 512, "int", "log"),
    act=torchbf.Choice("relu", "leaky relu", None, torch.nn.Tanh),
    drop=torchbf.Choice(0.5, 0.1, 0.25),
    bias=torchbf.Choice(False, True),
)
TUNING = torchbf.Problem(space=SPACE)
NAMED = "lr,n_units,act,drop,bias,value\n0.01,64,leaky relu,0.25,True,1\n2,1000,None,0.1,False,2\n"
POINTS = [[math.log(0.01), 64, 1, 1, 1], [math.log(2), 1000, 2, 0, 0]]


@pytest.mark.parametrize(
    "content",
    [
        NAMED,
        NAMED.upper(),
        NAMED.replace(",", ";").replace(".", ",").replace("n_units", "N units"),
        NAMED.replace("64", "64.0").replace("0.25", "25%").replace("None", ""),
        NAMED.replace("1000", "1e3").replace("0.1,", "0.10000000149,"),
        "x0,x1,x2,x3,x4,value\n" + "\n".join(",".join(map(str, [*x, 0])) for x in POINTS),
    ],
)
def test_a_space_reads_values_as_the_user_knows_them(read, content):
    assert read(content, TUNING).x.tolist() == POINTS


def test_a_frame_of_params_gives_back_its_points():
    x = torch.tensor([[-3, 7, i, i % 3, i % 2] for i in range(4)], dtype=torch.float64)
    frame = pd.DataFrame([TUNING.params(point) | {"value": 0} for point in x])
    torch.testing.assert_close(read_data(frame, TUNING).x, x)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.01", "-4.6", "line 2: lr '-4.6' must be above 0"),
        ("64", "64.5", "n_units '64.5' is not a whole number"),
        ("leaky relu", "gelu", "'gelu' is none of relu, leaky relu, None, Tanh"),
        ("0.25", "0.3", "drop '0.3' is none of 0.1, 0.25, 0.5"),
        ("drop", "dropout", "no column drop"),
    ],
)
def test_a_value_that_the_space_cannot_hold_is_named(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(NAMED.replace(old, new), TUNING)


def test_rows_of_a_choice_that_is_ruled_out_are_left_out(read):
    upper = SPACE.upper.clone()
    upper[2] = 1
    assert read(NAMED, TUNING.replace(upper=upper)).x.tolist() == POINTS[:1]


@pytest.mark.parametrize(
    "names", [("value", "input"), ("Value", "Input"), ("k", "K"), ("Fidelity", "fidelity")]
)
def test_a_variable_may_be_named_like_another_column(tmp_path, names):
    space = torchbf.Space(**dict(zip(names, [(1, 9, "log"), (0, 9)], strict=True)))
    spy = Spy(torchbf.Problem(lambda x, xi: x.sum(dim=1), space=space))
    torchbf.minimize(spy.problem, 20, method="astro-df", seed=0, checkpoint=tmp_path / "run.jsonl")
    table = read_data(tmp_path / "run.jsonl", spy.problem)
    torch.testing.assert_close(table.x, spy.points)
    torch.testing.assert_close(table.values, spy.points.sum(dim=1))


def test_one_column_is_never_read_for_two_names(read):
    problem = torchbf.Problem(space=torchbf.Space(k=(0, 9), K=(0, 9), Fidelity=(0, 9)))
    assert read("K,k,fidelity,VALUE\n1,2,3,4", problem).x.tolist() == [[2, 1, 3]]
    with pytest.raises(ValueError, match="no column k, only K"):
        read("K,Fidelity,value\n1,3,4", problem)


def test_constraints_follow_the_value_and_fail_with_it(read):
    problem = torchbf.Problem(x0=[0], constraints=2)
    table = read("Constraint 1,x0,value,constraint[0]\n3,0,1,2\ninf,1,1,2\n3,2,,2", problem)
    assert table.values.nan_to_num(-1).tolist() == [[1, 2, 3], [-1] * 3, [-1] * 3]
    with pytest.raises(ValueError, match=r"no column constraint\[1\]"):
        read("x0,value,constraint[0]\n0,1,2", problem)


BODY = "0.1,0.2,1\n0.3,0.5,2\n0.8,0.2,6\n"
NUMBERED = "run,x0,x1,value\n1,0.1,0.2,1\n2,0.3,0.5,2\n3,0.8,0.2,6\n"
NOTED = "x0,x1,value,note\n0.1,0.2,1,A\n0.3,0.5,2,B\n0.8,0.2,6,C\n"


@pytest.mark.parametrize(
    "content",
    [
        *(f"{mark} x0 x1 value\n{BODY.replace(',', ' ')}" for mark in ("#", "%", "%%", "//", "!")),
        f"#\tx0\tx1\tvalue\n{BODY.replace(',', chr(9))}",
        f"# x0,x1,value\n{BODY}",
        NUMBERED.replace("run", "#").replace(",", " "),
        f"x0,x1,value,note\n{BODY}",
        NOTED.replace(",B", ""),
        NOTED.replace("note", '"my\nnote"'),
        NOTED.replace("A", '"File a, line 3, in f\nFile b, line 4, in g"'),
        NOTED.replace("A", "a" * 200_000),
        NOTED.replace("A", "mean").replace("B", "max").replace("C", "mean"),
        NOTED.replace("A", "none").replace("B", "mean").replace("C", "none"),
        NUMBERED.replace("\n3,", "\n\n3b,"),
        f'Size: 5" pipe, "draft\n{NOTED}',
    ],
)
def test_marks_notes_and_labels_shift_and_drop_nothing(read, content):
    table = read(content)
    assert table.x.tolist() == [[0.1, 0.2], [0.3, 0.5], [0.8, 0.2]]
    assert table.values.tolist() == [1, 2, 6]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"Columns: x0 x1 value\n{BODY.replace(',', ' ')}", "line 2 has 3 cells under .* 4"),
        (f"run,x0,x1,value\n{BODY}", "line 2 has 3 cells"),
        ("x0 x1 value seconds\n0.1 0.2 1 77\n0.3 0.4 88\n", "line 3 has 3 cells"),
        (NOTED.replace("A", '"A'), "line 2 opens a quote"),
        (NOTED.replace("A", '"').replace("B", '"'), "line 2 opens a quote"),
        (NOTED.replace("note", '"note'), "line 1 opens a quote"),
        (NUMBERED.replace("\n3,", '\n"3,'), "line 4 opens a quote"),
        (NUMBERED + "Total,1.2,0.9,9", "line 5 looks like a total"),
        (NUMBERED + "Std. dev.,0.36,0.17,2.6", "line 5 looks like a total"),
        (NUMBERED.replace("\n3,", "\nSubtotal,0.4,0.7,3\n3,"), "line 4 looks like a total"),
        (NUMBERED + "Mittelwert,0.4,0.3,3", "line 5 looks like a total"),
        (NOTED + "0.4,0.3,3,AVERAGE:", "line 5 looks like a total"),
        (f"x0,x1,value\n{BODY}\n1.2,0.9,9", "line 6 looks like a total"),
        ("x0,x1,value\n0.1,0.2,\n0.3,0.4,\n", "nothing in its column value"),
    ],
)
def test_a_table_that_could_be_misread_is_refused_with_its_line(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_frame_is_held_to_the_same_rules():
    frame = pd.DataFrame({"x0": [0.1, 0.3], "x1": [0.2, 0.4], "value": [1.0, 2.0]})
    with pytest.raises(ValueError, match="row 2 looks like a total"):
        read_data(pd.concat([frame, frame.agg(["median"])]), bowl())
    with pytest.raises(ValueError, match=r"nothing in its column constraint\[0\]"):
        read_data(frame.assign(**{"constraint[0]": None}), bowl(constraints=1))
    assert read_data(frame.assign(value="failed"), bowl()).values.isnan().all()


def test_choices_keep_the_space_around_them(read):
    problem = torchbf.Problem(space=torchbf.Space(sep=torchbf.Choice("a", " a", "; ")))
    frame = pd.DataFrame({"sep": ["; ", " a", "a"], "value": 1.0})
    assert read_data(frame, problem).x[:, 0].tolist() == [2, 1, 0]
    assert read("sep,value\n; ,1", problem).x.tolist() == [[2]]


def test_a_numbered_whole_number_on_a_log_scale_must_be_positive(read):
    with pytest.raises(ValueError, match=r"x\[1\] '0' must be above 0"):
        read("x0,x1,x2,x3,x4,value\n-1,0,0,0,0,1", TUNING)
