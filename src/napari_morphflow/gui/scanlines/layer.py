"""The scanlines as a Shapes layer that the user draws in.

napari shows a shape only if it lies in the slice. So the layer holds each line's projection onto
the slice, and an edit of the projection goes back to the line.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer, Points, Shapes
from qtpy.QtCore import QObject

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.gui.plot_style import curve_colour
from napari_morphflow.gui.scanlines.drawing import draw_lines, draw_marks, pen_size, place
from napari_morphflow.gui.scanlines.latest import single_shot
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.view.placement import Placement

LINES_KEY = "morphflow_scanlines"
_REST_MS = 150


class ScanlineLayer(QObject):
    """Keeps a set of lines and its layer alike. The layer outlives the dock."""

    def __init__(self, viewer: ViewerModel, lines: ScanlineSet) -> None:
        QObject.__init__(self, lines)
        self.shapes: Shapes | None = None
        self.marks: Points | None = _own_layer(viewer, Points)
        self._viewer = viewer
        self._set = lines
        self._drawn: list[tuple[np.ndarray, int | None]] = []  # each shape, and the line it shows
        self._written: Any = None
        self._placed: Any = None
        self._busy = False
        self._has_gauge = False
        self._hover: float | None = None
        self._stroke: np.ndarray | None = None  # where the mouse went while it drew a line
        self._marked: Any = None  # the ends of the line that has the marks
        self._tidy = single_shot(self, 0, self._finish_edit)
        self._at_rest = single_shot(self, _REST_MS, self._mark)
        if (shapes := _own_layer(viewer, Shapes)) is not None:
            self._adopt(shapes)
            lines.placement = Placement.of_layer(shapes)
            lines.lines = list(shapes.metadata[LINES_KEY])
        lines.changed.connect(self._write)
        lines.changed.connect(self._mark)

    def take_mouse(self, mode: str) -> None:
        """Make a drag on the image draw a line ("add_line") or move one ("direct")."""
        shapes = self.shapes or self._create()
        self._viewer.layers.selection.active = shapes
        with self._editing():
            shapes.visible = True
            shapes.selected_data = set()  # Or the next line's colour would go to this one.
            shapes.current_edge_color = curve_colour(len(self._set.lines))
            shapes.current_edge_width = pen_size(self._viewer.dims)
            shapes.mode = mode
            if mode == "direct" and self._set.lines:
                shapes.selected_data = {self._set.index}

    def align(self) -> None:
        """Call this when the lines' placement, or the units of the world, may have changed."""
        wanted = (self._set.placement, self._viewer.layers.units)
        if self.shapes is not None and wanted != self._placed:
            self._placed = wanted
            with self._editing():
                for layer in filter(None, (self.shapes, self.marks)):
                    place(layer, *wanted)

    def show_gauge(self, shown: bool) -> None:
        if shown != self._has_gauge:
            self._has_gauge = shown
            self._mark()

    def hover(self, fraction: float | None) -> None:
        """Mark the point at a fraction of the current line."""
        self._hover = fraction
        self._mark()

    def _mark(self) -> None:
        line = self._set.current
        # They would slow down a drag of the line, so they wait until it rests.
        if self._marked != (ends := line and (line.start, line.stop)):
            self._marked = ends
            self._at_rest.start()
        if self.marks is not None:
            gauge = self._has_gauge and not self._at_rest.isActive()
            draw_marks(self.marks, self._set, pen_size(self._viewer.dims), gauge, self._hover)

    def forget(self, layer: Layer) -> None:
        """Call this when a layer has left the viewer. The lines go with theirs."""
        if layer is self.marks:
            self.marks = None
        elif layer is self.shapes:
            self._let_go()
            self._set.set_lines([])

    def release(self) -> None:
        """Leave the layers as they are, for the next dock to take over."""
        self._at_rest.stop()
        self._tidy.stop()
        self._set.blockSignals(True)
        self._let_go()

    def _let_go(self) -> None:
        if self.shapes is not None:
            self.shapes.events.set_data.disconnect(self._read)
            self.shapes.events.data.disconnect(self._on_data)
            self.shapes.mouse_drag_callbacks.remove(self._on_drag)
        self.shapes = None

    @contextmanager
    def _editing(self) -> Iterator[None]:
        """Keep our own changes from coming back as if they were the other side's."""
        before, self._busy = self._busy, True
        try:
            yield
        finally:
            self._busy = before

    def _create(self) -> Shapes:
        shapes = Shapes(ndim=3, name="Scanlines", face_color="transparent", opacity=0.8)
        self._adopt(shapes)
        new: list[Layer] = [shapes]
        if self.marks is None:
            self.marks = Points(ndim=3, name="Scanline marks", border_color="black")
            new.append(self.marks)
        self.align()
        with self._editing():
            for layer in new:
                layer.metadata[LINES_KEY] = ()
                self._viewer.layers.append(layer)
        return shapes

    def _adopt(self, shapes: Shapes) -> None:
        self.shapes, self._drawn, self._written, self._placed = shapes, [], None, None
        shapes.events.set_data.connect(self._read)
        shapes.events.data.connect(self._on_data)
        shapes.mouse_drag_callbacks.append(self._on_drag)

    def _write(self) -> None:
        lines = self._set.lines
        if self._busy or (self.shapes is None and not lines):
            return
        if self.shapes is None:
            self.take_mouse("pan_zoom")
        assert self.shapes is not None
        self.shapes.metadata[LINES_KEY] = tuple(lines)
        with self._editing():
            looks = [(line.start, line.stop, line.width) for line in lines]
            if self._written != (state := (looks, self._set.slice, self._set.index)):
                self._written = state
                draw_lines(self.shapes, self._set, pen_size(self._viewer.dims))
                self._drawn = [(np.array(data), i) for i, data in enumerate(self.shapes.data)]

    def _read(self) -> None:
        """Take over what the user has drawn, moved or deleted with napari's own tools."""
        if self._busy or self.shapes is None or self._set.slice is None:
            return
        shapes = [np.array(data) for data in self.shapes.data]
        known = self._drawn
        if len(shapes) < len(known):
            known = [old for old in known if any(np.array_equal(old[0], new) for new in shapes)]
        lines: list[Scanline] = []
        drawn: list[tuple[np.ndarray, int | None]] = []
        current = None
        for row, (data, kind) in enumerate(zip(shapes, self.shapes.shape_type, strict=True)):
            before, index = known[row] if row < len(known) else (data, None)
            old = None if index is None else self._set.lines[index]
            line = self._drawn_line(data, kind) if old is None else self._moved(old, before, data)
            drawn.append((data, None if line is None else len(lines)))
            if line is not None:
                current = current if line is old else len(lines)
                lines.append(line)
        self._drawn = drawn
        if lines != self._set.lines:
            self._written = None
            with self._editing():
                self._set.set_lines(lines, current)
            self.shapes.metadata[LINES_KEY] = tuple(self._set.lines)

    def _drawn_line(self, data: np.ndarray, kind: str) -> Scanline | None:
        """Return a new line, unless the shape is of another kind or a mere click."""
        if kind != "line" or self._set.slice is None:
            return None
        start, stop = self._set.projected(data)
        if math.dist(start, stop) < max(4 * pen_size(self._viewer.dims), 1):
            return None
        return Scanline(start, stop, plane=self._set.slice[0])

    def _moved(self, line: Scanline, before: np.ndarray, now: np.ndarray) -> Scanline:
        if np.array_equal(before, now) or before.shape != now.shape:
            return line
        shift = self._set.projected(now) - self._set.projected(before)
        start, stop = np.array([line.start, line.stop]) + (
            shift if len(now) == 2 else shift.mean(axis=0)
        )
        with suppress(ValueError):  # One end is passing over the other.
            return line.replace(start=start, stop=stop)
        return line

    def _on_data(self, event: Any) -> None:
        if not self._busy and event.action in ("added", "removed"):
            self._tidy.start()  # Not now: napari is in the middle of its own edit.

    def _finish_edit(self) -> None:
        self._read()
        stroke, self._stroke, self._written = self._stroke, None, None
        if stroke is not None and self._drawn and self._drawn[-1][1] is not None:
            with suppress(ValueError):
                self._set.edit(start=stroke[0], stop=stroke[1])
        self._write()
        if self.shapes is not None and self.shapes.mode == "add_line" and self._set.lines:
            self.take_mouse("direct")

    def _on_drag(self, shapes: Shapes, event: Any) -> Iterator[None]:
        if shapes.mode == "add_line":
            yield from self._trace(event)
        elif shapes.mode == "direct":
            yield from self._drag_whole_line(shapes, event)

    def _trace(self, event: Any) -> Iterator[None]:
        """Note the true ends of a new line: napari's own can be several pixels off the mouse."""
        start = event.position
        yield
        while event.type == "mouse_move":
            yield
        if "Shift" not in event.modifiers:  # which snaps the angle
            self._stroke = self._set.projected(self._set.voxel_at([start, event.position]))

    def _drag_whole_line(self, shapes: Shapes, event: Any) -> Iterator[None]:
        """Let napari's tool for moving the ends move a line by its middle too."""
        shape, vertex = shapes.get_value(event.position, world=True) or (None, None)
        if shape is None or shape >= len(self._drawn):
            return
        outline, index = self._drawn[shape]
        if index is None:
            return
        with self._editing():
            self._set.set_lines(self._set.lines, index)
        if vertex is not None and len(outline) == 2:
            return
        line, grip = self._set.lines[index], self._set.voxel_at(event.position)
        yield
        while event.type == "mouse_move":
            shift = self._set.projected(self._set.voxel_at(event.position))
            shift -= self._set.projected(grip)
            self._set.edit(start=line.start + shift, stop=line.stop + shift)
            yield


def _own_layer(viewer: ViewerModel, kind: type[Layer]) -> Any:
    own = (layer for layer in viewer.layers if LINES_KEY in layer.metadata)
    return next((layer for layer in own if isinstance(layer, kind)), None)
