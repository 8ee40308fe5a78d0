"""The dock that plots scans and maps along lines."""

from typing import Any

import numpy as np
from napari import Viewer
from napari.layers import Image
from qtpy.QtCore import QEvent
from qtpy.QtGui import QShowEvent
from qtpy.QtWidgets import QVBoxLayout

import napari_morphflow as mf
from napari_morphflow.analysis.scanline import Scanline, points_at
from napari_morphflow.gui.dialogs import ask_for_file
from napari_morphflow.gui.docks import Dock
from napari_morphflow.gui.scanlines.controls import LineControls, PlotControls
from napari_morphflow.gui.scanlines.curves import CurveMaker, Drawing, subjects, volumes_in
from napari_morphflow.gui.scanlines.latest import Latest, single_shot
from napari_morphflow.gui.scanlines.layer import ScanlineLayer
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.scanlines.plot import ScanlinePlot
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import RunFollower, RunView, run_view_of
from napari_morphflow.gui.widgets import Message, button, drawing_tools_loading, folded, row

_STATE = "scanlines"
_FORMATS = {".csv": "Table", ".png": "Picture", ".svg": "Vector picture", ".pdf": "Document"}
# Events of an image layer that change its values, its place or its entry in the list.
_LAYER_EVENTS = {"data", "scale", "translate", "rotate", "shear", "affine", "units", "name"}
_SLOW_MS = 300
_READING = "Reading…"


