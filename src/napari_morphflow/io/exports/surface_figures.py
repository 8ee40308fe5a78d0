"""Crack surfaces inside the specimen's outline, drawn in 3D or seen along an axis."""

from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

_LIGHT = np.array([-0.75, 0.55, 0.37])  # (z, y, x), of length 1
_OUTLINE: dict[str, Any] = {"colors": "0.45", "linewidths": 0.7}


class Sheets(NamedTuple):
    """Positions are (z, y, x) in `unit`."""

    triangles: np.ndarray  # (n, 3 corners, 3)
    values: np.ndarray  # (n,)
    outline: np.ndarray  # (m, 2 ends, 3)
    unit: str
    title: str  # of the values
    limits: tuple[float, float]


def sheets_in_3d(sheets: Sheets) -> Figure:
    figure = Figure(figsize=(6.4, 4.8))
    axes: Any = figure.add_axes((0, 0.04, 0.8, 0.92), projection="3d", computed_zorder=False)
    scale = _scale(sheets)
    corners = sheets.triangles
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LIGHT) / np.maximum(np.linalg.norm(normals, axis=1), 1e-30)
    colours = scale.to_rgba(sheets.values)
    colours[:, :3] *= 0.55 + 0.45 * facing[:, None]
    if len(sheets.outline):
        axes.add_collection3d(Line3DCollection(sheets.outline[..., ::-1], **_OUTLINE))
    if len(corners):
        surface = Poly3DCollection(corners[..., ::-1], facecolors=colours, antialiased=False)
        surface.set_rasterized(True)
        axes.add_collection3d(surface)
    low, high = _bounds(sheets)
    # z runs downwards, as in the slices.
    axes.set(xlim=(low[2], high[2]), ylim=(high[1], low[1]), zlim=(high[0], low[0]))
    axes.set(**{f"{name}label": f"{name} ({sheets.unit})" for name in "xyz"})
    axes.set_box_aspect((high - low)[::-1], zoom=0.92)
    axes.locator_params(nbins=4)
    axes.grid(False)
    axes.view_init(elev=24, azim=-62)
    figure.colorbar(scale, figure.add_axes((0.85, 0.2, 0.025, 0.6)), label=sheets.title)
    return figure


def sheets_along(sheets: Sheets, axis: int) -> Figure:
    """Look along an axis. Where sheets lie behind each other, the largest value shows."""
    figure = Figure(figsize=(5.6, 4.4), layout="compressed")
    axes, scale = figure.subplots(), _scale(sheets)
    down, right = (other for other in range(3) if other != axis)
    order = np.argsort(np.abs(sheets.values))
    flat = sheets.triangles[order][..., [right, down]]
    colours = scale.to_rgba(sheets.values[order])
    axes.add_collection(PolyCollection(list(flat), facecolors=colours, antialiased=False))
    axes.add_collection(LineCollection(list(sheets.outline[..., [right, down]]), **_OUTLINE))
    low, high = _bounds(sheets)
    axes.set(xlim=(low[right], high[right]), ylim=(high[down], low[down]), aspect="equal")
    axes.set(xlabel=f"{'zyx'[right]} ({sheets.unit})", ylabel=f"{'zyx'[down]} ({sheets.unit})")
    figure.colorbar(scale, ax=axes, label=sheets.title)
    return figure


def _scale(sheets: Sheets) -> ScalarMappable:
    colours = matplotlib.colormaps["coolwarm" if sheets.limits[0] < 0 else "viridis"]
    return ScalarMappable(Normalize(*sheets.limits), colours)


def _bounds(sheets: Sheets) -> tuple[np.ndarray, np.ndarray]:
    points = (sheets.outline if len(sheets.outline) else sheets.triangles).reshape(-1, 3)
    if not len(points):
        return np.zeros(3), np.ones(3)
    low, high = points.min(axis=0), points.max(axis=0)
    margin = 0.02 * (high - low).max()
    return low - margin, high + margin
