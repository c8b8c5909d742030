"""A meter for problems with constraints or `combine`, which reads their rows as one number.

That number is the tangent of the Lagrangian at an anchor: an estimate of the outputs' means that
comes from earlier inputs, so that its weights are independent of the rows that they multiply.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..extremes import compressed
from ..interface import Answer, Asking, Query, Task, known_normals, of_means, row_width
from .meter import Meter, Probe, Reading

PROJECTIONS, HALVINGS = 10, 12  # The most tries to bring a point within the known constraints.
RIDGE = 1e-3  # Keeps multipliers from jumping where limits are parallel or at odds.


class Anchor(NamedTuple):
    means: Tensor  # Of the outputs, [width].
    weights: Tensor  # The derivatives in them of the objective and the constraints, [1 + c, width].


class Lagrangian(Meter):
    """Its limits are the problem's c constraints, and then its j known ones.

    Attributes:
        multipliers: `[c + j]`.
        margins: How far inside its limit each is to be kept, `[c + j]`.
        normals: An estimate of the limits' gradients near the search, `[c + j, k]`.
    """

    anchor: Anchor

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        count = task.constraints + task.known_constraints(task.x0[None]).shape[1]
        self.multipliers, self.margins = task.x0.new_zeros(2, count)
        self.normals = task.x0.new_zeros(count, task.dim)
        self._inside, self._known_normals = task.x0, known_normals(task, task.x0)

    @property
    def factors(self) -> Tensor:
        """Of the objective and the limits in the Lagrangian."""
        return torch.cat([self.multipliers.new_ones(1), self.multipliers])

    def start(self, x: Tensor) -> Asking[bool]:
        rows = x.new_empty(0, row_width(self.task))
        while (anchor := self.anchor_at(rows.nanmean(dim=0), x)) is None:
            inputs = self.fresh(max(2, int(rows[:, 0].isfinite().sum())))
            rows = torch.cat([rows, (yield from self.outputs(0, x[None], inputs))[0]])
        self.anchor = anchor
        return bool((rows == rows[0]).all())

    def anchor_at(self, means: Tensor, x: Tensor) -> Anchor | None:
        """None where `combine` is undefined."""
        values, weights, _ = self.task.combine(means[None], x[None])
        return Anchor(means, weights[0]) if values.isfinite().all() else None

    def exactly(self, means: Tensor, points: Tensor) -> Tensor:
        """The objective and the limits `[p, 1 + c + j]`, from `means` `[p, width]` at `points`."""
        known = self.task.known_constraints(points).clamp(-1e100, 1e100)
        return torch.cat([of_means(self.task, means, points), known], dim=1)

    def excess(self, x: Tensor) -> Tensor:
        """How far `[c + j]` the anchor has each limit beyond its margin, if it stands for `x`."""
        limits = self.exactly(self.anchor.means[None], x[None])[0, 1:]
        return torch.add(limits.nan_to_num(), self.margins)

    def outputs(self, level: int, points: Tensor, inputs: range) -> Asking[Tensor]:
        """A level's own rows `[p, n, width]` at `points` `[p, k]`, on common `inputs`."""
        query = Query(self.task.levels[level].name, points, len(inputs), inputs.start)
        return (yield from self._rows(query)).view(len(points), len(inputs), row_width(self.task))

    def ask(self, query: Query) -> Asking[Tensor]:
        rows = yield from self._rows(query)
        means, weights = self.anchor
        at_anchor = self.exactly(means.expand(len(query.points), -1), query.points) @ self.factors
        tangent: Tensor = (rows - means) @ (self.factors[: len(weights)] @ weights)
        return torch.add(tangent, at_anchor.repeat_interleave(torch.tensor(query.counts)))

    def admitted(self, points: Tensor) -> Tensor:
        if not len(normals := self._known_normals):
            return points
        task, shape = self.task, points.shape
        points = points.reshape(-1, task.dim).clone()
        lengths = normals.norm(dim=1).clamp(min=1e-150)
        rows = torch.arange(len(points))
        for attempt in range(PROJECTIONS + HALVINGS):
            values = task.known_constraints(points[rows])
            if not len(rows := rows[(outside := (values > 0).any(dim=1))]):
                break
            distances, worst = (values[outside] / lengths).max(dim=1)
            # Ever further across, since curvature and bounds undo a part of each move.
            moves = (distances.clamp(max=1e3) + 1e-12) * 1.001 * 1.6**attempt / lengths[worst]
            across = task.round(points[rows] - moves[:, None] * normals[worst])
            projects = (distances.isfinite() & (attempt < PROJECTIONS))[:, None]
            points[rows] = across.where(projects, points[rows].lerp(self._inside, 0.5))
        else:
            points[rows] = self._inside
        return points.view(shape)

    def known_normals_at(self, x: Tensor) -> Tensor:
        """Their gradients `[j, k]`, along which points are admitted from now on."""
        if len(self._known_normals) and not x.equal(self._inside):
            self._inside = self.admitted(x)
            self._known_normals = known_normals(self.task, self._inside)
        return self._known_normals

    def _rows(self, query: Query) -> Asking[Tensor]:
        rows = yield replace(query, points=self.admitted(query.points))
        return compressed(rows).view(-1, row_width(self.task))

    def _prepared(self, probe: Probe, query: Query) -> Query:
        if not query.gradient:
            return query
        query = replace(query, points=self.admitted(query.points))
        if self.task.outputs is None:
            return query
        weights = (probe.anchor or self.anchor).weights
        return replace(query, weights=weights.expand(len(query.points), -1, -1))

    def _reading(self, probe: Probe, answers: list[Any]) -> Reading:
        task, x, (means, weights) = self.task, probe.x, probe.anchor or self.anchor

        def column(answer: Tensor | Answer, j: int) -> Tensor | Answer:
            if isinstance(answer, Tensor):
                return (answer - means) @ weights[j]
            gradients = answer.gradients.view(len(answer.counts), len(weights), -1)[:, j]
            return Answer(
                (answer.values.view(-1, len(means)) - means) @ weights[j], gradients, answer.counts
            )

        parts = [probe.read(*(column(each, j) for each in answers)) for j in range(len(weights))]
        values, gradients = (torch.stack(each) for each in list(zip(*parts, strict=True))[:2])
        if task.outputs is not None:
            gradients = gradients + task.combine(means[None], x[None]).gradients[0, :, None]
        self.known_normals_at(x)
        own, known = self.factors[: len(weights)], self.factors[len(weights) :]
        rows = answers[0] if isinstance(answers[0], Tensor) else answers[0].values
        return Reading(
            own @ values + self.exactly(means[None], x[None])[0] @ self.factors,
            (own[:, None, None] * gradients).where(own[:, None, None] != 0, 0).sum(dim=0)
            + known @ self._known_normals,
            rows.view(-1, len(means)).nanmean(dim=0),
            torch.cat([gradients[1:].nanmean(dim=1).nan_to_num(), self._known_normals]),
        )


