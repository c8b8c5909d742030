import math

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import bowl, height, high, path_of
from hypothesis import given
from hypothesis import strategies as st

import torchbf
from torchbf.simulation import oracles

MARKS = [None, pd.NA, np.ma.masked, np.ma.array([-9.0], mask=True), math.nan, math.inf, -math.inf]
ROWS = st.lists(st.none() | st.integers(-99, 99), min_size=1, max_size=6)


def masked(rows, dtype=float):
    return np.ma.array(
        [-999 if v is None else v for v in rows], dtype, mask=[v is None for v in rows]
    )


def listed(rows, mark, number):
    return [mark if v is None else number(v) for v in rows]


NUMBERS = [int, float, np.float32, torch.tensor, lambda v: [v], lambda v: np.ma.array([v])]
FORMS = st.one_of(
    st.sampled_from(
        [
            masked,
            lambda rows: masked(rows, int),
            lambda rows: masked(rows, object),
            lambda rows: masked(rows, np.float32)[:, None],
            lambda rows: tuple(masked(rows)),
            lambda rows: np.array(rows, object),
            lambda rows: pd.array(rows, "Int64"),
            lambda rows: pd.Series(rows, dtype="Float32"),
            lambda rows: pd.Series(listed(rows, pd.NA, float), dtype=object),
            lambda rows: pd.DataFrame({"y": pd.array(rows, "Float64")}),
        ]
    ),
    st.builds(
        lambda mark, number: lambda rows: listed(rows, mark, number),
        st.sampled_from(MARKS),
        st.sampled_from(NUMBERS),
    ),
)


def as_rows(values):
    return [None if math.isnan(v) else v for v in values.tolist()]


def read_output(*arguments):
    return oracles.read_output(*arguments).compact


@given(ROWS, FORMS, FORMS)
def test_any_output_keeps_its_numbers_and_fails_its_missing_rows(rows, form, other):
    assert as_rows(read_output(form(rows), "high", len(rows))) == rows
    pair = read_output((form(rows), other(rows[::-1])), "both", len(rows))
    assert (as_rows(pair[:, 0]), as_rows(pair[:, 1])) == (rows, rows[::-1])


@given(ROWS, st.sampled_from(MARKS[:5]), st.sampled_from(NUMBERS))
def test_a_rowwise_function_may_return_a_missing_value(rows, mark, number):
    simulator = torchbf.rowwise(lambda x, seed: listed(rows, mark, number)[seed])
    assert as_rows(simulator(torch.zeros(len(rows), 1), torch.arange(len(rows)))) == rows


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_a_masked_tensor_fails_its_masked_rows():
    output = torch.masked.masked_tensor(torch.tensor([1.0, 2.0]), torch.tensor([True, False]))
    assert as_rows(read_output(output, "high", 2)) == [1, None]


@pytest.mark.parametrize(
    "output",
    [None, ["1", None], [1j, None], [{}, 1], np.ma.array(["1", "2"]), [[1, 2], [1, 2, 3]], {1, 2}],
)
def test_what_is_no_number_is_still_refused(output):
    with pytest.raises(ValueError, match="real numbers"):
        read_output(output, "high", 2)


def test_a_hidden_value_does_not_win():
    def with_nan(x, xi):
        return high(x, xi).where(x[:, 0] > 0.5, math.nan)

    def with_mask(x, xi):
        return np.ma.array(with_nan(x, xi).nan_to_num(-100).numpy(), mask=x[:, 0].numpy() <= 0.5)

    expected = torchbf.minimize(bowl(high=with_nan, low=None), 100, seed=0)
    optimizer = torchbf.Optimizer(bowl(high=with_mask, low=None), 100, seed=0)
    while not optimizer.done:
        request = optimizer.ask()
        optimizer.tell(with_mask(request.x, request.xi))
    assert optimizer.result().n_failed == expected.n_failed > 0
    assert path_of(optimizer.result()) == path_of(expected)


def test_a_lack_of_memory_is_told_from_other_errors():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**60, dtype=torch.uint8)
    assert oracles.is_out_of_memory(caught.value)
    assert oracles.is_out_of_memory(RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)"))
    assert not oracles.is_out_of_memory(RuntimeError("an illegal memory access was encountered"))


def test_a_simulator_may_train_inside_inference_mode():
    def train(x, xi):
        weight = torch.ones((), requires_grad=True)
        (3 * weight * weight).backward()
        return weight.grad + height(x)

    with torch.inference_mode():
        output = oracles.simulate(bowl(high=train), oracles.Request("high", torch.ones(1, 2), None))
    assert float(output) == pytest.approx(6 + 2 * 0.7**2)


@pytest.mark.parametrize(
    "layer",
    [
        torch.nn.Linear(2, 1),
        torch.nn.LayerNorm(2),
        torch.nn.GRU(2, 1),
        lambda x: torch.nn.Conv1d(2, 1, 1)(x[..., None]),
        lambda x: x @ torch.ones(2),
        lambda x: torch.cdist(x, torch.ones(1, 2)),
    ],
)
def test_a_mix_of_float_types_gets_its_remedy(layer):
    with pytest.raises((RuntimeError, ValueError)) as plain:
        layer(torch.ones(2, 2, dtype=torch.float64))
    with pytest.raises(plain.type, match=r"dtype=torch\.float32, and"):
        torchbf.evaluate(bowl(high=lambda x, xi: layer(x)), [0.5, 0.5], 2)


def test_other_errors_get_no_advice_on_types():
    with pytest.raises(RuntimeError) as caught:
        torchbf.evaluate(bowl(high=lambda x, xi: torch.nn.Embedding(2, 1)(x)), [0.5, 0.5], 2)
    assert "dtype=" not in "".join(getattr(caught.value, "__notes__", []))
