"""Linking dark points into sheets, and dropping those that noise or smear has left."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from napari_morphflow.core.blocks import Box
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
    first, second = KDTree(points.position).query_pairs(_SMEAR, output_type="ndarray").T
    cosines = np.abs(np.einsum("nc,nc->n", *(points.normal.take(i, 0) for i in (first, second))))
    keep = _is_no_smear(points.width, first, second, cosines)
    linked = keep[first] & keep[second] & (cosines > _PARALLEL)
    first, second = first[linked], second[linked]
    offsets = points.position.take(second, 0) - points.position.take(first, 0)
    linked = np.einsum("nc,nc->n", offsets, offsets) <= _LINK**2
    links = np.stack([first[linked], second[linked]])
    graph = sparse.csr_array((np.ones(links.shape[1]), links), (len(keep),) * 2)
    sheet = connected_components(graph, directed=False)[1]
    keep = (np.bincount(sheet, points.significance > clear) >= _LEAST_POINTS)[sheet]
    links = (np.cumsum(keep) - 1)[links[:, keep[links[0]]]]
    points = points._replace(number=sheet).selected(keep)
    return _without_halos(points._replace(normal=_fitted_normals(points, links)))


def without_noise(points: DarkSheets, clear: float, box: Box) -> DarkSheets:
    """Drop the points of a box that have no bearing on any sheet, whatever lies around it."""
    pairs = KDTree(points.position).query_pairs(_SMEAR, output_type="ndarray").T
    graph = sparse.csr_array((np.ones(pairs.shape[1]), pairs), (len(points.width),) * 2)
    cluster = connected_components(graph, directed=False)[1]
    depth = np.minimum(points.position - box.start, box.stop - points.position).min(axis=1)
    may_go_on = np.bincount(cluster, depth <= _SMEAR) > 0
    is_clear = np.bincount(cluster, points.significance > clear) >= _LEAST_POINTS
    return points.selected((may_go_on | is_clear)[cluster])


def _fitted_normals(points: DarkSheets, links: np.ndarray) -> np.ndarray:
    """Fit a plane through each point's neighbours. The Hessian's normal tilts near an edge."""
    length = len(points.width)

    def at_both_ends(values: np.ndarray | None, sign: int = 1) -> np.ndarray:
        return np.bincount(links[0], values, length) + sign * np.bincount(links[1], values, length)

    offsets = [along[links[1]] - along[links[0]] for along in points.position.T.astype(float)]
    count, totals = at_both_ends(None) + 1, [at_both_ends(along, -1) for along in offsets]
    scatter = np.zeros((length, 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        scatter[:, i, j] = at_both_ends(offsets[i] * offsets[j]) - totals[i] * totals[j] / count
    spreads, directions = np.linalg.eigh(scatter)
    normal = directions[:, :, 0].astype(np.float32)
    steep = np.abs(normal[np.arange(len(normal)), points.axis]) > _LEAST_SLANT
    is_plane = steep & (count > 4) & (spreads[:, 1] > 5 * spreads[:, 0] + 1)
    return np.where(is_plane[:, None], normal, points.normal)


def _is_no_smear(
    width: np.ndarray, first: np.ndarray, second: np.ndarray, cosines: np.ndarray
) -> np.ndarray:
    """Return False for the points that the disc smears out around a crack's front."""
    share, keep = np.where(cosines < _ALIGNED, _ASKEW_SHARE, _SMEAR_SHARE), width > 0
    for point, other in ((first, second), (second, first)):
        keep[point[width[point] < share * width[other]]] = False
    return keep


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
