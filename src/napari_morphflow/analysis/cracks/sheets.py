"""Joining measured jumps into cracks, and splitting each jump into opening and sliding."""

import numpy as np

from napari_morphflow.analysis.cracks.cells import Cells
from napari_morphflow.analysis.cracks.jumps import Jumps
from napari_morphflow.analysis.cracks.points import Points
from napari_morphflow.analysis.cracks.searched_field import SearchedField

_LEAST_AREA = 100  # in voxels², and never less than:
_LEAST_POINTS = 12
_FAINT_AREA = 15  # a crack that only just passes the threshold must be this many times as large
_RIPPLE_CELL = 8  # in voxels: ripples reach one or two such cells from their crack
_RIPPLE_SHARE = 0.35  # of the crack's jump
_FAINTEST_NEIGHBOUR = 0.15  # likewise


def join_sheets(
    jumps: Jumps, threshold: float, field: SearchedField, bulk: np.ndarray, edges: np.ndarray
) -> Points:
    """Keep the connected sheets on which enough jumps pass `threshold`, largest first.

    `bulk` is the field's typical gradient in voxels per sample, and `edges` a voxel's edges.
    """
    if not len(jumps.axis):
        return Points.none()
    step = field.step
    least_points = max(_LEAST_AREA / step**2, _LEAST_POINTS)
    jumps = _without_ripples(jumps, field, least_points)
    sheet, normal = Cells(jumps.position, field.reach).sheets(least_points / field.reach**2)
    ratio = np.where(jumps.strength >= threshold, jumps.strength / threshold, 0)
    is_large = np.bincount(sheet, ratio > 0) >= least_points
    is_clear = np.bincount(sheet, ratio**2) >= max(_FAINT_AREA * _LEAST_AREA / step**2, 60)
    is_crack = (is_large & is_clear)[sheet]
    if not is_crack.any():
        return Points.none()
    jumps, sheet, normal = jumps.selected(is_crack), sheet[is_crack], normal[is_crack]

    along_line = np.take_along_axis(normal, jumps.axis[:, None].astype(np.intp), axis=1)
    normal *= np.where(along_line < 0, -1, 1)
    # A point stands for one line of samples, which meets the crack at 55° or less from its normal.
    slant = np.maximum(np.abs(along_line[:, 0]), 1 / np.sqrt(3))
    area = step**2 * edges.prod() * np.linalg.norm(normal / edges, axis=1) / slant
    # The jump is a vector of the deformed specimen, so the normal must turn with the specimen.
    turned = _unit(normal @ np.linalg.pinv(np.eye(3) + bulk / step) / edges)
    jump = jumps.jump * edges
    opening = (jump * turned).sum(axis=1)
    sliding = np.linalg.norm(jump - opening[:, None] * turned, axis=1)

    rank = np.argsort(np.argsort(-np.bincount(sheet, area), kind="stable"))
    return Points.of(
        number=rank[sheet] + 1,
        position=jumps.position * step,
        normal=_unit(normal / edges),
        jump=jumps.jump,
        motion=jumps.motion,
        opening=opening,
        sliding=sliding,
        area=area,
    )


def _without_ripples(jumps: Jumps, field: SearchedField, least_points: float) -> Jumps:
    """Drop the weak jumps that a solver leaves beside a wide crack, where the gap misleads it.

    A thinner crack in that zone stays if it is large, and jumps the same way throughout.
    """
    cells = Cells(jumps.position, max(_RIPPLE_CELL // field.step, 2))
    squares, sums = (np.bincount(cells.of_point, jumps.strength**power) for power in (2, 1))
    nearby = cells.largest_around(squares / sums)
    keep = jumps.strength >= _RIPPLE_SHARE * nearby
    doubtful = np.flatnonzero(~keep & (jumps.strength >= _FAINTEST_NEIGHBOUR * nearby))
    if len(doubtful):
        weak = jumps.selected(doubtful)
        sheet = Cells(weak.position, field.reach).groups()
        sums = np.zeros((sheet.max() + 1, 3, 3))
        np.add.at(sums, (sheet, weak.axis), weak.jump)
        net = np.linalg.norm(sums, axis=2).sum(axis=1)
        is_even = net >= 0.8 * np.bincount(sheet, np.linalg.norm(weak.jump, axis=1))
        keep[doubtful] = (is_even & (np.bincount(sheet) >= 5 * least_points))[sheet]
    return jumps.selected(keep)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
