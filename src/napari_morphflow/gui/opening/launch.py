"""Opening napari on results that a script has computed."""

from collections.abc import Sequence

import napari

from napari_morphflow.gui.docks import open_dock
from napari_morphflow.gui.opening.sample import ACROSS_THE_CRACK
from napari_morphflow.pipeline.result import Result


def show_demo(results: Sequence[Result]) -> None:
    """Show the sample's results, and return when napari is closed."""
    viewer = napari.Viewer(title="MorphFlow")
    open_dock(viewer, "Run").controller.show(results, ACROSS_THE_CRACK)
    napari.run()
