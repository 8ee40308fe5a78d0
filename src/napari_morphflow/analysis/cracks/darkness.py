"""The second witness: points on dark sheets, where the field confirms that the faces have parted.

A shadow's edge, a streak or a drying front leaves a sheet in the residual too, but no jump.
"""

import numpy as np

from napari_morphflow.analysis.cracks.cells import Cells
from napari_morphflow.analysis.cracks.jumps import Jumps, jumps_at
from napari_morphflow.analysis.cracks.points import tree_of
from napari_morphflow.analysis.cracks.searched_field import SearchedField, Spread, at_points
from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sheets import SHEET_STEP, WIDTH_TO_OPENING, DarkSheets

_CONFIRMING = 0.4  # the least share of its dark width by which a sheet must have opened
_PATCH = 8  # voxels; the edge of the cells over which that is averaged
_ABOVE_ERROR = 1.5  # times the field's uncertainty, which that opening must pass as well
_CROWDED = (
    7.5,
    6.0,
    4.5,
)  # voxels; between sheets so far apart, the field has too few greys to go by
_SHRINKAGE = 0.3  # of the thinnest crack that shows: what the regulariser takes from a jump
_NORMAL_ERROR = 0.1  # radians, by which a point's normal turns sliding into opening
_DARKNESS_ERROR = 0.15  # of an opening that is read from the darkness alone
_RING_LOSS = 0.2  # of the darkness of a sheet across the scanner's axis, which goes with the rings


def on_dark_sheets(field: SearchedField, diagnosis: Diagnosis, spread: Spread) -> Jumps:
    """Return a point for each line of the field's samples that crosses a confirmed sheet."""
    sheets = diagnosis.sheets.selected(
        (diagnosis.sheets.opening != 0) & (diagnosis.sheets.width > 0)
    )
    if not len(sheets.width):
        return Jumps.joined([])
    source, position, axis = _on_lines(sheets, field.step)
    if not len(source):
        return Jumps.joined([])
    neighbour = _neighbours(sheets)[source]
    count, sheets = len(sheets.width), sheets.selected(source)
    jump, motion = at_points(jumps_at, field, spread, position, axis).swapaxes(0, 1)
    # The normal points along the line, as the jump does.
    normal = sheets.normal * np.sign(np.take_along_axis(sheets.normal, axis[:, None], axis=1))
    by_jump = (jump * normal).sum(axis=1)
    unsure = diagnosis.at(diagnosis.error, position * field.step)

    # The field may give all of the motion to one of two sheets that lie close together.
    crowded, of_sheet = neighbour >= 0, np.full(count, np.nan, np.float32)
    of_sheet[source] = by_jump
    either = np.where(crowded, np.fmax(by_jump, of_sheet[neighbour]), by_jump)
    shrunk = _SHRINKAGE * diagnosis.least_opening
    jump_error = np.where(crowded, np.inf, np.hypot(unsure, shrunk))
    by_darkness = _dark_opening(sheets, by_jump, jump_error, shrunk)
    least = _CONFIRMING * by_darkness
    is_fitted = ~np.isnan(sheets.opening)
    # Where the scans do not match, any shape fits.
    margin = np.bincount(sheets.number, np.nan_to_num(sheets.opening) - _ABOVE_ERROR * unsure)
    has_parted = np.where(
        is_fitted, margin[sheets.number] > 0, either > np.maximum(least, _ABOVE_ERROR * unsure)
    )
    as_a_whole = np.bincount(sheets.number, np.where(has_parted, 1, -1) * ~np.isnan(either)) > 0
    # A patch is given up only if its faces have clearly not parted.
    cells = Cells(sheets.position, _PATCH)
    doubt = np.nan_to_num(either + shrunk + unsure - least)
    in_patch = (cells.touching @ np.bincount(cells.of_point, doubt) > 0)[cells.of_point]
    confirmed = ~np.isnan(by_jump) & as_a_whole[sheets.number] & (in_patch | is_fitted)

    sliding = np.linalg.norm(jump - by_jump[:, None] * normal, axis=1)
    across = 0.0 if diagnosis.axis is None else normal[:, diagnosis.axis[0]] ** 2
    dark_error = np.maximum(np.hypot(_DARKNESS_ERROR, _RING_LOSS * across) * by_darkness, 1e-3)
    opening, error = _combined(by_darkness, dark_error, by_jump, jump_error, sliding)
    opening = np.where(is_fitted, sheets.opening, opening)
    error = np.where(is_fitted, sheets.error, error)
    jump += (opening - by_jump)[:, None] * normal
    strength = np.linalg.norm(jump, axis=1)
    found = Jumps(position, axis.astype(np.int8), jump, motion, strength, normal, error, has_parted)
    return found.selected(confirmed)


def _dark_opening(
    sheets: DarkSheets, by_jump: np.ndarray, jump_error: np.ndarray, shrunk: float
) -> np.ndarray:
    """Return the opening that the darkness gives, scaled to the clear jumps if they disagree.

    The cracks may be filled, or the scan may hold no air from which to learn its grey. `shrunk` is
    what the regulariser has taken from each jump.
    """
    opening = WIDTH_TO_OPENING * sheets.width
    clear = (by_jump > 4 * jump_error) & np.isnan(sheets.opening)
    if clear.sum() <= 100:
        return opening
    scale, doubt = (np.median(x[clear] / opening[clear]) for x in (by_jump + shrunk, jump_error))
    # The jumps of one crack share their error, so it does not average out.
    return opening * scale if abs(scale - 1) > np.hypot(_DARKNESS_ERROR, doubt) else opening


def _combined(
    by_darkness: np.ndarray,
    dark_error: np.ndarray,
    by_jump: np.ndarray,
    jump_error: np.ndarray,
    sliding: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the opening and its standard error, weighing each witness by its inverse variance."""
    share = 1 / (1 + (dark_error / np.hypot(jump_error, _NORMAL_ERROR * sliding)) ** 2)
    error = np.hypot(share * dark_error, (1 - share) * np.minimum(jump_error, 1e3))
    return by_jump + share * (by_darkness - by_jump), error


def _on_lines(sheets: DarkSheets, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each line of samples as its sheet point, its crossing in samples, and its axis."""
    axis = sheets.axis.astype(np.intp)
    along, rows = np.eye(3, dtype=np.float32)[axis], np.arange(len(axis))
    parts = []
    for shifts in np.ndindex(*(max(SHEET_STEP // step, 1),) * 2):
        aside = shifts[0] * np.roll(along, 1, axis=1) + shifts[1] * np.roll(along, 2, axis=1)
        rise = -(aside * sheets.normal).sum(axis=1) / sheets.normal[rows, axis]
        position = (sheets.position + aside + rise[:, None] * along) / step
        on_line = (np.abs(position - np.rint(position)) * (1 - along) < 1e-3).all(axis=1)
        parts.append((rows[on_line], position[on_line], axis[on_line]))
    source, position, axis = map(np.concatenate, zip(*parts, strict=True))
    return source, position, axis


def _neighbours(sheets: DarkSheets) -> np.ndarray:
    """Return for each point one of another sheet that lies close by along its normal, or -1."""
    tree, neighbour = tree_of(sheets.position), np.full(len(sheets.width), -1)

    def nearest_at(height: float) -> tuple[np.ndarray, np.ndarray]:
        return tree.query(sheets.position + height * sheets.normal, distance_upper_bound=1.8)

    for gap, found in each(nearest_at, [side * away for away in _CROWDED for side in (1, -1)]):
        neighbour = np.where(np.isfinite(gap), found, neighbour)
    return neighbour
