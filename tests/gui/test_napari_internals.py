"""The private attributes of napari that the docks use, and what happens without them."""

from types import SimpleNamespace

import numpy as np
from napari.layers import Shapes

from napari_morphflow import Scanline
from napari_morphflow.gui.scanlines.drawing import draw_lines
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.view.layers import has_window


class WithoutPrivateParts:
    def __init__(self, inner):
        vars(self)["inner"] = inner

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.inner, name)

    def __setattr__(self, name, value):
        setattr(self.inner, name, value)


def test_a_closed_window_is_noticed_either_way(viewer):
    assert hasattr(viewer.window, "_qt_window"), "napari has dropped it: simplify has_window"
    assert hasattr(viewer.window._qt_viewer.canvas.native, "makeCurrent")  # for LayerSet
    public = SimpleNamespace(window=WithoutPrivateParts(viewer.window))
    assert has_window(viewer) and has_window(public)
    viewer.close()
    assert not has_window(viewer) and not has_window(public)


def test_a_line_is_moved_either_way(viewer):
    shapes = Shapes(ndim=3)
    assert callable(shapes._data_view.edit), "napari has dropped it: dragging a line is now slow"
    lines = ScanlineSet(viewer, None)
    for layer, x in ((shapes, 5), (shapes, 6), (WithoutPrivateParts(shapes), 7)):
        lines.lines = [Scanline((0, 1, 1), (0, 9, x))]
        draw_lines(layer, lines, pen=1)
        np.testing.assert_array_equal(shapes.data, [[(0, 1, 1), (0, 9, x)]])
