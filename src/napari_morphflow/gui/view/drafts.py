"""Coarse slices while the user moves through a large run, and the sharp one at rest."""

import time

from napari.components import ViewerModel
from napari.layers import Image, Labels
from qtpy.QtCore import QEvent, QObject, Qt, QTimer
from qtpy.QtWidgets import QApplication, QWidget

from napari_morphflow.gui.view.run_view import METADATA_KEY

SLOW_SECONDS = 0.1
_REST_MS = 250
_INPUT = {QEvent.Type.MouseButtonPress, QEvent.Type.Wheel, QEvent.Type.KeyPress}


class Drafts(QObject):
    """Holds the run's layers at their coarsest level while slow slices follow one another.

    napari computes a slice in the main thread. A single step is sharp at once, and so is any
    slice that a script asks for: only the mouse and the keys bring drafts.
    """

    def __init__(self, viewer: ViewerModel, window: QWidget) -> None:
        QObject.__init__(self, window)
        self._viewer = viewer
        self._held: list[Image | Labels] = []
        self._last_input = time.monotonic()
        self._moving = QTimer(self)
        self._moving.setSingleShot(True)
        self._moving.setInterval(_REST_MS)
        self._moving.timeout.connect(self._sharpen)
        viewer.dims.events.point.connect(self._on_sliced)
        # All input passes here before a widget gets it, and so before napari slices.
        if (handle := window.windowHandle()) is not None:
            QObject.installEventFilter(handle, self)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        kind = event.type() if event else None
        if kind in _INPUT or (
            kind == QEvent.Type.MouseMove and QApplication.mouseButtons() != Qt.MouseButton.NoButton
        ):
            if self._moving.isActive() and not self._held:
                self._coarsen()
            self._last_input = time.monotonic()
        return False

    def _on_sliced(self) -> None:
        if self._held or time.monotonic() - self._last_input > SLOW_SECONDS:
            self._moving.start()

    def _coarsen(self) -> None:
        for layer in self._viewer.layers:
            has_levels = isinstance(layer, Image | Labels) and layer.multiscale
            if has_levels and METADATA_KEY in layer.metadata and layer.locked_data_level is None:
                layer.locked_data_level = len(layer.data) - 1
                self._held.append(layer)

    def _sharpen(self) -> None:
        held, self._held = self._held, []
        for layer in held:
            layer.locked_data_level = None
