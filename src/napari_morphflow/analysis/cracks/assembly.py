"""Joining measured jumps into cracks, and splitting each jump into opening and sliding."""

import numpy as np

from napari_morphflow.analysis.cracks.cells import Cells
from napari_morphflow.analysis.cracks.jumps import Jumps
from napari_morphflow.analysis.cracks.points import Points, numbered_by_area, tree_of
from napari_morphflow.analysis.cracks.searched_field import SearchedField
from napari_morphflow.analysis.diagnosis import Diagnosis

_LEAST_AREA = 100  # in voxels², and never less than:
_LEAST_POINTS = 12
_FAINT_AREA = 15  # a crack that only just passes the threshold must be this many times as large
_LEAST_DARK_AREA = 50  # in voxels²
_FREE_NOISE = 0.2  # in voxels: the most by which a field that was cut in vain jumps
_SAME_CRACK = 2.0  # in voxels
_RIPPLE_CELL = 8  # in voxels: ripples reach one or two such cells from their crack
_RIPPLE_SHARE = 0.35  # of the crack's jump
_FAINTEST_NEIGHBOUR = 0.15  # likewise


def assemble(
    jumps: Jumps,
    threshold: float,
    sensitivity: float,
    field: SearchedField,
    diagnosis: Diagnosis | None,
    bulk: np.ndarray,
    edges: np.ndarray,
) -> Points:
    """Keep the connected sheets that are dark, or on which enough jumps pass `threshold`.

    They are numbered from the largest. `bulk` is the field's typical gradient in voxels per sample,
    and `edges` a voxel's edges. Their fronts are left unknown.
    """
    jumps = _without_doubles(jumps, field, diagnosis)
    if not len(jumps.axis):
        return Points.none()
    step = field.step
    least_points = max(_LEAST_AREA / step**2, _LEAST_POINTS)
    jumps = _without_ripples(jumps, field, least_points)
    sheet, normal = Cells(jumps.position, field.reach).sheets(least_points / field.reach**2)
    needed = np.full(len(sheet), threshold)
    if diagnosis is not None:
        least_jump = diagnosis.at(diagnosis.least_jump, jumps.position * step)
        needed = np.maximum(needed, least_jump / sensitivity)
    ratio = np.where((jumps.strength >= needed) & ~jumps.is_dark, jumps.strength / needed, 0)
    is_large = np.bincount(sheet, ratio > 0) >= least_points
    is_clear = np.bincount(sheet, ratio**2) >= max(_FAINT_AREA * _LEAST_AREA / step**2, 60)
    is_dark = (
        np.bincount(sheet, jumps.is_dark) >= _LEAST_DARK_AREA / step**2 / min(sensitivity, 1) ** 2
    )
    # A shred of a shadow may hang on a crack's sheet, so each piece must have parted by itself.
    is_dark &= 2 * np.bincount(sheet, jumps.has_parted) > np.bincount(sheet, jumps.is_dark)
    is_crack = (is_dark | (is_large & is_clear))[sheet]
    if not is_crack.any():
        return Points.none()
    # A dark sheet follows a crack's bends more closely than a plane fitted to its points.
    normal = np.where(jumps.is_dark[:, None], jumps.normal, normal)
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

    error = np.full(len(sheet), np.nan)
    if diagnosis is not None:
        unsure = diagnosis.at(diagnosis.error, jumps.position * step)
        error = np.where(jumps.is_dark, jumps.error, unsure) * np.linalg.norm(
            turned * edges, axis=1
        )
    return Points.of(
        number=numbered_by_area(sheet, area),
        position=jumps.position * step,
        normal=_unit(normal / edges),
        jump=jumps.jump,
        motion=jumps.motion,
        opening=opening,
        sliding=sliding,
        area=area,
        error=error,
        dark=jumps.is_dark,
        front=np.full(len(area), np.nan),
    )


def _without_doubles(jumps: Jumps, field: SearchedField, diagnosis: Diagnosis | None) -> Jumps:
    """Drop the jumps that lie on a dark sheet, unless they say more than the sheet does."""
    if diagnosis is None or not len(jumps.axis):
        return jumps
    dark, sheets = jumps.is_dark, diagnosis.sheets
    reach = max(_SAME_CRACK / field.step, 1.5)
    # A confirmed sheet has points of its own, which lie more exactly.
    others = np.flatnonzero(~dark)
    tree = tree_of(jumps.position[dark])
    others = others[np.isinf(tree.query(jumps.position[others], distance_upper_bound=reach)[0])]
    # Along any other the field was free to jump, and follows the noise.
    tree = tree_of(sheets.position / field.step)
    nearest = tree.query(jumps.position[others], distance_upper_bound=2 * reach)[1]
    noise = np.minimum(np.maximum(sheets.width, -sheets.width / 2), _FREE_NOISE)
    keep = dark.copy()
    keep[others] = jumps.strength[others] >= np.append(noise, 0)[nearest]
    return jumps.selected(keep)


def _without_ripples(jumps: Jumps, field: SearchedField, least_points: float) -> Jumps:
    """Drop the weak jumps that a solver leaves beside a wide crack, where the gap misleads it.

    A thinner crack in that zone stays if it is large, and jumps the same way throughout.
    """
    cells = Cells(jumps.position, max(_RIPPLE_CELL // field.step, 2))
    squares, sums = (np.bincount(cells.of_point, jumps.strength**power) for power in (2, 1))
    nearby = cells.largest_around(squares / sums)
    keep = jumps.is_dark | (jumps.strength >= _RIPPLE_SHARE * nearby)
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
