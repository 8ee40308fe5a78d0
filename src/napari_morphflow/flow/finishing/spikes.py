"""Taking cracks out of the smooth slope.

The solver can explain a jump as a thin sheet of steep slope, which leaves the crack smeared. With
the sheet taken out, the next solve sees a jump and sharpens it.
"""

import numpy as np

from napari_morphflow.core.lanes import WIDTH, load, store, where_less
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.core.sampling import for_kernel


@inlined
def _erode(flat: np.ndarray, count: int, strides: tuple[int, int, int], width: int) -> None:
    """Replace each value by the least of the cube that begins at it."""
    for stride in strides:
        for i in range(0, count, WIDTH):
            least = load(flat, i)
            for k in range(1, width):
                other = load(flat, i + k * stride)
                least = where_less(other, least, other, least)
            store(flat, i, least)


@kernel
def _flatten(values: np.ndarray, width: int, least: float, spared: np.ndarray) -> None:
    """Take out the ridges and valleys that an opening and a closing by a cube would remove.

    `scipy.ndimage.grey_opening` would do, but it pads the faces, which keeps half a sheet there.
    """
    depth, rows, columns = values.shape
    flat, count, strides = values.reshape(-1), values.size, (rows * columns, columns, 1)
    corner = (width - 1) * (rows * columns + columns + 1)
    floors, spikes = np.zeros(count + 2 * (corner + WIDTH), np.float32), np.zeros(count, np.float32)
    tops = np.empty_like(floors)
    for sign in (np.float32(1), np.float32(-1)):
        for i in range(count):
            floors[i] = sign * flat[i]
        _erode(floors, count, strides, width)
        # The highest floor of the cubes that hold a node, as the least of their negatives.
        tops[:] = np.inf
        for z in range(depth - width + 1):
            for y in range(rows - width + 1):
                first = (z * rows + y) * columns
                for x in range(columns - width + 1):
                    tops[np.uintp(corner + first + x)] = -floors[np.uintp(first + x)]
        _erode(tops, count + corner, strides, width)
        for i in range(count):
            spikes[i] += flat[i] + sign * tops[i]
    zero, one, scale, kept = np.float32(0), np.float32(1), np.float32(1 / least), spared.reshape(-1)
    for i in range(count):
        flat[i] -= spikes[i] * min(max(abs(spikes[i]) * scale - one, zero), one) * (one - kept[i])


def remove_spikes(
    slope: np.ndarray, width: int, least: float, spared: np.ndarray | None = None
) -> None:
    """Flatten sheets in `slope` that are under `width` nodes thick and stand out by `least`."""
    if min(slope.shape[2:]) < 2 * width:
        return
    kept = np.zeros(slope.shape[2:], np.float32) if spared is None else for_kernel(spared)
    each(lambda index: _flatten(slope[index], width, least, kept), np.ndindex(3, 3))
