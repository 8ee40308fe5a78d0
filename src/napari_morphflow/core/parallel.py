"""Compiled kernels, and the thread pool that runs them.

Kernels are serial and release the GIL. Numba's own `parallel=True` is avoided: its fallback
threading layer aborts the process when two threads use it, and napari uses Numba too.
"""

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import dask.threaded
import numba
from dask.system import CPU_COUNT

from napari_morphflow.core.kernel_cache import cached
from napari_morphflow.core.monitor import check_cancelled, report, silenced

Item = TypeVar("Item")
Value = TypeVar("Value")

# Fast maths, but NaN keeps its meaning: it marks missing voxels.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
    "error_model": "numpy",
}
_in_pool = threading.local()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` on first use, and keep the machine code on disk."""
    return cached(function, nogil=True, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a small helper that is compiled into the kernels that call it."""
    return numba.njit(forceinline=True, **_OPTIONS)(function)


def thread_count() -> int:
    """Return the number of cores to use: all, unless MORPHFLOW_THREADS says otherwise."""
    setting = os.environ.get("MORPHFLOW_THREADS", "").strip()
    if not setting:
        return int(CPU_COUNT)
    if not setting.isdecimal() or int(setting) < 1:
        raise ValueError(f"MORPHFLOW_THREADS is {setting!r}. Set it to a whole number from 1 up.")
    return int(setting)


def free_threads() -> int:
    """Return how many threads `each` would use here."""
    return 1 if getattr(_in_pool, "active", False) else thread_count()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "morphflow", lambda: setattr(_in_pool, "active", True))


def _forget_pools() -> None:
    """A forked process inherits the pools but not their threads, and would wait for ever."""
    _pool.cache_clear()
    # Dask computes the lazy maps, and does not see to this itself.
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pools)


@contextmanager
def on_one_core() -> Iterator[None]:
    """Make `each` serial in this thread, where other threads or processes fill the other cores."""
    before, _in_pool.active = getattr(_in_pool, "active", False), True
    try:
        yield
    finally:
        _in_pool.active = before


def beside(work: Callable[[], Value]) -> Future[Value]:
    """Start `work` on another core, or do it now if there is none. It reports no progress."""
    if (threads := free_threads()) > 1:
        return _pool(threads - 1).submit(contextvars.copy_context().run, silenced()(work))
    done: Future[Value] = Future()
    done.set_result(silenced()(work)())
    return done


def each(
    function: Callable[[Item], Value], items: Iterable[Item], reporting: bool = False
) -> list[Value]:
    """Call `function` on every item, on all cores, checking for a cancel before each call.

    Inside such a call a further `each` runs serially, so the outermost loop gets the cores.
    With `reporting`, the items count as the progress of the current phase.
    """

    listed = list(items)
    waiting = deque(enumerate(listed))
    values: dict[int, Value] = {}
    errors: dict[int, BaseException] = {}

    def work(reports: bool) -> None:
        while not errors:
            try:
                index, item = waiting.popleft()
            except IndexError:
                return
            try:
                check_cancelled()
                values[index] = function(item)
                if reports:
                    report(len(values) / len(listed))
            except BaseException as error:
                errors[index] = error

    threads = 1 if len(listed) < 2 else free_threads()
    # The caller works too: it is awake already, and waking a thread takes as long as a small item.
    helpers = [
        _pool(threads - 1).submit(contextvars.copy_context().run, work, False)
        for _ in range(min(threads, len(listed)) - 1)
    ]
    try:
        with on_one_core() if helpers else nullcontext():
            work(reporting)
    finally:
        # After an error, nothing may still be writing to the caller's arrays.
        waiting.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors.pop(min(errors))
    if reporting and helpers:
        report(1.0)
    return [values[index] for index in range(len(listed))]
