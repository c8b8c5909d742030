"""The values that a run has paid for, for methods that come back to the same replications."""

import hashlib
from collections.abc import Sequence
from itertools import product
from typing import Literal

from torch import Tensor

from torchbf import Asking, Query


class Cache:
    """Asks for each replication once, and answers from memory after that."""

    def __init__(self) -> None:
        self._values: dict[tuple[str, bytes, int], float] = {}

    def values(
        self, fidelity: Literal["high", "low"], points: Tensor, inputs: Sequence[int]
    ) -> Asking[Tensor]:
        """The values `[n, p]` of n numbered random `inputs` at each of the `points` `[p, k]`."""
        # Adding zero turns -0.0 into 0.0.
        names = [hashlib.blake2b(row.tobytes()).digest() for row in (points + 0.0).numpy()]
        rows = {name: row for row, name in enumerate(names)}
        keys = [(fidelity, name, number) for number, name in product(inputs, names)]
        if new := [key for key in dict.fromkeys(keys) if key not in self._values]:
            wanted = points[[rows[name] for _, name, _ in new]]
            bought = yield Query(fidelity, wanted, 1, [number for *_, number in new])
            self._values.update(zip(new, bought.tolist(), strict=True))
        return points.new_tensor([self._values[key] for key in keys]).view(len(inputs), -1)
