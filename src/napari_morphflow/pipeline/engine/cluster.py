"""Running tasks with Dask: on this machine's cores, or on the workers of a scheduler."""

import contextvars
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask.threaded

from napari_morphflow.core.monitor import check_cancelled, report, silenced
from napari_morphflow.core.parallel import on_one_core

_CONNECT_SECONDS = 4
_WORKER_SECONDS = 60  # long enough for a killed worker to be started again
_RECOUNT_SECONDS = 2  # between counts of the workers
_PAUSE_SECONDS = 0.2  # at most, between checks for a cancel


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


def _run_there(
    client: Any,
    work: Callable[[Any, Any], Any],
    shared: Any,
    tasks: Sequence[Any],
    accept: Callable[[int, Any], None],
) -> None:
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    running: dict[int, Any] = {}
    waiting, threads, last_seen = list(enumerate(tasks))[::-1], 0, time.monotonic()
    any_done = threading.Event()
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # As a task, not scattered: then the scheduler can send it again if a worker dies.
            common = client.submit(partial(_same, shared), pure=False)
            while waiting or running:
                check_cancelled()
                if client.status != "running":
                    raise ConnectionError
                if not threads or time.monotonic() - last_seen > _RECOUNT_SECONDS:
                    threads = sum(client.nthreads().values())
                    last_seen = time.monotonic() if threads else last_seen
                if time.monotonic() - last_seen > _WORKER_SECONDS:
                    raise TimeoutError("The Dask scheduler has no workers. Start `dask worker`.")
                while waiting and len(running) < 2 * threads:
                    index, task = waiting.pop()
                    job = partial(_remote, work, task)
                    running[index] = client.submit(job, common, pure=False)
                    running[index].add_done_callback(lambda _: any_done.set())
                any_done.wait(_PAUSE_SECONDS)
                any_done.clear()
                done = [index for index, future in running.items() if future.done()]
                for index in done:
                    if running[index].cancelled():
                        raise ConnectionError
                    accept(index, running.pop(index).result())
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


def _remote(work: Callable[[Any, Any], Any], task: Any, shared: Any) -> Any:
    return _alone(work, shared, task)
