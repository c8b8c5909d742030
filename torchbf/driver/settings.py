"""The checked arguments that shape a run."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..definition.problem import Problem
from ..definition.scaling import check_room
from ..record.data import Table
from ..record.identity import describe_problem, describe_solver, digest
from ..solvers.interface import Solver
from ..solvers.plus.method import AstroBFDFPlus

MAX_BATCH = 1_000_000  # Rows of one call that a search may plan for.


@dataclass(frozen=True, eq=False)
class Settings:
    """As `minimize` takes them.

    Attributes:
        tolerance: 0 if there is none.
    """

    problem: Problem
    solver: Solver
    seed: int
    batch: int
    starts: int | Tensor
    validation: float
    data: Table | None
    tolerance: float

    def __post_init__(self) -> None:
        check_handles(self.solver, self.problem, self.tolerance)
        check_room(self.problem)

    def stream_seed(self) -> int:
        """The seed of all random draws.

        Data may come from a run with this very seed, and a table does not say so. A run with data
        therefore draws other inputs than any run without them.
        """
        return self.seed if self.data is None else int(digest(self.seed, self._data_digest()), 16)

    def describe(self) -> dict[str, Any]:
        """All that must stay the same for a checkpoint to belong to this run, but for the seed."""
        method = describe_solver(self.solver)
        described = {"method": method, "batch": self.batch, "validation": self.validation}
        if isinstance(self.starts, Tensor) or self.starts > 1:
            described["starts"] = torch.as_tensor(self.starts).tolist()
        if self.data is not None:
            described["data"] = f"{len(self.data.x)} rows with the digest {self._data_digest()}"
        return described | describe_problem(self.problem)

    def _data_digest(self) -> str:
        assert self.data is not None
        x, levels, _, values = self.data
        # Stored checkpoints of two fidelities have the digest of a mask.
        return digest(
            x.tolist(), (levels if levels.max() > 1 else levels == 0).tolist(), values.tolist()
        )


def check_handles(solver: Solver, problem: Problem, tolerance: float = 0.0) -> None:
    """Refuse a method that would ignore a part of the problem, or the `tolerance`."""
    free = problem.lower < problem.upper
    needed = {
        "integer": problem.integer is not None and bool((problem.integer & free).any()),
        "constraints": problem.constraints > 0,
        "known_constraints": problem.known_constraints is not None,
        "tolerance": tolerance > 0,
        "combine": problem.combine is not None,
    }
    if lacking := [name for name, used in needed.items() if used and name not in solver.handles]:
        words = " or ".join(lacking).replace("integer", "integer variables or choices")
        raise ValueError(
            f"{solver.name} does not handle {words}; "
            f"leave that out, or use method={AstroBFDFPlus.name!r}"
        )
