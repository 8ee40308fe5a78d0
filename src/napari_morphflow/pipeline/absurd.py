"""Leaving out voxels of absurd value, such as the 1e30 with which a program marks a failure."""

import math
from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import read

_PLANES, _ROWS = 5, 32  # of the sample
_FEWEST_GREYS = 100  # that differ, for their span to mean something
_REACH = 1000  # times that span, which holds the noise at least. No detector has such a range.


@dataclass(frozen=True)
class Plausible:
    """A scan with NaN for its values outside `low` and `high`. It is read by boxes."""

    data: Array
    low: float
    high: float

    @property
    def shape(self) -> Shape:
        return tuple(self.data.shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(self.data.dtype, np.float32)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        spans = [part.indices(size)[:2] for part, size in zip(index[-3:], self.shape, strict=True)]
        return self.sifted(Box(*zip(*spans, strict=True)))[0]

    def sifted(self, box: Box) -> tuple[np.ndarray, float]:
        """Return a block without its absurd values, and the largest of those in size, or 0."""
        block = read(self.data, box).astype(self.dtype, copy=False)
        least, most = (float(end.reduce(block, None)) for end in (np.fmin, np.fmax))
        if not (least < self.low or most > self.high):
            return block, 0.0
        absurd = (block < np.float64(self.low)) | (block > np.float64(self.high))
        values = block[absurd & np.isfinite(block)]
        worst = float(values[np.abs(values).argmax()]) if values.size else 0.0
        return np.where(absurd, np.nan, block), worst


def plausible(data: Array) -> Array:
    """Return a scan as `Plausible`, or as it is if it has too few greys to call any absurd."""
    if data.dtype.itemsize <= 2:
        return data
    depth, *plane = data.shape
    rows, columns = (slice(None, None, math.ceil(size / _ROWS)) for size in plane)
    places = {(2 * number + 1) * depth // (2 * _PLANES) for number in range(_PLANES)}
    sample = np.stack([np.asarray(data[z : z + 1, rows, columns]) for z in sorted(places)])
    # Each value counts once, since a mark may fill most of the volume.
    greys = np.unique(sample[np.isfinite(sample)])
    if len(greys) < _FEWEST_GREYS:
        return data
    spare = max(len(greys) // 100, 2)
    low, high = float(greys[spare]), float(greys[-1 - spare])
    return Plausible(data, low - _REACH * (high - low), high + _REACH * (high - low))
