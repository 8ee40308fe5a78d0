"""Asking before napari closes on work that is not saved."""

from napari.components import ViewerModel
from qtpy.QtCore import QEvent, QObject
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui import dialogs
from napari_morphflow.gui.view.run_view import run_view_of

UNSAVED_KEY = "morphflow_unsaved"  # marks a layer for which the user has typed or drawn something


class QuitGuard(QObject):
    """It belongs to the window, since the work outlives the docks."""

    def __init__(self, viewer: ViewerModel, window: QWidget) -> None:
        QObject.__init__(self, window)
        self._viewer = viewer
        QObject.installEventFilter(window, self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if not (event and event.type() == QEvent.Type.Close and isinstance(watched, QWidget)):
            return False
        view = run_view_of(self._viewer)
        if view is not None and view.is_unsaved:
            work = "The run is not saved, or has changed since it was."
        elif any(UNSAVED_KEY in layer.metadata for layer in self._viewer.layers):
            work = "The loads, labels or regions that you gave are in no saved run."
        else:
            return False
        if dialogs.confirm(watched, f"{work} Close napari all the same?"):
            return False
        event.ignore()
        return True


def forget_unsaved_marks(viewer: ViewerModel) -> None:
    for layer in viewer.layers:
        layer.metadata.pop(UNSAVED_KEY, None)
