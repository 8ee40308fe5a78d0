"""Finding the dark sheets that opening cracks leave in the residual.

A crack lets in air, so the greys lost across it tell its width even where it is far thinner than a
voxel (Chateau, Nguyen, Bornert and Yvonnet, Strain 54, 2018, e12276). In one voxel that is lost in
the noise. So the residual's Hessian gives the likely normal, and the residual is averaged over a
small disc across it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.core.sheets import SHEET_STEP, DarkSheets
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sheet_filters import crests, disc_means
from napari_morphflow.flow.finishing.sheet_links import linked_into_sheets, without_noise
from napari_morphflow.flow.finishing.small_cracks import small_sheets
from napari_morphflow.flow.robust import robust_spread, thinned
from napari_morphflow.multiscale.filters import (
    BINOMIAL_TAPS,
    SPLINE_TAPS,
    gaussian_taps,
    smooth,
)
from napari_morphflow.multiscale.morphology import dilated

_BLOCK, _HALO = (64, 128, 128), 8  # voxels


def _ring(radius: float, count: int) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)


# In samples. A wider disc finds fainter cracks, but smears curved and small ones.
_SMALL_DISC = np.concatenate([_ring(0, 1), _ring(1.2, 6)])
_DISC = np.concatenate([_SMALL_DISC, _ring(2.3, 10)])
# In standard deviations of the noise: down to which a sheet is followed; what noise does not reach;
# and at which a sheet is sure to be found, if it is as clear in that share of the specimen.
_FAINTEST, _CLEAR, _SURE, _SURE_SHARE = 3.0, 6.0, 10.0, 0.75
_STRONG = 4.0  # likewise, for a single sample that needs no disc
_FEWER = 16  # a tile hands on one in so many of its limits


class DarkPoints(NamedTuple):
    """The points of dark and of bright sheets, and the thinnest crack that shows at some places."""

    dark: DarkSheets
    bright: DarkSheets
    limits: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["DarkPoints"]) -> "DarkPoints":
        dark = DarkSheets.joined([part.dark for part in parts])
        bright = DarkSheets.joined([part.bright for part in parts])
        return cls(dark, bright, np.concatenate([np.empty(0), *(part.limits for part in parts)]))

    def condensed(self, box: Box) -> "DarkPoints":
        """Return only what the sheets of a larger volume need of these, the points of `box`."""
        dark, bright = (without_noise(points, _CLEAR, box) for points in (self.dark, self.bright))
        return DarkPoints(dark, bright, np.sort(self.limits)[_FEWER // 2 :: _FEWER])


def find_points(pair: ScanPair, grid: Grid, air: float, boxes: Sequence[Box]) -> DarkPoints:
    """Search the residual in the boxes. `air` is the reference's grey of air."""
    blocks = [block for box in boxes for block in box.split(_BLOCK)]
    blocks = [box for box in blocks if pair.specimen.touches(box.sampled(4), 4)]
    found = each(lambda box: _in_block(pair, grid, box, air), blocks, reporting=True)
    return DarkPoints.joined(found)


def sheets_of(points: DarkPoints) -> tuple[DarkSheets, float]:
    """Return the sheets, and the width in voxels of the thinnest that would show."""
    thinnest = float(np.quantile(points.limits, _SURE_SHARE)) if points.limits.size else np.inf
    dark, bright = each(lambda kind: linked_into_sheets(kind, _CLEAR), (points.dark, points.bright))
    # A crack that closes leaves a bright sheet. Small ones are mostly the flanks of dark ones.
    bright = bright.selected(~small_sheets(bright))
    bright = bright._replace(
        width=-bright.width, number=bright.number + dark.number.max(initial=0) + 1
    )
    return DarkSheets.joined([dark, bright]), thinnest


