"""A sample of a scan that meets each of its slices, taken while the scan is first read."""

import math
from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, grid_shape

_CROSSINGS = 24**3


@dataclass(frozen=True)
class Lines:
    """Whole lines of voxels along each axis, `step` voxels apart."""

    along: list[np.ndarray]
    step: int

    @classmethod
    def empty(cls, shape: Shape) -> "Lines":
        step = step_between_lines(shape)
        sparse = grid_shape(shape, step)
        shapes = [(*sparse[:axis], shape[axis], *sparse[axis + 1 :]) for axis in range(3)]
        return cls([np.empty(one, np.float32) for one in shapes], step)

    def put(self, box: Box, parts: list[np.ndarray], centre: float) -> None:
        """Fill in what `lines_in` has taken from `box`, less the scan's `centre`."""
        for axis, (lines, part) in enumerate(zip(self.along, parts, strict=True)):
            index = list(box.sampled(self.step).slices)
            index[axis] = box.slices[axis]
            lines[*index] = part - centre if centre else part
            lines[*index][np.isinf(lines[*index])] = np.nan


def step_between_lines(shape: Shape) -> int:
    return math.ceil((math.prod(shape) / _CROSSINGS) ** (1 / 3))


def lines_in(block: np.ndarray, box: Box, shape: Shape) -> list[np.ndarray]:
    """Return the parts of the lines in `block`, which is `box` of a scan of this shape."""
    step = step_between_lines(shape)
    sparse = [slice(-first % step, None, step) for first in box.start]
    return [block[*sparse[:axis], :, *sparse[axis + 1 :]].copy() for axis in range(3)]
