"""A solver may ask for the sound entries of gradients that are not finite throughout."""

import json
import shutil
from math import inf, nan
from pathlib import Path

import pytest
import torch
from helpers import Script, Spy, tensor

import torchbf
from torchbf.solvers.interface import EntrywiseQuery

DATA = Path(__file__).parents[1] / "data"
# For each random input, a value and then its gradient in three variables.
TABLE = tensor(
    [
        [1, 1, 2, 3],
        [2, 3, nan, 5],
        [nan, nan, 100, 100],
        [3, 5, 6, 7],
        [4, 1, 2, -inf],
        [nan, 1, 1, 1],
    ]
)
COUNTS = [4, 1, 1, 1]
STARTS = [0, 4, 5, 3]
ENTRYWISE = tensor([[3, nan, 5], [1, 2, nan], [nan, nan, nan], [5, 6, 7]])
PLAIN = tensor([[3, 4, 5], [nan, nan, nan], [nan, nan, nan], [5, 6, 7]])


def tabled(table=TABLE, **changes):
    def simulate(x, xi):
        rows = table[xi % len(table)]
        return rows[:, 0], rows[:, 1:]

    options = {"x0": [0] * (table.shape[1] - 1), "scale": 1, "gradient": True} | changes
    return torchbf.Problem(simulate, sample=lambda n, generator: torch.arange(n), **options)


def asking(answers, kinds=(EntrywiseQuery,), counts=COUNTS, starts=STARTS):
    def steps(task):
        for kind in kinds:
            points = task.x0.expand(len(counts), -1)
            answers.append((yield kind("high", points, counts, starts, gradient=True)))

    return Script(steps)


def answer_to(problem, *query, **options):
    answers = []
    torchbf.minimize(problem, 10**4, method=asking(answers, *query), validation=0, **options)
    return answers[0]


def assert_close(found, expected):
    torch.testing.assert_close(found, expected, equal_nan=True, atol=1e-9, rtol=1e-9)


def assert_entrywise(answer):
    assert_close(answer.gradients, ENTRYWISE)
    assert answer.counts.tolist() == [3, 1, 0, 1]


def assert_plain(answer):
    assert_close(answer.gradients, PLAIN)
    assert answer.counts.tolist() == [2, 0, 0, 1]


@pytest.mark.parametrize("max_batch", [None, 1, 3])
def test_only_an_entrywise_query_gets_the_sound_entries(max_batch):
    assert_entrywise(answer_to(tabled(max_batch=max_batch)))
    assert_plain(answer_to(tabled(max_batch=max_batch), [torchbf.Query]))


def test_rows_may_be_told_one_by_one_in_any_order():
    answers = []
    optimizer = torchbf.Optimizer(tabled(), 100, method=asking(answers), validation=0)
    request = optimizer.ask()
    for id_, row in reversed(list(zip(request.ids.tolist(), TABLE[request.xi], strict=True))):
        optimizer.tell(row[:1], [id_], gradients=row[None, 1:])
    assert_entrywise(answers[0])


def test_merged_queries_of_several_starts_each_get_their_own_kind_of_answer():
    answers = {EntrywiseQuery: [], torchbf.Query: []}
    kinds = iter([EntrywiseQuery, torchbf.Query, EntrywiseQuery])

    def steps(task):
        kind = next(kinds)
        answers[kind].append((yield kind("high", task.x0[None], 2, gradient=True)))

    # Starts have random inputs of their own, and any two in a row are the whole of this table.
    torchbf.minimize(tabled(TABLE[:2], lower=-1, upper=1), 900, method=Script(steps), starts=3)
    entrywise, plain = (torch.cat([each.gradients for each in kind]) for kind in answers.values())
    assert_close(entrywise, tensor([[2, nan, 4]] * 2))
    assert_close(plain, tensor([[1, 2, 3]]))


