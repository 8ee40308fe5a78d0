"""Cracks too small for the regulariser to keep, fitted one by one.

Around a crack of ten voxels, so little material moves that the solver takes it for noise. But the
dark sheet gives the crack's shape, and elasticity gives the motion around that shape. Only its
amplitude is left to fit, for which the greys are enough.
"""

from typing import TypeAlias

import numpy as np

from napari_morphflow.core.blocks import Box, groups_of
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.core.sheets import SHEET_STEP, WIDTH_TO_OPENING, DarkSheets
from napari_morphflow.flow.finishing.cuts import cut_edges, nearest_points
from napari_morphflow.flow.finishing.data_term import (
    CHANNELS,
    FORCE,
    MATRIX,
    TENSOR,
    gather_data_term,
)
from napari_morphflow.flow.finishing.grid import Grid, differences, node_shape
from napari_morphflow.flow.finishing.scan_pair import ScanPair

SMALL_AREA = 1500.0  # voxels²; the solver follows larger cracks by itself
_FOLLOWED = 0.6  # as it does those of whose dark width the first field has this share
_POISSON = 0.2
_RADII = 2.5  # how far the motion is followed, in radii of the crack
_FACES = 3.0  # voxels from the sheet, within which its darkness biases the greys
_CORE = 1.0  # voxels; each point stands for a patch, so its field is not singular
_PRIOR_SPREAD = 0.13  # of the opening over the dark width, before the greys are asked
_LEAST_SHARE = 0.25  # of the expected opening, by which the faces must have parted
_SHAPE_SPREAD = 0.3  # of the amplitude that the greys give, as it hangs on how the material yields
_RIM = 0.25  # of the largest width; what is thinner has been smeared past the front
# Of a point's opening: from that smear, and from not knowing the grey of air.
_ERROR, _ERROR_WITHOUT_AIR = 0.35, 0.93
_MODEL_ERROR = 1.6  # on the fit's standard error, since no real crack is perfectly elastic
# A sheet this dark, in standard deviations, is a crack unless the greys around it deny that it has
# opened. If it may be the scanner's, it must be likely to have opened; if fainter, sure to have.
_CLEAR_SHEET = 18.0
_LIKELY, _CONFIRMED = 2.5, 4.0  # standard errors

# The opening over the dark width and its standard error; or None, if the field has the crack.
Fit: TypeAlias = tuple[float, float] | None


def small_sheets(sheets: DarkSheets) -> np.ndarray:
    """Return which points lie on small sheets."""
    return np.bincount(sheets.number, _areas(sheets))[sheets.number] < SMALL_AREA


def small_groups(sheets: DarkSheets) -> list[np.ndarray]:
    """Return the indices of the points of each small sheet."""
    return _groups(sheets.number, small_sheets(sheets))


def fit_small_crack(pair: ScanPair, grid: Grid, force_variance: float, crack: DarkSheets) -> Fit:
    """Fit one small sheet. `force_variance` is that of the data term's force, over its tensor."""
    present, width = _present_opening(grid, crack), float(np.mean(crack.width))
    # A crack right through a small specimen is small too, but the field follows it.
    if present >= _FOLLOWED * width:
        return None
    return _amplitude(pair, grid, crack, present / width, force_variance)


