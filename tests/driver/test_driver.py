import io
import pickle
import sys

import pytest
import torch
from helpers import Script, bowl, high, low, path_of

import torchbf


def run(problem, **options):
    return torchbf.minimize(problem, 150, method="astro-bfdf", seed=0, **options)


def raising_after(calls, error):
    count = iter(range(calls))

    def simulator(x, xi):
        if next(count, None) is None:
            raise error
        return high(x, xi)

    return bowl(high=simulator)


@pytest.mark.parametrize(
    "convert",
    [lambda v: v[:, None], torch.Tensor.numpy, torch.Tensor.tolist, torch.Tensor.requires_grad_],
)
def test_outputs_may_take_several_forms(convert):
    assert path_of(run(bowl(high=lambda x, xi: convert(high(x, xi))))) == path_of(run(bowl()))


def test_records_say_what_the_low_fidelity_has_cost():
    result = run(bowl(), validation=0)
    spent = [record.cost_low for record in result.history]
    assert spent == sorted(spent)
    assert 0 == spent[0] < spent[-1] <= 0.1 * result.n_low
    assert all(round(each.cost - each.cost_low, 9) % 1 == 0 for each in result.history)
    assert "cost_low" not in run(bowl(low=None)).history[-1]


def test_float32_outputs_serve():
    result = run(bowl(high=lambda x, xi: high(x, xi).float()))
    assert result.x.tolist() == pytest.approx([0.3, 0.3], abs=0.03)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda x, xi: x, r"expected shape \[5\] or \[5, 1\], received \[5, 2\]"),
        (lambda x, xi: x.sum(), r"received \[\]"),
        (lambda x, xi: None, "real numbers, not NoneType"),
    ],
)
def test_any_other_output_is_an_error(output, message):
    with pytest.raises(ValueError, match=message):
        run(bowl(high=output))


def test_an_oracle_that_writes_into_its_arguments_harms_nothing():
    def vandal(simulator):
        def simulate(x, xi):
            values = simulator(x, xi)
            x.fill_(9)
            xi.fill_(9)
            return values

        return simulate

    assert path_of(run(bowl(high=vandal(high), low=vandal(low)))) == path_of(run(bowl()))


def test_an_oracle_can_use_autograd_under_no_grad():
    def training(x, xi):
        (slope,) = torch.autograd.grad((x.requires_grad_() - 0.3).square().sum(), x)
        return slope.square().sum(dim=1)

    with torch.no_grad():
        assert run(bowl(high=training)).fun < 1e-6


def test_an_exception_carries_the_run_so_far():
    with pytest.raises(torchbf.SimulatorError, match="licence server") as caught:
        run(raising_after(6, OSError("licence server")))
    partial = pickle.loads(pickle.dumps(caught.value)).result
    assert isinstance(caught.value.__cause__, OSError)
    assert partial.status == "error"
    assert partial.nit > 0
    assert path_of(partial) == path_of(run(bowl()))[: partial.nit + 1]


def test_ctrl_c_returns_the_run_so_far():
    result = run(raising_after(6, KeyboardInterrupt()))
    assert result.status == "interrupted"
    assert result.fun < result.history[0].fun


def test_a_callback_sees_each_record_and_may_stop_the_run():
    seen = []
    result = run(bowl(), callback=lambda record: seen.append(record.cost) or len(seen) == 3)
    assert result.status == "stopped"
    assert seen == [record["cost"] for record in result.history[1:]]


def test_a_missing_seed_is_drawn_and_recorded():
    first, second = torchbf.minimize(bowl(), 25), torchbf.minimize(bowl(), 25)
    assert first.seed != second.seed
    assert path_of(torchbf.minimize(bowl(), 25, seed=first.seed)) == path_of(first)


def test_ask_and_tell_keep_their_turns():
    optimizer = torchbf.Optimizer(bowl(), 100, method="astro-df", seed=0)
    with pytest.raises(RuntimeError, match="call ask"):
        optimizer.tell([0.0] * 5)
    request = optimizer.ask()
    with pytest.raises(ValueError, match="expected shape"):
        optimizer.tell([0.0])
    assert (optimizer.cost, optimizer.result().status) == (0, "running")
    assert torch.equal(optimizer.ask().xi, request.xi)
    optimizer.stop()
    with pytest.raises(RuntimeError, match="has ended"):
        optimizer.ask()


def test_a_solver_cannot_overspend_or_leave_the_box():
    def greedy(task):
        while True:
            task.recommend(task.x0 + 100)
            yield torchbf.Query("high", task.x0[None] + 100, 40)

    result = torchbf.minimize(bowl(), 100, method=Script(greedy))
    assert (result.status, result.history[1].x.tolist()) == ("budget", [1, 1])
    assert 80 <= result.cost <= 100


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_on_a_terminal_alone(monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    run(bowl())
    assert "/150" in screen.getvalue() if terminal else screen.getvalue() == ""
