"""Each box of voxels as a small DVC problem, with which a solved field is put to the test.

The box's force F = Σ w g r and tensor T = Σ w g gᵀ would move it by T⁻¹ F. Where the field is
right, F is noise, and the terms of its sum tell how much (White 1980). Boxes add up to windows.
"""

from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.lanes import WIDTH, counting, load, store, where_less
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.flow.finishing.calibration import Calibration
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR, MATRIX, OUTLIER, blocks_of
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.multiscale.filters import correlate

BOX = WIDTH  # of the pair's voxels: a row of a box is one vector
# Channels: the tensor that both scans share, as zz, yy, xx, zy, zx, yx; F; its covariance, like the
# tensor; the reference's |g|²; and that, up to the other scan's plus the usual one.
SHARED, FORCE, COVARIANCE, OWN, CAPPED = slice(0, 6), slice(6, 9), slice(9, 15), 15, 16
SQUARES, COUNT, _CHANNELS = 17, 18, 19  # Σ w r², with large ones capped softly; the voxels
_LARGEST_SQUARE = 25.0
_LEAST_STIFFNESS = 1e-3  # an eigenvalue of the tensor that stands for no texture
_LEAST_SPREAD = 0.01  # of the force's whole variance, in any direction


def box_sums(pair: ScanPair, grid: Grid, calibration: Calibration) -> np.ndarray:
    """Return the channels for each box of the grid, in the pair's voxels and its `noise`."""
    whole = grid.box.sampled(pair.step)
    sums = np.zeros((_CHANNELS, *whole.sampled(BOX).shape), np.float32)

    def add(box: Box) -> None:
        full = box.scaled(pair.step)
        if pair.specimen.touches(full.sampled(4).grown(1), 4):
            first, second = pair.compare(grid, box)
            part = np.empty((_CHANNELS, *box.sampled(BOX).shape), np.float32)
            _sum_boxes(first, second, box.shape[2], pair.noise, 3 * calibration.sharpness**2, part)
            sums[:, *box.within(whole).sampled(BOX).slices] = part

    each(add, blocks_of(whole, BOX), reporting=True)
    sums[COVARIANCE] *= calibration.force_variance
    return sums


class Window(NamedTuple):
    """A fit of one shift to the Gaussian window around each box, with the force's covariance V.

    Attributes
    ----------
    pull
        The force in standard deviations, √(Fᵀ V⁻¹ F). For noise, its square is χ² with 3 degrees.
    square_step
        |T⁻¹ F|², in voxels²: how far that force would move the window.
    variance
        The trace of T⁻¹ V T⁻¹, in voxels²: how far noise would.
    """

    pull: np.ndarray
    square_step: np.ndarray
    variance: np.ndarray


def window_of(sums: np.ndarray, taps: np.ndarray) -> Window:
    force, covariance = _smoothed(sums[FORCE], taps), _smoothed(sums[COVARIANCE], taps**2)
    compliance = _inverse(_smoothed(sums[SHARED], taps), _LEAST_STIFFNESS)
    step = np.einsum("ij...,j...->i...", compliance, force)
    square = np.einsum("ik...,jk...->ij...", compliance, compliance)
    variance = np.einsum("ij...,ij...->...", square, covariance[MATRIX])
    return Window(_in_deviations(force, covariance), (step**2).sum(axis=0), np.abs(variance))


def _smoothed(channels: np.ndarray, taps: np.ndarray) -> np.ndarray:
    # The edge would be repeated, and with it its noise.
    reach = len(taps) // 2
    padded = np.pad(channels, [(0, 0), *[(reach, reach)] * 3])
    return np.array([correlate(channel, taps) for channel in padded])


