"""A scan as the solvers read it: float32 blocks, with NaN where a value is missing."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sampling import column, for_kernel, linear_at
from napari_morphflow.multiscale.filters import SPLINE_TAPS, smooth

COMMON_TYPES = frozenset(map(np.dtype, ("u1", "u2", "i2", "f4")))  # A kernel is compiled for each.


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
        data = self.data
        if isinstance(data, np.ndarray) and data.dtype in COMMON_TYPES and data.flags.c_contiguous:
            block, is_finite = _read(data, self.start, box)
            return block if is_finite else self.prepare(block)
        if data.dtype.kind != "f" and not self.centre:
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
        return replace(self, data=np.ascontiguousarray(self.raw(box)), start=box.start)


@kernel
def _read(data: np.ndarray, start: Shape, box: Box) -> tuple[np.ndarray, bool]:
    """Do as `read_box` does, in one pass and without the interpreter. Says if all is finite."""
    (z0, y0, x0), (z1, y1, x1) = box
    depth, rows, columns = data.shape
    out = np.empty((z1 - z0, y1 - y0, x1 - x0), np.float32)
    first, width = x0 - start[2], out.shape[2]
    lead, end = min(max(-first, 0), width), min(max(columns - first, 0), width)
    spoilt = np.float32(0)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            k = np.uintp(min(max(z0 - start[0] + z, 0), depth - 1))
            j = np.uintp(min(max(y0 - start[1] + y, 0), rows - 1))
            for x in range(lead):
                out[z, y, x] = data[k, j, 0]
            for x in range(end - lead):
                out[z, y, np.uintp(lead + x)] = data[k, j, np.uintp(first + lead + x)]
            for x in range(width - end):
                out[z, y, np.uintp(end + x)] = data[k, j, columns - 1]
            for x in range(width if data.itemsize == 4 else 0):
                spoilt += out[z, y, x] * np.float32(0)
    return out, spoilt == 0


class _Centred:
    """A window's values less its centre, as an array."""

    def __init__(self, window: ScanWindow) -> None:
        self._window, self.shape = window, window.data.shape

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        raw = np.asarray(self._window.data[index])
        return raw - self._window.centre if self._window.centre else raw
