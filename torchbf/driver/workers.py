"""Keeping a simulator's workers busy: each gets a new row as soon as it is free."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from ..definition.problem import Problem, simulators
from ..results.failures import Failures
from ..simulation.calls import call
from ..simulation.oracles import Request
from ..simulation.outputs import Outputs
from ..simulation.rowwise import Rowwise
from .optimizer import Optimizer


def worker_count(problem: Problem) -> int:
    """How many rows may run at once, on all levels together: as many as `high` has workers."""
    if not isinstance(count := getattr(problem.high, "workers", None), int):
        raise ValueError(
            "asynchronous=True needs a simulator with workers; make high by rowwise(f, workers=n), "
            "rowwise(f, executor=...) or Cluster.shard, or use Optimizer.ask(n)"
        )
    return count


def keep_busy(optimizer: Optimizer, problem: Problem, show: Callable[[float], None]) -> None:
    """Run to the end. After an exception, the rows under way are still waited for and stored."""
    # Whoever held these has gone.
    for request in filter(len, optimizer._all_pending()):
        optimizer.give_up(request.ids)
    running: dict[Future[tuple[Outputs, Failures]], Request] = {}
    errors: list[BaseException] = []
    threads = ThreadPoolExecutor(count := worker_count(problem))
    try:
        while not optimizer.done:
            while not errors and len(running) < count and (new := optimizer.ask(1)):
                running[threads.submit(call, problem, new)] = new
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                request = running.pop(future)
                if error := future.exception():
                    errors.append(error)
                elif not optimizer.done:
                    optimizer._tell(request, *future.result())
            show(optimizer.cost)
    finally:
        threads.shutdown(wait=False)
        for simulator in simulators(problem) if running else []:
            if isinstance(simulator, Rowwise):
                simulator.close()
    if errors:
        raise errors[0]
