"""Joining measured jumps into cracks, and splitting each jump into opening and sliding."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from napari_morphflow.analysis.cracks.field import Field
from napari_morphflow.analysis.cracks.jumps import Jumps
from napari_morphflow.analysis.cracks.points import Points
from napari_morphflow.monitor import check_cancelled

_NORMAL_PASSES = 3  # each pass widens the patch that gives a normal by one cell
_LEAST_AREA = 100  # in voxels², and never less than:
_LEAST_POINTS = 12
_RIPPLE_CELL = 8  # in voxels: ripples reach one or two such cells from their crack
_RIPPLE_SHARE = 0.35  # of the crack's jump
_FAINTEST_NEIGHBOUR = 0.15  # likewise


def join_sheets(
    jumps: Jumps, threshold: float, field: Field, bulk: np.ndarray, edges: np.ndarray
) -> Points:
    """Keep the connected sheets on which enough jumps pass `threshold`, largest first.

    `bulk` is the field's typical gradient in voxels per sample, and `edges` a voxel's edges.
    """
    if not len(jumps.axis):
        return Points.none()
    step = field.step
    least_points = max(_LEAST_AREA / step**2, _LEAST_POINTS)
    jumps = _without_ripples(jumps, field, least_points)
    cell, touching = _cells(jumps.position, field.reach)
    sheet = connected_components(touching, directed=False)[1][cell]
    is_strong = jumps.strength >= threshold
    strong_points = np.bincount(sheet, is_strong)
    is_crack = (strong_points >= least_points)[sheet]
    if not is_crack.any():
        return Points.none()
    jumps, sheet = jumps.selected(is_crack), sheet[is_crack]
    cells_kept, cell = np.unique(cell[is_crack], return_inverse=True)
    normal = _normals(jumps.position, cell, touching[cells_kept][:, cells_kept])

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


def _without_ripples(jumps: Jumps, field: Field, least_points: float) -> Jumps:
    """Drop the weak jumps that a solver leaves beside a wide crack, where the gap misleads it.

    A thinner crack in that zone stays if it is large, and jumps the same way throughout.
    """
    cell, touching = _cells(jumps.position, max(_RIPPLE_CELL // field.step, 2))
    typical = np.bincount(cell, jumps.strength**2) / np.bincount(cell, jumps.strength)
    nearby = np.maximum.reduceat(typical[touching.indices], touching.indptr[:-1])[cell]
    keep = jumps.strength >= _RIPPLE_SHARE * nearby
    doubtful = np.flatnonzero(~keep & (jumps.strength >= _FAINTEST_NEIGHBOUR * nearby))
    if len(doubtful):
        weak = jumps.selected(doubtful)
        cell, touching = _cells(weak.position, field.reach)
        count, sheet = connected_components(touching, directed=False)
        sheet = sheet[cell]
        sums = np.zeros((count, 3, 3))
        np.add.at(sums, (sheet, weak.axis), weak.jump)
        net = np.linalg.norm(sums, axis=2).sum(axis=1)
        is_even = net >= 0.8 * np.bincount(sheet, np.linalg.norm(weak.jump, axis=1))
        keep[doubtful] = (is_even & (np.bincount(sheet) >= 5 * least_points))[sheet]
    return jumps.selected(keep)


def _cells(position: np.ndarray, edge: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the cell of each point, and which cells touch. Each cell touches itself."""
    index = np.rint(position).astype(np.int64) // edge + 1
    size = index.max(axis=0) + 2
    strides = np.array([size[1] * size[2], size[2], 1])
    keys, cell = np.unique(index @ strides, return_inverse=True)
    firsts, seconds = [], []
    for shift in (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ strides:
        check_cancelled()
        other = np.minimum(np.searchsorted(keys, keys + shift), len(keys) - 1)
        exists = keys[other] == keys + shift
        firsts.append(np.flatnonzero(exists).astype(np.int32))
        seconds.append(other[exists].astype(np.int32))
    pairs = np.concatenate(firsts), np.concatenate(seconds)
    return cell, sparse.csr_array((np.ones(len(pairs[0]), np.int8), pairs), (len(keys),) * 2)


def _normals(position: np.ndarray, cell: np.ndarray, touching: sparse.csr_array) -> np.ndarray:
    """Return for each point the normal of the plane that fits its surroundings on the sheet."""
    touching = touching.astype(np.float64)

    def total(values: np.ndarray | None) -> np.ndarray:
        sums = np.bincount(cell, values)
        for _ in range(_NORMAL_PASSES):
            sums = touching @ sums
        return sums

    count = total(None)
    coordinates = position.T.astype(np.float64)
    means = [total(values) / count for values in coordinates]
    covariance = np.zeros((len(count), 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        check_cancelled()
        covariance[:, i, j] = total(coordinates[i] * coordinates[j]) / count - means[i] * means[j]
    return np.linalg.eigh(covariance).eigenvectors[:, :, 0].astype(np.float32)[cell]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
