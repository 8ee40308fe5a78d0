"""Work that follows the mouse: only the latest request counts."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, QTimer, Signal

from napari_morphflow.core.monitor import Cancelled, Monitor, watched_by
from napari_morphflow.gui.worker import describe

_PATIENCE = 0.025  # seconds
_POLL_MS = 10


class Latest(QObject):
    """Runs requests in one thread, and drops those that a newer one overtakes.

    A quick answer is delivered before `request` returns. A slow one comes later, so that a scan
    on a slow disk never freezes the viewer.
    """

    answered = Signal(object)
    failed = Signal(str)
    delayed = Signal()

    def __init__(self, parent: QObject) -> None:
        QObject.__init__(self, parent)
        self._thread = ThreadPoolExecutor(1, "morphflow scanline")
        self._running: Future[Any] | None = None
        self._waiting: Callable[[], Any] | None = None
        self._monitor = Monitor()
        self._on_destroyed = self.destroyed.connect(self._monitor.cancel)
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MS)
        self._timer.timeout.connect(self.collect)
        application: QCoreApplication | None = QCoreApplication.instance()
        if application is not None:
            application.aboutToQuit.connect(self.cancel)

    @property
    def busy(self) -> bool:
        return self._running is not None

    def request(self, work: Callable[[], Any]) -> None:
        self._waiting = work
        if self._running is None:
            wait([self._start()], _PATIENCE)
            self.collect()

    def cancel(self) -> None:
        """Stop the work in hand. Nothing more is heard of it."""
        self._waiting = None
        self._monitor.cancel()

    def collect(self) -> None:
        """Deliver the answer, if there is one by now."""
        finished, wanted = self._running, not self._monitor.cancelled
        if finished is None or not finished.done():
            self.delayed.emit()
            return
        self._running = None
        self._timer.stop()
        if self._waiting is not None:
            self._start()
        error = finished.exception()
        if wanted and error is None:
            self.answered.emit(finished.result())
        elif wanted and isinstance(error, Exception) and not isinstance(error, Cancelled):
            self.failed.emit(describe(error))

    def _start(self) -> Future[Any]:
        if self._monitor.cancelled:
            QObject.disconnect(self._on_destroyed)
            self._monitor = Monitor()
            self._on_destroyed = self.destroyed.connect(self._monitor.cancel)
        self._running = self._thread.submit(_watched, self._waiting, self._monitor)
        self._waiting = None
        self._timer.start()
        return self._running


def single_shot(parent: QObject, milliseconds: int, slot: Callable[[], object]) -> QTimer:
    """Return a timer that calls `slot` once, after the last of a burst of starts."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(slot)
    return timer


def _watched(work: Any, monitor: Monitor) -> Any:
    with watched_by(monitor):
        return work()
