"""Choosing the map on view."""

from qtpy.QtCore import QSignalBlocker, Signal
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui.view.layers import slice_along, slice_axis
from napari_morphflow.gui.view.map_data import has_scans
from napari_morphflow.gui.view.map_layers import MapLayers
from napari_morphflow.gui.widgets import (
    button,
    check_box,
    column,
    labelled,
    line_edit,
    narrow_combo,
    read_number,
    resolution_name,
    row,
    set_choices,
)
from napari_morphflow.pipeline.maps import MAPS


class MapControls(QWidget):
    complained = Signal(str)

    def __init__(self, maps: MapLayers) -> None:
        super().__init__()
        self._maps, self._view = maps, maps.view
        self.map = narrow_combo("What lies over the scan. A crack shows as a sheet of high strain.")
        self.map.setMaxVisibleItems(len(MAPS))
        self.keep = button("Keep", "Copy this map into a layer of its own.", maps.keep)
        self.resolution = narrow_combo("Any resolution that the run passed through.")
        self.gauge = line_edit(
            "none", "Measure strain over this length. A longer gauge is calmer, but blurs cracks."
        )
        self.remove_rigid = check_box(
            "Remove rigid motion", "Take out the shift and rotation of the whole specimen."
        )
        self.arrows = check_box("Arrows", "Show the displacement as arrows.")
        self.increment = check_box(
            "Change since the stage before", "Otherwise each stage is measured from the reference."
        )
        self.raw = check_box(
            "Raw scans, not warped back",
            "Show each stage as it was scanned, with maps and cracks carried to where they lie.",
        )
        self.slices = narrow_combo("A crack shows best in slices that cut across it.")
        self.slices.addItems([f"along {axis}" for axis in "zyx"])
        column(
            self,
            labelled(
                ("Map", row(self.map, self.keep)),
                ("Resolution", self.resolution),
                ("Gauge length", self.gauge),
                ("Slice", self.slices),
            ),
            row(self.remove_rigid, self.arrows),
            self.increment,
            self.raw,
        )

        # `activated` fires for the same entry too, which brings back a deleted layer.
        for combo in (self.map, self.resolution):
            combo.activated.connect(self._choose)
        for box in (self.remove_rigid, self.arrows, self.increment):
            box.toggled.connect(self._choose)
        self.gauge.editingFinished.connect(self._on_gauge)
        self.raw.toggled.connect(self._on_raw)
        self.slices.activated.connect(self._on_slices)
        self._view.viewer.dims.events.order.connect(self._show_slices)
        self._view.changed.connect(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        stages, choice = self._view.stages, self._maps.choice
        names = [name for name, kind in MAPS.items() if has_scans(stages) or not kind.needs_scans]
        set_choices(self.map, [(MAPS[name].title, name) for name in names])
        self.map.setCurrentIndex(names.index(choice.name))

        steps = [{result.step for result in stage.coarser} for stage in stages]
        coarser = sorted(set.intersection(*steps)) if steps else []
        finest = resolution_name(stages[0].step) if stages else "Finest so far"
        set_choices(self.resolution, [(finest, None), *((resolution_name(n), n) for n in coarser)])
        self.resolution.setCurrentIndex(max(self.resolution.findData(choice.step), 0))

        if not self.gauge.hasFocus():
            self.gauge.setText("" if choice.gauge is None else f"{choice.gauge:g}")
        self.gauge.setPlaceholderText(f"optional, in {stages[0].unit}" if stages else "")
        for box, value in (
            (self.remove_rigid, choice.remove_rigid),
            (self.arrows, choice.arrows),
            (self.increment, choice.increment),
            (self.raw, self._view.raw),
        ):
            with QSignalBlocker(box):
                box.setChecked(value)
        self.increment.setVisible(len(stages) > 1)
        quantity = MAPS[choice.name].quantity
        self.gauge.setEnabled(quantity == "strain")
        self.increment.setEnabled(quantity != "grey")
        self._show_slices()

    def _show_slices(self) -> None:
        if (axis := slice_axis(self._view.viewer)) is not None:
            self.slices.setCurrentIndex(axis)

    def _on_slices(self, axis: int) -> None:
        slice_along(self._view.viewer, axis)

    def _choose(self) -> None:
        self._maps.choose(
            name=self.map.currentData(),
            step=self.resolution.currentData(),
            remove_rigid=self.remove_rigid.isChecked(),
            arrows=self.arrows.isChecked(),
            increment=self.increment.isChecked(),
        )
        self.refresh()

    def _on_gauge(self) -> None:
        try:
            gauge = read_number(self.gauge.text(), "The gauge length")
            if gauge is not None and gauge < 0:
                raise ValueError(f"The gauge length is {gauge:g}. Type a length above 0, or none.")
        except ValueError as error:
            self.complained.emit(str(error))
            return
        if (gauge or None) != self._maps.choice.gauge:
            self._maps.choose(gauge=gauge or None)

    def _on_raw(self, raw: bool) -> None:
        self._view.raw = raw