class ScanlineDock(Dock):
    def __init__(self, napari_viewer: Viewer) -> None:
        super().__init__(napari_viewer)
        viewer = self._viewer
        self._run = RunFollower(viewer, self)
        self._anchor: Image | None = None  # Before a run, the layer whose voxels the lines count
        self._plotted: Any = None
        self._to_restore = True
        self.lines = ScanlineSet(viewer, self)
        self.layer = ScanlineLayer(viewer, self.lines)
        self.sampling = Latest(self)
        self._maker = CurveMaker(viewer, self.lines)
        self._soon = single_shot(self, 0, self._refresh)
        self._slow = single_shot(self, _SLOW_MS, lambda: self.message.say(_READING))

        self.draw_button = button("Draw", "Then drag across the crack in the image.", self._draw)
        self.through_button = button(
            "Through", "Add a line through all slices, at the middle of the view.", self._pierce
        )
        self.delete_button = button("Delete", "Delete the line.", self.lines.remove_current)
        self.export_button = button("Export…", "Save the plot as CSV, PNG or SVG.", self._export)
        self.line_controls = LineControls(self.lines)
        self.plot_controls = PlotControls()
        self.plot = ScanlinePlot(viewer)
        self.gauge = Message()
        self.message = Message()
        self.details = folded("Name and position", self.line_controls.details)
        self._lay_out()
        self._connect()
        self._refresh()

    @property
    def _view(self) -> RunView | None:
        """The run, as long as it has a layer in the viewer."""
        return run_view_of(self._viewer)

    def _lay_out(self) -> None:
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 6, 6, 4)
        layout.setSpacing(5)
        layout.addWidget(row(self.draw_button, self.through_button, self.delete_button))
        for form in (self.line_controls, self.details, self.plot_controls):
            layout.addWidget(form)
        layout.addWidget(self.plot, stretch=1)
        for widget in (self.gauge, self.message, self.export_button):
            layout.addWidget(widget)

    def _connect(self) -> None:
        self.lines.changed.connect(self._on_lines)
        self.line_controls.complained.connect(self.message.warn)
        self.plot_controls.changed.connect(self._on_choice)
        self.plot.gauge_moved.connect(lambda *gauge: self.lines.edit(gauge=gauge))
        self.plot.hovered.connect(self.layer.hover)
        self.plot.clicked.connect(self._go_to)
        self.sampling.answered.connect(lambda answer: self._show(*answer))
        self.sampling.failed.connect(self._show_failure)
        self.sampling.delayed.connect(self._on_delay)
        self._run.changed.connect(self._on_data)
        self._run.restored.connect(self._on_restored)
        for event, slot in self._viewer_events():
            event.connect(slot)

    def _viewer_events(self) -> list[tuple[Any, Any]]:
        dims = self._viewer.dims.events
        moves = [(event, self._on_dims) for event in (dims.point, dims.order, dims.ndisplay)]
        return [*moves, (self._viewer.layers.events, self._on_layers)]

    def event(self, event: QEvent | None) -> bool:
        # napari closes a dock by taking away its parent. The lines stay in their layer.
        if event and event.type() == QEvent.Type.ParentChange and self.parent() is None:
            for emitter, slot in self._viewer_events():
                emitter.disconnect(slot)
            self._run.blockSignals(True)
            self._soon.stop()
            self.sampling.cancel()
            self.layer.release()
            self._maker.forget()
        return super().event(event)

    def showEvent(self, event: QShowEvent | None) -> None:
        super().showEvent(event)
        self._soon.start()

    def _on_restored(self) -> None:
        self._to_restore = True  # Its layers may come later.
        self._soon.start()

    def _restore(self, view: RunView) -> None:
        """Take over the lines of a run. A run that has none gets those drawn before it."""
        self._to_restore, state = False, view.state.get(_STATE, {})
        if state:
            self.plot_controls.restore(state)
        self.lines.set_lines(view.scanlines or self.lines.lines, state.get("line"))

    def _on_layers(self, event: Any) -> None:
        if event.type == "removed":
            self.layer.forget(event.value)
        if event.type in ("inserted", "removed"):
            if isinstance(event.value, Image):
                self._on_data(forget=event.type == "removed")
        elif isinstance(event.sources[0], Image) and event.type in {*_LAYER_EVENTS, "visible"}:
            view = self._run.view
            is_input = view is None or event.sources[0] not in view.layers
            self._on_data(forget=event.type == "data" and is_input)

    def _on_data(self, forget: bool = True) -> None:
        if forget:
            self.sampling.cancel()
            self._maker.forget()
        self._soon.start()  # Once, after a burst of events.

    def _refresh(self) -> None:
        self._place_lines()
        if self._to_restore and self._view is not None:
            self._restore(self._view)
        self.plot_controls.offer(subjects(self._viewer, self._view))
        for widget in (self.draw_button, self.through_button):
            widget.setEnabled(bool(volumes_in(self._viewer)))
        self._redraw()

    def _place_lines(self) -> None:
        """Count the lines in voxels of the run's reference or, before a run, of the finest scan."""
        view, layers, before = self._view, volumes_in(self._viewer), self._anchor
        units = self._viewer.layers.units
        if view is not None:
            self._anchor, placement = None, view.placement
        elif layers:
            self._anchor = min(layers, key=lambda layer: _voxel_volume(layer, units))
            placement = Placement.of_layer(self._anchor)
        else:
            self._anchor = None
            return
        lines = self.lines.lines
        if before is not None and before is not self._anchor and placement != self.lines.placement:
            # They stay in their place on the screen.
            ends = [Placement.of_layer(before).to_world([x.start, x.stop], units) for x in lines]
            ends = [placement.to_voxels(pair, units) for pair in ends]
            lines = [x.replace(start=a, stop=b) for x, (a, b) in zip(lines, ends, strict=True)]
        moved, self.lines.placement = placement != self.lines.placement, placement
        self.layer.align()
        if moved or self.lines.slice is None:
            self.lines.set_lines(lines)

    def _on_dims(self) -> None:
        before = self.lines.slice
        self.lines.follow_view()
        if self.lines.slice == before:  # It was the stage slider.
            self._redraw()

    def _on_lines(self) -> None:
        self._remember()
        self.delete_button.setEnabled(self.lines.current is not None)
        self._redraw()

    def _on_choice(self) -> None:
        self._remember()
        self.sampling.cancel()
        self._redraw()

    def _remember(self) -> None:
        if (view := self._view) is not None and not self._to_restore:
            view.scanlines = list(self.lines.lines)
            view.state[_STATE] = self.plot_controls.state() | {"line": self.lines.index}
            view.marks_changed.emit()

    def _redraw(self) -> None:
        if not self.isVisible() or self._soon.isActive():
            return
        try:
            if not volumes_in(self._viewer):
                raise ValueError("Open a 3D scan to draw lines on.")
            if not self.lines.lines:
                raise ValueError("Press Draw, then drag across the crack in the image.")
            choice = self.plot_controls.choice
            work = self._maker.plan(self._view, choice)
        except ValueError as advice:
            self.sampling.cancel()
            self._show(Drawing([], 0, ""))
            self.message.say(str(advice))
            return
        asked = (choice, self.lines.index, [(x.start, x.stop) for x in self.lines.lines])
        self.sampling.request(lambda: (work(), asked))

    def _on_delay(self) -> None:
        if not self._slow.isActive() and self.message.text() != _READING:
            self._slow.start()

    def _show(self, drawing: Drawing, asked: Any = None) -> None:
        self._slow.stop()
        line = self.lines.current
        shown = (asked, [curve.profile.title for curve in drawing.curves])
        self.plot.show_curves(drawing.curves, drawing.length, keep_heights=shown == self._plotted)
        self._plotted = shown
        self.plot.show_gauge(line.gauge if line and drawing.gauge else None)
        self.layer.show_gauge(bool(drawing.gauge))
        self.gauge.say(drawing.gauge)
        is_empty = all(np.isnan(curve.profile.values).all() for curve in drawing.curves)
        self.message.say("The line lies outside the specimen." if is_empty else "")
        self.export_button.setEnabled(not is_empty)

    def _show_failure(self, message: str) -> None:
        self._show(Drawing([], 0, ""))
        self.message.warn(message)

    def _draw(self) -> None:
        self._viewer.dims.ndisplay = 2
        # A finer layer can put the slice midway between two voxels, where napari cannot draw.
        self.lines.go_to(self.lines.voxel_at(self._viewer.dims.point))
        self._load_tools()
        self.layer.take_mouse("add_line")

    def _load_tools(self) -> None:
        if self.layer.shapes is None:
            with drawing_tools_loading(self.message):
                self.layer.take_mouse("pan_zoom")

    def _pierce(self) -> None:
        dims = self._viewer.dims
        dims.ndisplay = 2
        if self.lines.slice is None:
            self.message.warn("The view shows the stage axis. Turn it to a slice of the scan.")
            return
        world = np.array(dims.point)
        world[list(dims.displayed)] = self._viewer.scene.camera.center[-2:]
        axis, ends = self.lines.slice[0], np.array([world, world])
        ends[:, axis - 3] = dims.range[axis - 3][:2]
        start, stop = np.round(self.lines.voxel_at(ends))
        self._load_tools()
        try:
            self.lines.add(Scanline(start, stop))
        except ValueError:
            self.message.warn("There is only one slice in this direction. Turn the view.")
            return
        self.layer.take_mouse("direct")

    def _go_to(self, fraction: float) -> None:
        if self.lines.current is not None:
            self.lines.go_to(points_at(self.lines.current, fraction))

    def _export(self) -> None:
        profiles = [curve.profile for curve in self.plot.curves]
        if (path := ask_for_file(self, "Export the plot", "scanline", _FORMATS)) is None:
            return
        try:
            mf.export_profiles(profiles, path, overwrite=True)
        except (ValueError, OSError) as error:
            self.message.warn(str(error))
        else:
            self.message.say(f"Wrote {path}.")


def _voxel_volume(layer: Image, units: Any) -> float:
    origin, *ends = Placement.of_layer(layer).to_world(np.eye(4, 3, k=-1), units)
    return float(f"{abs(np.linalg.det(np.array(ends) - origin)):.6g}")
