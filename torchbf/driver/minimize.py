"""`minimize`: the driver's loop, with a progress bar and a result however the run ends."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..definition.problem import Problem, check_problem
from ..files.storage import PathLike
from ..record.data import Data
from ..results.failures import notes
from ..results.result import Result, Status
from ..results.wording import printable
from ..solvers.interface import Solver
from ..solvers.registry import DEFAULT_METHOD
from .multistart import Starts
from .optimizer import Callback, Optimizer
from .validation import DEFAULT_VALIDATION
from .workers import keep_busy, worker_count


class SimulatorError(RuntimeError):
    """An exception ended a run. It is this one's `__cause__`.

    Attributes:
        result: The run up to that moment.
    """

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message, result)
        self.result = result

    def __str__(self) -> str:
        return printable(
            f"{self.args[0]}\nThe run so far is this exception's .result:\n{self.result}"
        )


class _OutputError(SimulatorError, ValueError):
    """A simulator's output had the wrong form, or a callback refused a value."""


def minimize(
    problem: Problem,
    budget: float,
    *,
    method: str | Solver = DEFAULT_METHOD,
    seed: int | None = None,
    batch: int = 1,
    starts: Starts = 1,
    validation: float = DEFAULT_VALIDATION,
    callback: Callback | None = None,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    data: "Data | None" = None,
    time_limit: float | None = None,
    tolerance: float | None = None,
    asynchronous: bool = False,
) -> Result:
    """Find the point with the lowest mean output, spending at most `budget`.

    With constraints, the point must meet them too, and `Result.feasible` says whether it does.

    Ctrl-C ends the run and returns the result so far, with the status `"interrupted"`.

    Args:
        problem: What to minimise.
        budget: In the units of `problem.high_cost`: by default, high-fidelity replications.
        method: A name, or a configured solver such as `AstroBFDF(eta=0.2)`. The default picks
            `astro-bfdf-plus` or `multilevel`, and `Result.method` says which.
        seed: Fixes the whole run. A missing seed is drawn and recorded in the result.
        batch: How many rows the simulator runs in about the time of one. The default method then
            makes fewer, fuller calls. Each row is still charged. At most a million.
        starts: How many searches to begin, from `x0` and from points spread over the box; or the
            points to add to `x0`: `[p, d]`, or dicts for a `Space`. They share calls and half the
            budget while the worse ones are dropped, and the best gets the rest.
        validation: The share of the budget kept back to estimate `fun` and the gain over `x0` on
            fresh replications: at least 16 of them, if a tenth of the budget allows. With 0,
            `fun` is the search's own estimate, which tends to be too good.
        callback: Called with each new history record. To stop, return True or raise
            `StopIteration`.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.
        checkpoint: A file that records each answer. Repeat the call to resume from it, with a
            larger budget if you like.
        data: Earlier evaluations, which are not charged: a DataFrame, or the path of a CSV file or
            of a checkpoint. `astro-bfdf-plus` takes them into its model; others ignore them.
        time_limit: Seconds for this call. The search ends when its next step and the validation
            would pass them, but no call of the simulator is cut short. With a `checkpoint` it only
            pauses, and is validated once, in the call that ends it.
        tolerance: End once the gain still to be had is below this, in the units of the output.
            Only `astro-bfdf-plus` estimates that gain.
        asynchronous: Give each free worker of `rowwise` or `Cluster` a new row at once. The run
            then depends on the order in which rows finish, and a seed no longer repeats it.

    Raises:
        SimulatorError: The simulator, the callback or the method raised, an output had the wrong
            shape, or the checkpoint could not be written. The message says which, and `result`
            holds the run so far.
    """
    check_problem(problem)
    if asynchronous:
        worker_count(problem)
    optimizer = Optimizer(
        problem,
        budget,
        method=method,
        seed=seed,
        batch=batch,
        starts=starts,
        validation=validation,
        callback=callback,
        checkpoint=checkpoint,
        data=data,
        time_limit=time_limit,
        tolerance=tolerance,
    )
    with progress_bar(budget, "budget", progress) as show:
        try:
            if asynchronous and not optimizer.done:
                keep_busy(optimizer, problem, show)
            while not optimizer.done:
                optimizer.step()
                show(optimizer.cost)
        except KeyboardInterrupt:
            optimizer.stop("interrupted from the keyboard", Status.INTERRUPTED)
        except Exception as error:
            message = f"{type(error).__name__}: {error}{notes(error)}"
            optimizer.stop(message, Status.ERROR)
            kind = _OutputError if isinstance(error, ValueError) else SimulatorError
            raise kind(message, optimizer.result()) from error
    return optimizer.result()


@contextmanager
def progress_bar(
    total: float, label: str, wanted: bool | None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that moves a bar to a position; by default, only where a person looks."""
    if wanted is None:
        wanted = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not wanted:
        yield lambda position: None
        return

    from tqdm.auto import tqdm

    layout = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}<{remaining}]"
    with tqdm(total=float(total), desc=label, bar_format=layout, leave=False) as bar:

        def show(position: float) -> None:
            bar.update(position - bar.n)

        yield show
