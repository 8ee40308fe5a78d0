"""A cancellable job that runs beside the viewer."""

import logging
import queue
import threading
from collections.abc import Callable
from typing import Any

from qtpy.compat import isalive
from qtpy.QtCore import QCoreApplication, QEvent, QObject, QTimer, Signal

from napari_morphflow.core.monitor import Cancelled, Monitor, watched_by

Work = Callable[[Monitor], Any]

_POLL_MS = 25


class Job(QObject):
    """Runs one piece of work at a time in a thread, and reports it in the main thread.

    The thread never touches Qt: it posts to a queue that a timer reads. So the dock may be gone
    at any moment. Closing `dock`, or napari, cancels the work.
    """

    started = Signal()
    progressed = Signal(float, str)
    field_ready = Signal(int, object)  # The stage, and its result at one resolution
    ended = Signal()  # Always, just before one of the three below
    succeeded = Signal(object)
    failed = Signal(str)
    cancelled = Signal()

    def __init__(self, dock: QObject) -> None:
        QObject.__init__(self, dock)
        self.error: Exception | None = None  # What the last `failed` was about
        self._task: _Task | None = None
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self._deliver)
        dock.installEventFilter(self)
        application: QCoreApplication | None = QCoreApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(self.cancel)

    @property
    def running(self) -> bool:
        return self._task is not None

    def start(self, work: Work) -> None:
        """Call `work(monitor)`. Earlier work is abandoned."""
        self.abandon()
        self._task = _Task(work)
        self._on_destroyed = self.destroyed.connect(self._task.monitor.cancel)
        self._task.start()
        self._timer.start()
        self.started.emit()

    def cancel(self) -> None:
        if self._task is not None:
            self._task.monitor.cancel()

    def abandon(self) -> None:
        """Cancel the work, and hear nothing more of it."""
        if self._task is not None:
            self.cancel()
            self._forget()

    def _forget(self) -> None:
        self._task = None
        self._timer.stop()
        QObject.disconnect(self._on_destroyed)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        # napari closes a dock by taking away its parent.
        if watched and event and event.type() == QEvent.Type.ParentChange and not watched.parent():
            self.cancel()
        return False

    def _deliver(self) -> None:
        task = self._task
        if task is not None and task.progress is not None:
            self.progressed.emit(*task.progress)
        # A slot may let Qt handle other events, among them the closing of napari.
        while task is not None and task is self._task and isalive(self) and not task.news.empty():
            signal, *values = task.news.get()
            if signal != "field_ready":
                self.error = task.error
                self._forget()
                self.ended.emit()
            if isalive(self):
                getattr(self, signal).emit(*values)


class _Task(threading.Thread):
    def __init__(self, work: Work) -> None:
        super().__init__(name="morphflow job")
        self._work = work
        self.error: Exception | None = None
        self.progress: tuple[float, str] | None = None
        self.news: queue.SimpleQueue[tuple[Any, ...]] = queue.SimpleQueue()
        self.monitor = Monitor(self._on_progress, self._on_result)

    def run(self) -> None:
        try:
            with watched_by(self.monitor):
                self.news.put(("succeeded", self._work(self.monitor)))
        except Cancelled:
            self.news.put(("cancelled",))
        except Exception as error:
            if not threading.main_thread().is_alive():
                return  # Python is exiting, and has shut the thread pools.
            message = describe(error)
            self.error = error.with_traceback(None)  # Its frames hold the run's memory.
            self.news.put(("failed", message))
        finally:
            # The work holds the scans, which should not wait for the garbage collector.
            del self._work

    def _on_progress(self, fraction: float, message: str) -> None:
        self.progress = (fraction, message)

    def _on_result(self, stage: int, result: Any) -> None:
        self.news.put(("field_ready", stage, result))


def describe(error: Exception) -> str:
    """Return what to tell the user about an error."""
    if isinstance(error, ValueError | OSError):
        return str(error)
    if isinstance(error, MemoryError):
        return "The memory ran out. Choose a coarser resolution, or lower the memory limit."
    logging.getLogger(__name__).error("A job failed", exc_info=error)
    return f"Unexpected error ({type(error).__name__}): {error}"