def _in_deviations(force: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    # The few voxels of a window at the surface may all pull one way, and leave V singular.
    covariance = covariance.copy()
    covariance[:3] += _LEAST_SPREAD * covariance[:3].sum(axis=0) + _LEAST_STIFFNESS
    precision = _inverse(covariance, _LEAST_STIFFNESS / 10)
    return np.sqrt(np.abs(np.einsum("i...,ij...,j...->...", force, precision, force)))


def _inverse(tensor: np.ndarray, least: float) -> np.ndarray:
    """Return the (3, 3, ...) inverse of six channels, or I / `least` where that is the smaller.

    So a tensor without texture, or one that noise has made indefinite, has a very large inverse.
    """
    zz, yy, xx, zy, zx, yx = tensor
    a, b, c = yy * xx - yx**2, zz * xx - zx**2, zz * yy - zy**2
    d, e, f = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
    determinant = zz * a + zy * d + zx * e
    is_firm = (zz > 0) & (c > 0) & (determinant > least * np.abs(a + b + c))
    cofactors = np.array([a, b, c, d, e, f])
    loose = np.zeros_like(cofactors)
    loose[:3] = 1 / least
    return np.divide(cofactors, determinant, out=loose, where=is_firm)[MATRIX]


@inlined
def _add_three(sums: np.ndarray, channel: int, size: Any, a: Any, b: Any, c: Any) -> None:
    """Add to three channels, but not where `size` is NaN."""
    at = channel * WIDTH
    store(sums, at, load(sums, at) + where_less(size, np.inf, a, 0.0))
    store(sums, at + WIDTH, load(sums, at + WIDTH) + where_less(size, np.inf, b, 0.0))
    store(sums, at + 2 * WIDTH, load(sums, at + 2 * WIDTH) + where_less(size, np.inf, c, 0.0))


@inlined
def _add_voxels(
    a: np.ndarray, b: np.ndarray, i: int, count: int, noise: float, usual: float, sums: Any, at: int
) -> None:
    """Add the terms of up to WIDTH voxels, from the flat index `i` on, to channels from `at`."""
    line, plane = b.shape[2], b.shape[1] * b.shape[2]
    scale, half = np.float32(1 / noise), np.float32(0.5 / noise)
    r = where_less(counting(), count, (load(a, i) - load(b, i)) * scale, np.nan)
    az = (load(a, i + plane) - load(a, i - plane)) * half
    ay = (load(a, i + line) - load(a, i - line)) * half
    ax = (load(a, i + 1) - load(a, i - 1)) * half
    bz = (load(b, i + plane) - load(b, i - plane)) * half
    by = (load(b, i + line) - load(b, i - line)) * half
    bx = (load(b, i + 1) - load(b, i - 1)) * half
    steep, dz, dy, dx = az * az + ay * ay + ax * ax, az - bz, ay - by, ax - bx
    w = 1.0 / (1.0 + steep * EDGE_ERROR**2)
    size = (r * r + dz * dz + dy * dy + dx * dx) * w * (1 / OUTLIER**2)
    # Mismatch must show in the tensors, so only the force leaves outliers out.
    pull, h = w * r * 0.5 / (1.0 + size * size), w * 0.5
    _add_three(sums, at, size, w * az * bz, w * ay * by, w * ax * bx)
    zy, zx, yx = az * by + ay * bz, az * bx + ax * bz, ay * bx + ax * by
    _add_three(sums, at + 3, size, h * zy, h * zx, h * yx)
    fz, fy, fx = pull * (az + bz), pull * (ay + by), pull * (ax + bx)
    _add_three(sums, at + 6, size, fz, fy, fx)
    _add_three(sums, at + 9, size, fz * fz, fy * fy, fx * fx)
    _add_three(sums, at + 12, size, fz * fy, fz * fx, fy * fx)
    most, square = bz * bz + by * by + bx * bx + usual, w * r * r
    capped, square = where_less(steep, most, steep, most), square / (1.0 + square / _LARGEST_SQUARE)
    _add_three(sums, at + OWN, size, w * steep, w * capped, square)
    last = (at + COUNT) * WIDTH
    store(sums, last, load(sums, last) + where_less(size, np.inf, 1.0, 0.0))


@kernel
def _sum_boxes(
    a: np.ndarray, b: np.ndarray, columns: int, noise: float, usual: float, out: np.ndarray
) -> None:
    """Sum the voxels inside the rim into boxes, with the weights of the data term.

    The tensor is the product of the two scans' gradients, from which their noise drops out.
    `usual` is the typical |g|², in units of `noise`.
    """
    depth, rows, line = b.shape
    sums = np.empty((out.shape[3], _CHANNELS, WIDTH), np.float32)
    for k, j in np.ndindex(out.shape[1:3]):
        sums[:] = 0
        for z in range(k * BOX + 1, min((k + 1) * BOX + 1, depth - 1)):
            for y in range(j * BOX + 1, min((j + 1) * BOX + 1, rows - 1)):
                for i in range(len(sums)):
                    first = (z * rows + y) * line + i * BOX + 1
                    _add_voxels(a, b, first, columns - i * BOX, noise, usual, sums, i * _CHANNELS)
        for i, channel in np.ndindex(len(sums), _CHANNELS):
            out[channel, k, j, i] = sums[i, channel].sum()
