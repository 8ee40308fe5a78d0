"""Joining the volumes of several stages into one lazy array."""

from collections.abc import Sequence

import dask.array as da
import numpy as np

from napari_morphflow.blocks import Array, Shape

# Small enough that a slice of a file is quick to read, in any direction.
_CHUNKS = (16, 512, 512)


def lazy(array: Array) -> da.Array:
    if isinstance(array, da.Array):
        return array
    # Without a name Dask hashes every voxel, and it copies what it takes for a NumPy array.
    chunks = getattr(array, "chunks", None) or _CHUNKS
    return da.from_array(
        _Sliceable(array), chunks, name=False, meta=np.empty((0,) * 3, array.dtype)
    )


def stack_stages(volumes: Sequence[Array]) -> da.Array:
    """Stack volumes along a new first axis. Smaller ones are padded with zeros at their ends."""
    shape = np.max([volume.shape for volume in volumes], axis=0)
    padded = [
        da.pad(lazy(volume), [(0, int(gap)) for gap in shape - volume.shape])
        if any(shape - volume.shape)
        else lazy(volume)
        for volume in volumes
    ]
    return da.stack(padded)


def enlarged(volume: Array, factor: int, shape: Shape) -> Array:
    """Show a coarse volume on a grid that is `factor` times finer, by its nearest samples."""
    if factor == 1:
        return volume
    volume = lazy(volume)
    for axis, size in enumerate(shape):
        nearest = np.minimum((np.arange(size) + factor // 2) // factor, volume.shape[axis] - 1)
        volume = da.take(volume, nearest, axis=axis)
    return volume


class _Sliceable:
    def __init__(self, array: Array) -> None:
        self._array = array
        self.shape, self.dtype, self.ndim = array.shape, array.dtype, len(array.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        return np.asarray(self._array[key])
