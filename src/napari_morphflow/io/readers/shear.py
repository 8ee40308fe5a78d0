"""Telling from raw voxels that their stated layout is wrong.

A wrong shape with the right number of voxels passes every check of the file's length. But an
edge in one row goes on in the next row, and in the next slice. So the grey-value steps, taken in
the file's order, correlate best at a lag of one true row and of one true slice.
"""

import math
from collections.abc import Callable

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.planes import RawArray

_SAMPLE = 2**15  # voxels, at each of three places
_EDGES = np.arange(8, 2**14)  # the widths and heights that are tried
# How much better another layout must correlate: well above chance, and at least this.
_MARGIN = 0.05
_SIGMAS = 6
_BYTE_ORDER_MARGIN = 0.3


def layout_notes(data: RawArray) -> tuple[str, ...]:
    """Return a warning if another shape or byte order fits the voxels clearly better."""
    depth, height, width = data.shape
    runs = _Runs(data)
    if runs.length < 8 * _EDGES[0] or ((stored := runs.read()) == stored[:, :1]).all():
        return ()
    greys, swapped = _tamer(stored), stored.byteswap()
    if _at_lag(_tamer(swapped)(swapped), 1) > _at_lag(greys(stored), 1) + _BYTE_ORDER_MARGIN:
        return ("The voxels look like noise, and the other byte order fits better. Check it.",)
    if width > runs.length // 2:
        return ()
    margin = max(_MARGIN, _SIGMAS / math.sqrt(stored.size / 2))
    true_width = _row_length(np.diff(greys(stored)), runs.total, data.shape, margin)

    def corners(lag: int) -> np.ndarray:
        """Return steps along both x and y, which an edge along y alone does not have."""
        along_x = np.diff(greys(runs.read(lag * true_width)))
        return along_x[:, true_width:] - along_x[:, :-true_width]

    rows, here = runs.total // true_width, corners(0)
    fits = {edge: _correlation(here, corners(edge)) for edge in _dividing(rows, rows // 3)}
    stated_fit = 0.0
    if true_width == width:  # A stack of one or two slices is too thin to compare them.
        stated_fit = _correlation(here, corners(height)) if height <= rows // 3 else 1.0
    true_height = _clearly_best(fits, stated_fit, margin)
    if true_width == width and true_height is None:
        return ()
    better = f"rows of {true_width}"
    if true_height:
        better = f"{rows // true_height}, {true_height}, {true_width}"
    return (
        f"The slices {'drift' if true_width == width else 'shear'}, so the shape {depth}, "
        f"{height}, {width} (z, y, x) is probably wrong, and any result with it. "
        f"The voxels fit {better} better.",
    )


class _Runs:
    """Three runs of voxels, in the order of the file."""

    def __init__(self, data: RawArray) -> None:
        self._data = data
        self.total = (data.path.stat().st_size - data.offset) // data.stored.itemsize
        self.length = min(max(_SAMPLE, 4 * min(data.shape[2], int(_EDGES[-1]))), self.total // 8)

    def read(self, lag: int = 0) -> np.ndarray:
        path, stored = self._data.path, self._data.stored
        # Staggered, so that not all three fall on the air at the edge of a slice.
        starts = (int(self.total * share) - self.length // 2 for share in (0.2531, 0.3877, 0.5419))
        offsets = (self._data.offset + (start + lag) * stored.itemsize for start in starts)
        return np.stack([RawArray(path, (1, 1, self.length), stored, at)[0, 0] for at in offsets])


def _row_length(steps: np.ndarray, total: int, shape: Shape, margin: float) -> int:
    """Return the stated width, unless the steps along x recur clearly better at another lag."""
    _, height, width = shape
    edges = [edge for edge in _dividing(total, steps.shape[1] // 2) if edge % (height * width)]
    fits = {edge: _at_lag(steps, edge) for edge in (*edges, width)}
    best = _clearly_best(fits, fits[width], margin)
    if best is None:
        return width
    # That may be a whole slice, which is a multiple of a row.
    rows = [
        edge
        for edge, fit in fits.items()
        if edge < best and best % edge == 0 and fit > max(fits[best] / 4, margin)
        if edge > 1 and fit > _at_lag(steps, edge - 1)
    ]
    return max(rows, key=fits.__getitem__, default=best)


def _tamer(values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that clips outliers: bytes read as the wrong type give any value at all."""

    def finite(array: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.clip(np.nan_to_num(array.astype(float)), -1e30, 1e30)

    low, high = np.percentile(finite(values), (1, 99))
    return lambda array: np.clip(finite(array), low, high)


def _dividing(count: int, most: int) -> list[int]:
    return _EDGES[(count % _EDGES == 0) & (most >= _EDGES)].tolist()


def _clearly_best(fits: dict[int, float], stated_fit: float, margin: float) -> int | None:
    better = [edge for edge, fit in fits.items() if fit > max(stated_fit, 0) + margin]
    return max(better, key=fits.__getitem__, default=None)


def _at_lag(runs: np.ndarray, lag: int) -> float:
    return _correlation(runs[:, :-lag], runs[:, lag:])


def _correlation(a: np.ndarray, b: np.ndarray) -> float:
    a, b = a - a.mean(), b - b.mean()
    scale = math.sqrt(np.square(a).sum() * np.square(b).sum())
    return float((a * b).sum() / scale) if scale else 0.0
