"""Asking before the Run dock or napari closes on a job that is under way."""

from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QDockWidget, QWidget

from napari_morphflow.gui import dialogs
from napari_morphflow.gui.worker import Job

_QUESTION = "MorphFlow is still working, and what is unfinished is not saved. Stop it and close {}?"


class CloseGuard(QObject):
    """Watches the `holder` in which napari has put the dock, and the `window` around that."""

    def __init__(self, job: Job, holder: QDockWidget, window: QWidget) -> None:
        QObject.__init__(self, holder)
        self._job, self._holder = job, holder
        QObject.installEventFilter(window, self)
        # The × of napari's title bar sends no event that could be refused. It calls this method.
        if hasattr(holder, "destroyOnClose"):
            self._remove_dock = holder.destroyOnClose
            holder.destroyOnClose = self._close_dock

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is None or event.type() != QEvent.Type.Close or self._may_close("napari"):
            return False
        event.ignore()
        return True

    def _close_dock(self) -> None:
        if self._may_close("the dock"):
            self._remove_dock()

    def _may_close(self, what: str) -> bool:
        dock = self._holder.widget()  # None once it is closed
        if dock is None or not self._job.running:
            return True
        return dialogs.confirm(dock, _QUESTION.format(what))