def _in_block(pair: ScanPair, grid: Grid, box: Box, air: float) -> DarkPoints:
    outer = whole_cells(box.grown(_HALO), grid.cell).overlap(grid.box)
    weight, weighted = np.empty((2, *outer.shape), np.float32)
    _weigh(*pair.compare(grid, outer), pair.noise, weight, weighted)
    weight, weighted = (smooth(x, BINOMIAL_TAPS, SHEET_STEP) for x in (weight, weighted))
    usual = float(np.median(thinned(weight[weight > 0]))) if weight.any() else 1.0
    known = weight > 0.25 * usual
    residual = np.where(known, weighted / np.maximum(weight, 0.7 * usual), np.float32(0))

    masked = np.where(known, residual, np.nan)
    # The same filter at any place and in any direction tells its noise.
    some = np.flatnonzero(known)[:: known.size // 1500 | 1]
    anywhere = np.stack(np.unravel_index(some, known.shape), axis=1).astype(np.float32)
    directions = np.random.default_rng(0).standard_normal(anywhere.shape, np.float32)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    chance, usual_scatter = disc_means(masked, anywhere, directions, _DISC)
    usual_scatter = np.where(np.isfinite(usual_scatter), usual_scatter, np.nan)
    heights = thinned(_height(chance))
    if heights.size < 20:
        return DarkPoints.joined([])
    level = float(np.median(heights))
    noise = max(robust_spread(heights - level), 1e-3)

    calm = 1.3 * np.nanmedian(usual_scatter) + 1e-9

    def local_noise(scatter: np.ndarray) -> np.ndarray:
        """Streaks and misalignment raise the noise locally, which shows on the flanks."""
        return noise * np.maximum(scatter / calm, 1)

    solid = smooth(smooth(pair.reference.read(outer), BINOMIAL_TAPS, SHEET_STEP), BINOMIAL_TAPS)

    def contrast(points: np.ndarray) -> np.ndarray:
        return np.fmax((solid[*np.rint(points).astype(int).T] - air) / pair.noise, 3)

    # At the surface, the least misalignment darkens the residual more than a crack does.
    inner = known & ~dilated(~pair.specimen.inside(outer.sampled(SHEET_STEP), SHEET_STEP), 1)
    strong = _STRONG * robust_spread(residual[inner])

    def sheets(sign: int, faint: bool) -> DarkSheets:
        signed = sign * masked
        points, normals = _crests(sign * residual, inner, strong, faint)
        profiles, scatter = disc_means(signed, points, normals, _DISC)
        significance = (_height(profiles) - level) / local_noise(scatter)
        points, normals, profiles, significance = (
            values[significance > _FAINTEST] for values in (points, normals, profiles, significance)
        )
        # Where a sheet is clear, a smaller disc smears its width less.
        clear = significance > 2 * _CLEAR
        profiles[clear] = disc_means(signed, points[clear], normals[clear], _SMALL_DISC)[0]
        background = np.fmin(profiles[:, :1], profiles[:, 4:])
        width = SHEET_STEP * np.nansum(profiles[:, 1:4] - background, axis=1) / contrast(points)
        voxels = points * SHEET_STEP + outer.start
        # Where the field already ramps across the crack, each voxel stands for more of the gap.
        width *= np.maximum(1 + grid.parting(voxels, normals, SHEET_STEP) / (2 * SHEET_STEP), 1)
        return DarkSheets.of(voxels, normals, width, significance).within(box)

    # A layer of air of width w, blurred by σ, has the height w · contrast / (σ √2π).
    spread = np.sqrt(2 * np.pi * (2 + (pair.sheet_reach / 3) ** 2))
    limits = _SURE * spread * local_noise(usual_scatter) / contrast(anywhere)
    limits = limits[np.isfinite(limits) & inner.take(some)]
    return DarkPoints(sheets(1, faint=True), sheets(-1, faint=False), limits)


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


def _crests(
    residual: np.ndarray, known: np.ndarray, strong: float, faint: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points where the residual peaks along its steepest axis, and their normals."""
    is_strong = known & (residual > strong)
    # A strong sheet needs little smoothing, which would merge it with its neighbours.
    found = [crests(residual, smooth(residual, SPLINE_TAPS), is_strong)]
    if faint:
        broad = smooth(residual, BINOMIAL_TAPS)
        broad -= smooth(broad, gaussian_taps(1.5))
        is_faint = known & ~is_strong & (broad > robust_spread(broad[known]))
        found.append(crests(residual, broad, is_faint))
    points, normals = map(np.concatenate, zip(*found, strict=True))
    return points, normals
