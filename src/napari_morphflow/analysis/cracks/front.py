"""What lies beyond a crack's edge. Its front is the part in whole material, where it can grow."""

import numpy as np
from scipy import sparse

from napari_morphflow.analysis.cracks.points import Points, numbered_by_area, row_numbers, tree_of
from napari_morphflow.analysis.cracks.searched_field import SearchedField, Spread, at_points
from napari_morphflow.core.sampling import inside, nearest_at

_RADIUS = 2.6  # in cells, of the disc that is laid on the crack
# At the distance d from a straight edge, the crack's part of a disc of radius ρ has its centroid
# off by s(d), and ∫ s dd = 0.185 ρ². Offsets below _LEAST_OFFSET ρ are left out as roughness.
_INTEGRAL, _LEAST_OFFSET = 0.185, 0.12
_MATERIAL, _SURFACE = 0, -1  # what an edge may end on, besides the number of another crack
_ENCLOSED = 0.75  # A branch has at most half of its edge on its stem, and a lens has all of it.


def with_fronts(points: Points, field: SearchedField, edges: np.ndarray, spread: Spread) -> Points:
    """Measure the fronts, and count each lens with its crack. `edges` are those of a voxel."""
    length, beyond = _edges(points, field, edges, spread)
    crack = _hosts(points, length, beyond)[points.number]
    return points._replace(
        number=numbered_by_area(crack, points.area), front=length * (beyond == _MATERIAL)
    )


def _hosts(points: Points, length: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """Return for each number the crack that it belongs to. The largest has the first number.

    Where a sliding crack meets a grain without texture, the solver may pass half of the jump round
    each side. One face of that lens then has nearly all of its edge on the crack, and is not dark.
    """
    number, count = points.number, points.number.max() + 1
    on_larger = (beyond > 0) & (beyond < number)
    pairs = number[on_larger], beyond[on_larger]
    shared = sparse.csr_array((length[on_larger], pairs), (count, count)).tocoo()
    is_dark = 2 * np.bincount(number, points.dark) > np.bincount(number)
    is_lens = shared.data > _ENCLOSED * np.bincount(number, length)[shared.row]
    is_lens &= ~is_dark[shared.row]
    hosts = np.arange(count)
    for lens, host in zip(shared.row[is_lens], shared.col[is_lens], strict=True):
        hosts[lens] = hosts[host]
    return hosts


def _edges(
    points: Points, field: SearchedField, edges: np.ndarray, spread: Spread
) -> tuple[np.ndarray, np.ndarray]:
    """Return the length of edge that each point stands for, and what lies beyond it."""
    cell = max(2, field.step)
    keys = np.column_stack(
        [points.number, np.floor(points.position / cell + 0.25).astype(np.int64)]
    )
    _, first, owner = np.unique(row_numbers(keys), return_index=True, return_inverse=True)
    place = points.position * edges
    area = np.bincount(owner, points.area)
    centres = np.transpose([np.bincount(owner, points.area * x) for x in place.T]) / area[:, None]
    number, normal = points.number[first], points.normal[first]

    radius, tree = _RADIUS * cell * float(edges.max()), tree_of(centres)
    pairs = tree.query_pairs(radius, output_type="ndarray")
    one, other = pairs[number[pairs[:, 0]] == number[pairs[:, 1]]].T
    near = sparse.csr_array((np.ones(len(one)), (one, other)), (len(area),) * 2)
    near = near + near.T + sparse.eye_array(len(area))
    outward = centres - near @ (area[:, None] * centres) / (near @ area)[:, None]
    outward -= (outward * normal).sum(axis=1, keepdims=True) * normal
    offset = np.linalg.norm(outward, axis=1)

    rim = np.flatnonzero(offset > _LEAST_OFFSET * radius)
    length, beyond = np.zeros(len(area)), np.full(len(area), _MATERIAL)
    if len(rim):
        ahead = centres[rim] + 1.5 * radius * outward[rim] / offset[rim, None]
        is_free = at_points(_is_measured, field, spread, ahead / edges / field.step)
        gap, nearest = tree.query((centres[rim] + ahead) / 2, 8, distance_upper_bound=radius)
        neighbours = number.take(nearest, mode="clip")
        other = np.where(np.isfinite(gap) & (neighbours != number[rim, None]), neighbours, 0)
        beyond[rim] = np.where(is_free, other.max(axis=1), _SURFACE)
        length[rim] = offset[rim] / (_INTEGRAL * radius**2)
    return (length[owner] * points.area).astype(np.float32), beyond[owner]


def _is_measured(field: SearchedField, points: tuple[np.ndarray]) -> np.ndarray:
    samples = points[0].T
    return inside(samples, field.grid) & nearest_at(field.mask, samples).astype(bool)
