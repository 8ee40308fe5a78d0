"""How the scanlines and their marks look on the image.

Assigning a layer's data makes napari work out the world's extent anew, which takes longer than
all the rest of a redraw. So whatever has merely moved is changed in place.
"""

import math
from typing import Any

import numpy as np
from napari.components import Dims
from napari.layers import Layer, Points, Shapes
from napari.utils.colormaps.standardize_color import transform_color

from napari_morphflow.analysis.scanline import Scanline, points_at
from napari_morphflow.gui.plot_style import curve_colour
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.view.placement import Placement

_FAINT = 0.35  # the opacity of a line that lies outside the slice
_RING = 6 * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])
_MARK_SIZES = np.array([4, 4, 8])  # the gauge's two markers, and the point under the pointer


def pen_size(dims: Dims) -> float:
    """Return a size in voxels that is a thin stroke when the whole slice is on view."""
    return round(max(max(dims.nsteps[axis] for axis in dims.displayed) / 250, 0.3), 1)


def place(layer: Layer, placement: Placement, world_units: Any) -> None:
    """Lay a layer over the scan, in the world's units: napari's mouse tools know no others."""
    factors = Placement(units=placement.units).to_world(np.ones(3), world_units)
    options = placement.layer_options()
    if (factors != 1).any():
        stretch = np.diag([*factors, 1])
        options["units"] = tuple(world_units[-3:])
        options["affine"] = stretch @ options["affine"] @ np.linalg.inv(stretch)
        options |= {name: factors * options[name] for name in ("scale", "translate")}
    for name, value in options.items():
        setattr(layer, name, value)


def draw_lines(shapes: Shapes, lines: ScanlineSet, pen: float) -> None:
    outlines = [_outline(line, lines, pen) for line in lines.lines]
    kinds = ["line" if len(outline) == 2 else "ellipse" for outline in outlines]
    colours, widths = np.empty((len(kinds), 4), np.float32), []
    for index, (line, kind) in enumerate(zip(lines.lines, kinds, strict=True)):
        colours[index] = transform_color(curve_colour(index))[0]
        # The crack must show through a wide band.
        colours[index, 3] = (1 if lines.meets_slice(line) else _FAINT) / min(line.width, 2)
        widths.append(max(line.width, pen) if kind == "line" else 2 * pen)

    with shapes.events.set_data.blocker(), shapes.events.highlight.blocker():
        # napari's only way to move one shape is private. Without it, all are assigned anew.
        move = getattr(getattr(shapes, "_data_view", None), "edit", None)
        if kinds != shapes.shape_type or move is None:
            shapes.data = list(zip(outlines, kinds, strict=True))
        for index, (outline, drawn) in enumerate(zip(outlines, shapes.data, strict=True)):
            if move is not None and not np.array_equal(outline, drawn):
                move(index, outline)
        if kinds and not np.allclose(colours, shapes.edge_color):
            shapes.edge_color = colours
        if widths != shapes.edge_width:
            shapes.edge_width = widths
        if kinds and shapes.mode in ("direct", "select"):
            if shapes.mode == "select":
                shapes.selected_data = set()  # or its box would stay behind
            shapes.selected_data = {lines.index}
    shapes.refresh(thumbnail=False, extent=False)


def draw_marks(
    marks: Points, lines: ScanlineSet, pen: float, gauge: bool, hover: float | None
) -> None:
    """Show the gauge's markers, and the point at the fraction `hover` of the current line."""
    if (line := lines.current) is None:
        marks.data = np.empty((0, 3))
        return
    points = lines.projected(points_at(line, np.array([*line.gauge, hover or 0])))
    shown = [gauge, gauge, hover is not None]
    if len(marks.data) != len(points):
        marks.data, marks.size = points, pen * _MARK_SIZES
        marks.selected_data = set()
    moved, marks.data[:] = not np.array_equal(points[shown], marks.data[shown]), points
    if shown != marks.shown.tolist():
        marks.shown = shown
    elif moved:
        marks.refresh(thumbnail=False, extent=False, highlight=False)


def _outline(line: Scanline, lines: ScanlineSet, pen: float) -> np.ndarray:
    """Return the ends of the projection or, for a line seen end-on, the corners of a ring."""
    ends = lines.projected([line.start, line.stop])
    if lines.slice is not None and not lines.lies_in_slice(line) and math.dist(*ends) <= 1:
        ends = ends[0] + np.insert(pen * _RING, lines.slice[0], 0, axis=1)
    return ends.astype(np.float32)
