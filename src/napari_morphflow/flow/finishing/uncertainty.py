"""How far the field may be from the truth, judged from what is left in the residual.

Each box of voxels is a small DVC problem: its force F = Σ g r and tensor T = Σ g gᵀ would move it
by T⁻¹ F. Where the field is right, F is noise, and the forces of neighbouring boxes are unrelated.
So their scatter gives the random error, and what they share gives the motion that the regulariser
has smoothed away.
"""

from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.core.lanes import WIDTH, counting, load, store, where_less
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.core.sheets import SHEET_STEP, DarkSheets
from napari_morphflow.flow.finishing.calibration import Calibration
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR, OUTLIER, blocks_of
from napari_morphflow.flow.finishing.grid import Grid, differences
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.multiscale.filters import gaussian_taps, resample, smooth
from napari_morphflow.multiscale.morphology import dilated

BOX = WIDTH  # of the pair's voxels: a row of a box is one vector
# Channels: the tensor that both scans share, as zz, yy, xx, zy, zx, yx; F; the reference's |g|²;
# and that, up to the other scan's plus the usual one.
_SHARED, _FORCE, _OWN, _CAPPED, _CHANNELS = slice(0, 6), slice(6, 9), 9, 10, 11
_CLOSE, _NEAR, _AROUND = (gaussian_taps(boxes) for boxes in (0.6, 1.0, 2.0))
# These weights are fitted to generated scans, for a median uncertainty of 1.5 times the median
# error. Higher ones cover more of the errors, and make a good field look worse.
_POOLED_BOXES = 90.0  # over which the solver averages the noise
_SMOOTHED_AWAY = 2.2  # the boxes average part of what was smoothed away, too
_AT_BORDERS = 0.035  # the share of its noise that a box has in common with the next
_BEND_LENGTH = 3.8  # voxels: the cells miss a curved field by its curvature times this, squared
_BESIDE_CRACK = 0.05  # of its width up to a voxel, as the darkened greys there are not used
_FLOOR = 0.0065  # voxels; interpolation and the matching of greys leave this much
_NO_MATCH = 0.35  # a correlation that the solver reaches by fitting noise alone
_LEAST_STIFFNESS = 1e-3  # an eigenvalue of the tensor that stands for no texture
_UNKNOWN = 2.0  # voxels: the error where there is no texture or no match


def box_errors(
    pair: ScanPair, grid: Grid, sheets: DarkSheets, calibration: Calibration
) -> np.ndarray:
    """Return three maps of the grid's boxes, none of which depends on what lies far away.

    They are the square error in voxels² if the scans match, the correlation of their gradients, and
    whether the box has any voxel to go by.
    """
    whole, edge = grid.box.sampled(pair.step), BOX * pair.step
    sums = np.zeros((_CHANNELS, *whole.sampled(BOX).shape), np.float32)

    def add(box: Box) -> None:
        full = box.scaled(pair.step)
        if pair.specimen.touches(full.sampled(4).grown(1), 4):
            first, second = pair.compare(grid, box)
            part = np.empty((_CHANNELS, *box.sampled(BOX).shape), np.float32)
            _sum_boxes(first, second, box.shape[2], pair.noise, 3 * calibration.sharpness**2, part)
            sums[:, *box.within(whole).sampled(BOX).slices] = part

    each(add, blocks_of(whole, BOX), reporting=True)
    # The misfit at a crack's faces says nothing of the boxes around it.
    cracks = sheets.selected(np.isnan(sheets.opening)).within(grid.box.grown(edge))
    opened = np.zeros(sums.shape[1:], np.float32)
    for side in (-0.3, 0.3):
        near = (cracks.position - grid.box.start) / edge + side * cracks.normal
        near = np.clip(near, 0, np.subtract(opened.shape, 1))
        sums[_FORCE][:, *near.astype(int).T] = 0
        np.add.at(opened, tuple(near.astype(int).T), np.minimum(np.abs(cracks.width), 1) / 2)
    square = _square_error(sums, calibration.graininess) * pair.step**2
    centre = (edge - pair.step) / 2
    bend = resample(_curvature(grid), centre / grid.cell, edge / grid.cell, square.shape)
    square += (_BESIDE_CRACK * opened * (SHEET_STEP / edge) ** 2) ** 2
    square += _FLOOR**2 + (_BEND_LENGTH**2 * bend) ** 2
    # The faces of a crack that has closed would outweigh all that matches beside it. But beside a
    # dark sheet they count in full, since a mismatch leaves such sheets too.
    own, capped = (smooth(sums[channel], _CLOSE) for channel in (_OWN, _CAPPED))
    own = np.where(_near_dark_sheets(sheets, grid.box, edge), own, capped)
    correlation = smooth(sums[:3].sum(axis=0), _CLOSE) / (own + 1e-6)
    return np.array([square, correlation, sums[_OWN] > 0], np.float32)


