"""A quick look at a thinned field: its bulk deformation, its noise, and where it may jump."""

from typing import Any

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.analysis.cracks.searched_field import (
    SearchedField,
    each_with_progress,
    excess,
)
from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.core.parallel import each

_READ_EDGE = 128  # a multiple of every stride, and of the chunks of a saved run
_STATISTICS_SAMPLES = 200_000
_CLIP = 4.0  # a jump of this many times the noise does not count as noise


class Screening:
    """Holds every few samples of a field, so that a crack lies within one or two differences.

    Attributes:
        bulk: The typical gradient, as [component, axis], in voxels per sample of the field.
    """

    def __init__(self, field: SearchedField) -> None:
        self._field = field
        self._stride = 2 * field.reach
        thinned, self._mask, self._counted = self._read_thinned()
        self.bulk = np.zeros((3, 3), np.float32)
        self._jumps = np.zeros((3, *self._mask.shape), np.float32)
        self._measured = np.zeros(self._jumps.shape, bool)
        each(lambda axis: self._look_along(axis, thinned), range(3))

    @property
    def volume(self) -> float:
        """The number of voxels that were searched."""
        return float(self._counted * self._field.step**3)

    def noise(self) -> float:
        """Return the RMS of the apparent jumps away from cracks, in voxels."""
        jumps = _some(self._jumps[self._measured])
        if not jumps.size:
            return 0.0
        # Grown from below, so that it settles on the noise and never takes in the cracks.
        squares = np.sort(jumps).astype(np.float64) ** 2
        mean_squares = np.cumsum(squares) / np.arange(1, len(squares) + 1)
        next_stands_out = np.append(squares[1:] > _CLIP**2 * mean_squares[:-1], True)
        most = int(0.75 * len(squares))
        return float(np.sqrt(mean_squares[most + np.argmax(next_stands_out[most:])]))

    def suspects(self, least_jump: float, edge: int) -> list[Box]:
        """Return boxes of samples, none longer than `edge`, that hold every jump this large."""
        # The mask is only asked roughly: it may leave out the inside of a crack.
        near_specimen = ndi.maximum_filter(self._mask, 3)
        # A jump that falls on a kept sample is split in two.
        hits = (self._jumps.max(axis=0) > least_jump / 2) & near_specimen
        hits = ndi.maximum_filter(hits, 3)
        boxes = []
        for block in Box.whole(hits.shape).split(edge // self._stride):
            found = np.argwhere(hits[block.slices]) + block.start
            if len(found):
                tight = Box(tuple(found.min(0).tolist()), tuple((found.max(0) + 1).tolist()))
                boxes.append(tight.scaled(self._stride).clipped(self._field.grid))
        return boxes

    def _read_thinned(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return every few samples of the field and of its mask, and the number of all measured."""
        field = self._field
        kept: Any = (..., *[slice(None, None, self._stride)] * 3)
        mask = np.empty(grid_shape(field.grid, self._stride), bool)
        thinned = np.zeros((3, *mask.shape), np.float32)

        def read(block: Box) -> int:
            target: Any = (..., *block.sampled(self._stride).slices)
            measured = lazy.read(field.mask, block)
            mask[target] = measured[kept]
            if mask[target].any():
                thinned[target] = lazy.read(field.displacement, block)[kept]
            return int(np.count_nonzero(measured))

        return thinned, mask, sum(each_with_progress(read, Box.whole(field.grid).split(_READ_EDGE)))

    def _look_along(self, axis: int, thinned: np.ndarray) -> None:
        mask = np.moveaxis(self._mask, axis, 0)
        if len(mask) < 2:
            return
        measured = mask[1:] & mask[:-1]
        squares = np.zeros(measured.shape, np.float32)
        for component, values in enumerate(thinned):
            differences = np.diff(np.moveaxis(values, axis, 0), axis=0)
            typical = np.median(_some(differences[measured])) if measured.any() else 0
            self.bulk[component, axis] = typical / self._stride
            squares += excess(*_with_neighbours(differences - typical)) ** 2
        np.moveaxis(self._jumps[axis], axis, 0)[:-1] = np.sqrt(squares)
        np.moveaxis(self._measured[axis], axis, 0)[:-1] = np.all(_with_neighbours(measured), 0)


def _with_neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    padded = np.pad(values, [(1, 1), (0, 0), (0, 0)], mode="reflect")
    return padded[:-2], values, padded[2:]


def _some(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _STATISTICS_SAMPLES + 1]
