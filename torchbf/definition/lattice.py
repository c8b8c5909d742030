"""The variables that a solver sees for whole numbers and choices, before they are scaled."""

import torch
from torch import Tensor

from .parameters import Index
from .problem import Problem
from .space import kinds


class Lattice:
    """Maps the d variables of a problem to k coordinates, and knows their valid values.

    A fixed variable has no coordinate. A log-scaled whole number has its logarithm. A choice among
    three or more values without an order has a block of coordinates, of which one is 1 and the
    others 0, so that no value lies between two others. Any other variable is its own coordinate.

    Attributes:
        source: The variable behind each coordinate, `[k]`.
        discrete: Which coordinates have separate valid values, `[k]`.
        log: Which are logarithms, `[k]`.
        one_hot: Which belong to a block, `[k]`.
        blocks: The coordinates of each block.
        lower: The bounds of the coordinates, `[k]`.
        upper: Likewise.
    """

    def __init__(self, problem: Problem) -> None:
        self._x0 = problem.x0
        whole = log = unordered = torch.zeros(problem.dim, dtype=torch.bool)
        if problem.integer is not None:
            whole = problem.integer
        if problem.space is not None:
            each = kinds(problem.space)
            log = whole & torch.tensor([kind.log for kind in each])
            unordered = torch.tensor([isinstance(k, Index) and not k.choice.ordered for k in each])
        gaps = problem.upper - problem.lower
        unordered = unordered & (gaps > 1)
        widths = torch.where(unordered, gaps + 1, gaps > 0).long()
        firsts = widths.cumsum(0) - widths
        self.source = source = torch.repeat_interleave(widths)
        self.discrete, self.log, self.one_hot = whole[source], log[source], unordered[source]
        spans = zip(firsts[unordered].tolist(), widths[unordered].tolist(), strict=True)
        self.blocks = tuple(range(first, first + width) for first, width in spans)
        self._has_log = bool(self.log.any())
        self._least, self._most = problem.lower[source], problem.upper[source]
        # The index that each coordinate of a block stands for.
        self._index = self._least + (torch.arange(len(source)) - firsts[source])
        self.lower = self._logged(self._least).masked_fill(self.one_hot, 0.0)
        self.upper = self._logged(self._most).masked_fill(self.one_hot, 1.0)

    def encode(self, x: Tensor) -> Tensor:
        """Map `[..., d]` to `[..., k]`."""
        return self._coordinates(x[..., self.source])

    def decode(self, coordinates: Tensor) -> Tensor:
        """Map `[p, k]` to `[p, d]`, with the nearest valid value of each discrete variable."""
        x = self._x0.repeat(len(coordinates), 1)
        x[:, self.source] = self._values(coordinates)
        return x

    def round(self, coordinates: Tensor) -> Tensor:
        """`[..., k]` with the nearest valid value in each discrete coordinate."""
        return self._coordinates(self._values(coordinates))

    def spacing(self, coordinates: Tensor) -> Tensor:
        """The distance `[k]` to the next valid value above; 0 in a continuous coordinate."""
        # On a log scale the gap below is wider, and a step of its length would go from 2 to 4.
        gap = self._values(coordinates).reciprocal().log1p()
        return torch.where(self.log, gap, self.discrete.double())

    def _values(self, coordinates: Tensor) -> Tensor:
        """The valid value `[..., k]` of the variable behind each coordinate."""
        whole = coordinates.round()
        if self._has_log:
            # The logarithms of n and n + 1 are equally far from that of their geometric mean.
            size = coordinates.exp()
            below = size.floor()
            whole = torch.where(self.log, below + (size * size > below * (below + 1)), whole)
        # Adding zero turns -0.0 into 0.0.
        values = torch.where(self.discrete, whole.clamp(self._least, self._most) + 0.0, coordinates)
        for block in self.blocks:
            part = slice(block.start, block.stop)
            values[..., part] = self._index[part][coordinates[..., part].argmax(-1, keepdim=True)]
        return values

    def _coordinates(self, values: Tensor) -> Tensor:
        coordinates = self._logged(values)
        if not self.blocks:
            return coordinates
        return torch.where(self.one_hot, (values == self._index).double(), coordinates)

    def _logged(self, values: Tensor) -> Tensor:
        return torch.where(self.log, values.log(), values) if self._has_log else values
