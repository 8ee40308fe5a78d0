"""Linking dark points into sheets, and dropping those that noise or smear has left."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_morphflow.core.sheets import DarkSheets

_LINK, _PARALLEL = 3.6, 0.8  # voxels between neighbours on a sheet, and the cosine of their normals
_LEAST_POINTS = 12  # that are clear; fewer would let in the rims of pores
# Within so many voxels of a wider point, that share of its width is only smear. Higher shares trim
# a front more tightly, and lose more of a branch where it meets its stem.
_SMEAR, _SMEAR_SHARE = 4.5, 0.2
_ALIGNED, _ASKEW_SHARE = 0.85, 0.6  # the share, if the cosine between the normals is lower
_LEAST_SLANT = 0.45  # the cosine between a point's normal and its line
_HALO_SHARE, _LARGEST_HALO = 0.25, 400  # of a neighbouring sheet's largest width; and points


def linked_into_sheets(points: DarkSheets, clear: float) -> DarkSheets:
    """Number the sheets, and keep those on which enough points pass the significance `clear`."""
    points = _without_smear(points)
    first, second = _pairs(points, _LINK)
    linked = _cosines(points, first, second) > _PARALLEL
    shape = (len(points.width),) * 2
    graph = sparse.csr_array((np.ones(linked.sum()), (first[linked], second[linked])), shape)
    sheet = connected_components(graph, directed=False)[1]
    is_sheet = np.bincount(sheet, points.significance > clear) >= _LEAST_POINTS
    points = points._replace(normal=_fitted_normals(points, graph))
    return _without_halos(points._replace(number=sheet).selected(is_sheet[sheet]))


def _fitted_normals(points: DarkSheets, links: sparse.csr_array) -> np.ndarray:
    """Fit a plane through each point's neighbours. The Hessian's normal tilts near an edge."""
    point, other = links.nonzero()
    offsets = np.column_stack(
        [points.position[other] - points.position[point], np.ones(len(point))]
    )
    sums = np.zeros((len(points.width), 4, 4))
    for i, j in zip(*np.tril_indices(4), strict=True):
        sums[:, i, j] = np.bincount(point, offsets[:, i] * offsets[:, j], len(sums))
    count, total = sums[:, 3, 3] + 1, sums[:, 3, :3]
    scatter = sums[:, :3, :3] - total[:, :, None] * total[:, None] / count[:, None, None]
    spreads, directions = np.linalg.eigh(scatter)
    normal = directions[:, :, 0].astype(np.float32)
    steep = np.abs(normal[np.arange(len(normal)), points.axis]) > _LEAST_SLANT
    is_plane = steep & (count > 4) & (spreads[:, 1] > 5 * spreads[:, 0] + 1)
    return np.where(is_plane[:, None], normal, points.normal)


def _without_smear(points: DarkSheets) -> DarkSheets:
    """Drop the points that the disc smears out around a crack's front."""
    point, other = _pairs(points, _SMEAR)
    ratio = points.width[point] / np.maximum(points.width[other], 1e-6)
    askew = _cosines(points, point, other) < _ALIGNED
    keep = points.width > 0
    keep[point[(ratio < _SMEAR_SHARE) | (askew & (ratio < _ASKEW_SHARE))]] = False
    return points.selected(keep)


def _without_halos(points: DarkSheets) -> DarkSheets:
    """Drop faint sheets around a crack's front, where stretched material is a little darker."""
    sizes = np.maximum(np.bincount(points.number), 1)
    if (sizes[points.number] >= _LARGEST_HALO).all():
        return points
    widths = np.zeros(len(sizes))
    np.maximum.at(widths, points.number, points.width)
    small = points.selected(sizes[points.number] < _LARGEST_HALO)
    near = KDTree(small.position).sparse_distance_matrix(
        KDTree(points.position), 2 * _SMEAR, output_type="ndarray"
    )
    own, other = small.number[near["i"]], points.number[near["j"]]
    is_halo = (widths[own] < _HALO_SHARE * widths[other]) & (sizes[own] < 2 * sizes[other])
    return points.selected(~np.isin(points.number, own[is_halo]))


def _pairs(points: DarkSheets, reach: float) -> np.ndarray:
    """Return the (2, n) pairs of points within `reach` of each other, both ways round."""
    pairs = KDTree(points.position).query_pairs(reach, output_type="ndarray").astype(np.int32)
    return np.concatenate([pairs, pairs[:, ::-1]]).T


def _cosines(points: DarkSheets, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(np.einsum("nc,nc->n", points.normal[first], points.normal[second]))
