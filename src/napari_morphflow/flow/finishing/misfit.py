"""Testing a solved field against the greys: do they still pull on it, and do they match at all?"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.normal_equations import (
    BOX,
    CAPPED,
    COUNT,
    FORCE,
    OWN,
    SQUARES,
    Window,
    box_sums,
    window_of,
)
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.robust import median
from napari_morphflow.multiscale.filters import gaussian_taps, smooth
from napari_morphflow.multiscale.morphology import dilated

SCALES = (0.5, 1.0, 2.0)  # σ of the windows, in boxes
# Standard deviations of the pull. Noise passes the first in one window of a hundred, and the second
# in none of a scan of 1000³ voxels.
NOTABLE, CLEAR = 3.4, 6.5
_UNEVEN = 1.5  # times the variance of the noise around it, which a box in steel may have
_FACES = (-0.3, 0.3)  # boxes to each side of a sheet
_LEAST_JUMP = 0.15  # voxels between two nodes, beyond the slope
_CLOSE = gaussian_taps(0.6)
_NO_MATCH = 0.35  # a correlation that the solver reaches by fitting noise alone


class Misfit(NamedTuple):
    """What a field leaves in the residual, at each box of its grid.

    Attributes
    ----------
    windows
        The normal equations at each of the `SCALES`.
    pull
        The largest of their pulls, less that of the darkness of small sheets.
    excess
        By how many standard deviations the residual is larger than noise, away from cracks. A
        field that is off by more than the width of an edge does not pull, but shows here.
    stray
        The square of the error, in the pair's voxels, that would leave so large a residual.
    unmatched
        From 0 to 1: how surely the textures do not match, or there are none.
    seen
        Whether the box has any voxel to go by.
    cracked
        Whether a crack runs through it.
    """

    windows: list[Window]
    pull: np.ndarray
    excess: np.ndarray
    stray: np.ndarray
    unmatched: np.ndarray
    seen: np.ndarray
    cracked: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """The misfit as it is shown, in standard deviations."""
        return np.maximum(self.pull, self.excess)

    @property
    def lost(self) -> np.ndarray:
        """Whether the deformed scan shows something else here, as where a piece has fallen off."""
        changed = self.excess > CLEAR
        return changed & dilated(changed & (self.unmatched > 0.5))


def misfit_of(finisher: Finisher, grid: Grid, solved: Grid | None = None) -> Misfit:
    """Put a field to the test. If it comes without its slope, `solved` tells where it jumps."""
    pair, sheets, box = finisher.scaled_pair, finisher.sheets, grid.box
    sums, edge = box_sums(pair, grid, finisher.calibration), BOX * pair.step
    # The darkness at a crack's faces pulls too, and says nothing of the field.
    sums[FORCE][:, _holding(sheets.selected(np.isnan(sheets.opening)), box, edge, _FACES)] = 0
    windows = tested = [window_of(sums, gaussian_taps(scale)) for scale in SCALES]
    # That of a small sheet leaves the field unsure, but solving on would take it for motion.
    if not np.isnan(sheets.opening).all():
        sums[FORCE][:, _holding(sheets, box, edge, _FACES)] = 0
        tested = [window_of(sums, gaussian_taps(scale)) for scale in SCALES]
    pull = np.max([window.pull for window in tested], axis=0) * (sums[OWN] > 0)

    # The faces of a crack that has closed would outweigh all that matches beside it. But beside a
    # dark sheet they count in full, since a mismatch leaves such sheets too.
    dark = sheets.selected((sheets.width > 0) & (sheets.opening != 0))
    own, capped = (smooth(sums[channel], _CLOSE) for channel in (OWN, CAPPED))
    own = np.where(dilated(_holding(dark, box, edge, (0,))), own, capped)
    correlation = smooth(sums[:3].sum(axis=0), _CLOSE) / (own + 1e-6)
    least = min(max(finisher.calibration.agreement / 2, 1e-3), _NO_MATCH)
    unmatched = np.clip(3 - 2 * correlation / least, 0, 1) ** 2

    cracked = _holding(sheets, box, edge, (-0.4, 0, 0.4)) | _with_jumps(solved or grid, edge)
    surplus, spread = _surplus(sums, unmatched > 0.5, finisher.calibration.force_variance)
    # Grains break beside a crack, and the edge of a shadow is not removed cleanly.
    excused = dilated(cracked) | _in_shadow(pair, box, edge)
    surplus *= ~cracked & ((unmatched > 0.5) | ~excused)
    stray = 3 * surplus / (sums[OWN] + 1e-6)
    return Misfit(windows, pull, surplus / spread, stray, unmatched, sums[OWN] > 0, cracked)


def _surplus(
    sums: np.ndarray, unmatched: np.ndarray, sharing: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared residuals beyond those of noise, and their standard deviation."""
    count, variance = np.maximum(sums[COUNT], 1), np.ones(unmatched.shape, np.float32)
    spread = np.sqrt(2 * sharing * count)
    high = np.argwhere((sums[SQUARES] - count > NOTABLE * spread) & ~unmatched)
    if len(high):
        # Where the textures match, a residual that is high all around is the noise of that place.
        around = sliding_window_view(np.pad(sums[SQUARES] / count, 2, "reflect"), (5, 5, 5))
        variance[*high.T] = np.maximum(median(around[*high.T].reshape(len(high), -1)), 1)
    return np.maximum(sums[SQUARES] - _UNEVEN * variance * count, 0), variance * spread


def _in_shadow(pair: ScanPair, box: Box, edge: int) -> np.ndarray:
    """Return the boxes near the ends of the scanner's axis, where the cone's shadow may end."""
    shape, axis = grid_shape(box.shape, edge), pair.scanner.axis
    if axis is None:
        return np.zeros(shape, bool)
    middles = (np.indices(shape)[axis.direction] + 0.5) * edge + box.start[axis.direction]
    return np.abs(middles / (pair.reference.shape[axis.direction] * pair.step) - 0.5) > 0.25


def _with_jumps(grid: Grid, edge: int) -> np.ndarray:
    """Return the boxes that hold a node at a jump."""
    holds = np.zeros(grid_shape(grid.box.shape, edge), bool)
    places = np.argwhere(grid.jumps(_LEAST_JUMP)) * grid.cell // edge
    holds[*np.minimum(places, np.subtract(holds.shape, 1)).T] = True
    return holds


def _holding(sheets: DarkSheets, box: Box, edge: int, sides: tuple[float, ...]) -> np.ndarray:
    """Return the boxes that hold the sheets, moved along their normals by each of `sides` boxes."""
    sheets, holds = sheets.within(box.grown(edge // 2)), np.zeros(grid_shape(box.shape, edge), bool)
    for side in sides:
        places = (sheets.position - box.start) / edge + side * sheets.normal
        holds[*np.clip(places, 0, np.subtract(holds.shape, 1)).astype(int).T] = True
    return holds
