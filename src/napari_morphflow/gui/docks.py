"""What all of the plugin's docks have in common."""

from typing import Any

from napari import Viewer
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

from napari_morphflow.gui.unsaved import QuitGuard
from napari_morphflow.gui.view.drafts import Drafts
from napari_morphflow.gui.view.layers import unwrapped


class Dock(QWidget):
    """Joins the plugin's other docks as a tab, and has napari ask before unsaved work is lost."""

    def __init__(self, viewer: Viewer) -> None:
        super().__init__()
        self._viewer = unwrapped(viewer)
        self._is_placed = False

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        holder = self.parentWidget()
        window = holder and holder.parentWidget()
        if self._is_placed or not (
            isinstance(holder, QDockWidget) and isinstance(window, QMainWindow)
        ):
            return
        self._is_placed = True
        if window.findChild(QuitGuard) is None:
            QuitGuard(self._viewer, window)
        if window.findChild(Drafts) is None:
            Drafts(self._viewer, window)
        # napari's menu would stack the docks, until none is high enough to use.
        for other in window.findChildren(QDockWidget):
            is_beside = window.dockWidgetArea(other) == window.dockWidgetArea(holder)
            if (
                other is not holder
                and is_beside
                and other.findChild(Dock)
                and not other.isFloating()
            ):
                if not window.tabifiedDockWidgets(holder):
                    window.tabifyDockWidget(other, holder)
                    holder.raise_()
                break


def open_dock(viewer: Viewer, name: str) -> Any:
    """Bring the dock of this name in the manifest to the front, and return its widget."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-morphflow", name, tabify=True)
    dock.show()
    dock.raise_()
    return widget
