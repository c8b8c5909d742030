import json
import math
import pickle
import subprocess
import sys
from collections import deque
from functools import partial

import numpy as np
import optuna
import pytest
from optuna.distributions import FloatDistribution
from optuna.testing import pytest_samplers
from optuna.trial import TrialState

from torchbf import OptunaSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestOptunasOwnCases(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.SingleOnlySamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return partial(OptunaSampler, seed=0, n_startup_trials=0)


def new_study(**arguments):
    return optuna.create_study(sampler=OptunaSampler(seed=0), **arguments)


def recommended(study):
    return study.sampler.recommend(study)


def bowl(trial):
    return (trial.suggest_float("x", -3, 3) - 1) ** 2 + (trial.suggest_float("y", -3, 3) + 2) ** 2


def bottom(within=0.1, **more):
    return pytest.approx({"x": 1, "y": -2, **more}, abs=within)


def test_each_kind_of_parameter_is_found_when_maximising():
    def objective(trial):
        return -(
            math.log10(trial.suggest_float("value", 1e-5, 1, log=True) / 1e-3) ** 2
            + (4 * trial.suggest_float("share", 0.1, 0.7, step=0.2) - 2.8) ** 2
            + (trial.suggest_int("even", -10, 10, step=2) / 2 - 2) ** 2
            + math.log2(trial.suggest_int("width", 1, 64, log=True) / 2) ** 2
            + abs(trial.suggest_categorical("batch", [64, 16, 32]) - 32) / 16
            + (trial.suggest_categorical("kind", ["a", None, math.nan]) is not None)
            + trial.suggest_int("fixed", 0, 0)
        )

    study = new_study(direction="maximize")
    study.optimize(objective, n_trials=150)
    best = {"share": 0.7, "even": 4, "width": 2, "batch": 32, "kind": None, "fixed": 0}
    assert recommended(study) == best | {"value": pytest.approx(1e-3, rel=0.5)}


def test_the_recommendation_beats_the_luckiest_trial_also_in_a_reopened_study(tmp_path):
    def reopened(seed):
        file = optuna.storages.journal.JournalFileBackend(str(tmp_path / f"{seed}.log"))
        storage, sampler = optuna.storages.JournalStorage(file), OptunaSampler(seed=seed)
        return optuna.create_study(
            storage=storage, sampler=sampler, study_name="bowl", load_if_exists=True
        )

    def losses(seed):
        rng = np.random.default_rng(seed)
        for trials in (5, 45, 50):
            study = reopened(seed)
            study.optimize(lambda trial: bowl(trial) + rng.normal(), n_trials=trials)
        assert len({each.params["x"] for each in study.trials[:10]}) == 10
        answers = recommended(study), recommended(reopened(seed)), study.best_params
        return [bowl(optuna.trial.FixedTrial(params)) for params in answers]

    *ours, luckiest = np.median([losses(seed) for seed in range(5)], axis=0)
    assert max(ours) < min(0.1, luckiest)


def test_a_study_of_another_sampler_gets_a_point_that_no_trial_ran():
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(0))
    study.optimize(bowl, n_trials=25)
    assert OptunaSampler(seed=0).recommend(study) == bottom() != study.best_params


def test_a_seed_fixes_the_trials_however_they_are_split_or_looked_at():
    whole, split = new_study(), new_study()
    whole.optimize(bowl, n_trials=25)
    split.optimize(bowl, n_trials=8)
    split.optimize(bowl, n_trials=17, callbacks=[lambda study, trial: recommended(study)])
    assert [each.params for each in whole.trials] == [each.params for each in split.trials]


@pytest.mark.parametrize("failure", [KeyError, optuna.TrialPruned, math.nan, math.inf])
def test_the_search_leaves_where_trials_fail_or_are_pruned(failure):
    def objective(trial):
        if trial.suggest_float("x", -3, 3) < 0.5:
            if isinstance(failure, float):
                return failure
            trial.report(-100, step=0)
            raise failure
        return bowl(trial)

    study = new_study()
    study.optimize(objective, n_trials=50, catch=KeyError)
    assert recommended(study) == bottom()
    assert sum(each.params["x"] < 0.5 for each in study.trials[-20:]) <= 4