def test_runs_that_share_a_call_each_get_the_sound_entries():
    answers = []
    spy = Spy(tabled())
    torchbf.compare([spy.problem], [asking(answers)], runs=3, budget=100)
    assert 3 * sum(COUNTS) in [len(x) for _, x, *_ in spy.calls]
    assert len(answers) == 3
    for answer in answers:
        assert_entrywise(answer)


@pytest.mark.parametrize("copies", [1, 700], ids=["listed", "packed"])
def test_a_replay_gives_the_same_answer(tmp_path, copies):
    problem = tabled(torch.cat([TABLE[:, :1], TABLE[:, 1:].repeat(1, copies)], dim=1), max_batch=5)
    path = tmp_path / "run.jsonl"
    answer_to(problem, checkpoint=path)
    content = path.read_bytes()
    assert_close(answer_to(problem, checkpoint=path).gradients, ENTRYWISE.repeat(1, copies))
    assert path.read_bytes() == content


def test_finite_gradients_add_nothing_to_a_checkpoint(tmp_path):
    answer_to(tabled(TABLE[[0, 2, 3]]), checkpoint=tmp_path / "run.jsonl")
    assert "incomplete" not in (tmp_path / "run.jsonl").read_text()


def test_the_sample_of_version_4_is_replayed(tmp_path):
    path = Path(shutil.copy(DATA / "checkpoint-v4.jsonl", tmp_path))
    assert json.loads(path.read_text().splitlines()[0])["version"] == 4
    answers = []
    method = asking(answers, [EntrywiseQuery, torchbf.Query])
    torchbf.minimize(tabled(), 100, method=method, validation=0, checkpoint=path)
    assert_entrywise(answers[0])
    assert_plain(answers[1])
    assert path.read_bytes() == (DATA / "checkpoint-v4.jsonl").read_bytes()


@pytest.mark.parametrize("equalities", [None, ([[1, 1, 0]], [0]), ([[0, 1, 1]], [0])])
def test_an_entry_of_a_fixed_variable_does_not_matter(equalities):
    box = {"lower": [-inf, 0, -inf], "upper": [inf, 0, inf], "equalities": equalities}
    found = answer_to(tabled(TABLE[1:2], **box))
    expected = answer_to(tabled(TABLE[1:2].nan_to_num(), **box))
    assert found.gradients.isfinite().all()
    assert_close(found.gradients, expected.gradients)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ([nan, 1, 1, 5, 1, 7], [nan, nan, nan, 2, -2, 7]),
        ([0, 1, 5, 5, inf, 7], [-2, -1, 3, nan, nan, 7]),
        ([0, 1, 5, 5, 1, nan], [-2, -1, 3, 2, -2, nan]),
    ],
)
def test_a_missing_entry_spreads_only_to_the_variables_that_are_tied_to_it(given, expected):
    matrix = [[1, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 0]]
    answer = answer_to(tabled(tensor([[0, *given]]), equalities=(matrix, [0, 0])))
    assert_close(answer.gradients[0], tensor(expected))


def test_a_risk_has_the_sound_entries_of_its_tail():
    # A group has eight rows, of which the four largest are its tail, as they are of its halves.
    sound = [[1, nan, nan], [5, 2, 4], [6, 4, nan], [2, nan, nan]] * 2
    mostly_failed = [[nan, 0, 0]] * 6 + [[9, 100, 100]] * 2
    failed = [[nan, 0, 0]] * 8
    problem = tabled(tensor(sound + mostly_failed + failed), risk=torchbf.CVaR(0.5))
    answers = []
    for counts, starts in [([3, 1], [0, 1]), ([1], [2])]:
        method = asking(answers, counts=counts, starts=starts)
        torchbf.minimize(problem, 600, method=method, validation=0)
    assert_close(answers[0].gradients, tensor([[3, nan], [nan, nan]]))
    assert_close(answers[1].gradients, tensor([[nan, nan]]))
    assert [answer.counts.tolist() for answer in answers] == [[1, 0], [0]]