def with_openings(
    sheets: DarkSheets, fits: list[Fit], doubtful: np.ndarray, knows_air: bool
) -> DarkSheets:
    """Give each small sheet its opening, which is zero if its faces have not clearly parted.

    `fits` are those of `small_groups`. `doubtful` marks points that may be the scanner's; on a
    large sheet they get zero too.
    """
    groups = [members for members, found in zip(small_groups(sheets), fits, strict=True) if found]
    opening, error = np.where(doubtful, np.float32(0), sheets.opening), sheets.error.copy()
    measured, spreads = np.reshape(list(filter(None, fits)), (-1, 2)).T * [[1], [_MODEL_ERROR]]
    is_clear = np.array(
        [np.quantile(sheets.significance[m], 0.9) > _CLEAR_SHEET for m in groups], bool
    )
    expected = _expected_amplitude(measured[is_clear], spreads[is_clear])
    # From here on in units of that.
    for members, amplitude, spread, clear in zip(
        groups, measured / expected, spreads / expected, is_clear, strict=True
    ):
        if not clear:
            least = max(_LEAST_SHARE, _CONFIRMED * spread)
        elif doubtful[members].mean() > 0.5:
            least = max(_LEAST_SHARE, _LIKELY * spread)
        else:
            least = np.clip(1 - _LIKELY * np.hypot(spread, _SHAPE_SPREAD), 0, _LEAST_SHARE)
        share = _PRIOR_SPREAD**2 / (_PRIOR_SPREAD**2 + spread**2 + _SHAPE_SPREAD**2)
        width = sheets.width[members]
        fitted = width * expected * (1 + share * (amplitude - 1))
        opening[members] = fitted * ((amplitude > least) & (width > _RIM * width.max()))
        error[members] = fitted * (_ERROR if knows_air else _ERROR_WITHOUT_AIR)
    return sheets._replace(opening=opening, error=error)


def _expected_amplitude(measured: np.ndarray, spreads: np.ndarray) -> float:
    """Return the opening over the dark width: that for air, unless the cracks together deny it.

    They may be filled, or the scan may hold no air from which to learn its grey.
    """
    weights = spreads**-2
    if not weights.any():
        return WIDTH_TO_OPENING
    mean = float(np.average(measured, weights=weights))
    is_sure = mean > _CONFIRMED / np.sqrt(weights.sum())
    return mean if is_sure and not 0.4 < mean / WIDTH_TO_OPENING < 2 else WIDTH_TO_OPENING


def open_small_cracks(grid: Grid, sheets: DarkSheets) -> None:
    """Add to the field what it lacks of each fitted crack, and count that strain as smooth."""

    def motion(members: np.ndarray) -> tuple[Grid, np.ndarray, np.ndarray]:
        crack = sheets.selected(members)
        near = grid.crop(_surroundings(crack))
        if 0 in near.box.shape:
            return near, np.zeros(1), np.zeros(1)
        lacking = np.mean(crack.opening) - _present_opening(grid, crack)
        moved = _dislocation(crack, near) * np.float32(max(lacking, 0) / np.mean(crack.width))
        slope = np.array([[differences(u, k) for u in moved] for k in range(3)])
        axis, z, y, x = cut_edges(crack, near)
        slope[axis, :, z, y, x] = 0
        return near, moved, slope

    for near, moved, slope in each(motion, _groups(sheets.number, sheets.opening > 0)):
        near.field[...] += moved
        near.slope[...] += slope


def _groups(numbers: np.ndarray, chosen: np.ndarray) -> list[np.ndarray]:
    rows = np.flatnonzero(chosen)
    return [rows[members] for members in groups_of(numbers[rows])]


def _areas(sheets: DarkSheets) -> np.ndarray:
    return SHEET_STEP**2 / np.abs(sheets.normal).max(axis=1, initial=0)


def _reach(crack: DarkSheets) -> float:
    return _RADII * float(np.sqrt(_areas(crack).sum() / np.pi))


def _surroundings(crack: DarkSheets) -> Box:
    return Box.around(crack.position.astype(int)).grown(int(_reach(crack)))


def _present_opening(grid: Grid, crack: DarkSheets) -> float:
    """Return the mean opening that the field has already, less the stretch of the bulk."""
    crack = crack.within(grid.box)
    if not len(crack.width):
        return 0.0
    near, away = max(_FACES, grid.cell), np.linspace(0.5, 2, 7) * _reach(crack)
    close, *far = grid.parting(crack.position, crack.normal, [near, *away])
    # The median, since another crack may lie within reach.
    stretch = np.median(np.diff(far, axis=0) / np.diff(away)[:, None])
    return max(float(np.mean(close) - near * stretch), 0.0)


