"""Choosing where to measure: the specimen that is found, a mask, and drawn regions."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Labels, Shapes
from qtpy.QtCore import Signal
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui.run.region_table import RegionTable
from napari_morphflow.gui.run.scan_picker import ScanPicker
from napari_morphflow.gui.scanlines.drawing import pen_size, place
from napari_morphflow.gui.scanlines.latest import single_shot
from napari_morphflow.gui.view.drawn_regions import USES, as_labels, region_of
from napari_morphflow.gui.view.layers import LayerSet
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY
from napari_morphflow.gui.view.scan_layers import Scan, add_mask, paintable
from napari_morphflow.gui.widgets import (
    Message,
    button,
    column,
    drawing_tools_loading,
    labelled,
    row,
)
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.masks import specimen_mask
from napari_morphflow.pipeline.saved.drawn import DrawnRegion

_OWN_KEY = "morphflow_regions"
# For each kind: napari's name of the shape, and how it is drawn.
_KINDS = {
    "Box": ("rectangle", "Drag from corner to corner."),
    "Cylinder": ("ellipse", "Drag from corner to corner around it. Shift makes it round."),
    "Polygon": ("polygon", "Click on each corner, and double-click on the last."),
}
_FOUND = (
    "A run starts from this specimen. Correct it with napari's brush and eraser, which makes it "
    "the mask, or exclude a region."
)


class RegionControls(QWidget):
    """The regions belong to the reference scan, and stay in its layer."""

    changed = Signal()

    def __init__(self, viewer: ViewerModel, picker: ScanPicker, dock: QWidget) -> None:
        super().__init__()
        self._viewer, self._picker = viewer, picker
        self._shown: Any = None
        self._kind = ""
        self.layers = LayerSet(viewer, {METADATA_KEY: None, _OWN_KEY: True})
        for layer in viewer.layers:
            if _OWN_KEY in layer.metadata:
                self.layers.adopt("regions" if isinstance(layer, Labels) else "pen", layer)
        self.draw = {
            kind: button(kind, f"Draw a region on this slice. {advice}", partial(self._draw, kind))
            for kind, (_, advice) in _KINDS.items()
        }
        self.delete = button("Delete", "Delete the selected region.", self._delete)
        self.show_specimen = button(
            "Show the specimen", "Find the specimen, and add it as a layer.", self._find_specimen
        )
        self.table = RegionTable()
        self.message = Message()
        self.job = Job(dock)
        self._finish = single_shot(self, 0, self._take_shape)
        column(
            self,
            row(*self.draw.values(), self.delete),
            self.table,
            labelled(("Mask", picker.mask_layer)),
            self.show_specimen,
            self.message,
        )

        self.table.edited.connect(self._set)
        self.table.complained.connect(self.message.warn)
        self.job.succeeded.connect(self._show_specimen)
        self.job.failed.connect(self.message.warn)
        # Later, since the picker changes in the midst of napari's adding or removing a layer.
        picker.changed.connect(single_shot(self, 0, self.refresh).start)
        self.refresh()

    @property
    def _scan(self) -> Scan | None:
        scan = self._picker.reference_scan
        return scan if scan is not None and scan.is_volume else None

    @property
    def drawn(self) -> list[DrawnRegion]:
        return list(self._scan.given.get("regions", ())) if self._scan else []

    def refresh(self) -> None:
        scan, drawn = self._scan, self.drawn
        for widget in (*self.draw.values(), self.show_specimen):
            widget.setEnabled(scan is not None)
        self.delete.setEnabled(bool(drawn))
        placement = Placement.of_layer(scan.layer) if scan else Placement()
        if self._shown == (drawn, placement):
            return
        self._shown = (drawn, placement)
        self.table.fill(drawn)
        if scan is None or not drawn:
            self.layers.remove("regions")
        else:
            colours: dict[Any, str] = {n: USES[use][1] for n, (_, use) in enumerate(drawn, 1)}
            style = {"name": "Regions", "contour": 1, "editable": False, "opacity": 1.0}
            options = style | placement.layer_options()
            options["colormap"] = colours | {None: "transparent"}
            self.layers.show("regions", "labels", as_labels(drawn, scan.shape), **options)
        self.changed.emit()

    def show_outlines(self, shown: bool) -> None:
        if (layer := self.layers.get("regions")) is not None:
            layer.visible = shown and self._viewer.dims.ndisplay == 2

    def _set(self, drawn: list[DrawnRegion]) -> None:
        if self._scan is not None:
            self._scan.give(regions=drawn)
            self.message.say("")
            self.refresh()
            self.show_outlines(True)

    def _delete(self) -> None:
        drawn = self.drawn
        del drawn[self.table.currentRow()]  # With none selected, the last
        self._set(drawn)

    def _draw(self, kind: str) -> None:
        if (scan := self._scan) is None:
            return
        viewer, placement = self._viewer, Placement.of_layer(scan.layer)
        viewer.dims.ndisplay = 2
        self.show_outlines(True)
        # The layer is never removed: napari can crash after one drawn with the mouse is.
        if (pen := self.layers.get("pen")) is None:
            options = {"name": "Region pen", "face_color": "transparent", "edge_color": "cyan"}
            with drawing_tools_loading(self.message):
                pen = self.layers.show(
                    "pen", "shapes", [], ndim=3, **options, **placement.layer_options()
                )
        place(pen, placement, viewer.layers.units)
        # Midway between two voxels, where a finer layer can put the slice, napari cannot draw.
        voxel = np.rint(placement.to_voxels(viewer.dims.point[-3:], viewer.layers.units))
        world = placement.to_world(voxel, viewer.layers.units)
        viewer.dims.set_point(range(viewer.dims.ndim - 3, viewer.dims.ndim), world.tolist())
        pen.events.data.connect(self._on_shape)
        viewer.layers.selection.active = pen
        pen.current_edge_width = pen_size(viewer.dims)
        self._kind, (shape, advice) = kind, _KINDS[kind]
        pen.visible, pen.mode = True, f"add_{shape}"
        self.message.say(advice)

    def _on_shape(self, event: Any) -> None:
        if event.action == "added":
            self._finish.start()  # Not now: napari is in the middle of its own edit.

    def _take_shape(self) -> None:
        pen, scan = self.layers.get("pen"), self._scan
        if not isinstance(pen, Shapes) or scan is None or not pen.data:
            return
        corners, shape = np.array(pen.data[-1]), pen.shape_type[-1]
        pen.mode, pen.data, pen.visible = "pan_zoom", [], False
        taken = {region.name for region, _ in self.drawn}
        name = next(name for n in itertools.count(1) if (name := f"{self._kind} {n}") not in taken)
        try:
            self._set([*self.drawn, DrawnRegion(region_of(corners, shape, scan.shape, name))])
        except ValueError as error:
            self.message.warn(str(error))

    def _find_specimen(self) -> None:
        if (scan := self._scan) is not None:
            volume = scan.volume()
            self.message.say("Finding the specimen…")
            self.job.start(lambda _: (*paintable(specimen_mask(volume)), scan))

    def _show_specimen(self, found: tuple[np.ndarray, int, Scan]) -> None:
        layer = add_mask(self._viewer, *found, "Found specimen")
        layer.events.paint.connect(self._on_paint)
        self.message.say(_FOUND)

    def _on_paint(self, event: Any) -> None:
        self._picker.mask_layer.setCurrentText(event.source.name)
