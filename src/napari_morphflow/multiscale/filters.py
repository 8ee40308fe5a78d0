"""Separable smoothing, and linear resampling from one regular grid to another."""

from collections.abc import Sequence

import numpy as np

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lanes import WIDTH, load, splat, store
from napari_morphflow.core.lazy import read
from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sampling import around

SPLINE_TAPS = np.array([1, 4, 1], np.float32) / 6  # a cubic B-spline at whole voxels
BINOMIAL_TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16  # a Gaussian of σ 1

# The share of a filter's weight that must fall on known values. Less would fill wider gaps, from
# fewer voxels; over a half would eat into the known side of a flat border.
_LEAST_KNOWN = 0.4
_GAUSSIAN_REACH = 2.5  # in σ. It cuts off 1% of the weight; more costs time and halo.


@kernel
def _weighted_sum(
    source: np.ndarray, first: int, gap: int, taps: np.ndarray, out: np.ndarray, count: int
) -> None:
    """out[i] = Σ taps[k] * source[first + i + k * gap], for flat arrays."""
    whole = count - count % WIDTH
    for i in range(0, whole, WIDTH):
        total = splat(0.0)
        for k in range(len(taps)):
            total += load(source, first + i + k * gap) * taps[k]
        store(out, i, total)
    for i in range(whole, count):
        out[i] = 0
        for k in range(len(taps)):
            out[i] += source[first + i + k * gap] * taps[k]


@kernel
def _correlate(image: np.ndarray, taps: np.ndarray, stride: int, out: np.ndarray) -> None:
    """out[x] = Σ taps[i] taps[j] taps[k] image[stride x + (i, j, k)], one axis at a time."""
    rows, columns = image.shape[1:]
    flat, plane = image.reshape(-1), np.empty(rows * columns, np.float32)
    row, smooth = np.empty(columns, np.float32), np.empty(columns, np.float32)
    for z in range(out.shape[0]):
        _weighted_sum(flat, z * stride * len(plane), len(plane), taps, plane, len(plane))
        for y in range(out.shape[1]):
            _weighted_sum(plane, y * stride * columns, columns, taps, row, columns)
            _weighted_sum(row, np.intp(0), np.intp(1), taps, smooth, columns - len(taps) + 1)
            for x in range(out.shape[2]):
                out[z, y, x] = smooth[np.uintp(x * stride)]


def correlate(image: np.ndarray, taps: np.ndarray, stride: int = 1) -> np.ndarray:
    """Filter along all three axes, wherever the taps fit, and keep every `stride`th value."""
    out = np.empty([(size - len(taps)) // stride + 1 for size in image.shape], np.float32)
    _correlate(np.require(image, np.float32, ["C", "W"]), taps, stride, out)
    return out


def smooth(image: np.ndarray, taps: np.ndarray, stride: int = 1, centre: int = -1) -> np.ndarray:
    """Filter with the edge repeated. NaN is left out, and stays where it has most of the weight.

    With NaN this is normalised convolution (Knutsson and Westin 1993). `centre` is the tap that
    lies on the voxel itself; by default the middle one.
    """
    centre = len(taps) // 2 if centre < 0 else centre
    padded = np.pad(image, (centre, len(taps) - 1 - centre), mode="edge")
    out = correlate(padded, taps, stride)
    if not np.isnan(out.sum()):
        return out
    known = ~np.isnan(padded)
    share = correlate(known, taps, stride)
    return correlate(np.where(known, padded, 0), taps, stride) / np.where(
        share > _LEAST_KNOWN, share, np.nan
    )


def gaussian_taps(sigma: float) -> np.ndarray:
    """Return exp(-x² / 2σ²) at whole x, scaled to a sum of 1."""
    reach = int(np.ceil(_GAUSSIAN_REACH * sigma))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / max(sigma, 1e-6)) ** 2)
    return (taps / taps.sum()).astype(np.float32)


@kernel
def _bracket(first: float, spacing: float, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """For each position, the sample before it and the weight of the sample after."""
    before, weights = np.empty(count, np.uintp), np.empty(count, np.float32)
    for i in range(count):
        position = min(max(first + i * spacing, 0.0), size - 1.0)
        before[i] = int(position)
        weights[i] = position - int(position)
    return before, weights


@kernel
def _resample(values: np.ndarray, first: np.ndarray, spacing: np.ndarray, out: np.ndarray) -> None:
    """Trilinear interpolation, as a + t (b - a) along y, then z, then x."""
    channels, depth, rows, columns = values.shape
    planes, deeper = _bracket(first[0], spacing[0], out.shape[1], depth)
    lines, lower = _bracket(first[1], spacing[1], out.shape[2], rows)
    points, further = _bracket(first[2], spacing[2], out.shape[3], columns)
    low, high = points[0], np.uintp(min(int(points[-1]) + 2, columns))
    row = np.zeros(columns + 1, np.float32)
    for c in range(channels):
        for z in range(out.shape[1]):
            front, back = planes[z], np.uintp(min(int(planes[z]) + 1, depth - 1))
            for y in range(out.shape[2]):
                top, bottom = lines[y], np.uintp(min(int(lines[y]) + 1, rows - 1))
                for x in range(low, high):
                    a, b = values[c, front, top, x], values[c, back, top, x]
                    a += lower[y] * (values[c, front, bottom, x] - a)
                    b += lower[y] * (values[c, back, bottom, x] - b)
                    row[x] = a + deeper[z] * (b - a)
                for i in range(out.shape[3]):
                    left = row[points[i]]
                    out[c, z, y, i] = left + further[i] * (row[points[i] + np.uintp(1)] - left)


def resample(
    values: np.ndarray,
    first: Sequence[float] | np.ndarray | float,
    spacing: Sequence[float] | np.ndarray | float,
    shape: Sequence[int],
) -> np.ndarray:
    """Interpolate the last three axes linearly at `first + i * spacing`, repeating the edge."""
    channels = np.require(values, np.float32, ["C", "W"]).reshape(-1, *values.shape[-3:])
    out = np.empty((len(channels), *shape), np.float32)
    if out.size:
        _resample(channels, np.zeros(3) + first, np.zeros(3) + spacing, out)
    return out.reshape(*values.shape[:-3], *shape)


def upsampled(array: Array, step: int, box: Box, onto: int = 1) -> np.ndarray:
    """Interpolate samples that lie `step` voxels apart to a box of samples `onto` voxels apart.

    Only the samples around the box are read, so `array` may be lazy or on disk.
    """
    if step == onto:
        return read(array, box).astype(np.float32, copy=False)
    spacing = onto / step
    source = around(np.column_stack([box.start, np.subtract(box.stop, 1)]) * spacing, 0)
    block = read(array, source).astype(np.float32, copy=False)
    # `resample` would do, but it fuses multiply and add. That would change the last bit of a
    # refined field, which is made with this outside its regions.
    for axis in np.argsort(box.shape):  # the thinnest first, which keeps the block small
        first = box.start[axis] * spacing - source.start[axis]
        below, share = _bracket(first, spacing, box.shape[axis], source.shape[axis])
        low, high = (block.take(below.astype(int) + k, axis - 3) for k in (0, 1))
        block = low + (high - low) * share.reshape(-1, *[1] * (2 - axis))
    return block
