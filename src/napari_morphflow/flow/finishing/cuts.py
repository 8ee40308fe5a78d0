"""The edges of a grid that dark sheets cut, across which the field is free to jump."""

import numpy as np

from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sheets import SHEET_STEP, DarkSheets
from napari_morphflow.flow.finishing.grid import Grid

# Voxels around a point in which its plane cuts. Where the slope is free, a few uncut edges would
# tie the faces together, so the cut is carried over holes in the sheet and out to the surface.
_REACH, _REACH_WITH_SLOPE = 1.25 * SHEET_STEP, 7.0


def cut_edges(sheets: DarkSheets, grid: Grid) -> np.ndarray:
    """Return for each (axis, z, y, x) whether the edge from that node to the next is cut."""
    reach = _REACH if grid.cell <= 2 else _REACH_WITH_SLOPE
    near = sheets.within(grid.box.grown(int(reach) + 1))
    votes = np.zeros(grid.field.shape, np.float32)
    places = ((near.position - grid.box.start) / grid.cell).astype(np.float32)
    _vote(places, np.ascontiguousarray(near.normal), reach / grid.cell, votes)
    cut = votes > 0
    # Where neighbouring points disagree on the edge, the stronger vote wins.
    for axis in range(3):
        along, wins = np.moveaxis(votes[axis], axis, 0), np.moveaxis(cut[axis], axis, 0)
        wins[1:] &= along[1:] > along[:-1]
        wins[:-1] &= along[:-1] >= along[1:]
    return cut


def nearest_points(sheets: DarkSheets, grid: Grid, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's distance in voxels from the sheets, and the point that is nearest.

    Beyond `reach` they are infinity and -1.
    """
    distance = np.full(grid.field.shape[1:], np.inf, np.float32)
    nearest = np.full(distance.shape, -1, np.int32)
    places = ((sheets.position - grid.box.start) / grid.cell).astype(np.float32)
    normals = np.ascontiguousarray(sheets.normal)
    _nearest(places, normals, reach / grid.cell, SHEET_STEP / 2 / grid.cell, distance, nearest)
    return distance * grid.cell, nearest


@kernel
def _nearest(
    places: np.ndarray,
    normals: np.ndarray,
    reach: float,
    radius: float,
    out: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """Lower `out` to the distance from a small disc around each point, and note that point."""
    for n in range(len(places)):
        pz, py, px = places[n]
        nz, ny, nx = normals[n]
        for z in range(max(int(pz - reach), 0), min(int(pz + reach) + 2, out.shape[0])):
            for y in range(max(int(py - reach), 0), min(int(py + reach) + 2, out.shape[1])):
                for x in range(max(int(px - reach), 0), min(int(px + reach) + 2, out.shape[2])):
                    dz, dy, dx = z - pz, y - py, x - px
                    height = dz * nz + dy * ny + dx * nx
                    past = max(
                        np.sqrt(abs(dz * dz + dy * dy + dx * dx - height * height)) - radius, 0
                    )
                    distance = np.sqrt(height * height + past * past)
                    if distance < min(reach, out[z, y, x]):
                        out[z, y, x], nearest[z, y, x] = distance, n


@kernel
def _vote(places: np.ndarray, normals: np.ndarray, reach: float, votes: np.ndarray) -> None:
    """Add to each edge that a point's plane crosses within `reach`, the more the nearer."""
    node = np.empty(3, np.intp)
    for n in range(len(places)):
        place, normal = places[n], normals[n]
        for axis in range(3):
            b, c = (axis + 1) % 3, (axis + 2) % 3
            for j in range(int(np.ceil(place[b] - reach)), int(np.floor(place[b] + reach)) + 1):
                for k in range(int(np.ceil(place[c] - reach)), int(np.floor(place[c] + reach)) + 1):
                    db, dc = j - place[b], k - place[c]
                    along = -(db * normal[b] + dc * normal[c]) / normal[axis]
                    nearness = 1 - (along * along + db * db + dc * dc) / reach**2
                    if not nearness > 0:
                        continue
                    node[axis], node[b], node[c] = np.floor(place[axis] + along), j, k
                    z, y, x = node
                    if (
                        0 <= z < votes.shape[1]
                        and 0 <= y < votes.shape[2]
                        and 0 <= x < votes.shape[3]
                    ):
                        votes[axis, z, y, x] += nearness**4