def _near_dark_sheets(sheets: DarkSheets, box: Box, edge: int) -> np.ndarray:
    dark = sheets.selected((sheets.width > 0) & (sheets.opening != 0)).within(box)
    holds = np.zeros(grid_shape(box.shape, edge), bool)
    holds[*((dark.position - box.start) // edge).astype(int).T] = True
    return dilated(holds)


def expected_error(maps: np.ndarray, step: int) -> np.ndarray:
    """Return the expected length of the error in voxels, given `box_errors` of the whole volume.

    `step` is that of the pair.
    """
    square, correlation, seen = maps
    least = min(_NO_MATCH, float(np.median(correlation[seen > 0])) / 2 if seen.any() else 1)
    unmatched = _UNKNOWN * step * np.clip(3 - 2 * correlation / max(least, 1e-3), 0, 1) ** 2
    return np.minimum(np.sqrt(square + unmatched**2), _UNKNOWN * step)


def _curvature(grid: Grid) -> np.ndarray:
    """Return the size of the field's second derivative, less its jumps."""
    square = np.zeros(grid.field.shape[1:], np.float32)
    for index, axis in np.ndindex(9, 3):
        square += differences(grid.slope[divmod(index, 3)], axis) ** 2
    return smooth(np.sqrt(square), _NEAR) / grid.cell**2


def _square_error(sums: np.ndarray, graininess: float) -> np.ndarray:
    force, stiffness = sums[_FORCE], sums[:3].sum(axis=0) / 3
    shared_force, shared_stiffness = (_with_neighbours(x) for x in (force, stiffness[None]))
    noise = np.maximum(smooth((force**2).sum(axis=0), _AROUND) - shared_force, 0) / 3
    shared_force -= _AT_BORDERS * graininess**3 * noise
    missed = np.maximum(shared_force, 0) / (np.abs(shared_stiffness) + 1e-6)

    random = noise * _square_compliance(*(smooth(channel, _NEAR) for channel in sums[_SHARED]))
    return random / _POOLED_BOXES + _SMOOTHED_AWAY * missed


def _square_compliance(*tensor: np.ndarray) -> np.ndarray:
    """Return |T⁻¹|², the sum of 1 / λ², or a very large number where some λ is not positive."""
    zz, yy, xx, zy, zx, yx = tensor
    diagonal = yy * xx - yx**2, zz * xx - zx**2, zz * yy - zy**2
    others = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
    determinant = zz * diagonal[0] + zy * others[0] + zx * others[1]
    cofactors = np.sqrt(sum(c**2 for c in diagonal) + 2 * sum(c**2 for c in others))
    is_firm = (zz > 0) & (diagonal[2] > 0) & (determinant > _LEAST_STIFFNESS * cofactors)
    loose = np.full_like(zz, 1 / _LEAST_STIFFNESS)
    return np.square(np.divide(cofactors, determinant, out=loose, where=is_firm))


def _with_neighbours(vectors: np.ndarray) -> np.ndarray:
    """Return the local mean of the scalar product of each box's vector with its neighbours'."""
    products = np.zeros(vectors.shape[1:], np.float32)
    for axis in range(3):
        along, total = np.moveaxis(vectors, axis + 1, 1), np.moveaxis(products, axis, 0)
        product = (along[:, 1:] * along[:, :-1]).sum(axis=0) / 6
        total[1:] += product
        total[:-1] += product
    return smooth(products, _AROUND)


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
    _add_three(sums, at + 6, size, pull * (az + bz), pull * (ay + by), pull * (ax + bx))
    own, most = (at + _OWN) * WIDTH, bz * bz + by * by + bx * bx + usual
    capped, after = where_less(steep, most, steep, most), (at + _CAPPED) * WIDTH
    store(sums, own, load(sums, own) + where_less(size, np.inf, w * steep, 0.0))
    store(sums, after, load(sums, after) + where_less(size, np.inf, w * capped, 0.0))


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
