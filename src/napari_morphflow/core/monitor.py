"""Watching and cancelling a long job."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class Cancelled(Exception):
    """The job was cancelled through its `Monitor`.

    The function that ran the job raises it. A run that was being written to disk keeps its
    finished stages and tiles, and goes on from them when it is started again.
    """


class Monitor:
    """Follows a job, and lets any thread cancel it.

    Both functions are called in the thread that runs the job.

    Parameters
    ----------
    on_progress : callable, optional
        Called as ``on_progress(fraction, message)``, with a fraction from 0 to 1.
    on_result : callable, optional
        Called as ``on_result(stage, result)`` with the `Result` of each resolution as it
        finishes. The first deformed scan is stage 0.

    Attributes
    ----------
    cancelled : bool
        Whether `cancel` has been called.

    Examples
    --------
    >>> scan = np.random.default_rng(0).random((32, 32, 32))
    >>> monitor = mf.Monitor(on_progress=lambda fraction, message: monitor.cancel())
    >>> try:
    ...     mf.estimate(scan, scan, monitor=monitor)
    ... except mf.Cancelled as error:
    ...     print(error)
    The run was cancelled.
    """

    def __init__(
        self,
        on_progress: Callable[[float, str], None] | None = None,
        on_result: Callable[[int, Any], None] | None = None,
    ) -> None:
        self.on_progress = on_progress
        self.on_result = on_result
        self._cancelled = threading.Event()

    def cancel(self) -> None:
        """Make the job raise `Cancelled` after the block that it is working on."""
        self._cancelled.set()

    @property
    def cancelled(self) -> bool:
        return self._cancelled.is_set()


# Held per context, so that deep loops can check and report without an extra argument.
_monitor: ContextVar[Monitor | None] = ContextVar("monitor", default=None)
_span: ContextVar[tuple[float, float, str]] = ContextVar("span", default=(0.0, 1.0, ""))
_silent: ContextVar[bool] = ContextVar("silent", default=False)


@contextmanager
def watched_by(monitor: Monitor | None) -> Iterator[None]:
    """Send the reports made inside to `monitor`. With None, an outer monitor stays in force."""
    token = _monitor.set(monitor or _monitor.get())
    try:
        yield
    finally:
        _monitor.reset(token)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop the reports made inside, but still heed a cancel: for work that runs side by side."""
    token = _silent.set(True)
    try:
        yield
    finally:
        _silent.reset(token)


@contextmanager
def phase(first: float, last: float, title: str = "") -> Iterator[None]:
    """Count the work done inside as the part `first` to `last` of the enclosing phase."""
    low, high, outer = _span.get()
    message = ": ".join(part for part in (outer, title) if part)
    token = _span.set((low + first * (high - low), low + last * (high - low), message))
    try:
        report(0.0)
        yield
    finally:
        _span.reset(token)


def wants_results() -> bool:
    monitor = _monitor.get()
    return monitor is not None and monitor.on_result is not None


def check_cancelled() -> None:
    monitor = _monitor.get()
    if monitor is not None and monitor.cancelled:
        raise Cancelled("The run was cancelled.")


def report(fraction: float) -> None:
    """Say how far the current phase is, and raise `Cancelled` if the job was cancelled."""
    check_cancelled()
    monitor = _monitor.get()
    if monitor is not None and monitor.on_progress is not None and not _silent.get():
        low, high, message = _span.get()
        monitor.on_progress(low + fraction * (high - low), message)
