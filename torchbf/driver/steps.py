"""A solver or a validation between two of its queries, and the answers that it is sent."""

import math
from dataclasses import replace
from typing import Generic

import torch
from torch import Tensor

from ..definition.fidelities import level_index
from ..definition.scaling import Scaling
from ..record.events import GradientSums, Paid
from ..record.rows import Layout
from ..simulation.outputs import Outputs
from ..simulation.streams import SCRAMBLING
from ..solvers.interface import Answer, Asking, EntrywiseQuery, Query, Stop, T, Task
from .settings import Settings


class Steps(Generic[T]):
    """A computation that asks, held at its next query for rows.

    Attributes:
        query: With its level's own name; None once the computation has ended.
        outcome: What it then returned.
    """

    def __init__(
        self, steps: Asking[T], settings: Settings, scaling: Scaling, layout: Layout
    ) -> None:
        self._steps, self._settings, self._scaling, self.layout = steps, settings, scaling, layout
        self.query: Query | None = None
        self.outcome: T | None = None
        self._resume(None)

    def send(self, paid: Paid) -> None:
        """Answer the query with all its rows."""
        assert self.query is not None
        gradients = paid.gradients
        if isinstance(self.query, EntrywiseQuery) and gradients and paid.incomplete:
            gradients = GradientSums(*map(torch.add, gradients, paid.incomplete))
        self._resume(self.answer(self.query, paid.outputs, gradients))

    def close(self) -> None:
        self._steps.close()

    def _resume(self, answer: Tensor | Answer | None) -> None:
        try:
            query = next(self._steps) if answer is None else self._steps.send(answer)
            while not query.counts.any():
                query = self._steps.send(self._empty_answer(query))
        except StopIteration as end:
            self.query, self.outcome = None, end.value
        else:
            self.query = self._named(query)

    def answer(
        self, query: Query, outputs: Outputs, gradients: GradientSums | None
    ) -> Tensor | Answer:
        """What a solver receives for these outputs."""
        signs = self._settings.problem._criterion.row_signs
        values = Outputs(outputs.values * signs).compact
        if gradients is None:
            return values
        # The weights of a request have the signs in them already.
        signs = signs if query.weights is None else signs.new_ones(1)
        means = gradients.sums * (signs[:, None] / gradients.counts[:, None, None])
        return Answer(
            values, self._scaling.scaled_gradients(query.points, means).squeeze(1), gradients.counts
        )

    def _empty_answer(self, query: Query) -> Tensor | Answer:
        width, points = self._settings.problem._criterion.width, len(query.points)
        outputs = Outputs(query.points.new_empty(0, 1 + (query.fidelity == "both"), width))
        if not query.gradient:
            return self.answer(query, outputs, None)
        width = width if query.weights is None else query.weights.shape[1]
        sums = query.points.new_full((points, width, self._settings.problem.dim), math.nan)
        return self.answer(
            query, outputs, GradientSums(sums, torch.zeros(points, dtype=torch.int64))
        )

    def _named(self, query: Query) -> Query:
        """`query` with the name that requests give its level, which the problem must have."""
        problem, solver = self._settings.problem, self._settings.solver.name
        levels, both = problem.levels, query.fidelity == "both"
        index = level_index(levels, query.fidelity)
        if index is None or (both and problem.both is None):
            raise ValueError(f"{solver} needs a problem with {query.fidelity}")
        if query.gradient and (both or levels[index].gradient_cost is None):
            raise ValueError(f"{solver} needs a problem with gradients of {query.fidelity}")
        return query if both else replace(query, fidelity=levels[index].name)


class Search(Steps[Stop]):
    """A solver's steps on its `task`.

    Attributes:
        out_of_spares: Whether it has no further rows for idle workers until its query is answered.
    """

    def __init__(
        self,
        task: Task,
        steps: Asking[Stop],
        settings: Settings,
        scaling: Scaling,
        first_input: int,
    ) -> None:
        self.task, self.out_of_spares = task, False
        if task.quasi_random:  # Or the solver's blocks would not be aligned.
            first_input += -first_input % SCRAMBLING
        super().__init__(steps, settings, scaling, Layout(scaling, task.crn, False, first_input))

    def send(self, paid: Paid) -> None:
        if paid.rows.fidelity in ("high", "both"):
            self.task.precision = paid.outputs.precision
        super().send(paid)
