"""The edges of a grid that dark sheets cut, across which the field is free to jump."""

import math

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.lanes import WIDTH, counting, load, sqrt, store, where_less
from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sheets import SHEET_STEP, DarkSheets
from napari_morphflow.flow.finishing.grid import Grid

# Voxels around a point in which its plane cuts. Where the slope is free, a few uncut edges would
# tie the faces together, so the cut is carried over holes in the sheet and out to the surface.
_REACH, _REACH_WITH_SLOPE = 1.25 * SHEET_STEP, 7.0


def cut_edges(sheets: DarkSheets, grid: Grid) -> tuple[np.ndarray, ...]:
    """Return the (axis, z, y, x) indices of the nodes whose edge to the next node is cut."""
    reach = _REACH if grid.cell <= 2 else _REACH_WITH_SLOPE
    near = sheets.within(grid.box.grown(int(reach) + 1))
    votes, cut = np.zeros(grid.field.shape, np.float32), np.zeros(grid.field.shape, bool)
    if len(near.width):
        places = ((near.position - grid.box.start) / grid.cell).astype(np.float32)
        _vote(places, np.ascontiguousarray(near.normal), reach / grid.cell, votes)
        _elect(votes, cut)
    return np.unravel_index(np.flatnonzero(cut), cut.shape)


def nearest_points(sheets: DarkSheets, grid: Grid, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return each node's distance in voxels from the sheets, and the point that is nearest.

    Beyond `reach` they are infinity and -1.
    """
    shape = grid.field.shape[1:]
    # With room for the last row's vector.
    distance = np.full(math.prod(shape) + WIDTH, np.inf, np.float32)
    nearest = np.full(len(distance), -1, np.int32)
    if len(sheets.width):
        places = ((sheets.position - grid.box.start) / grid.cell).astype(np.float32)
        normals = np.ascontiguousarray(sheets.normal)
        # Selecting between lanes keeps their bits, so whole numbers can pass as floats.
        numbers, noted = (x.view(np.float32) for x in (np.arange(len(places), dtype="i4"), nearest))
        _nearest(places, normals, numbers, float(reach), grid.cell, shape, distance, noted)
    return distance[:-WIDTH].reshape(shape), nearest[:-WIDTH].reshape(shape)


@kernel
def _nearest(
    places: np.ndarray,
    normals: np.ndarray,
    numbers: np.ndarray,
    reach: float,
    cell: int,
    shape: Shape,
    out: np.ndarray,
    noted: np.ndarray,
) -> None:
    """Lower `out` to the distance from a small disc around each point, and note that point."""
    nodes, radius = reach / cell, SHEET_STEP / 2 / cell
    for n in range(len(places)):
        pz, py, px = places[n, 0], places[n, 1], places[n, 2]
        nz, ny, nx = normals[n, 0], normals[n, 1], normals[n, 2]
        first, stop = max(int(px - nodes), 0), min(int(px + nodes) + 2, shape[2])
        for z in range(max(int(pz - nodes), 0), min(int(pz + nodes) + 2, shape[0])):
            for y in range(max(int(py - nodes), 0), min(int(py + nodes) + 2, shape[1])):
                dz, dy = np.float32(z) - pz, np.float32(y) - py
                if dz * dz + dy * dy > (nodes + radius) ** 2:
                    continue
                for x in range(first, stop, WIDTH):
                    dx, i = counting() + x - px, (z * shape[1] + y) * shape[2] + x
                    height = dx * nx + (dz * nz + dy * ny)
                    past = sqrt(dx * dx + (dz * dz + dy * dy) - height * height) - radius
                    past = where_less(0.0, past, past, 0.0)
                    distance = sqrt(height * height + past * past) * cell
                    distance = where_less(distance, reach, distance, np.inf)
                    distance = where_less(counting(), stop - x, distance, np.inf)
                    known = load(out, i)
                    store(noted, i, where_less(distance, known, numbers[n], load(noted, i)))
                    store(out, i, where_less(distance, known, distance, known))


@kernel
def _vote(places: np.ndarray, normals: np.ndarray, reach: float, votes: np.ndarray) -> None:
    """Add to each edge that a point's plane crosses within `reach`, the more the nearer."""
    node = np.empty(3, np.intp)
    for n in range(len(places)):
        place = (places[n, 0], places[n, 1], places[n, 2])
        normal = (normals[n, 0], normals[n, 1], normals[n, 2])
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
                    z, y, x = node[0], node[1], node[2]
                    if (
                        0 <= z < votes.shape[1]
                        and 0 <= y < votes.shape[2]
                        and 0 <= x < votes.shape[3]
                    ):
                        votes[axis, z, y, x] += nearness**4


@kernel
def _elect(votes: np.ndarray, cut: np.ndarray) -> None:
    """Cut the edges with votes. Where points disagree on the edge of a line, the stronger wins."""
    _, depth, rows, columns = votes.shape
    flat, wins, count = votes.reshape(-1), cut.reshape(-1), depth * rows * columns
    for axis in range(3):
        stride, size = (rows * columns, columns, 1)[axis], votes.shape[axis + 1]
        for node in range(count):
            i = np.uintp(axis * count + node)
            if flat[i] > 0:
                along = node // stride % size
                before = along == 0 or flat[i] > flat[i - np.uintp(stride)]
                wins[i] = before and (along == size - 1 or flat[i] >= flat[i + np.uintp(stride)])
