"""The displacement field as the crack finder reads it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.monitor import report
from napari_morphflow.core.parallel import Item, Value, each, thread_count


@dataclass(frozen=True, eq=False)
class SearchedField:
    """A (3, z, y, x) displacement in voxels and its mask, with sample i at voxel i * step."""

    displacement: Array
    mask: Array
    step: int

    @property
    def grid(self) -> Shape:
        return tuple(self.displacement.shape[1:])

    @property
    def reach(self) -> int:
        """How many samples to either side of a crack its jump may be spread over."""
        return 2 if self.step == 1 else 1

    @property
    def flank(self) -> int:
        """How many samples beyond that reach give the stretch of each side."""
        return 11 if self.step == 1 else 7

    def read(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the displacement in a box, and where it was measured: never beyond the grid."""
        inside = box.clipped(self.grid)
        measured = np.zeros(box.shape, bool)
        measured[inside.within(box).slices] = lazy.read(self.mask, inside)
        return lazy.read(self.displacement, box), measured


def excess(before: np.ndarray, middle: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return what the middle of three differences has beyond the stretch that all of them share.

    This is what detects a crack. A second crack, or NaN, in one neighbour does not change it.
    """
    lowest = np.minimum(np.fmin(before, after), middle)
    highest = np.maximum(np.fmax(before, after), middle)
    return middle - np.minimum(np.maximum(lowest, 0), highest)


def finite_median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, leaving out NaN. It is NaN where all values are.

    On short rows this is many times faster than `np.nanmedian`, and it does not warn.
    """
    ordered = np.sort(values, axis=-1)
    count = np.isfinite(ordered).sum(axis=-1, keepdims=True)
    lower = np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=-1)
    upper = np.take_along_axis(ordered, count // 2, axis=-1)
    return (lower + upper)[..., 0] / 2


def each_with_progress(function: Callable[[Item], Value], boxes: list[Item]) -> list[Value]:
    """Work through the boxes on all cores, and report between batches from this thread."""
    values: list[Value] = []
    batch = 8 * thread_count()
    for first in range(0, len(boxes), batch):
        values += each(function, boxes[first : first + batch])
        report(len(values) / len(boxes))
    return values
