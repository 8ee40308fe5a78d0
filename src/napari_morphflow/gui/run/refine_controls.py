"""Taking a preview to full resolution, around its cracks or inside drawn boxes."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QSpinBox, QWidget

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.gui.scanlines.drawing import place
from napari_morphflow.gui.view.map_data import has_scans
from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    drawing_tools_loading,
    plain_tooltip,
    row,
)
from napari_morphflow.pipeline.result import Result

_REFINED = "Full resolution inside the green outline. Elsewhere this is the preview."


class RefineControls(QWidget):
    requested = Signal(object)  # The boxes, or None for those around the cracks

    def __init__(self, view: RunView) -> None:
        super().__init__()
        self._view = view
        self._drawn_on: list[Result] = []
        self.around_cracks = button(
            "Refine at cracks",
            "Solve at full resolution, but only around the cracks that the preview shows.",
            lambda: self.requested.emit(None),
        )
        self.draw = button("Draw a box", "Drag one or more rectangles on a slice.", self._draw)
        self.in_box = button("Refine in box", "Solve the boxes at full resolution.", self._refine)
        self.box_depth = QSpinBox()
        self.box_depth.setRange(0, 99_999)
        self.box_depth.setSingleStep(8)
        self.box_depth.setSpecialValueText("all slices")
        self.box_depth.setSuffix(" slices")
        self.box_depth.setToolTip(
            plain_tooltip("How deep a box is, centred on the slice it is on.")
        )
        self.message = Message()

        self._buttons, self._box_row = (
            row(self.around_cracks, self.draw),
            row(self.box_depth, self.in_box),
        )
        column(self, self._buttons, self._box_row, self.message)
        view.changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        view, stages = self._view, self._view.stages
        is_coarse = any(stage.step > 1 or stage.refined is not None for stage in stages)
        self._buttons.setVisible(is_coarse and has_scans(stages))
        # The layer is only hidden: napari can crash after one drawn with the mouse is removed.
        boxes = view.layers.get("boxes")
        if boxes is not None and stages != self._drawn_on:
            boxes.mode, boxes.data, boxes.visible = "pan_zoom", [], False
        self._box_row.setVisible(boxes is not None and boxes.visible)
        self.message.say(_REFINED if any(stage.refined for stage in stages) else "")

    def _draw(self) -> None:
        view = self._view
        style = {"face_color": "transparent", "edge_color": "lime", "ndim": 3}
        layer = view.layers.get("boxes")
        if layer is None:
            options = style | view.placement.layer_options()
            with drawing_tools_loading(self.message):
                layer = view.layers.show("boxes", "shapes", [], name="Box to refine", **options)
        layer.data, self._drawn_on = [], view.stages
        place(layer, view.placement, view.viewer.layers.units)
        view.viewer.dims.ndisplay = 2
        view.viewer.layers.selection.active = layer
        layer.visible, layer.mode = True, "add_rectangle"
        self._box_row.show()
        self.message.say("Drag a rectangle over the part to refine.")

    def _refine(self) -> None:
        layer = self._view.layers.get("boxes")
        shapes = [] if layer is None else layer.data
        if boxes := drawn_boxes(shapes, self.box_depth.value(), self._view.stages[0].shape):
            self.requested.emit(boxes)
        else:
            self.message.warn("No box lies on the scan. Press Draw a box, then drag a rectangle.")


def drawn_boxes(outlines: Sequence[np.ndarray], depth: int, shape: Shape) -> list[Box]:
    """Return the box around each flat outline, `depth` voxels deep, or right through with 0."""
    boxes = []
    for outline in outlines:
        start, stop = np.rint(outline.min(axis=0)), np.rint(outline.max(axis=0)) + 1
        flat = np.argmin(np.ptp(outline, axis=0))
        start[flat] = start[flat] - depth // 2 if depth else 0
        stop[flat] = start[flat] + (depth or shape[flat])
        boxes.append(Box(tuple(map(int, start)), tuple(map(int, stop))).clipped(shape))
    return [box for box in boxes if all(box.shape)]