def _amplitude(
    pair: ScanPair, grid: Grid, crack: DarkSheets, present: float, force_variance: float
) -> tuple[float, float]:
    """Return the opening that the greys show, over the dark width, and its standard error.

    `present` is what the field has of that already.
    """
    near = grid.crop(
        Box.around(crack.position.astype(int)).grown(int(_reach(crack) / 2) + 4)
    ).refined(2)
    sums = np.empty((CHANNELS, *node_shape(near.box, 2)), np.float32)
    gather_data_term(pair, near.field, 2, near.box, sums)
    sums *= np.isinf(nearest_points(crack, near, _FACES)[0])
    tensor, force = sums[TENSOR].reshape(6, -1), sums[FORCE].reshape(3, -1)
    # The unknowns are the amplitude, and a shift by which the field may be off.
    motion = _dislocation(crack, near).reshape(3, -1)
    pull = np.einsum("ijn,jn->in", tensor[MATRIX], motion)
    normal = np.empty((4, 4))
    normal[0] = normal[:, 0] = (motion * pull).sum(), *pull.sum(axis=1)
    normal[1:, 1:] = tensor.sum(axis=1)[MATRIX]
    covariance = np.linalg.pinv(normal)
    if not covariance[0, 0] > 0:
        return 0.0, np.inf
    lacking = covariance[0] @ [(motion * force).sum(), *force.sum(axis=1)]
    return float(lacking + present), float(np.sqrt(covariance[0, 0] * force_variance))


def _dislocation(crack: DarkSheets, grid: Grid) -> np.ndarray:
    """Return the motion at the nodes when a crack opens by its dark width."""
    motion = np.zeros(grid.field.shape, np.float32)
    places = (crack.position - grid.box.start).astype(np.float32)
    volumes = (crack.width * _areas(crack)).astype(np.float32)
    _sum_patches(
        places, np.ascontiguousarray(crack.normal), volumes, grid.cell, _reach(crack), motion
    )
    return motion


@kernel
def _sum_patches(
    places: np.ndarray,
    normals: np.ndarray,
    volumes: np.ndarray,
    cell: int,
    reach: float,
    out: np.ndarray,
) -> None:
    """Add up the elastic fields of small patches that open by the given volumes.

    With the unit vector e from a patch at the distance r, and c = e · n, Volterra's formula gives
    u = V ((1 - 2ν)(2 c n - e) + 3 c² e) / (8π (1 - ν) r²). It is faded to zero at `reach`.
    """
    one, soft = np.float32(1), np.float32(1 - 2 * _POISSON)
    core, fading = np.float32(_CORE**2), np.float32(1 / reach**2)
    for n in range(len(places)):
        nz, ny, nx = normals[n, 0], normals[n, 1], normals[n, 2]
        strength = np.float32(volumes[n] / (8 * np.pi * (1 - _POISSON)))
        for z in range(out.shape[1]):
            for y in range(out.shape[2]):
                dz, dy = np.float32(z * cell) - places[n, 0], np.float32(y * cell) - places[n, 1]
                if (dz * dz + dy * dy) * fading > 1:
                    continue
                for x in range(out.shape[3]):
                    dx = np.float32(x * cell) - places[n, 2]
                    square = dz * dz + dy * dy + dx * dx + core
                    inverse = one / np.sqrt(square)
                    c = (dz * nz + dy * ny + dx * nx) * inverse
                    size = strength * max(one - (square * fading) ** 2, np.float32(0)) / square
                    outward = size * (np.float32(3) * c * c - soft) * inverse
                    across = size * (soft + soft) * c
                    out[0, z, y, x] += outward * dz + across * nz
                    out[1, z, y, x] += outward * dy + across * ny
                    out[2, z, y, x] += outward * dx + across * nx
