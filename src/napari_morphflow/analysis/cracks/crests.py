"""Where a field is steeper than on either side, along its steepest axis."""

import numpy as np

from napari_morphflow.analysis.cracks.searched_field import Window
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import kernel
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, correlate

_TAPS = {1: np.array([1, 2, 1], np.float32) / 4, 2: BINOMIAL_TAPS}  # by their reach


def crests_in(
    window: Window, box: Box, reach: int, bulk: np.ndarray, least_slope: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the (n, 3) samples of `box`, their axes, and how far along it the crest is from each.

    The field is taken less its `bulk` gradient, as a binomial mean of the measured samples.
    """
    outer = box.grown(reach + 2)
    values = np.zeros((4, *outer.shape), np.float32)
    corners = np.array([outer.start, window.start], np.intp)
    _beyond_bulk(window.displacement, window.measured, corners, bulk, values)
    *smooth, weight = (correlate(channel, _TAPS[reach]) for channel in values)
    del values
    squares = np.zeros((3, *box.grown(1).shape), np.float32)
    for component in smooth:
        _add_squared_steps(component, weight, squares)
    axes, offsets = np.zeros(box.shape, np.int8), np.empty(box.shape, np.float32)
    _mark_crests(np.sqrt(squares.sum(axis=0)), squares, 2 * least_slope, axes, offsets)
    found = np.flatnonzero(axes.astype(bool))
    index = np.transpose(np.unravel_index(found, box.shape)) + box.start
    return index, axes.take(found) - np.int8(1), offsets.take(found)


@kernel
def _beyond_bulk(
    field: np.ndarray, measured: np.ndarray, corners: np.ndarray, bulk: np.ndarray, out: np.ndarray
) -> None:
    """out = (u - bulk x, 1) where u is measured. `corners` are the first x of `out` and of u."""
    dz, dy, dx = corners[0] - corners[1]
    first, last = max(-dx, 0), min(out.shape[3], measured.shape[2] - dx)
    along = np.empty((3, max(last - first, 0)), np.float32)
    for c in range(3):
        for x in range(last - first):
            along[c, x] = bulk[c, 2] * (x + first + corners[0, 2])
    for z in range(max(-dz, 0), min(out.shape[1], measured.shape[0] - dz)):
        for y in range(max(-dy, 0), min(out.shape[2], measured.shape[1] - dy)):
            known, weight = measured[z + dz, y + dy, first + dx :], out[3, z, y, first:]
            for x in range(last - first):
                weight[x] = known[x]
            for c in range(3):
                row = np.float32(
                    bulk[c, 0] * (z + corners[0, 0]) + bulk[c, 1] * (y + corners[0, 1])
                )
                u, rest = field[c, z + dz, y + dy, first + dx :], out[c, z, y, first:]
                for x in range(last - first):
                    value = u[x] - (row + along[c, x])
                    rest[x] = value if known[x] else np.float32(0)


@kernel
def _add_squared_steps(sums: np.ndarray, weight: np.ndarray, squares: np.ndarray) -> None:
    """squares[axis] += (f(x + e) - f(x - e))², with f = sums / weight, which replaces `sums`."""
    flat, divisor = sums.reshape(-1), weight.reshape(-1)
    for i in range(len(flat)):
        flat[i] /= divisor[i]
    _, depth, rows, columns = squares.shape
    for axis in range(3):
        gap = (sums.shape[1] * sums.shape[2], sums.shape[2], 1)[axis]
        for z in range(depth):
            for y in range(rows):
                at = ((z + 1) * sums.shape[1] + y + 1) * sums.shape[2] + 1
                ahead, behind, total = flat[at + gap :], flat[at - gap :], squares[axis, z, y]
                for x in range(columns):
                    total[x] += (ahead[x] - behind[x]) ** 2


@kernel
def _mark_crests(
    slope: np.ndarray, squares: np.ndarray, least: float, axes: np.ndarray, offsets: np.ndarray
) -> None:
    """Write 1 + the steepest axis where the slope peaks along it, and the parabola's vertex."""
    for z in range(1, slope.shape[0] - 1):
        for y in range(1, slope.shape[1] - 1):
            for x in range(1, slope.shape[2] - 1):
                here = slope[z, y, x]
                if not here > least:
                    continue
                a, b, c = squares[0, z, y, x], squares[1, z, y, x], squares[2, z, y, x]
                dz = int((a >= b) & (a >= c))
                dy = int((b > a) & (b >= c))
                dx = 1 - dz - dy
                before, after = slope[z - dz, y - dy, x - dx], slope[z + dz, y + dy, x + dx]
                rise = here if np.isnan(before) else here - before
                fall = here if np.isnan(after) else here - after
                if rise > 0 and fall >= 0:
                    axes[z - 1, y - 1, x - 1] = 1 + dy + 2 * dx
                    # Just short of a half, so that rounding gives back the sample.
                    offsets[z - 1, y - 1, x - 1] = 0.49 * (rise - fall) / (rise + fall)