def test_hyperband_does_not_hide_trials():
    def objective(trial):
        trial.report(value := bowl(trial), step=0)
        trial.should_prune()  # This sets up the brackets.
        return value

    plain, bracketed = new_study(), new_study(pruner=optuna.pruners.HyperbandPruner(1, 27))
    plain.optimize(bowl, n_trials=20)
    bracketed.optimize(objective, n_trials=20)
    assert plain.trials[-1].params == bracketed.trials[-1].params


def test_an_enqueued_trial_in_a_better_basin_draws_the_search():
    def objective(trial):
        value = bowl(trial)
        return min(value, 20 * math.dist(trial.params.values(), (-2, 2)) ** 2 - 10)

    study = optuna.create_study(sampler=OptunaSampler(seed=0, n_startup_trials=0))
    study.enqueue_trial({"x": 1, "y": -1.5})
    study.optimize(objective, n_trials=12)
    study.enqueue_trial({"x": -2.2, "y": 2.2})
    study.optimize(objective, n_trials=40)
    assert recommended(study) == bottom(0.15, x=-2, y=2)


def test_a_partly_enqueued_trial_is_not_taken_for_the_point_that_was_offered():
    plain, disturbed = new_study(), new_study()
    plain.optimize(bowl, n_trials=25)
    disturbed.optimize(bowl, n_trials=12)
    disturbed.enqueue_trial({"x": -3})
    disturbed.optimize(bowl, n_trials=14)
    assert disturbed.trials[12].params["x"] == -3
    assert disturbed.trials[-1].params == plain.trials[-1].params


def test_trials_may_overlap_and_one_may_never_end():
    study, running = new_study(), deque()
    for number in range(70):
        trial = study.ask()
        value = bowl(trial)
        if number not in (12, 24):  # One random trial, and one of the search.
            running.append((trial, value))
        if len(running) == 6:
            study.tell(*running.popleft())
    assert recommended(study) == bottom()
    assert np.median([each.value for each in study.trials[-26:-6]]) < 1
    assert study.trials[24].params in [each.params for each in study.trials[25:]]


def test_threads_share_the_sampler():
    study = new_study()
    study.optimize(bowl, n_trials=40, n_jobs=3)
    assert [each.state for each in study.trials] == [TrialState.COMPLETE] * 40
    assert recommended(study) == bottom(0.5)


def test_a_changed_range_and_a_new_parameter_are_searched():
    def changed(trial):
        x, y = trial.suggest_float("x", 2, 9), trial.suggest_float("y", -3, 3)
        return (x - 5) ** 2 + (y + 2) ** 2 + (trial.suggest_float("z", 0, 4) - 3) ** 2

    study = new_study()
    study.optimize(bowl, n_trials=20)
    study.optimize(changed, n_trials=80)
    assert recommended(study) == bottom(0.2, x=5, z=3)


def test_a_conditional_parameter_is_searched():
    def objective(trial):
        if trial.suggest_categorical("curved", [False, True]):
            return (trial.suggest_float("x", -3, 3) - 1) ** 2
        return 5 + trial.suggest_float("y", 0, 1)

    study = new_study()
    study.optimize(objective, n_trials=60)
    found = recommended(study)
    assert (found["curved"], found["x"]) == (True, pytest.approx(1, abs=0.1))


def test_a_constraint_holds_at_the_recommendation():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("left", trial.params["x"])
        return value

    study = new_study()
    study.optimize(objective, n_trials=60)
    assert recommended(study) == bottom(0.15, x=0)
    assert recommended(study)["x"] <= 1e-6


def test_a_study_outlasts_any_one_run(monkeypatch):
    monkeypatch.setattr("torchbf.integrations.optuna_search.LEAST_BUDGET", 8)
    study = new_study()
    study.optimize(bowl, n_trials=70)
    assert recommended(study) == bottom()


