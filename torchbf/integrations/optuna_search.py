"""One run of the default method, whose rows are an Optuna study's trials."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import numpy.typing as npt
import pandas as pd
from optuna.trial import FrozenTrial, TrialState

from ..driver.optimizer import Optimizer
from ..record.columns import output_names
from .optuna_space import RECENT, Distributions, StudySpace

# A study does not say how long it will be. A run plans for this many trials or for as many as
# there have been, and another follows it.
LEAST_BUDGET = 500
# A run cannot take in trials that it did not ask for. Once they are this share of the study, one
# that starts from them all knows enough more to be worth losing the old one's trust region.
MOST_UNSEEN = 0.2


def successes(trials: Sequence[FrozenTrial]) -> list[FrozenTrial]:
    """Those that ran to their end, with a finite value."""
    return [t for t in trials if t.state is TrialState.COMPLETE and math.isfinite(t.values[0])]


def best_trial(trials: Sequence[FrozenTrial], maximize: bool) -> FrozenTrial:
    """The one with the best value among those successes that break their constraints least."""
    return min(
        trials,
        key=lambda trial: (
            sum(max(value, 0) for value in trial.constraints.values()),
            -trial.values[0] if maximize else trial.values[0],
        ),
    )


class StudySearch:
    """Starts from the `finished` trials, of which one at least must be a success."""

    def __init__(
        self, distributions: Distributions, finished: list[FrozenTrial], maximize: bool, seed: int
    ) -> None:
        self._space, self._maximize = StudySpace(distributions), maximize
        self._constraints, self._first = _constraint_names(finished), finished[0]
        self._seen = {trial.number for trial in finished}
        # By the trial's number: a row's id and point.
        self._assigned: dict[int, tuple[int, dict[str, Any]]] = {}
        usable = list(filter(self._usable, finished))
        best = best_trial(successes(usable) or successes(finished), maximize)
        problem = self._space.problem(best.params, maximize, len(self._constraints))
        data = None
        if successes(usable):
            outputs = pd.DataFrame(self._outputs(usable), columns=output_names(problem))
            data = outputs.assign(**self._space.columns(usable, problem))
        budget = max(LEAST_BUDGET, len(finished))
        self._optimizer = Optimizer(problem, budget, seed=seed, validation=0, data=data)

    def assign(self, trial: FrozenTrial) -> dict[str, Any] | None:
        """The parameters of a row for `trial`; None if all rows of the batch are being run."""
        if self._optimizer.done:
            return None
        request, taken = self._optimizer.ask(), {row for row, _ in self._assigned.values()}
        for row, x in zip(request.ids.tolist(), request.x, strict=True):
            if row not in taken:
                return self._assigned.setdefault(trial.number, (row, self._space.params(x)))[1]
        return None

    def catch_up(self, distributions: Distributions, finished: list[FrozenTrial]) -> bool:
        """Take the values of assigned rows, and say whether this search still suits the study."""
        # A sampler may be given to another study, and names and ids repeat across storages.
        same_study = any(each.datetime_start == self._first.datetime_start for each in finished)
        same_outputs = _constraint_names(finished) == self._constraints
        if not (same_study and same_outputs and distributions == self._space.distributions):
            return False
        self._collect(finished)
        unseen = {trial.number for trial in finished} - self._seen
        good = successes(list(filter(self._usable, finished)))
        missed_best = bool(good) and best_trial(good, self._maximize).number in unseen
        return not (
            self._optimizer.done or missed_best or len(unseen) > MOST_UNSEEN * len(finished)
        )

    def recommendation(self) -> dict[str, Any]:
        """Where the model puts the best mean."""
        result = self._optimizer.result()
        # Until its first batch is told, the method's answer to the data is that batch's centre.
        return self._space.params(result.x if result.nit else self._optimizer.ask().x[0])

    def _collect(self, finished: list[FrozenTrial]) -> None:
        """A row whose trial ran elsewhere, as a partly enqueued one does, is assigned again."""
        rows, answered = [], []
        for trial in finished:
            if trial.number in self._assigned:
                row, params = self._assigned.pop(trial.number)
                if self._space.ran_at(trial, params):
                    rows.append(row)
                    answered.append(trial)
        if rows:
            self._seen.update(trial.number for trial in answered)
            outputs = self._outputs(answered)
            self._optimizer.tell(outputs if self._constraints else outputs[:, 0], rows)

    def _usable(self, trial: FrozenTrial) -> bool:
        """Whether a trial tells of the present problem. Unless it failed, it has every output."""
        whole = not self._constraints or trial.constraints.keys() >= {*self._constraints}
        return self._space.holds(trial) and (whole or trial.state is not TrialState.COMPLETE)

    def _outputs(self, trials: list[FrozenTrial]) -> npt.NDArray[np.float64]:
        """The objective and the constraints, `[p, 1 + k]`.

        A pruned trial counts as failed, which steers the search away. Its last report is of an
        unfinished run, and would mislead the model.
        """
        outputs = np.full((len(trials), 1 + len(self._constraints)), math.nan)
        for row, trial in zip(outputs, trials, strict=True):
            if trial.state is TrialState.COMPLETE:
                row[:] = (
                    trial.value,
                    *(trial.constraints.get(k, math.nan) for k in self._constraints),
                )
        return outputs


def _constraint_names(finished: list[FrozenTrial]) -> list[str]:
    return sorted({name for trial in successes(finished)[-RECENT:] for name in trial.constraints})
