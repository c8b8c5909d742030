"""Rows for the simulator, and how a solver's query becomes some."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..definition.fidelities import Fidelity
from ..definition.scaling import Scaling
from ..simulation.oracles import Ids
from ..simulation.streams import Positions, PrivatePositions
from ..solvers.interface import Query
from .arrays import packed, unpacked

# Points are mapped in parts of so many numbers, which stay in the processor's cache.
PART_NUMBERS = 2**16


@dataclass(frozen=True, eq=False)
class Rows:
    """Replications of one fidelity: all those of a query, or some of them.

    Attributes:
        validation: Whether their random inputs are the validation's, and not the search's.
        ids: Their names, ascending, `[m]`.
        points: In the user's units, as float64, `[p, d]`.
        owners: Each row's index among the points, ascending, `[m]`.
        inputs: The positions of their random inputs, `[m]`.
        gradient: Whether they come with gradients.
        weights: Of the sums of outputs whose gradients are taken, `[p, j, outputs]`; None for
            those of each output.
    """

    fidelity: Fidelity
    validation: bool
    ids: Ids
    points: Tensor
    owners: Positions
    inputs: Positions
    gradient: bool = False
    weights: Tensor | None = None

    @classmethod
    def from_description(cls, described: dict[str, Any], ids: Ids) -> Self:
        points, inputs = unpacked(described["x"]), np.array(described["inputs"], np.int64)
        owners = np.repeat(np.arange(len(points)), described["counts"])
        kind, gradient = (described["fidelity"], described["validation"]), "gradient" in described
        weights = unpacked(described["weights"]) if "weights" in described else None
        return cls(*kind, ids, points, owners, inputs, gradient, weights)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Several of one `kind` as one."""
        if len(parts) == 1:
            return parts[0]
        ids, inputs = (
            np.concatenate(each) for each in zip(*((p.ids, p.inputs) for p in parts), strict=True)
        )
        order, x = ids.argsort(), torch.cat([part.x for part in parts])
        points = x[torch.from_numpy(order)]
        # A point keeps one owner for its rows of one part, since gradients are summed by owner.
        owners = np.concatenate([part.owners + i * 2**40 for i, part in enumerate(parts)])[order]
        begins = np.r_[True, np.diff(owners) != 0]
        weights = [part.weights[part.owners] for part in parts if part.weights is not None]
        return replace(
            parts[0],
            weights=torch.cat(weights)[order[begins]] if weights else None,
            ids=ids[order],
            points=points[torch.from_numpy(begins)],
            owners=begins.cumsum() - 1,
            inputs=inputs[order],
        )

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: Any) -> Self:
        return replace(
            self, ids=self.ids[index], owners=self.owners[index], inputs=self.inputs[index]
        )

    @property
    def kind(self) -> tuple[Fidelity, bool, bool, int | None]:
        """Rows of one kind can be in one request."""
        sums = None if self.weights is None else self.weights.shape[1]
        return self.fidelity, self.validation, self.gradient, sums

    @property
    def x(self) -> Tensor:
        """Each row's point, `[m, d]`."""
        return self.points[torch.from_numpy(self.owners)]

    def describe(self) -> dict[str, Any]:
        """All but the ids in plain values, with each point once."""
        owners, counts = np.unique(self.owners, return_counts=True)
        weights = {} if self.weights is None else {"weights": packed(self.weights[owners])}
        return {
            "fidelity": self.fidelity,
            "validation": self.validation,
            "x": packed(self.points[torch.from_numpy(owners)]),
            "counts": counts.tolist(),
            "inputs": self.inputs.tolist(),
        } | ({"gradient": True} | weights if self.gradient else {})

    def index(self, ids: Ids) -> Positions:
        """Where those of `ids` stand that are among these rows."""
        places = np.searchsorted(self.ids, ids).clip(max=len(self) - 1)
        found: Positions = places[self.ids[places] == ids]
        return found

    def include(self, other: "Rows") -> bool:
        """Whether each row of `other` is among these, with the same id and to the last bit."""
        own = self[self.index(other.ids)]
        if own.kind != other.kind or not np.array_equal(own.inputs, other.inputs):
            return False
        mine, theirs = np.unique(np.stack([own.owners, other.owners]), axis=1)
        return own.points[mine].equal(other.points[theirs]) and (
            own.weights is None
            or other.weights is None
            or own.weights[mine].equal(other.weights[theirs])
        )


class Layout:
    """Pairs each replication of a query with its point and a random input from `first_input` on."""

    def __init__(self, scaling: Scaling, crn: bool, validation: bool, first_input: int) -> None:
        self._scaling, self._validation, self._first_input = scaling, validation, first_input
        self._private = None if crn else PrivatePositions()

    def rows(self, query: Query, first_id: int, in_time: Callable[[], bool] = lambda: True) -> Rows:
        """Projecting many points is slow, so it raises TimeoutError once it is not `in_time`."""
        points, counts, starts = query.points.detach(), query.counts, query.starts
        if not points.isfinite().all():
            raise ArithmeticError("the solver asked for a point that is not finite")
        parts: list[Tensor] = []
        for part in torch.split(points, max(1, PART_NUMBERS // max(1, points.shape[1]))):
            if not in_time():
                raise TimeoutError
            parts.append(self._scaling.to_user(part).double())
        owners = np.repeat(np.arange(len(points)), counts)
        if self._private is None:
            inputs = np.arange(len(owners)) + (starts + counts - counts.cumsum())[owners]
        else:
            # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
            spans = zip((points + 0.0).numpy(), starts.tolist(), counts.tolist(), strict=True)
            inputs = np.concatenate([self._private.of(x.tobytes(), *span) for x, *span in spans])
        ids, x = first_id + np.arange(len(owners)), torch.cat(parts) if parts[1:] else parts[0]
        inputs = self._first_input + inputs
        weights = query.weights if query.gradient else None
        if weights is not None:
            weights = weights.detach() * self._scaling.problem._criterion.row_signs
        kind = query.fidelity, self._validation
        return Rows(*kind, ids, x, owners, inputs, query.gradient, weights)
