"""A scan as the solvers read it: float32 blocks, with NaN where a value is missing."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.sampling import column, for_kernel, linear_at
from napari_morphflow.multiscale.filters import SPLINE_TAPS, smooth


@dataclass(frozen=True)
class ScanWindow:
    """All of a scan of the given `shape`, or the window of it that begins at `start`.

    `centre` is taken off each value, so that wide types keep their precision in float32.
    `has_gaps` says that some voxels are not finite.
    """

    data: Array
    shape: Shape
    start: Shape = (0, 0, 0)
    centre: float = 0.0
    has_gaps: bool = False

    @classmethod
    def of(cls, data: Array) -> "ScanWindow":
        shape, centre = tuple(data.shape), 0.0
        if not np.can_cast(data.dtype, np.float32):
            middle = tuple(size // 2 for size in shape)
            values = read_box(data, Box(middle, middle).grown(4))
            values = values[np.isfinite(values)]
            centre = float(np.median(values)) if values.size else 0.0
        return cls(data, shape, centre=centre)

    @property
    def box(self) -> Box:
        return Box(self.start, tuple(map(operator.add, self.start, self.data.shape)))

    def raw(self, box: Box) -> np.ndarray:
        return read_box(self.data, box.within(self.box))

    def read(self, box: Box) -> np.ndarray:
        """Return a block. Lone missing voxels are filled in, lest each spoil its neighbours."""
        if self.data.dtype.kind != "f" and not self.centre:
            return read_box(self.data, box.within(self.box), np.float32)
        return self.prepare(self.raw(box))

    def prepare(self, raw: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            block = for_kernel(raw - self.centre if self.centre else raw)
        if raw.dtype.kind != "f" or np.isfinite(block).all():
            return block
        block = np.where(np.isfinite(block), block, np.nan)
        return np.where(np.isnan(block), smooth(block, SPLINE_TAPS), block)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate linearly at (3, ...) voxels of the whole scan."""
        return linear_at(_Centred(self), points - column(self.start, points.ndim))

    def finite_at(self, points: list[np.ndarray]) -> np.ndarray:
        """Return whether the voxels with these (z, y, x) coordinates are finite."""
        box = Box(tuple(int(p.min()) for p in points), tuple(int(p.max()) + 1 for p in points))
        index = (p - first for p, first in zip(points, box.start, strict=True))
        return np.isfinite(self.raw(box)[*index])

    def window(self, box: Box) -> "ScanWindow":
        """Return a part of the scan, read into memory."""
        box = box.overlap(self.box)
        if 0 in box.shape:
            box = Box(self.start, tuple(first + 1 for first in self.start))
        return replace(self, data=self.raw(box), start=box.start)


class _Centred:
    """A window's values less its centre, as an array."""

    def __init__(self, window: ScanWindow) -> None:
        self._window, self.shape = window, window.data.shape

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        raw = np.asarray(self._window.data[index])
        return raw - self._window.centre if self._window.centre else raw
