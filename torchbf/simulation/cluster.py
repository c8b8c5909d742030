"""Ray as an executor, for row-wise simulators, batched ones and the runs of `compare`."""

import copy
import hashlib
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..definition.problem import Oracle
from . import trees
from .generators import reseed_copies, this_process
from .gradients import as_graph, differentiable, jacobian, reattached
from .lending import lending
from .outputs import joined
from .pointwise import Pointwise
from .processes import MAX_WORKERS, WorkerDied, submitting

# Ray's errors for a call that was lost with its process, its machine or its result's storage.
LOSSES = (
    "LocalRayletDiedError",
    "NodeDiedError",
    "ObjectLostError",
    "ObjectStoreFullError",
    "OutOfDiskError",
    "OutOfMemoryError",
    "WorkerCrashedError",
)
# Before a call that ran out of memory is repeated, so that its neighbours can finish. It doubles.
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 1.0, 60.0


class Cluster(Executor):
    """Workers on a Ray cluster. Pass it as `executor=`, or spread a simulator with `shard`.

    Leaving a `with` block, or `shutdown`, ends whatever this object started.

    Args:
        address: Of a running cluster. Without one, the Ray that this process already uses is
            taken, or else a local one is started that contacts nothing outside the machine.
        workers: Into how many shards a call is cut, and how many processes a local Ray has.
            By default, as many as the processors or GPUs allow.
        gpus: For each worker. It may be a fraction.
        retries: How often a call is repeated, with the same inputs, if its worker or its
            machine dies or runs out of memory.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        workers: int | None = None,
        gpus: float = 0,
        retries: int = 3,
    ) -> None:
        workers = None if workers is None else checks.whole("workers", workers)
        self._gpus = checks.at_least("gpus", gpus, 0)
        self._retries = checks.whole("retries", retries, minimum=0)
        ray = _ray()
        self._owns_ray = not ray.is_initialized()
        if address is not None:
            if not self._owns_ray:
                raise ValueError("this process already uses a Ray; leave out address to share it")
            ray.init(address)
        elif self._owns_ray:
            if workers is not None:
                checks.whole(
                    "workers",
                    workers,
                    most=MAX_WORKERS,
                    advice="give the address of a larger cluster",
                )
            _start_local(workers)
        resources = ray.cluster_resources()
        # A remote cluster may have scaled down, and will add the machines that a call asks for.
        if address is None and self._owns_ray and resources.get("GPU", 0) < self._gpus:
            self.shutdown()
            raise ValueError(f"gpus={gpus}, but Ray finds {resources.get('GPU', 0):g}; lower gpus")
        room = resources.get("GPU", 0) / self._gpus if self._gpus else resources.get("CPU", 0)
        self.workers: int = workers or max(1, int(room))
        # Without `max_calls`, Ray starts a new process for each call that uses a GPU. With any
        # `max_retries` but 0, it repeats without limit a call that its memory monitor kills.
        self._remote = ray.remote(num_gpus=self._gpus, max_retries=0, max_calls=0)(_call)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Call `fn` on a worker."""

        def start() -> Any:
            # Ray would start itself again, with its own defaults.
            if not _ray().is_initialized():
                raise RuntimeError(
                    "this Cluster was shut down, or belongs to another process; make a new one"
                )
            return self._remote.remote(fn, args, kwargs)

        return _Attempts(start, self._retries).future

    def shard(self, simulator: Oracle) -> Oracle:
        """A simulator that cuts each call into equal parts, and runs `simulator` on the workers.

        With `gpus`, each part is moved to its worker's GPU; leave the `Problem` on the CPU.
        """
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of x and xi, not {simulator!r}")
        device = "cuda" if self._gpus else "cpu"
        calls = 0

        def spread(function: Callable[..., Any], parts: list[tuple[Any, ...]]) -> list[Any]:
            nonlocal calls
            calls += 1
            tasks = [
                (device, function, f, _to("cpu", rows), this_process(), [calls, i])
                for i, (f, *rows) in enumerate(parts)
            ]
            with submitting(self, _run_on, tasks) as futures:
                return [future.result() for future in futures]

        if isinstance(simulator, Pointwise):
            spread_out = Pointwise(simulator.f, spread, self.workers)
            spread_out.workers = self.workers
            return spread_out

        def run(x: Tensor, xi: Any, width: int | None, weights: Tensor | None) -> list[Any]:
            nonlocal calls
            calls += 1
            parts = np.array_split(np.arange(len(x)), min(len(x), self.workers))
            if all(len(rows) == 2 for rows in parts):
                # Lists of two rows would look like the pairs of `both`.
                parts[-1:] = np.array_split(parts[-1], 2)
            tasks = []
            for i, rows in enumerate(parts):
                shard = _to("cpu", trees.take((x, xi), rows))
                own = None if weights is None else weights[rows]
                entropy = [calls, i, _checksum(shard)]
                wanted = width is not None
                tasks.append(
                    (device, simulator, shard, this_process(), entropy, wanted, width, own)
                )
            with submitting(self, simulate_on, tasks) as futures:
                return [future.result() for future in futures]

        def with_gradients(
            x: Tensor, xi: Any, weights: Tensor | None, width: int
        ) -> tuple[Any, Tensor | None]:
            """The output, and its gradients as `jacobian` gives them."""
            shards = run(x, xi, width, weights)
            like = next((each.jacobian for each in shards if each.jacobian is not None), None)
            output = joined([each.output for each in shards])
            if like is None:
                return output, None
            # A shard whose rows all failed has none.
            unknown = like.new_full((1, *like.shape[1:]), torch.nan)
            found = [
                unknown.expand(s.rows, -1, -1) if s.jacobian is None else s.jacobian for s in shards
            ]
            return output, torch.cat(found)

        def sharded(x: Tensor, xi: Any) -> Any:
            if not x.requires_grad:
                return joined(run(x, xi, None, None))
            # It is called from a user's own function, which needs a graph.
            output, gradients = with_gradients(x, xi, None, 0)
            return reattached(output, x, gradients)

        vars(sharded).update(workers=self.workers, with_gradients=with_gradients, itself=sharded)
        return sharded

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Leave the cluster, or end it if it is local. Unfinished calls are lost."""
        if self._owns_ray:
            self._owns_ray = False
            _ray().shutdown()


def lost_by_ray(error: BaseException) -> bool:
    """Whether `error` is Ray's report of a lost call, which says nothing of the other calls."""
    exceptions = sys.modules.get("ray.exceptions")
    return isinstance(error, tuple(getattr(exceptions, name, ()) for name in LOSSES))


