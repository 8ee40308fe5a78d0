"""The memory layout of the solvers."""

import itertools
import math

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.lanes import WIDTH
from napari_morphflow.core.parallel import thread_count

SMALLEST_SLAB = 2**15  # below this, handing work to a thread costs more than it gains
_LARGEST_SLAB = 2**21  # so that a cancel takes hold soon
_CACHE_LINE = 16


class Packed:
    """Channels of a grid as flat rows of one array, with zeros before and after each.

    A kernel runs along a row in whole vectors and finds neighbours at fixed distances. It needs
    no test for the boundary: edges that would leave the grid are given no weight.
    """

    def __init__(self, channels: int, shape: Shape, margin: int) -> None:
        self.shape = shape
        self.count = math.prod(shape)
        self.first = margin + -margin % _CACHE_LINE + _CACHE_LINE
        # An odd number of cache lines keeps the channels out of each other's cache sets.
        length = ((self.count + 2 * self.first) // _CACHE_LINE + 1 | 1) * _CACHE_LINE
        memory = np.zeros(channels * length + _CACHE_LINE, np.float32)
        skip = -memory.ctypes.data // memory.itemsize % _CACHE_LINE
        self.rows = memory[skip : skip + channels * length].reshape(channels, length)

    def view(self, channel: int, *counts: int) -> np.ndarray:
        """Return the channels from `channel` on, shaped as `counts` followed by the grid."""
        rows = self.rows[channel : channel + math.prod(counts)]
        return rows[:, self.first : self.first + self.count].reshape(*counts, *self.shape)


def slabs(count: int) -> list[tuple[int, int]]:
    """Share out `count` values among the threads, as ranges of whole vectors."""
    number = max(min(thread_count(), count // SMALLEST_SLAB), count // _LARGEST_SLAB, 1)
    if number > thread_count():
        number += -number % thread_count()
    vectors = -(-count // WIDTH)
    return list(itertools.pairwise(WIDTH * (vectors * i // number) for i in range(number + 1)))
