"""One run of the default method, whose rows are an Optuna study's trials."""

import math
import statistics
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
# So many complete trials foretell the end of a pruned one.
NEIGHBOURS = 5
# A trial loses its row once so many later trials have ended for each that is running.
PATIENCE = 2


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
        self._first_number = math.inf
        # By the trial's number: a row's id and point.
        self._assigned: dict[int, tuple[int, dict[str, Any]]] = {}
        usable = list(filter(self._usable, finished))
        best = best_trial(successes(usable) or successes(finished), maximize)
        problem = self._space.problem(best.params, maximize, len(self._constraints))
        data = None
        if successes(usable):
            outputs = pd.DataFrame(self._outputs(usable, finished), columns=output_names(problem))
            data = outputs.assign(**self._space.columns(usable, problem))
        budget = max(LEAST_BUDGET, len(finished))
        self._optimizer = Optimizer(
            problem, budget, method="astro-bfdf-plus", seed=seed, validation=0, data=data
        )

    def assign(self, trial: FrozenTrial) -> dict[str, Any] | None:
        """The parameters of a row for `trial`; None if there is none until others have ended."""
        if self._optimizer.done or (request := self._optimizer.ask(1)) is None:
            return None
        self._first_number = min(self._first_number, trial.number)
        row = int(request.ids[0]), self._space.params(request.x[0])
        return self._assigned.setdefault(trial.number, row)[1]

    def planned(self, trial: FrozenTrial) -> dict[str, Any]:
        """The parameters that `assign` gave to `trial`, if any."""
        return self._assigned.get(trial.number, (0, {}))[1]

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
        # Those that were running at the start do not count, or each restart would cause the next.
        foreign = sum(number > self._first_number for number in unseen)
        return not (self._optimizer.done or missed_best or foreign > MOST_UNSEEN * len(finished))

    def recommendation(self) -> dict[str, Any]:
        """Where the model puts the best mean."""
        return self._space.params(self._optimizer.result().x)

    def _collect(self, finished: list[FrozenTrial]) -> None:
        """A row whose trial ran elsewhere, as a partly enqueued one does, is assigned again."""
        rows, answered = [], []
        for trial in finished:
            if trial.number in self._assigned:
                row, params = self._assigned.pop(trial.number)
                if self._space.ran_at(trial, params):
                    rows.append(row)
                    answered.append(trial)
                elif not self._optimizer.done:
                    self._optimizer.give_up([row])
        # The search may be waiting for a trial that will never end.
        for number in list(self._assigned):
            overtaken = sum(trial.number > number for trial in finished)
            if overtaken > PATIENCE * len(self._assigned) and not self._optimizer.done:
                self._optimizer.give_up([self._assigned.pop(number)[0]])
        if rows:
            self._seen.update(trial.number for trial in answered)
            outputs = self._outputs(answered, finished)
            self._optimizer.tell(outputs if self._constraints else outputs[:, 0], rows)

    def _usable(self, trial: FrozenTrial) -> bool:
        """Whether a trial tells of the present problem. Unless it failed, it has every output."""
        whole = not self._constraints or trial.constraints.keys() >= {*self._constraints}
        return self._space.holds(trial) and (whole or trial.state is not TrialState.COMPLETE)

    def _outputs(
        self, trials: list[FrozenTrial], finished: list[FrozenTrial]
    ) -> npt.NDArray[np.float64]:
        """The objective and the constraints of `trials`, `[p, 1 + k]`, with NaN for a failure."""
        outputs, complete = (
            np.full((len(trials), 1 + len(self._constraints)), math.nan),
            successes(finished),
        )
        for row, trial in zip(outputs, trials, strict=True):
            if trial.state is not TrialState.FAIL:
                value = (
                    trial.value
                    if trial.state is TrialState.COMPLETE
                    else _foreseen(trial, complete)
                )
                row[:] = value, *(trial.constraints.get(k, math.nan) for k in self._constraints)
        return outputs


def _foreseen(pruned: FrozenTrial, complete: list[FrozenTrial]) -> float:
    """The value that a `pruned` trial would have ended at; NaN if nothing tells.

    Its last report is a cheaper fidelity. The `complete` trials whose reports at that step were
    nearest to it show how such a report relates to the end.
    """
    if (step := pruned.last_step) is None:
        return math.nan
    report = pruned.intermediate_values[step]
    pairs = [
        (t.intermediate_values[step], t.values[0])
        for t in complete
        if math.isfinite(t.intermediate_values.get(step, math.nan))
    ]
    nearest = sorted(pairs, key=lambda pair: abs(pair[0] - report))[:NEIGHBOURS]
    return (
        report + statistics.median(end - early for early, end in nearest) if nearest else math.nan
    )


def _constraint_names(finished: list[FrozenTrial]) -> list[str]:
    return sorted({name for trial in successes(finished)[-RECENT:] for name in trial.constraints})
