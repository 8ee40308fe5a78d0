"""Joining the volumes of several stages into one lazy array."""

from collections.abc import Sequence

import numpy as np

from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Array, Box, Shape


def stack_stages(volumes: Sequence[Array]) -> Array:
    """Stack volumes along a new first axis. Smaller ones are left empty at their ends."""
    shape = tuple(np.max([volume.shape for volume in volumes], axis=0).tolist())
    return lazy.stack([_padded(volume, shape) for volume in volumes])


def enlarged(volume: Array, factor: int, shape: Shape) -> Array:
    """Show a coarse volume on a grid that is `factor` times finer, by its nearest samples."""

    def compute(box: Box) -> np.ndarray:
        nearest = [(np.arange(a, b) + factor // 2) // factor for a, b in zip(*box, strict=True)]
        span = Box(tuple(int(n[0]) for n in nearest), tuple(int(n[-1]) + 1 for n in nearest))
        return lazy.read(volume, span)[np.ix_(*(n - n[0] for n in nearest))]

    return volume if factor == 1 else lazy.lazy_array(compute, shape, volume.dtype)


def _padded(volume: Array, shape: Shape) -> Array:
    def compute(box: Box) -> np.ndarray:
        block = np.full(box.shape, np.nan if volume.dtype.kind == "f" else 0, volume.dtype)
        inside = box.clipped(volume.shape)
        if all(inside.shape):
            block[inside.within(box).slices] = lazy.read(volume, inside)
        return block

    return volume if volume.shape == shape else lazy.lazy_array(compute, shape, volume.dtype)
