"""A crack's front: the part of its edge that lies in whole material, where it can grow."""

import numpy as np
from scipy import sparse

from napari_morphflow.analysis.cracks.points import Points, row_numbers, tree_of
from napari_morphflow.analysis.cracks.searched_field import SearchedField, Spread, at_points
from napari_morphflow.core.sampling import inside, nearest_at

_RADIUS = 2.6  # in cells, of the disc that is laid on the crack
# At the distance d from a straight edge, the crack's part of a disc of radius ρ has its centroid
# off by s(d), and ∫ s dd = 0.185 ρ². Offsets below _LEAST_OFFSET ρ are left out as roughness.
_INTEGRAL, _LEAST_OFFSET = 0.185, 0.12


def front_lengths(
    points: Points, field: SearchedField, edges: np.ndarray, spread: Spread
) -> np.ndarray:
    """Return the length of front that each point stands for. `edges` are those of a voxel."""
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
    length = np.zeros(len(area))
    if len(rim):
        # An edge at the specimen's surface, or on another crack, is no front.
        ahead = centres[rim] + 1.5 * radius * outward[rim] / offset[rim, None]
        is_free = at_points(_is_measured, field, spread, ahead / edges / field.step)
        gap, nearest = tree.query((centres[rim] + ahead) / 2, 8, distance_upper_bound=radius)
        is_other = np.isfinite(gap) & (number.take(nearest, mode="clip") != number[rim, None])
        is_free &= ~is_other.any(axis=1)
        length[rim] = is_free * offset[rim] / (_INTEGRAL * radius**2)
    return (length[owner] * points.area).astype(np.float32)


def _is_measured(field: SearchedField, points: tuple[np.ndarray]) -> np.ndarray:
    samples = points[0].T
    return inside(samples, field.grid) & nearest_at(field.mask, samples).astype(bool)
