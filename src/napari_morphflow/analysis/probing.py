"""Reading scattered points from an array that may be slow to read or to compute."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.core.block_cache import BlockCache
from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import check_cancelled

# Gives the values at (3, n) whole-number indices of a volume, as (..., n).
Take = Callable[[np.ndarray], np.ndarray]

_LARGEST_CHUNK = 2**24  # voxels


class CachedArray:
    """An array whose last three axes are read in blocks, which stay in a cache.

    Unless `block` is given, the blocks are the array's own chunks, as those are read whole anyway.
    """

    def __init__(self, array: Array, cache: BlockCache, block: Shape | None = None) -> None:
        self._array = array
        self._cache = cache
        self._block = block or _chunk_shape(array)
        self._token = object()
        self.shape = tuple(array.shape)
        self.ndim = len(self.shape)
        self.dtype = np.dtype(array.dtype)

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        """Read a box, which is given as `read_box` gives it: an ellipsis and three slices."""
        if len(index) != 4 or index[0] is not ... or any(part.step for part in index[1:]):
            return np.asarray(self._array[index])
        spans = [part.indices(size) for part, size in zip(index[1:], self.shape[-3:], strict=True)]
        wanted = Box(tuple(span[0] for span in spans), tuple(span[1] for span in spans))
        values = np.empty(self.shape[:-3] + wanted.shape, self.dtype)
        ranges = [
            range(start // edge, -(-stop // edge))
            for start, stop, edge in zip(*wanted, self._block, strict=True)
        ]
        for position in itertools.product(*ranges):
            box = self._box_at(position)
            part = box.overlap(wanted)
            z, y, x = part.within(wanted).slices
            values[..., z, y, x] = read_box(self._read(position), part.within(box))
        return values

    def take(self, indices: np.ndarray) -> np.ndarray:
        """Return the values at (3, n) whole-number indices, visiting each block once."""
        counts = [-(-size // edge) for size, edge in zip(self.shape[-3:], self._block, strict=True)]
        edges = np.array(self._block)[:, None]
        positions = indices // edges
        # In a small type, since NumPy sorts those by radix.
        numbers = _flat(positions, counts).astype(np.min_scalar_type(math.prod(counts)))
        order = np.argsort(numbers, kind="stable")
        starts = positions * edges
        shapes = np.minimum(np.array(self.shape[-3:])[:, None] - starts, edges)
        inner = _flat(indices - starts, shapes)[order]
        firsts = [0, *(np.flatnonzero(np.diff(numbers[order])) + 1).tolist()]
        visited = positions[:, order[firsts]].T.tolist()
        found = [
            self._read(tuple(position)).reshape(*self.shape[:-3], -1).take(inner[a:b], axis=-1)
            for position, a, b in zip(visited, firsts, [*firsts[1:], None], strict=True)
        ]
        back = np.empty_like(order)
        back[order] = np.arange(len(order))
        return np.concatenate(found, axis=-1).take(back, axis=-1)

    def _box_at(self, position: Shape) -> Box:
        start, stop = (np.multiply(np.add(position, end), self._block).tolist() for end in (0, 1))
        return Box(tuple(start), tuple(stop)).clipped(self.shape[-3:])

    def _read(self, position: Shape) -> np.ndarray:
        def make() -> np.ndarray:
            check_cancelled()
            return np.ascontiguousarray(read(self._array, self._box_at(position)))

        return self._cache.get((self._token, position), make)


def _flat(indices: np.ndarray, shape: Any) -> np.ndarray:
    return (indices[0] * shape[1] + indices[1]) * shape[2] + indices[2]


def _chunk_shape(array: Array) -> Shape:
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    if chunks is None or math.prod(chunks[-3:]) > _LARGEST_CHUNK:
        return (32, 32, 32)
    return tuple(chunks[-3:])


def cached(array: Array, cache: BlockCache) -> Array:
    """Return `array` behind the cache, or as it is where it is quick to read already."""
    return array if isinstance(array, np.ndarray | CachedArray) else CachedArray(array, cache)


def take(array: np.ndarray | CachedArray, indices: np.ndarray) -> np.ndarray:
    """Return the values at (3, n) whole-number indices, as (..., n)."""
    if isinstance(array, CachedArray):
        return array.take(indices)
    if not array.flags.c_contiguous:
        return array[(..., *indices)]
    # One flat index is several times faster than three.
    return array.reshape(*array.shape[:-3], -1).take(_flat(indices, array.shape[-3:]), axis=-1)


def computed_in_blocks(array: Array, cache: BlockCache) -> Take:
    """Take from an array that is computed on demand: in flat blocks for a line in a slice."""
    blocks = [(1, 48, 48), (48, 1, 48), (48, 48, 1), (16, 16, 16)]
    *flat, cubic = (CachedArray(array, cache, block) for block in blocks)

    def take_values(indices: np.ndarray) -> np.ndarray:
        spans = np.ptp(indices, axis=1)
        return (flat[spans.argmin()] if spans.min() <= 1 else cubic).take(indices)

    return take_values


def interpolate(take: Take, shape: Shape, step: int, points: np.ndarray) -> np.ndarray:
    """Interpolate linearly at `points`, which have (z, y, x) along their last axis.

    Sample i lies at voxel i * step of a scan of the given shape. The result is NaN outside that
    scan, and where missing samples carry more than half of the weight.
    """
    extent = np.array(shape)[:, None]
    voxels = points.reshape(-1, 3).T
    inside = np.all((voxels >= -0.5) & (voxels <= extent - 0.5), axis=0)
    # Rounded, so that a line in a slice reads that slice alone.
    position = np.round(voxels[:, inside] / step, 4).clip(0, (extent - 1) // step)
    found = _weighted_corners(take, position if inside.any() else np.zeros((3, 1)))
    values = np.full((*found.shape[:-1], len(inside)), np.nan)
    values[..., inside] = found
    return values.reshape(found.shape[:-1] + points.shape[:-1])


def array_probe(
    array: Array, cache: BlockCache, shape: Shape | None = None, step: int = 1
) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that interpolates a stored array at points."""
    extent = np.minimum(shape or array.shape, np.multiply(array.shape, step))
    return partial(interpolate, partial(take, cached(array, cache)), tuple(extent), step)


def _weighted_corners(take: Take, position: np.ndarray) -> np.ndarray:
    low = position.astype(np.intp)
    fraction = position - low
    sides = [(False, True) if axis.any() else (False,) for axis in fraction]
    upper = np.array(list(itertools.product(*sides))).T[:, :, None]  # (3, corners, 1)
    weights = np.where(upper, fraction[:, None], 1 - fraction[:, None]).prod(axis=0)
    indices = (low[:, None] + (upper & (fraction[:, None] > 0))).reshape(3, -1)
    samples = take(indices)
    return weighted_mean(samples.reshape(samples.shape[:-1] + weights.shape), weights)


def weighted_mean(samples: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
    """Average over the last axis but one; NaN where less than half of the weight is finite.

    The weights add up to 1.
    """
    known = np.isfinite(samples)
    total = (weights * known).sum(axis=-2)
    weighted = (weights * np.where(known, samples, 0)).sum(axis=-2)
    return np.divide(weighted, total, out=np.full(total.shape, np.nan), where=total > 0.499)
