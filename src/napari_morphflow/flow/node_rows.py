"""Values on a coarse grid, interpolated along x. The warp does the other two axes as it goes."""

from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.lanes import WIDTH, counting, lane, load, splat, store, where_less
from napari_morphflow.core.parallel import inlined, kernel

SUPPORT = 3  # voxels that a warp needs beyond the positions that it samples
EVERYWHERE = np.empty((0, 0, 0), bool)  # To a kernel, a mask without values leaves nothing out.


class NodeRows(NamedTuple):
    """Channels at every x of a padded box, but only at every `step`th z and y.

    The box starts `past` the first node by so many voxels along z and y.
    """

    values: np.ndarray
    step: int
    past: tuple[int, int]


def padded(box: Box) -> Box:
    """Return the box with its rows lengthened to whole vectors."""
    z, y, x = box.stop
    return Box(box.start, (z, y, x + (box.start[2] - x) % WIDTH))


def node_rows(
    nodes: np.ndarray,
    first: Shape,
    step: int,
    box: Box,
    scale: float = 1.0,
    needed: np.ndarray | None = None,
) -> NodeRows:
    """Return `scale` times the float32 `nodes` around a box, with their edge repeated.

    They lie `step` voxels apart, a power of two. The first is node `first` of a grid that begins at
    voxel 0. Those that are not `needed` count as NaN.
    """
    needed = EVERYWHERE if needed is None else needed
    values = _along_x(nodes, first, step, box, scale, needed)
    return NodeRows(values, step, (box.start[0] % step, box.start[1] % step))


@kernel
def _along_x(
    nodes: np.ndarray, first: Shape, step: int, box: Box, scale: float, needed: np.ndarray
) -> np.ndarray:
    (z0, y0, x0), (z1, y1, x1) = box
    channels, depth, rows, columns = nodes.shape
    width = x1 - x0 + (x0 - x1) % WIDTH
    count = (x0 % step + width - 1) // step + 2
    planes, lines = -((1 - z1) // step) - z0 // step + 1, -((1 - y1) // step) - y0 // step + 1
    out = np.empty((channels, planes, lines, width), np.float32)
    row, line = np.empty(count, np.float32), np.empty(count * step + WIDTH, np.float32)
    places = np.empty(count, np.uintp)
    for i in range(count):
        places[i] = min(max(x0 // step - first[2] + i, 0), columns - 1)
    factor, spacing = np.float32(scale), np.float32(1 / step)
    for c, k, j in np.ndindex(channels, planes, lines):
        z = np.uintp(min(max(z0 // step - first[0] + k, 0), depth - 1))
        y = np.uintp(min(max(y0 // step - first[1] + j, 0), rows - 1))
        for i in range(count):
            row[i] = factor * nodes[c, z, y, places[i]]
        for i in range(count if needed.size else 0):
            row[i] = row[i] if needed[z, y, places[i]] else np.nan
        # Each cell's vector overwrites what the one before it wrote too far.
        for x in range(0, step if step > 1 else 0, WIDTH):
            shares = (counting() + x) * spacing
            for i in range(count - 1):
                at = i * step + x
                store(line, at, shares * (row[np.uintp(i + 1)] - row[i]) + row[i])
        for x in range(0, width, WIDTH):
            vector = load(line, x0 % step + x) if step > 1 else load(row, x)
            store(out, ((c * planes + k) * lines + j) * width + x, vector)
    return out


@inlined
def _extremes(rows: np.ndarray, channel: int) -> tuple[float, float]:
    """Return the lowest and the highest value of a channel. NaN is left out."""
    length, least, most = rows.size // len(rows), splat(np.inf), splat(-np.inf)
    for i in range(channel * length, (channel + 1) * length, WIDTH):
        value = load(rows, i)
        least = where_less(value, least, value, least)
        most = where_less(most, value, value, most)
    low, high = np.inf, -np.inf
    for i in range(WIDTH):
        low, high = min(low, lane(least, i)), max(high, lane(most, i))
    return low, high


@kernel
def _reached(motion: np.ndarray, box: Box, limits: Box) -> tuple[Shape, Shape]:
    ends = np.empty((2, 3), np.intp)
    for axis in range(3):
        least, most = _extremes(motion, axis)
        low, high = float(limits.start[axis]), float(limits.stop[axis])
        ends[0, axis] = min(max(box.start[axis] + np.floor(least) - SUPPORT, low), high)
        ends[1, axis] = min(max(box.stop[axis] + np.ceil(most) + SUPPORT, low), high)
    return (ends[0, 0], ends[0, 1], ends[0, 2]), (ends[1, 0], ends[1, 1], ends[1, 2])


def reached(motion: NodeRows, box: Box, limits: Box) -> Box:
    """Return the voxels within `limits` that warping `box` draws on. It may hold none."""
    return Box(*_reached(motion.values, box, limits))
