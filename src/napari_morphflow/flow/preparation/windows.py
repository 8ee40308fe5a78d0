"""Means of products over overlapping windows, as a local least-squares fit needs them."""

from functools import lru_cache

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import grid_shape
from napari_morphflow.core.lanes import WIDTH, load, splat, store
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, smooth
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink_array

_SLAB = 12  # planes of windows in a task: fewer share out better, more waste less on the halo


def window_means(values: np.ndarray, coarsening: int) -> np.ndarray:
    """Return the means over Gaussian windows that lie `coarsening` samples apart."""
    return smooth(shrink_array(values, GAUSSIAN, coarsening), BINOMIAL_TAPS)


def window_moments(
    mean: np.ndarray,
    difference: np.ndarray,
    slopes: np.ndarray,
    weight: np.ndarray,
    coarsening: int,
) -> np.ndarray:
    """Return the `window_means` of weight × t[i] × t[j], as (6, 7, z, y, x).

    The terms t are the three `slopes`, their part along the way from the middle, 1, `mean` and
    `difference`. They may be NaN where the weight is 0.
    """
    moments = np.empty((6, 7, *grid_shape(mean.shape, coarsening)), np.float32)
    windows = tuple(_windows_along(size, coarsening) for size in mean.shape)
    count = moments.shape[2]
    bounds = np.linspace(0, count, -(-count // _SLAB) + 1).astype(int).tolist()

    def sum_slab(i: int) -> None:
        _moments(mean, difference, slopes, weight, windows, bounds[i], bounds[i + 1], moments)

    each(sum_slab, range(len(bounds) - 1))
    return moments


@lru_cache(16)
def _windows_along(size: int, coarsening: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights of `window_means` along one axis, and each window's range of samples."""
    weights = np.eye(size, dtype=np.float32)
    for stride in [2] * (coarsening.bit_length() - 1) + [1]:
        weights = ndi.correlate1d(weights, BINOMIAL_TAPS, 0, mode="nearest")[::stride]
    counts = weights > 0
    return weights, np.array([counts.argmax(axis=1), size - counts[:, ::-1].argmax(axis=1)])


@kernel
def _moments(
    mean: np.ndarray,
    difference: np.ndarray,
    slopes: np.ndarray,
    weight: np.ndarray,
    windows: tuple[tuple[np.ndarray, np.ndarray], ...],
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """Sum along x, y and z in turn, for some planes of `out`. A vector holds one sample's terms."""
    depth, rows, columns = mean.shape
    (along_z, planes), (along_y, lines), (along_x, points) = windows
    height, width = len(along_y), len(along_x)
    line = width * 6 * WIDTH
    terms, weighted = np.zeros((columns, WIDTH), np.float32), np.empty((columns, WIDTH), np.float32)
    by_row, plane = np.empty(rows * line, np.float32), np.empty(height * line, np.float32)
    sums = np.zeros((last - first) * len(plane), np.float32)
    for z in range(planes[0, first], planes[1, last - 1]):
        for y in range(rows):
            for x in range(columns):
                a, b, c = slopes[0, z, y, x], slopes[1, z, y, x], slopes[2, z, y, x]
                outward = (
                    (2 * z + 1 - depth) * a + (2 * y + 1 - rows) * b + (2 * x + 1 - columns) * c
                )
                terms[x, 0], terms[x, 1], terms[x, 2], terms[x, 3] = a, b, c, outward / 2
                terms[x, 4], terms[x, 5], terms[x, 6] = 1, mean[z, y, x], difference[z, y, x]
            for x in range(columns):
                t = load(terms, x * WIDTH) if weight[z, y, x] > 0 else splat(0.0)
                store(terms, x * WIDTH, t)
                store(weighted, x * WIDTH, t * weight[z, y, x])
            for j in range(width):
                m0 = m1 = m2 = m3 = m4 = m5 = splat(0.0)
                for x in range(np.uintp(points[0, j]), np.uintp(points[1, j])):
                    t = load(weighted, np.intp(x) * WIDTH) * along_x[j, x]
                    m0, m1, m2 = m0 + t * terms[x, 0], m1 + t * terms[x, 1], m2 + t * terms[x, 2]
                    m3, m4, m5 = m3 + t * terms[x, 3], m4 + t, m5 + t * terms[x, 5]
                for i, moment in enumerate((m0, m1, m2, m3, m4, m5)):
                    store(by_row, y * line + (6 * j + i) * WIDTH, moment)
        for j in range(height):
            for i in range(0, line, 2 * WIDTH):
                one = other = splat(0.0)
                for y in range(lines[0, j], lines[1, j]):
                    one += load(by_row, y * line + i) * along_y[j, np.uintp(y)]
                    other += load(by_row, y * line + i + WIDTH) * along_y[j, np.uintp(y)]
                store(plane, j * line + i, one)
                store(plane, j * line + i + WIDTH, other)
        for k in range(first, last):
            share, at = along_z[k, z], (k - first) * len(plane)
            for i in range(0, len(plane) if share else 0, WIDTH):
                store(sums, at + i, load(sums, at + i) + load(plane, i) * share)
    flat = out.reshape(6, 7, -1)
    for i in range(6):
        for j in range(7):
            for n in range((last - first) * height * width):
                total = sums[np.uintp((6 * n + i) * WIDTH + j)]
                flat[i, j, np.uintp(first * height * width + n)] = total
