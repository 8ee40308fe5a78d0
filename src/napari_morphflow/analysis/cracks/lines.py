"""Measuring a jump on the line of samples that crosses it."""

import numpy as np

from napari_morphflow.analysis.cracks.searched_field import SearchedField, Window
from napari_morphflow.core.parallel import inlined, kernel


def sharp_parts(
    window: Window, index: np.ndarray, axis: np.ndarray, reach: int, bulk: np.ndarray
) -> np.ndarray:
    """Return the length of the jump at (n, 3) samples, from four samples on each one's axis."""
    lengths = np.empty(len(axis), np.float32)
    _sharp_parts(*_on(window, index, axis), reach, bulk, lengths)
    return lengths


def across(
    window: Window, index: np.ndarray, axis: np.ndarray, offset: np.ndarray, field: SearchedField
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Extrapolate both flanks of each line to the crack, which lies `offset` past its sample.

    Returns the (n, 3) jump and mean of the sides, and how much the slope varies in the flanks.
    They are NaN where a side lacks measured samples.
    """
    faces, unrest = np.empty((2, len(axis), 3), np.float32), np.empty(len(axis), np.float32)
    offset = np.ascontiguousarray(offset, np.float32)
    _faces(*_on(window, index, axis), offset, field.reach, field.flank, faces, unrest)
    return faces[1] - faces[0], (faces[0] + faces[1]) / 2, unrest


def _on(window: Window, index: np.ndarray, axis: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the window's arrays, and each line as a row (z, y, x, axis) in them."""
    lines = np.empty((len(axis), 4), np.intp)
    lines[:, :3], lines[:, 3] = index - window.start, axis
    return window.displacement, window.measured, lines


@inlined
def _read_line(
    field: np.ndarray, measured: np.ndarray, line: np.ndarray, gap: int, out: np.ndarray
) -> None:
    """Fill (3, n) with samples that lie `gap` apart, centred on the line's; NaN if not measured."""
    depth, rows, columns = measured.shape
    for i in range(out.shape[1]):
        step = (2 * i + 1 - out.shape[1]) * gap // 2
        z = line[0] + step * (line[3] == 0)
        y = line[1] + step * (line[3] == 1)
        x = line[2] + step * (line[3] == 2)
        known = 0 <= z < depth and 0 <= y < rows and 0 <= x < columns and measured[z, y, x]
        for c in range(3):
            out[c, i] = field[c, z, y, x] if known else np.nan


@inlined
def _sort_in(ordered: np.ndarray, count: int, value: float) -> int:
    """Add a value to the first `count`, unless it is NaN, and return how many there are now."""
    if np.isnan(value):
        return count
    for i in range(count):  # without branches, which would be mispredicted
        other = ordered[i]
        ordered[i] = other if other < value else value
        value = other if other > value else value
    ordered[count] = value
    return count + 1


@inlined
def _median(ordered: np.ndarray, count: int) -> np.float32:
    return np.float32((ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan)


@kernel
def _sharp_parts(
    field: np.ndarray,
    measured: np.ndarray,
    lines: np.ndarray,
    reach: int,
    bulk: np.ndarray,
    out: np.ndarray,
) -> None:
    """|m - clamp(0, min(b, m, a), max(b, m, a))|: what the middle difference m has beyond the
    stretch that it shares with those before and after. A second crack, or NaN, in one of these
    does not change it.
    """
    u = np.empty((3, 4), np.float32)
    for n in range(len(lines)):
        _read_line(field, measured, lines[n], 2 * reach, u)
        square = 0.0
        for c in range(3):
            stretch = 2 * reach * bulk[c, lines[n, 3]]
            before, after = u[c, 1] - u[c, 0] - stretch, u[c, 3] - u[c, 2] - stretch
            middle = u[c, 2] - u[c, 1] - stretch
            before = after if np.isnan(before) else before
            after = before if np.isnan(after) else after
            shared = min(max(min(before, middle, after), 0.0), max(before, middle, after))
            square += np.nan if np.isnan(before) else (middle - shared) ** 2
        out[n] = np.sqrt(square)


@kernel
def _faces(
    field: np.ndarray,
    measured: np.ndarray,
    lines: np.ndarray,
    offsets: np.ndarray,
    reach: int,
    flank: int,
    faces: np.ndarray,
    unrest: np.ndarray,
) -> None:
    """face = median(u - slope × distance) next to the crack, with slope = median(Δu) in the flank.

    The unrest is median |Δu - slope|. Medians keep a second crack from counting.
    """
    u, ordered = np.empty((3, 2 * (reach + flank) + 1), np.float32), np.empty(2 * flank, np.float32)
    slopes, is_short = np.empty((2, 3), np.float32), np.empty(2, np.bool_)
    near, far = 2 * reach + 1, u.shape[1] - flank
    for n in range(len(lines)):
        _read_line(field, measured, lines[n], 1, u)
        for side in range(2):
            for c in range(3):
                count = 0
                for i in range(side * far, side * far + flank - 1):
                    count = _sort_in(ordered, count, u[c, i + 1] - u[c, i])
                slopes[side, c], is_short[side] = _median(ordered, count), count < near
        for side in range(2):
            # At the specimen's surface a short flank borrows the slope of the other.
            if is_short[side] and not is_short[1 - side]:
                for c in range(3):
                    slopes[side, c] = slopes[1 - side, c]
        count = 0
        for side in range(2):
            for i in range(side * far, side * far + flank - 1):
                square = np.float32(0)
                for c in range(3):
                    square += (u[c, i + 1] - u[c, i] - slopes[side, c]) ** 2
                count = _sort_in(ordered, count, np.sqrt(square))
        unrest[n] = _median(ordered, count)
        for side in range(2):
            first = far if side else flank - near
            for c in range(3):
                count = 0
                for i in range(first, first + near):
                    distance = np.float32(i - reach - flank) - offsets[n]
                    count = _sort_in(ordered, count, u[c, i] - slopes[side, c] * distance)
                faces[side, n, c] = _median(ordered, count)
