"""Dark sheets that belong to the scanner: a ring, or the edge of a shadow.

A pattern A that stays in place leaves the residual A(x) - A(x + u). The reference alone shows the
same difference then, and shows none at a new crack. A crack that closes is part of the reference,
so a bright sheet is judged by the deformed scan alone.
"""

import numpy as np

from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.robust import robust_spread
from napari_morphflow.flow.scan_window import ScanWindow

_FLANK = 4.0  # voxels from a sheet, where its background is read
# The share of a sheet that the reference must explain. Far more than all of it is no such pattern,
# but a crack along a boundary between two materials.
_EXPLAINED = (0.5, 2.0)
_PATCH = 32  # voxels
_ALIKE = 10  # neighbouring points that share their texture
_SIGNIFICANT = 3.0  # standard errors; fewer would cut holes in faint cracks
_ACROSS_CIRCLE = 0.35  # the sine by which a noisy normal may tilt along a circle


def still_signs(pair: ScanPair, grid: Grid, sheets: DarkSheets) -> np.ndarray:
    """Return three rows of greys, with a column for each point.

    They are the darkness that a pattern that stays in place would leave, the darkness that is seen,
    and the reference's step across the sheet.
    """
    here = sheets.position + _FLANK * np.array([-1, 0, 1])[:, None, None] * sheets.normal
    there = here + grid.at(sheets.position)

    def profile(scan: ScanWindow, points: np.ndarray) -> np.ndarray:
        # Point by point, so that what is read together lies together.
        return np.nan_to_num(scan.at(points.transpose(2, 1, 0)).T, posinf=0, neginf=0)

    def darkness(greys: np.ndarray) -> np.ndarray:
        return ((greys[0] + greys[2]) / 2 - greys[1]) * np.sign(sheets.width)

    own, gain = profile(pair.reference, here), float(np.median(pair.greys[0]))
    warped = gain * profile(pair.deformed, there)
    patterns = profile(pair.reference, there) - own, warped - gain * profile(pair.deformed, here)
    expected, seen = darkness(np.where(sheets.width > 0, *patterns)), darkness(warped - own)
    side = np.sign(sheets.normal[np.arange(len(seen)), sheets.axis])
    return np.array([expected, seen, (own[2] - own[0]) * side])


def stands_still(sheets: DarkSheets, signs: np.ndarray, axis: Axis | None) -> np.ndarray:
    """Return which points lie on sheets that a pattern would explain, given their `still_signs`."""
    expected, seen, step = signs
    # A shadow may run into a crack, so patches are judged too, where they say enough.
    keys = np.array([sheets.number, sheets.axis, *(sheets.position // _PATCH).T], np.int64)
    keys -= keys.min(axis=1, keepdims=True)
    patch = np.unique(np.ravel_multi_index(keys, keys.max(axis=1) + 1), return_inverse=True)[1]
    least = _SIGNIFICANT * robust_spread(expected) * np.sqrt(_ALIKE * np.bincount(patch))
    is_still = _is_explained(sheets.number, expected, seen, 0)
    is_still |= _is_explained(patch, expected, seen, least)
    if axis is not None:
        # The scans may have been cropped apart, so the shadow need not be in quite the same place.
        # It is still a step in the reference that circles the axis.
        is_step = np.abs(np.bincount(patch, step)) > np.maximum(least, np.bincount(patch, seen) / 2)
        is_still |= is_step[patch] & _circles(axis, sheets)
    return is_still


def _circles(axis: Axis, sheets: DarkSheets) -> np.ndarray:
    y, x = (np.delete(sheets.position, axis.direction, 1) - axis.centre).T
    normal_y, normal_x = np.delete(sheets.normal, axis.direction, 1).T
    return np.abs(normal_y * x - normal_x * y) < _ACROSS_CIRCLE * np.hypot(y, x)


def _is_explained(
    group: np.ndarray, expected: np.ndarray, seen: np.ndarray, least: np.ndarray | float
) -> np.ndarray:
    expected, seen = np.bincount(group, expected), np.bincount(group, seen)
    low, high = (share * seen for share in _EXPLAINED)
    return ((np.maximum(low, least) < expected) & (expected < high))[group]
