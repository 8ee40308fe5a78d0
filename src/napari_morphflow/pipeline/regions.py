"""Boxes of voxels as a mask."""

from collections.abc import Sequence

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import lazy_array


def region_mask(boxes: Sequence[Box], shape: Shape) -> Array:
    """Return a lazy uint8 volume that is 1 inside the boxes."""
    starts, stops = np.array(boxes, int).reshape(-1, 2, 3).transpose(1, 0, 2)

    def paint(block: Box) -> np.ndarray:
        values = np.zeros(block.shape, np.uint8)
        for index in np.flatnonzero(((starts < block.stop) & (stops > block.start)).all(axis=1)):
            values[boxes[int(index)].overlap(block).within(block).slices] = 1
        return values

    return lazy_array(paint, shape, np.uint8)
