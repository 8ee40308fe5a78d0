"""Cracks that gape by several voxels.

A coarse field ramps across such a crack, and maps the voxels on the ramp into the gap, where no
gradient leads them out. So the gap is located in the deformed scan, and each face is given the
motion of the material behind it.
"""

from typing import Any

import numpy as np

from napari_morphflow.core.sampling import linear_at
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.cuts import nearest_points
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair

_GAPING = 2.0  # voxels; the solver finds the faces of a thinner crack by itself
_RAMP_CELLS = 1.5  # how far to each side the first field ramps
_PROFILE = np.linspace(-1, 1, 33, dtype=np.float32)
_BLUR = 3.0  # voxels by which a gap's darkness reaches past its faces


def place_gaps(pair: ScanPair, grid: Grid, sheets: DarkSheets) -> DarkSheets:
    """Move the points of gaping cracks to where the faces met, and give them the gap's width."""
    behind = (sheets.position + side * _RAMP_CELLS * grid.cell * sheets.normal for side in (1, -1))
    one, other = (grid.at(points) for points in behind)
    parting = np.abs(((one - other) * sheets.normal).sum(axis=1))
    # A steep stretch parts the two sides too, but leaves no gap as dark as this.
    gaping = np.flatnonzero((parting > _GAPING) & (sheets.width > _GAPING / 2))
    if not len(gaping):
        return sheets
    points, normals = sheets.position[gaping], sheets.normal[gaping]
    middle = points + (one + other)[gaping] / 2
    reach = (parting[gaping, None] / 2 + _BLUR).astype(np.float32)
    shift = np.zeros_like(reach)
    for _ in range(2):
        heights = shift + reach * _PROFILE
        line = middle[:, None] + heights[..., None] * normals[:, None]
        greys = pair.deformed.at(np.moveaxis(line, -1, 0))
        # Below half the height of the lower face, so that the faces' own greys do not count.
        faces = np.minimum(greys[:, :16].max(axis=1), greys[:, 17:].max(axis=1))[:, None]
        dark = np.nan_to_num(np.maximum((faces + greys.min(axis=1, keepdims=True)) / 2 - greys, 0))
        total = dark.sum(axis=1, keepdims=True)
        shift = np.divide(
            (dark * heights).sum(axis=1, keepdims=True), total, shift, where=total > 0
        )
    position, width = sheets.position.copy(), sheets.width.copy()
    # Along the line that each point stands for.
    axis = sheets.axis[gaping]
    position[gaping, axis] += shift[:, 0] / normals[np.arange(len(axis)), axis]
    width[gaping] = parting[gaping]
    return sheets._replace(position=position, width=width)


def reset_faces(grid: Grid, sheets: DarkSheets, coarser_cell: int) -> None:
    """Undo the ramp that interpolation from a coarser grid, or a first field, has left at gaps."""
    gaps = sheets.selected((sheets.width > _GAPING) & (sheets.opening != 0))
    if not len(gaps.width):
        return
    ramp = _RAMP_CELLS * coarser_cell
    _, nearest = nearest_points(gaps, grid, ramp)
    nodes: Any = np.unravel_index(np.flatnonzero(nearest >= 0), nearest.shape)
    if not len(nodes[0]):
        return
    voxels = np.transpose(nodes) * grid.cell + grid.box.start
    normals = gaps.normal[nearest[nodes]]
    heights = ((voxels - gaps.position[nearest[nodes]]) * normals).sum(axis=1, keepdims=True)
    back = (np.copysign(ramp, heights) - heights) * normals / grid.cell
    behind = np.transpose(nodes) + back
    slopes = linear_at(grid.slope, behind.T)
    grid.field[:, *nodes] = linear_at(grid.field, behind.T) - np.einsum("acn,na->cn", slopes, back)
    grid.slope[..., *nodes] = slopes
