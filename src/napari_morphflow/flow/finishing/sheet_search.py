"""Finding the dark sheets that opening cracks leave in the residual.

A crack lets in air, so the greys lost across it tell its width even where it is far thinner than a
voxel (Chateau, Nguyen, Bornert and Yvonnet, Strain 54, 2018, e12276). In one voxel that is lost in
the noise. So the residual's Hessian gives the likely normal, and the residual is averaged over a
small disc across it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.core.sheets import SHEET_STEP, DarkSheets
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sheet_links import linked_into_sheets
from napari_morphflow.flow.finishing.small_cracks import small_sheets
from napari_morphflow.flow.robust import robust_spread, thinned
from napari_morphflow.multiscale.filters import (
    BINOMIAL_TAPS,
    SPLINE_TAPS,
    gaussian_taps,
    smooth,
)

_BLOCK, _HALO = (64, 128, 128), 8  # voxels


def _ring(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


# In samples. A wider disc finds fainter cracks, but smears curved and small ones.
_SMALL_DISC = np.concatenate([_ring(0, 1), _ring(1.2, 6)])
_DISC = np.concatenate([_SMALL_DISC, _ring(2.3, 10)])
# In standard deviations of the noise: down to which a sheet is followed; what noise does not reach;
# and at which a sheet is sure to be found, if it is as clear in that share of the specimen.
_FAINTEST, _CLEAR, _SURE, _SURE_SHARE = 3.0, 6.0, 11.0, 0.75
_STRONG = 4.0  # likewise, for a single sample that needs no disc
_SHARPENING = np.array([-0.2, 1.4, -0.2])  # across a sheet, so that it parts from a wider neighbour


def find_sheets(
    pair: ScanPair, grid: Grid, air: float, boxes: Sequence[Box] | None = None
) -> tuple[DarkSheets, float]:
    """Return the dark sheets in the residual, and the width in voxels of the thinnest that shows.

    `air` is the reference's grey of air. With `boxes`, only those are searched.
    """
    blocks = [block for box in boxes or [grid.box] for block in box.split(_BLOCK)]
    blocks = [box for box in blocks if pair.specimen.inside(box.sampled(4), 4).any()]
    found = each(lambda box: _in_block(pair, grid, box, air), blocks, reporting=True)
    limits = np.concatenate([np.empty(0), *(limits for *_, limits in found)])
    thinnest = float(np.quantile(limits, _SURE_SHARE)) if limits.size else np.inf
    dark, bright = (
        linked_into_sheets(DarkSheets.joined([block[kind] for block in found]), _CLEAR)
        for kind in (0, 1)
    )
    # A crack that closes leaves a bright sheet. Small ones are mostly the flanks of dark ones.
    bright = bright.selected(~small_sheets(bright))
    bright = bright._replace(
        width=-bright.width, number=bright.number + dark.number.max(initial=0) + 1
    )
    return DarkSheets.joined([dark, bright]), thinnest


def _in_block(pair: ScanPair, grid: Grid, box: Box, air: float) -> tuple[Any, ...]:
    """Return a box's dark and bright points, and the thinnest crack that shows at some places."""
    outer = whole_cells(box.grown(_HALO), grid.cell).overlap(grid.box)
    nodes = grid.around(outer)
    reference, warped = (
        image[..., : outer.shape[2] + 2] for image in pair.compare(nodes, grid.cell, outer)
    )
    weight, weighted = np.empty((2, *outer.shape), np.float32)
    _weigh(
        np.ascontiguousarray(reference), np.ascontiguousarray(warped), pair.noise, weight, weighted
    )
    weight, weighted = (smooth(x, BINOMIAL_TAPS, SHEET_STEP) for x in (weight, weighted))
    usual = float(np.median(weight[weight > 0])) if weight.any() else 1.0
    known = weight > 0.25 * usual
    residual = np.where(known, weighted / np.maximum(weight, 0.7 * usual), np.float32(0))

    masked = np.where(known, residual, np.nan)
    # The same filter at any place and in any direction tells its noise.
    anywhere = np.argwhere(known)[:: known.size // 1500 | 1].astype(np.float32, order="C")
    directions = np.random.default_rng(0).standard_normal(anywhere.shape, np.float32)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    chance, usual_scatter = _disc_means(masked, anywhere, directions, _DISC)
    usual_scatter = np.where(np.isfinite(usual_scatter), usual_scatter, np.nan)
    heights = thinned(_height(chance))
    if heights.size < 20:
        return DarkSheets.joined(), DarkSheets.joined(), np.empty(0)
    level = float(np.median(heights))
    noise = max(robust_spread(heights - level), 1e-3)

    def local_noise(scatter: np.ndarray) -> np.ndarray:
        """Streaks and misalignment raise the noise locally, which shows on the flanks."""
        return noise * np.maximum(scatter / (1.3 * np.nanmedian(usual_scatter) + 1e-9), 1)

    solid = smooth(smooth(pair.reference.read(outer), BINOMIAL_TAPS, SHEET_STEP), BINOMIAL_TAPS)

    def contrast(points: np.ndarray) -> np.ndarray:
        return np.fmax((solid[*np.rint(points).astype(int).T] - air) / pair.noise, 3)

    # At the surface, the least misalignment darkens the residual more than a crack does.
    inner = known & ndi.minimum_filter(
        pair.specimen.inside(outer.sampled(SHEET_STEP), SHEET_STEP), 3
    )

    def sheets(sign: int, faint: bool) -> DarkSheets:
        signed = sign * masked
        points, normals = _crests(sign * residual, inner, faint)
        profiles, scatter = _disc_means(signed, points, normals, _DISC)
        significance = (_height(profiles) - level) / local_noise(scatter)
        # Where a sheet is clear, a smaller disc smears its width less.
        clear = significance > 2 * _CLEAR
        profiles[clear] = _disc_means(signed, points[clear], normals[clear], _SMALL_DISC)[0]
        background = np.fmin(profiles[:, :1], profiles[:, 4:])
        width = SHEET_STEP * np.nansum(profiles[:, 1:4] - background, axis=1) / contrast(points)
        voxels = points * SHEET_STEP + outer.start
        # Where the field already ramps across the crack, each voxel stands for more of the gap.
        width *= np.maximum(1 + grid.parting(voxels, normals, SHEET_STEP) / (2 * SHEET_STEP), 1)
        found = DarkSheets.of(voxels, normals, width, significance)
        return found.selected(significance > _FAINTEST).within(box)

    # A layer of air of width w, blurred by σ, has the height w · contrast / (σ √2π).
    spread = np.sqrt(2 * np.pi * (2 + (pair.sheet_reach / 3) ** 2))
    limits = _SURE * spread * local_noise(usual_scatter) / contrast(anywhere)
    return sheets(1, faint=True), sheets(-1, faint=False), limits[np.isfinite(limits)]


def _height(profiles: np.ndarray) -> np.ndarray:
    """Return how far the middle of each profile lies above its flanks."""
    before, after = np.fmin(*profiles[:, :2].T), np.fmin(*profiles[:, 3:].T)
    return profiles[:, 2] - np.maximum(before, after)


@kernel
def _weigh(
    reference: np.ndarray, warped: np.ndarray, noise: float, weight: np.ndarray, out: np.ndarray
) -> None:
    """Set `weight` to 1 / (1 + (EDGE_ERROR |∇reference| / noise)²), and `out` to weight · r."""
    scale, edge = np.float32(1 / noise), np.float32((EDGE_ERROR / (2 * noise)) ** 2)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                dz = reference[z + 2, y + 1, x + 1] - reference[z, y + 1, x + 1]
                dy = reference[z + 1, y + 2, x + 1] - reference[z + 1, y, x + 1]
                dx = reference[z + 1, y + 1, x + 2] - reference[z + 1, y + 1, x]
                w = np.float32(1) / (np.float32(1) + edge * (dz * dz + dy * dy + dx * dx))
                r = w * scale * (reference[z + 1, y + 1, x + 1] - warped[z + 1, y + 1, x + 1])
                weight[z, y, x] = np.float32(0) if np.isnan(r) else w
                out[z, y, x] = np.float32(0) if np.isnan(r) else r


def _crests(residual: np.ndarray, known: np.ndarray, faint: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the points where the residual peaks along its steepest axis, and their normals."""
    strong = known & (residual > _STRONG * robust_spread(residual[known]))
    # A strong sheet needs little smoothing, which would merge it with its neighbours.
    index, unit = np.argwhere(strong), np.eye(3, dtype=int)
    normal = _normals(smooth(residual, SPLINE_TAPS), index)
    if faint:
        broad = smooth(residual, BINOMIAL_TAPS)
        broad -= smooth(broad, gaussian_taps(1.5))
        more = np.argwhere(known & ~strong & (broad > robust_spread(broad[known])))
        index, normal = (
            np.concatenate([index, more]),
            np.concatenate([normal, _normals(broad, more)]),
        )
    axis = np.abs(normal).argmax(axis=1)
    along = unit[axis]
    # Smoothed only across each axis, so that cracks close to each other stay apart.
    across = np.stack([_smoothed_across(residual, axis) for axis in range(3)])
    here, before, after = (across[axis, *(index + 1 + side * along).T] for side in (0, -1, 1))
    rise, fall = here - before, here - after
    crest = (rise > 0) & (fall >= 0)
    offset = 0.49 * (rise - fall)[crest] / (rise + fall)[crest]
    return (index[crest] + along[crest] * offset[:, None]).astype(
        np.float32, order="C"
    ), np.ascontiguousarray(normal[crest])


def _normals(image: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the directions in which the image curves most, from its Hessian at (n, 3) samples."""
    wide, unit = np.pad(image, 1, "edge"), np.eye(3, dtype=int)
    strides = np.array(wide.strides) // wide.itemsize
    middle = (index + 1) @ strides

    def pair(shift: np.ndarray) -> np.ndarray:
        return wide.take(middle + shift @ strides) + wide.take(middle - shift @ strides)

    hessian = np.zeros((len(index), 3, 3), np.float32)
    for i, j in zip(*np.tril_indices(3), strict=True):
        a, b = unit[i], unit[j]
        hessian[:, i, j] = pair(a) - pair(0 * a) if i == j else (pair(a + b) - pair(a - b)) / 4
    return np.linalg.eigh(hessian).eigenvectors[:, :, 0]


def _smoothed_across(image: np.ndarray, axis: int) -> np.ndarray:
    for other in {0, 1, 2} - {axis}:
        image = ndi.correlate1d(image, (0.25, 0.5, 0.25), other)
    return np.pad(ndi.correlate1d(image, _SHARPENING, axis), 1, "edge")


@inlined
def _linear(image: np.ndarray, z: float, y: float, x: float) -> float:
    k, j, i = int(np.floor(z)), int(np.floor(y)), int(np.floor(x))
    depth, rows, columns = image.shape
    if not (0 <= k < depth - 1 and 0 <= j < rows - 1 and 0 <= i < columns - 1):
        return np.nan
    total = 0.0
    for a in range(2):
        for b in range(2):
            low, high = image[k + a, j + b, i], image[k + a, j + b, i + 1]
            total += (1 - abs(z - k - a)) * (1 - abs(y - j - b)) * (low + (x - i) * (high - low))
    return total


@kernel
def _disc_means(
    image: np.ndarray, points: np.ndarray, normals: np.ndarray, disc: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means over five parallel discs, one sample apart, and the scatter on the calmer
    of the outer two. A disc that lies mostly on NaN gives NaN.
    """
    means = np.empty((len(points), 5), np.float32)
    scatter = np.full(len(points), np.inf, np.float32)
    for n in range(len(points)):
        nz, ny, nx = normals[n, 0], normals[n, 1], normals[n, 2]
        # Two directions in the plane.
        az, ay, ax = (-ny, nz, 0 * nx) if abs(nx) < 0.7 else (0 * nz, -nx, ny)
        length = np.sqrt(az * az + ay * ay + ax * ax)
        az, ay, ax = az / length, ay / length, ax / length
        bz, by, bx = ny * ax - nx * ay, nx * az - nz * ax, nz * ay - ny * az
        for layer in range(5):
            height, total, count = layer - 2, 0.0, 0
            square = 0.0
            for s in range(len(disc)):
                u, v = disc[s, 0], disc[s, 1]
                value = _linear(
                    image,
                    points[n, 0] + height * nz + u * az + v * bz,
                    points[n, 1] + height * ny + u * ay + v * by,
                    points[n, 2] + height * nx + u * ax + v * bx,
                )
                if not np.isnan(value):
                    total, square, count = total + value, square + value * value, count + 1
            mean = total / count if count > len(disc) / 3 else np.nan
            means[n, layer] = mean
            if abs(height) == 2 and not np.isnan(mean):
                scatter[n] = min(scatter[n], np.sqrt(abs(square / count - mean * mean)))
    return means, scatter
