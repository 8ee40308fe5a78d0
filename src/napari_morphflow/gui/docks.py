"""Opening the plugin's docks."""

from typing import Any

from napari import Viewer


def open_dock(viewer: Viewer, name: str) -> Any:
    """Bring the dock of this name in the manifest to the front, and return its widget."""
    dock, widget = viewer.window.add_plugin_dock_widget("napari-morphflow", name, tabify=True)
    dock.show()
    dock.raise_()
    return widget
