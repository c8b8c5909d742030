"""SciPy's COBYQA (Ragonneau and Zhang), on a fixed sample of replications."""

import importlib
import math
import sys
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, ClassVar

import torch
from scipy.optimize import Bounds

from torchbf import Asking, Solver, Status, Stop, Task, checks

from .ledger import Ledger
from .limits import MAX_REPLICATIONS, check_count, check_variables

# Each step decomposes a matrix of three times as many rows.
MAX_VARIABLES = 500


@dataclass(frozen=True, kw_only=True)
class COBYQA(Solver):
    """A deterministic trust-region method on the high fidelity, recommending its best value.

    Attributes:
        replications: Averaged at each point; with `crn`, the same ones for the whole run.
        initial_radius: In typical steps.
    """

    name: ClassVar[str] = "cobyqa"

    replications: int = 1
    initial_radius: float = 1.0

    def __post_init__(self) -> None:
        check_count("replications", self.replications, MAX_REPLICATIONS)
        checks.positive("initial_radius", self.initial_radius)

    def solve(self, task: Task) -> Asking[Stop]:
        check_variables(task, self.name, MAX_VARIABLES)
        minimize = _scipy_cobyqa()
        bounds = Bounds(task.lower.numpy(), task.upper.numpy())
        options = {
            "radius_init": self.initial_radius,
            "maxfev": sys.maxsize,
            "maxiter": sys.maxsize,
        }
        calls = _inside_out(lambda f: minimize(f, task.x0.numpy(), bounds=bounds, options=options))
        ledger, best, worst = Ledger(), math.inf, -math.inf
        try:
            x = torch.tensor(next(calls))
            while True:
                values = yield from ledger.values("high", x[None], range(self.replications))
                mean = float(values.nanmean())
                if mean < best:
                    best = mean
                    task.recommend(x, mean)
                worst = max(worst, mean)
                # COBYQA would read NaN as 2**100, which ruins its model.
                x = torch.tensor(
                    calls.send(worst if math.isnan(mean) and best < math.inf else mean)
                )
        except StopIteration as end:
            return Stop(Status.CONVERGED, f"COBYQA ended: {end.value.message}")
        finally:
            calls.close()


def _scipy_cobyqa() -> Any:
    # `scipy.optimize.minimize` holds a process-wide lock around this function, so one paused run
    # would block every other for good.
    try:
        return importlib.import_module("scipy._lib.cobyqa").minimize
    except ImportError:
        return importlib.import_module("scipy._external.cobyqa").minimize


def _inside_out(run: Callable[[Callable[[Any], float]], Any]) -> Generator[Any, float, Any]:
    """Turn `run(f)` into a generator that yields the arguments of `f` and is sent its values."""
    events: SimpleQueue[tuple[str, Any]] = SimpleQueue()
    values: SimpleQueue[float | None] = SimpleQueue()

    def objective(x: Any) -> float:
        events.put(("call", x))
        if (value := values.get()) is None:
            raise GeneratorExit
        return value

    def work() -> None:
        try:
            events.put(("return", run(objective)))
        except BaseException as error:
            events.put(("raise", error))

    threading.Thread(target=work, daemon=True).start()
    try:
        while (event := events.get())[0] == "call":
            values.put((yield event[1]))
    finally:
        values.put(None)
    if event[0] == "raise":
        raise event[1]
    return event[1]
