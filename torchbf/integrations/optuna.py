"""The default method as a sampler for Optuna."""

import threading
import zlib
from typing import Any

import numpy as np

from .. import checks
from ..simulation.streams import resolve_seed

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial
except ImportError:
    checks.optional("optuna", "OptunaSampler", extra="optuna")  # Says what to install.
    raise

from .optuna_search import StudySearch, best_trial, successes
from .optuna_space import Distributions, StudySpace, clipped, search_space


class OptunaSampler(BaseSampler):
    """Runs the default method on a study's floats, integers and categories.

    Each trial is one noisy replication, so a point may be tried more than once. All that the
    sampler needs is in the study, which may be reopened or shared among processes.

    Example:
        >>> sampler = OptunaSampler()
        >>> study = optuna.create_study(sampler=sampler)
        >>> study.optimize(objective, n_trials=200)
        >>> sampler.recommend(study)
        {'depth': 5, 'lr': 0.003}

    Args:
        seed: Fixes the sampler's choices, if trials run one at a time.
        n_startup_trials: So many trials are drawn at random, or enqueued, before the search begins.
    """

    def __init__(self, *, seed: int | None = None, n_startup_trials: int = 10) -> None:
        self._seed = resolve_seed(seed)
        self._startup = checks.whole("n_startup_trials", n_startup_trials, minimum=0)
        self._lock = threading.Lock()
        self._search: StudySearch | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A running search cannot be copied, and need not be: another starts from the study.
        return vars(self) | {"_lock": None, "_search": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def recommend(self, study: Study) -> dict[str, Any]:
        """The parameters with the best mean, by a model of the trials.

        With noise, `study.best_params` are only those of the luckiest trial. The point may be one
        that no trial has run, and has a value for each conditional parameter, used there or not.
        If the sampler has not searched all parameters, it is that of the best trial. If a
        range depends on another parameter, it is that of the trial nearest to the model's point.
        """
        with self._lock:
            finished = self._finished(study)
            if not (good := successes(finished)):
                raise ValueError("no trial has completed with a finite value; run some first")
            distributions, best = search_space(good), best_trial(good, _maximizes(study))
            unsearched = (
                name not in distributions and not each.single()
                for name, each in good[-1].distributions.items()
            )
            if not distributions or any(unsearched):
                return dict(best.params)
            self._catch_up(distributions, finished)
            search = self._search or self._begin(study, distributions, finished, self._seed)
            params = search.recommendation()
            # Only the objective knows a range that other parameters set, so a trial must vouch.
            if any(
                distributions.get(name, each) != each
                for name, each in good[-1].distributions.items()
            ):
                return dict(StudySpace(distributions).nearest(good, params).params)
            return good[-1].params | params

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        """The parameters that the method searches. Optuna calls this."""
        return search_space(successes(self._finished(study)))

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        """The method's next point. Optuna calls this."""
        with self._lock:
            finished = self._finished(study)
            if not search_space or len(finished) < self._startup or not successes(finished):
                return {}
            self._catch_up(search_space, finished)
            if self._search is None or (params := self._search.assign(trial)) is None:
                self._search = self._begin(study, search_space, finished, self._seed_for(trial))
                params = self._search.assign(trial)
            return params or {}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The nearest value that a narrower range allows, or a random one. Optuna calls this."""
        self._raise_error_if_multi_objective(study)
        with self._lock:
            planned = self._search.planned(trial) if self._search else {}
        if param_name in planned:
            value = clipped(planned[param_name], param_distribution)
            if param_distribution._contains(param_distribution.to_internal_repr(value)):
                return value
        sampler = RandomSampler(self._seed_for(trial, zlib.crc32(param_name.encode())))
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def _finished(self, study: Study) -> list[FrozenTrial]:
        self._raise_error_if_multi_objective(study)
        # Under Hyperband, the study's own `get_trials` shows one bracket alone.
        return [
            each for each in Study.get_trials(study, deepcopy=False) if each.state.is_finished()
        ]

    def _catch_up(self, distributions: Distributions, finished: list[FrozenTrial]) -> None:
        # Put aside meanwhile, so that a search that is interrupted is never used again.
        search, self._search = self._search, None
        if search and search.catch_up(distributions, finished):
            self._search = search

    def _begin(
        self, study: Study, distributions: Distributions, finished: list[FrozenTrial], seed: int
    ) -> StudySearch:
        return StudySearch(distributions, finished, _maximizes(study), seed)

    def _seed_for(self, trial: FrozenTrial, *more: int) -> int:
        """By the trial's number, so that workers and reopened studies never repeat a draw."""
        return int(np.random.SeedSequence([self._seed, trial.number, *more]).generate_state(1)[0])


def _maximizes(study: Study) -> bool:
    return study.direction is StudyDirection.MAXIMIZE
