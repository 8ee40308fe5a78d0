"""A triangle mesh through the points of cracks."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from napari_morphflow.analysis.cracks.points import Points
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import thread_count

_NEIGHBOURS = 6
_BATCH = 100_000
_RIM = 0.85  # the mesh ends this many spacings from the last point


class Surface(NamedTuple):
    """One sheet of triangles for each crack, midway between its faces."""

    vertices: np.ndarray  # (n, 3), as (z, y, x) in voxels of the scans
    faces: np.ndarray  # (m, 3), rows of `vertices`
    opening: np.ndarray  # (n,)
    sliding: np.ndarray  # (n,)
    number: np.ndarray  # (n,), of the crack


def mesh(points: Points, edges: np.ndarray, spacing: float) -> Surface:
    """Mesh the points by dual contouring, on a grid of `spacing` voxels.

    A crack has no inside, so marching cubes would wrap it in two sheets. Here each grid edge that
    the crack cuts gives one quad, and the two sides need only be told apart locally.
    """
    if not len(points.number):
        no_faces = np.empty((0, 3), np.int32)
        return Surface(points.position, no_faces, points.opening, points.sliding, points.number)
    cloud = _Cloud(points.position / spacing, points.normal * edges)
    # Room for a border of nodes and cells on every side.
    first = np.floor(cloud.positions.min(axis=0)).astype(np.int64) - 3
    size = np.ceil(cloud.positions.max(axis=0)).astype(np.int64) - first + 4
    strides = np.array([size[1] * size[2], size[2], 1])

    def located(keys: np.ndarray) -> np.ndarray:
        return np.transpose(np.unravel_index(keys, size)) + first

    nodes = _distinct((np.rint(cloud.positions).astype(np.int64) - first) @ strides)
    for stride in strides:
        nodes = _distinct(np.concatenate([nodes - stride, nodes, nodes + stride]))
    height, normal, _ = cloud.heights(located(nodes))

    quads = []
    for axis, stride in enumerate(strides):
        ends = np.minimum(np.searchsorted(nodes, nodes + stride), len(nodes) - 1)
        flipped = (normal * normal[ends]).sum(axis=1) < 0
        is_cut = ((height > 0) != (height[ends] > 0)) != flipped
        cut = np.flatnonzero(is_cut & (nodes[ends] == nodes + stride))
        near, far = np.abs(height[cut]), np.abs(height[ends[cut]])
        crossing = located(nodes[cut]).astype(np.float32)
        crossing[:, axis] += near / np.maximum(near + far, 1e-6)
        gaps = cloud.tree.query(crossing, distance_upper_bound=_RIM, workers=thread_count())[0]
        cut = cut[gaps < _RIM]
        u, v = strides[(axis + 1) % 3], strides[(axis + 2) % 3]
        cells = nodes[cut, None] - np.array([u + v, v, 0, u])
        # Wound to face the way of the normal, so that neighbouring quads agree.
        quads.append(np.where(height[cut, None] > 0, cells[:, ::-1], cells))

    cells, corners = np.unique(np.concatenate(quads), return_inverse=True)
    centres = located(cells) + 0.5
    height, normal, nearest = cloud.heights(centres)
    return Surface(
        vertices=((centres - height[:, None] * normal) * spacing).astype(np.float32),
        faces=corners.reshape(-1, 4)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3).astype(np.int32),
        opening=points.opening[nearest],
        sliding=points.sliding[nearest],
        number=points.number[nearest],
    )


def _distinct(keys: np.ndarray) -> np.ndarray:
    """As `np.unique`, which since NumPy 2.3 hashes, and takes many times as long for these."""
    keys = np.sort(keys)
    return keys[np.r_[True, keys[1:] != keys[:-1]]]


class _Cloud:
    def __init__(self, positions: np.ndarray, normals: np.ndarray) -> None:
        self.positions = positions
        self.normals = (normals / np.linalg.norm(normals, axis=1, keepdims=True)).astype(np.float32)
        self.tree = KDTree(positions, balanced_tree=False)

    def heights(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each place's height above the crack, the normal there, and the nearest point."""
        heights = np.empty(len(places), np.float32)
        nearest = np.empty(len(places), np.intp)
        ranks = list(range(1, min(_NEIGHBOURS, len(self.positions)) + 1))
        for first in range(0, len(places), _BATCH):
            check_cancelled()
            batch = slice(first, first + _BATCH)
            near = self.tree.query(places[batch], ranks, workers=thread_count())[1]
            nearest[batch] = near[:, 0]
            above = places[batch] - self.positions[near].mean(axis=1)
            heights[batch] = (above * self.normals[near[:, 0]]).sum(axis=1)
        return heights, self.normals[nearest], nearest
