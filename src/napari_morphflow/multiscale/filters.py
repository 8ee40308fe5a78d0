"""Separable smoothing, and linear resampling from one regular grid to another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lanes import WIDTH, load, splat, store
from napari_morphflow.core.lazy import read
from napari_morphflow.core.parallel import inlined, kernel
from napari_morphflow.core.sampling import around, for_kernel

SPLINE_TAPS = np.array([1, 4, 1], np.float32) / 6  # a cubic B-spline at whole voxels
BINOMIAL_TAPS = np.array([1, 4, 6, 4, 1], np.float32) / 16  # a Gaussian of σ 1

# The share of a filter's weight that must fall on known values. Less would fill wider gaps, from
# fewer voxels; over a half would eat into the known side of a flat border.
_LEAST_KNOWN = 0.4
_GAUSSIAN_REACH = 2.5  # in σ. It cuts off 1% of the weight; more costs time and halo.


@inlined
def _weighted_sum(
    source: np.ndarray, starts: np.ndarray, taps: np.ndarray, out: np.ndarray, at: int, count: int
) -> None:
    """out[at + i] = Σ taps[k] * source[starts[k] + i], for flat arrays and eight or more i."""
    for first in range(0, count, 2 * WIDTH):
        i, j = min(first, count - WIDTH), min(first + WIDTH, count - WIDTH)
        one, other = splat(0.0), splat(0.0)
        for k in range(len(taps)):
            one += load(source, starts[k] + i) * taps[k]
            other += load(source, starts[k] + j) * taps[k]
        store(out, at + i, one)
        store(out, at + j, other)


@kernel
def _correlate(
    image: np.ndarray, taps: np.ndarray, stride: int, centre: int, out: np.ndarray
) -> None:
    """out[x] = Σ taps[i] taps[j] taps[k] image[stride x + (i, j, k) - centre], axis by axis.

    Beyond the image, its edge is repeated.
    """
    depth, rows, columns = image.shape
    area, length = rows * columns, len(taps)
    line = max(columns, WIDTH) + length + WIDTH
    plane, lines = np.zeros(area + WIDTH, np.float32), np.zeros(out.shape[1] * line, np.float32)
    row, starts = np.empty(line, np.float32), np.empty(length, np.intp)
    flat, wanted = image.reshape(-1), (out.shape[2] - 1) * stride + 1
    for z in range(out.shape[0]):
        for k in range(length):
            starts[k] = min(max(z * stride + k - centre, 0), depth - 1) * area
        if area >= WIDTH:
            _weighted_sum(flat, starts, taps, plane, 0, area)
        for i in range(area if area < WIDTH else 0):
            plane[i] = 0
            for k in range(length):
                plane[i] += flat[starts[k] + i] * taps[k]
        for y in range(out.shape[1]):
            for k in range(length):
                starts[k] = min(max(y * stride + k - centre, 0), rows - 1) * columns
            _weighted_sum(plane, starts, taps, lines, y * line + centre, max(columns, WIDTH))
            left, right = y * line + centre, y * line + centre + columns - 1
            for k in range(centre):
                lines[np.uintp(left - 1 - k)] = lines[np.uintp(left)]
            for k in range(wanted + length - 1 - centre - columns):
                lines[np.uintp(right + 1 + k)] = lines[np.uintp(right)]
        for y in range(out.shape[1]):
            for k in range(length):
                starts[k] = y * line + k
            if stride == 1 and wanted >= WIDTH:
                _weighted_sum(lines, starts, taps, out, (z * out.shape[1] + y) * wanted, wanted)
            else:
                _weighted_sum(lines, starts, taps, row, 0, max(wanted, WIDTH))
                for x in range(out.shape[2]):
                    out[z, y, x] = row[np.uintp(x * stride)]


def _filtered(
    image: np.ndarray, taps: np.ndarray, stride: int, centre: int, margin: int
) -> np.ndarray:
    out = np.empty([(size - margin - 1) // stride + 1 for size in image.shape], np.float32)
    if out.size:
        _correlate(for_kernel(image), taps, stride, centre, out)
    return out


def correlate(image: np.ndarray, taps: np.ndarray, stride: int = 1) -> np.ndarray:
    """Filter along all three axes, wherever the taps fit, and keep every `stride`th value."""
    return _filtered(image, taps, stride, 0, len(taps) - 1)


def smooth(image: np.ndarray, taps: np.ndarray, stride: int = 1, centre: int = -1) -> np.ndarray:
    """Filter with the edge repeated. NaN is left out, and stays where it has most of the weight.

    With NaN this is normalised convolution (Knutsson and Westin 1993). `centre` is the tap that
    lies on the voxel itself; by default the middle one.
    """
    centre = len(taps) // 2 if centre < 0 else centre
    out = _filtered(image, taps, stride, centre, 0)
    if not np.isnan(out.max(initial=0)):
        return out
    known = ~np.isnan(image)
    share = _filtered(known, taps, stride, centre, 0)
    total = _filtered(np.where(known, image, 0), taps, stride, centre, 0)
    return total / np.where(share > _LEAST_KNOWN, share, np.nan)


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


@inlined
def _blend(pair: np.ndarray, one: int, other: int, share: float, out: np.ndarray, at: int) -> None:
    """Set `out` from `at` on to a + share (b - a), where a and b are rows of `pair`."""
    count = pair.shape[1]
    for i in range(count):
        a = pair[np.uintp(one), i]
        out[np.uintp(at + i)] = a + share * (pair[np.uintp(other), i] - a)


@kernel
def _resample(
    values: np.ndarray, first: tuple[float, ...], spacing: tuple[float, ...], out: np.ndarray
) -> None:
    """Trilinear interpolation, as a + t (b - a) along x, then y, then z.

    The last two rows and planes are kept, each in the place that its parity gives.
    """
    channels, depth, rows, columns = values.shape
    height, width = out.shape[2:]
    planes, deeper = _bracket(first[0], spacing[0], out.shape[1], depth)
    lines, lower = _bracket(first[1], spacing[1], height, rows)
    points, further = _bracket(first[2], spacing[2], width, columns)
    beyond = np.empty_like(points)
    for i in range(width):
        beyond[i] = min(int(points[i]) + 1, columns - 1)
    two_planes, two_rows = (
        np.empty((2, height * width), np.float32),
        np.empty((2, width), np.float32),
    )
    flat_planes, flat_out = two_planes.reshape(-1), out.reshape(-1)
    for c in range(channels):
        have_front = have_back = -1
        for z in range(out.shape[1]):
            front = int(planes[z])
            back = min(front + 1, depth - 1)
            for plane in range(front, back + 1):
                if have_front <= plane <= have_back:
                    continue
                have_top = have_bottom = -1
                for y in range(height):
                    top = int(lines[y])
                    bottom = min(top + 1, rows - 1)
                    for row in range(top, bottom + 1):
                        if have_top <= row <= have_bottom:
                            continue
                        k, j = np.uintp(plane), np.uintp(row)
                        for i in range(width):
                            left = values[c, k, j, points[i]]
                            step = values[c, k, j, beyond[i]] - left
                            two_rows[np.uintp(row & 1), i] = left + further[i] * step
                    have_top, have_bottom = top, bottom
                    at = ((plane & 1) * height + y) * width
                    _blend(two_rows, top & 1, bottom & 1, lower[y], flat_planes, at)
            have_front, have_back = front, back
            at = (c * out.shape[1] + z) * height * width
            _blend(two_planes, front & 1, back & 1, deeper[z], flat_out, at)


def resample(
    values: np.ndarray,
    first: Sequence[float] | np.ndarray | float,
    spacing: Sequence[float] | np.ndarray | float,
    shape: Sequence[int],
    out: np.ndarray | None = None,
) -> np.ndarray:
    """Interpolate the last three axes linearly at `first + i * spacing`, repeating the edge.

    `out` may be given to write into; it must be contiguous.
    """
    if out is None:
        out = np.empty((*values.shape[:-3], *shape), np.float32)
    elif not out.flags.c_contiguous:
        raise ValueError("The array to resample into must be contiguous.")
    if out.size:
        channels = for_kernel(values).reshape(-1, *values.shape[-3:])
        _resample(channels, _three(first), _three(spacing), out.reshape(-1, *shape))
    return out


def _three(numbers: Any) -> tuple[float, ...]:
    return (float(numbers),) * 3 if not hasattr(numbers, "__len__") else tuple(map(float, numbers))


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