class _Attempts:
    """One `future` for a task that `start` begins, and begins again when Ray loses it."""

    def __init__(self, start: Callable[[], Any], retries: int) -> None:
        self._start, self._retries, self._pause = start, retries, FIRST_PAUSE_SECONDS
        self.future: Future[Any] = Future()
        self._attempt()

    def _attempt(self) -> None:
        reference = self._start()
        self.future.add_done_callback(lambda done: done.cancelled() and _ray().cancel(reference))
        reference.future().add_done_callback(self._ended)

    def _ended(self, task: Future[Any]) -> None:
        error = task.exception()
        if error is not None and lost_by_ray(error):
            no_memory = isinstance(error, _ray().exceptions.OutOfMemoryError)
            if self._retries:
                self._retries -= 1
                # In a thread of its own, since this one delivers all of Ray's results.
                timer = threading.Timer(self._pause if no_memory else 0, self._repeat)
                self._pause = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
                timer.daemon = True
                timer.start()
                return
            fate = "ran out of memory" if no_memory else "died"
            error = WorkerDied(f"its Ray worker {fate} on every try: {type(error).__name__}")
            error.__cause__ = task.exception()
        if self.future.set_running_or_notify_cancel():
            if error is None:
                self.future.set_result(task.result())
            else:
                self.future.set_exception(error)

    def _repeat(self) -> None:
        try:
            if not self.future.cancelled():
                self._attempt()
        except Exception as error:
            if self.future.set_running_or_notify_cancel():
                self.future.set_exception(error)


def simulate_on(
    device: str,
    simulator: Oracle,
    rows: tuple[Tensor, Any],
    origin: tuple[str, int],
    entropy: list[int],
    gradient: bool = False,
    width: int | None = None,
    weights: Tensor | None = None,
) -> Any:
    """A worker's part of a sharded call, whose rows have `width` numbers if that is known."""
    reseed_copies([simulator], origin, entropy)
    x, xi = _to(device, rows)
    if not gradient:
        return _to("cpu", simulator(x, xi))
    with differentiable(x, width) as leaf, lending(lasting=False) as loan:
        output = simulator(leaf.clone(), xi)
        parts = as_graph(output, len(x), width or None)
        widths = [part.shape[1] for part in parts]
        if not width and len(parts) == 2 and widths[1] == widths[0] * x.shape[1] > 1:
            parts = []  # The simulator has returned its own gradients.
        with loan.backward():
            found = jacobian(parts, leaf, weights)
    return _Differentiated(_to("cpu", output), _to("cpu", found), len(x))


def _run_on(
    device: str,
    function: Callable[..., Any],
    simulator: Oracle,
    rows: list[Any],
    origin: tuple[str, int],
    entropy: list[int],
) -> Any:
    """Likewise, of a `Pointwise` simulator. `rows` are `x`, `xi`, and any further arguments."""
    reseed_copies([simulator], origin, [*entropy, _checksum((rows[0], rows[1]))])
    return _to("cpu", function(simulator, *_to(device, rows[:2]), *rows[2:]))


@dataclass(frozen=True)
class _Differentiated:
    """A graph cannot leave its process, so the `output` of `rows` travels with a `jacobian`."""

    output: Any
    jacobian: Tensor | None
    rows: int


def _call(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    # Ray hands over arrays as read-only views, and simulators may write into their arguments.
    return function(*(copy.copy(a) if isinstance(a, np.ndarray) else a for a in args), **kwargs)


def _to(device: str, tree: Any) -> Any:
    return trees.apply(lambda a: a.detach().to(device) if isinstance(a, Tensor) else a, tree)


def _checksum(rows: tuple[Tensor, Any]) -> int:
    """Differs between runs, and after a run is resumed, where a count of the calls would not."""
    digest = hashlib.blake2b(digest_size=16)
    trees.apply(lambda leaf: digest.update(leaf.flatten().view(torch.uint8).numpy().data), rows)
    return int.from_bytes(digest.digest())


def _start_local(workers: int | None) -> None:
    from unittest.mock import patch

    ray = _ray()
    environment = {
        "RAY_USAGE_STATS_ENABLED": "0",
        # Keeps Ray on loopback, on any system; it would look for its address by way of 8.8.8.8.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    with (
        patch.dict(os.environ, environment),
        patch.object(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False),
        # Even with the dashboard and usage reports off, this process asks the metadata servers
        # of three clouds which one it is in. Ray has no setting that leaves it out.
        patch.object(ray._private.node.Node, "start_api_server"),
    ):
        # Looking for TPUs would ask a metadata server too.
        ray.init("local", num_cpus=workers, resources={"TPU": 0}, include_dashboard=False)


def _ray() -> Any:
    return checks.optional("ray", "Cluster", extra="ray")
