"""Running tasks with Dask: on this machine's cores, or on the workers of a scheduler."""

import contextvars
import itertools
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.threaded

from napari_morphflow.core.memory import reuse_freed_memory
from napari_morphflow.core.monitor import check_cancelled, report, silenced
from napari_morphflow.core.parallel import on_one_core

_CONNECT_SECONDS = 4
_WORKER_SECONDS = 60  # long enough for a killed worker to be started again
_RECOUNT_SECONDS = 2  # between counts of the workers
_PAUSE_SECONDS = 0.2  # at most, between checks for a cancel
_FULL_BATCHES = 4096  # of one pass; each batch costs this process a few milliseconds
_AHEAD = 2  # batches that each thread of a worker has been given


@contextmanager
def connected(scheduler: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler, or None if there is no scheduler."""
    if scheduler is None:
        yield None
        return
    from distributed import Client

    try:
        if not str(scheduler).strip():
            raise ValueError("the address is empty")
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ConnectionError(
            f"No Dask scheduler answers at {scheduler!r}. Check the address, which looks like "
            f"tcp://host:8786, and that `dask scheduler` runs there. ({error})"
        ) from None
    try:
        yield client
    finally:
        client.close()


def run_tasks(
    work: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    take: Callable[[int, Any], None],
    workers: int,
    client: Any,
) -> None:
    """Call `take(index, work(shared, task))` for each task, in any order, and report progress.

    `work` may run in another process, and more than once. `take` runs in this thread.
    """
    finished = itertools.count(1)

    def accept(index: int, value: Any) -> None:
        take(index, value)
        report(next(finished) / len(tasks))

    if client is None:
        _run_here(partial(work, shared), tasks, accept, min(workers, len(tasks)))
    else:
        _run_there(client, work, shared, tasks, accept)


def map_tasks(
    work: Callable[[Any, Any], Any], shared: Any, tasks: Sequence[Any], workers: int, client: Any
) -> list[Any]:
    """Return `work(shared, task)` for each task, in order."""
    values: list[Any] = [None] * len(tasks)
    run_tasks(work, shared, tasks, values.__setitem__, workers, client)
    return values


def _alone(work: Callable[..., Any], *arguments: Any) -> Any:
    with on_one_core(), silenced():
        return work(*arguments)


def _run_here(
    work: Callable[[Any], Any],
    tasks: Sequence[Any],
    accept: Callable[[int, Any], None],
    workers: int,
) -> None:
    context, values = contextvars.copy_context(), {}

    def run(index: int) -> None:
        # Kept out of the graph, which would hold every value until the end.
        if workers > 1:
            values[index] = context.copy().run(_alone, work, tasks[index])
        else:
            values[index] = context.copy().run(silenced()(work), tasks[index])

    def after(key: str, *_: Any) -> None:
        index = graph[key][1]
        accept(index, values.pop(index))

    # Dask starts with the last key in the alphabet. Compressed scans are quickest read in order.
    graph = {f"task-{len(tasks) - index:09}": (run, index) for index in range(len(tasks))}
    with ThreadPoolExecutor(max(workers, 1)) as pool:
        dask.threaded.get(
            graph, list(graph), pool=pool, callbacks=[(None, None, None, after, None)]
        )


def _same(value: Any) -> Any:
    return value


class _Stretches:
    """Hands out tasks by their indices, so that each machine works through consecutive ones.

    Neighbouring tiles read the same rows of the scans, which the machine then has in its cache.
    """

    def __init__(self, count: int) -> None:
        self._count = self.left = count
        self._of_machine: dict[str, range] = {}

    def batch_for(self, worker: str, threads: int) -> range:
        """Return the next tasks for the worker at this address, given the threads of all."""
        stretches, machine = self._of_machine, worker.rpartition(":")[0]
        if not stretches:
            stretches[machine] = range(self._count)
        elif not stretches.get(machine):
            busiest = max(stretches, key=lambda other: len(stretches[other]))
            shared, half = stretches[busiest], len(stretches[busiest]) // 2
            stretches[busiest], stretches[machine] = shared[:half], shared[half:]
        # Shorter toward the end, so that all threads finish together.
        size = max(min(self._count // _FULL_BATCHES, self.left // (2 * _AHEAD * threads)), 1)
        batch, stretches[machine] = stretches[machine][:size], stretches[machine][size:]
        self.left -= len(batch)
        return batch


def _free_places(threads: dict[str, int], given: Counter[str]) -> list[str]:
    """Return a worker's address for each batch that it has room for, the idle ones first."""
    return [
        worker
        for place in range(_AHEAD * max(threads.values(), default=0))
        for worker, count in threads.items()
        if given[worker] <= place < _AHEAD * count
    ]


def _run_there(
    client: Any,
    work: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    accept: Callable[[int, Any], None],
) -> None:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    running: dict[range, tuple[str, Any]] = {}  # each batch's worker and future
    waiting, threads, last_seen = _Stretches(len(tasks)), dict[str, int](), time.monotonic()
    any_done = threading.Event()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, not scattered: then the scheduler can send it again if a worker dies.
            common = client.submit(partial(_same, shared), pure=False)
            while waiting.left or running:
                check_cancelled()
                if client.status != "running":
                    raise ConnectionError
                if not threads or time.monotonic() - last_seen > _RECOUNT_SECONDS:
                    threads = dict(sorted(client.nthreads().items()))
                    last_seen = time.monotonic() if threads else last_seen
                if time.monotonic() - last_seen > _WORKER_SECONDS:
                    raise TimeoutError("The Dask scheduler has no workers. Start `dask worker`.")
                given = Counter(worker for worker, _ in running.values())
                for worker in _free_places(threads, given):
                    if not waiting.left:
                        break
                    batch = waiting.batch_for(worker, sum(threads.values()))
                    job = partial(_remote, work, [tasks[index] for index in batch])
                    future = client.submit(
                        job, common, pure=False, workers=[worker], allow_other_workers=True
                    )
                    future.add_done_callback(lambda _: any_done.set())
                    running[batch] = worker, future
                any_done.wait(_PAUSE_SECONDS)
                any_done.clear()
                for batch in [batch for batch, (_, future) in running.items() if future.done()]:
                    _, future = running.pop(batch)
                    if future.cancelled():
                        raise ConnectionError
                    for index, value in zip(batch, future.result(), strict=True):
                        accept(index, value)
    except KilledWorker:
        raise OSError(
            "A tile ended every worker that tried it. Give the workers more memory."
        ) from None
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"A worker cannot find a file. Workers need the scans and the output at the same "
            f"paths as this machine. ({error})"
        ) from None
    except (ConnectionError, CommClosedError):
        raise ConnectionError(
            "The Dask scheduler stopped answering. Start it again and repeat the run; a saved run "
            "goes on from its finished tiles."
        ) from None


def _remote(work: Callable[[Any, Any], Any], tasks: list[Any], shared: Any) -> list[Any]:
    reuse_freed_memory()
    return [_alone(work, shared, task) for task in tasks]