def pushes(excess: Tensor, normals: Tensor, directions: Tensor, multipliers: Tensor) -> Tensor:
    """The change `[c]` in the `multipliers` that takes each limit's `excess` to 0, or below.

    A change v moves the point by −v · `directions`, and no multiplier may fall below 0. This is
    the dual of the quadratic program of sequential quadratic programming.
    """
    from scipy.optimize import nnls  # Slow to import.

    gram = normals @ directions.T
    sizes = gram.diagonal().clamp(min=0).sqrt()
    changes = -multipliers
    used = (sizes > 0) & sizes.isfinite() & ((multipliers > 0) | (excess > 0))
    if used.any():
        sizes, own = sizes[used], multipliers[used] * sizes[used]
        gram = gram[used][:, used] / sizes.outer(sizes) + RIDGE * torch.eye(len(sizes))
        root, failed = torch.linalg.cholesky_ex(gram)
        need = (excess[used] / sizes + gram @ own).nan_to_num(0, 0, 0)
        if failed:
            return 0 * changes
        target = torch.linalg.solve_triangular(root, need[:, None], upper=False)[:, 0]
        found = nnls(root.T.numpy(), target.numpy(), maxiter=100 * len(sizes))[0]
        changes[used] += torch.from_numpy(found) / sizes
    return changes.nan_to_num(0, 0, -math.inf)