def test_a_sampler_can_be_pickled_and_given_to_another_study():
    first = new_study(study_name="same")
    first.optimize(bowl, n_trials=30)
    assert pickle.loads(pickle.dumps(first.sampler)).recommend(first) == bottom()
    second = optuna.create_study(study_name="same", sampler=first.sampler)
    box = dict.fromkeys("xy", FloatDistribution(-3, 3))
    for trial in first.trials:
        mirrored = {name: -value for name, value in trial.params.items()}
        second.add_trial(optuna.create_trial(params=mirrored, distributions=box, value=trial.value))
    assert recommended(second) == bottom(x=-1, y=2)


def test_there_is_no_recommendation_without_a_success():
    study = new_study()
    study.optimize(lambda trial: bowl(trial) * math.nan, n_trials=12)
    with pytest.raises(ValueError, match="no trial has completed"):
        recommended(study)


def test_without_optuna_torchbf_imports_and_the_sampler_says_what_to_install():
    code = "import sys; sys.modules['optuna'] = None; from torchbf import *; import torchbf as t"
    code += "; print('imported'); t.OptunaSampler()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "imported" in done.stdout
    assert "pip install optuna" in done.stderr


@pytest.mark.parametrize(
    "awkward",
    [
        lambda trial: len(trial.suggest_categorical("p", [f"m{i}" for i in range(300)])),
        lambda trial: trial.suggest_int("p", 0, 2**63 - 1) / 2**63,
        lambda trial: trial.suggest_int("p", 1, 2**62, log=True) / 2**62,
        lambda trial: trial.suggest_float("p", 0, 2.0**20, step=2.0**-40) / 2**20,
        lambda trial: trial.suggest_float("p", 1e-300, 1e300, log=True) > 1,
        lambda trial: sum(trial.suggest_categorical(n, range(130)) == "" for n in "pq"),
    ],
)
def test_a_parameter_that_cannot_be_searched_leaves_the_others_searched(awkward):
    study = new_study()
    study.optimize(lambda trial: bowl(trial) + 1e-9 * awkward(trial), n_trials=40)
    assert study.best_value < 0.05
    assert (best := recommended(study)).keys() == study.best_params.keys()
    assert [best["x"], best["y"]] == pytest.approx([1, -2], abs=0.25)


@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_a_random_draw_is_never_recommended(direction):
    study = new_study(direction=direction)
    study.optimize(lambda t: bowl(t) + t.suggest_int("seed", 0, 2**63 - 1) / 2**60, n_trials=20)
    assert recommended(study) == study.best_params


def test_a_range_that_another_parameter_sets_is_searched():
    random = np.random.default_rng(0)

    def objective(trial):
        first = trial.suggest_int("first", 1, 20)
        second = trial.suggest_float("second", first, 40)
        return (first - 12) ** 2 + (second - 15) ** 2 + 0.1 * random.normal()

    sampler = OptunaSampler(seed=0)
    (study := optuna.create_study(sampler=sampler)).optimize(objective, n_trials=100)
    assert sampler.recommend(study) == {"first": 12, "second": pytest.approx(15, abs=0.7)}


def test_the_reports_of_pruned_trials_lead_to_the_optimum():
    def objective(trial):
        level = 10 * sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "ab")
        for step in range(3):
            trial.report(level + 5 - step, step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return level

    sampler = OptunaSampler(seed=0)
    study = optuna.create_study(sampler=sampler, pruner=optuna.pruners.PercentilePruner(10))
    study.optimize(objective, n_trials=60)
    assert sum(trial.state.name == "PRUNED" for trial in study.trials) > 10
    assert list(sampler.recommend(study).values()) == pytest.approx([0.3, 0.3], abs=0.02)


@pytest.mark.filterwarnings("ignore:Choices for a categorical")
@pytest.mark.parametrize("choices", ["[[8], [8, 8], [16]]", "[NaN, 1.0, 2.0]"])
def test_choices_need_neither_a_hash_nor_to_equal_themselves(choices):
    def objective(trial):
        fresh = json.loads(choices)
        wrong = trial.suggest_categorical("layers", fresh) != fresh[1]
        return wrong + trial.suggest_float("a", 0, 1) ** 2

    (study := optuna.create_study(sampler=OptunaSampler(seed=0))).optimize(objective, 20)
    assert study.best_params["layers"] == json.loads(choices)[1]
