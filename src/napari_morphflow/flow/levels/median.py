"""Median filters, which take outliers out of a field and keep its jumps.

Filtering between warps is due to Wedel, Pock, Zach, Bischof and Cremers, "An improved algorithm
for TV-L1 optical flow" (2009).
"""

from functools import cache

import numpy as np

from napari_morphflow.core.blocks import Box, read_box, slabs_of
from napari_morphflow.core.lanes import WIDTH, load, store, where_less
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import each, kernel

_SLAB = 2**17  # voxels in a task: fewer share out better, more waste less on the halo


@cache
def _network(count: int) -> np.ndarray:
    """Return the pairs to compare and swap, after which the middle of `count` values is in place.

    This is Batcher's odd-even merge sort (1968), less the pairs that do not bear on the middle.
    """
    pairs = []
    for merged in (2**power for power in range((count - 1).bit_length())):
        for gap in (merged >> shift for shift in range(merged.bit_length())):
            for first in range(gap % merged, count - gap, 2 * gap):
                lows = range(first, min(first + gap, count - gap))
                pairs += [(i, i + gap) for i in lows if i ^ (i + gap) < 2 * merged]
    needed, kept = {count // 2}, []
    for pair in reversed(pairs):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return np.array(kept[::-1], np.intp)


@kernel
def _select(padded: np.ndarray, offsets: np.ndarray, network: np.ndarray, out: np.ndarray) -> None:
    """out(x) = the median of padded(x + offset) over the flat `offsets`.

    A sorting network has no branches, so it serves a vector of voxels at once. It is several
    dozen times as fast as `scipy.ndimage.median_filter`.
    """
    depth, rows, columns = out.shape
    window = np.empty(len(offsets) * WIDTH, np.float32)
    for z in range(depth):
        for y in range(rows):
            for x in range(0, columns, WIDTH):
                corner = (z * padded.shape[1] + y) * padded.shape[2] + x
                for k in range(len(offsets)):
                    store(window, k * WIDTH, load(padded, corner + offsets[k]))
                for k in range(len(network)):
                    low, high = network[k, 0] * WIDTH, network[k, 1] * WIDTH
                    a, b = load(window, low), load(window, high)
                    store(window, low, where_less(a, b, a, b))
                    store(window, high, where_less(b, a, a, b))
                middle = load(window, len(offsets) // 2 * WIDTH)
                store(out, (z * rows + y) * columns + x, middle)


def cube_median(values: np.ndarray, edge: int) -> np.ndarray:
    """Return the median of the `edge`³ samples around each sample, with the faces repeated."""
    filtered = np.empty(values.shape, np.float32)
    columns = values.shape[2]

    def filter_slab(box: Box) -> None:
        vectors = Box(box.start, (*box.stop[:2], columns + -columns % WIDTH))
        padded = np.require(read_box(values, vectors.grown(edge // 2)), np.float32, ["C", "W"])
        offsets = np.ravel_multi_index(tuple(np.indices((edge,) * 3)), padded.shape).ravel()
        out = np.empty(vectors.shape, np.float32)
        _select(padded, offsets, _network(edge**3), out)
        filtered[box.slices] = out[..., :columns]

    each(filter_slab, slabs_of(values.shape, _SLAB))
    return filtered


def axis_medians(field: np.ndarray) -> None:
    """Take the median of three neighbours along each axis in turn, in a (3, z, y, x) field."""
    for axis in (1, 2, 3):
        check_cancelled()
        rows = np.moveaxis(field, axis, 0)
        low, high = np.minimum(rows[:-2], rows[2:]), np.maximum(rows[:-2], rows[2:])
        np.clip(rows[1:-1], low, high, out=rows[1:-1])
