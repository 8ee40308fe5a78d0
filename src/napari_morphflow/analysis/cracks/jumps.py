"""Locating and measuring the jumps in one block of a field."""

from functools import partial
from typing import NamedTuple

import numpy as np

from napari_morphflow.analysis.cracks.searched_field import SearchedField, excess, finite_median
from napari_morphflow.core.blocks import Box

_LEAST_SHARPNESS = 0.45  # the share of a jump that must be sharp, or it is a band of strain
_LEAST_CONTRAST = 10  # over the unrest of the flanks, or it is one wave among many


class Jumps(NamedTuple):
    """Points on cracks: one for each line of samples that crosses a crack steeply."""

    position: np.ndarray  # (n, 3), in samples of the field
    axis: np.ndarray  # (n,), the axis of the line
    jump: np.ndarray  # (n, 3), in voxels: the side further along the axis, less the other
    motion: np.ndarray  # (n, 3), in voxels: the mean displacement of both sides
    strength: np.ndarray  # (n,), in voxels: the sharp part of the jump
    normal: np.ndarray  # (n, 3), of the dark sheet that the point lies on; NaN if there is none
    error: np.ndarray  # (n,), in voxels: of the opening on a dark sheet; else NaN
    has_parted: np.ndarray  # (n,): whether the jump at this very point confirms its dark sheet

    @property
    def is_dark(self) -> np.ndarray:
        return ~np.isnan(self.normal[:, 0])

    @classmethod
    def joined(cls, parts: list["Jumps"]) -> "Jumps":
        """Return the points of all parts, in an order that does not depend on the blocks."""
        vectors = np.empty((0, 3), np.float32)
        numbers = vectors[:, 0]
        none = cls(
            vectors, np.empty(0, np.int8), vectors, vectors, numbers, vectors, numbers, numbers > 0
        )
        whole = cls(*map(np.concatenate, zip(none, *parts, strict=True)))
        return whole.selected(np.lexsort(whole.position.T[::-1]))

    def selected(self, which: np.ndarray) -> "Jumps":
        return Jumps(*(values[which] for values in self))


def measure_jumps(field: SearchedField, box: Box, bulk: np.ndarray, least_jump: float) -> Jumps:
    """Return the jumps in `box` that are sharp, and at least `least_jump` voxels long."""
    outer = box.grown(field.reach + field.flank)
    displacement, measured = field.read(outer)
    around = (..., *box.grown(field.reach + 2).within(outer).slices)
    local = displacement[around] - _bulk_motion(bulk, box.grown(field.reach + 2))
    smooth = _smoothed(local, measured[around], field.reach)
    # Smoothing spreads a jump over several samples, so its steepest part is a fraction of it.
    index, axis, offset = _ridges(smooth, least_slope=least_jump / 6)

    index += box.within(outer).start
    lines = partial(_lines, np.ascontiguousarray(displacement, np.float32), measured)

    # Most crests are noise, and four samples are enough to tell.
    windows = np.diff(lines(index, axis, field.reach * np.array([-3, -1, 1, 3])))
    windows -= 2 * field.reach * bulk[:, axis, None]
    sharp_part = np.linalg.norm(excess(*np.moveaxis(windows, -1, 0)), axis=0)
    index, axis, offset, sharp_part = (
        values[sharp_part >= least_jump] for values in (index, axis, offset, sharp_part)
    )

    steps = np.arange(-field.reach - field.flank, field.reach + field.flank + 1)
    jump, motion, unrest = _across(lines(index, axis, steps), steps - offset[:, None], field)
    length = np.linalg.norm(jump, axis=0)
    strength = np.minimum(sharp_part, length)
    position = (index + outer.start + np.eye(3)[axis] * offset[:, None]).astype(np.float32)
    unknown = np.full_like(position, np.nan)
    found = Jumps(
        position,
        axis.astype(np.int8),
        jump.T,
        motion.T,
        strength,
        unknown,
        unknown[:, 0],
        np.zeros(len(axis), bool),
    )
    is_sharp = sharp_part >= _LEAST_SHARPNESS * length
    stands_out = sharp_part >= _LEAST_CONTRAST * unrest
    return found.selected((strength >= least_jump) & is_sharp & stands_out)


def jumps_at(field: SearchedField, box: Box, position: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Return the jump and the mean motion as (2, n, 3), at given points in `box` along given axes.

    They are NaN where a side lacks measured samples.
    """
    outer = box.grown(field.reach + field.flank)
    displacement, measured = field.read(outer)
    index = np.rint(position).astype(np.intp)
    offset = np.take_along_axis(position - index, axis[:, None], axis=1)
    steps = np.arange(-field.reach - field.flank, field.reach + field.flank + 1)
    lines = _lines(
        np.ascontiguousarray(displacement, np.float32), measured, index - outer.start, axis, steps
    )
    return np.swapaxes(_across(lines, steps - offset, field)[:2], 1, 2)


def _lines(
    displacement: np.ndarray,
    measured: np.ndarray,
    index: np.ndarray,
    axis: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """Return the (3, n, steps) samples on lines through `index`; NaN where not measured."""
    strides = np.array([measured.shape[1] * measured.shape[2], measured.shape[2], 1])
    flat = (index @ strides)[:, None] + strides[axis][:, None] * steps
    return np.where(
        np.take(measured, flat), np.take(displacement.reshape(3, -1), flat, axis=1), np.nan
    )


def _bulk_motion(bulk: np.ndarray, box: Box) -> np.ndarray:
    z, y, x = (
        bulk[:, axis, None] * np.arange(box.start[axis], box.stop[axis], dtype=np.float32)
        for axis in range(3)
    )
    return z[:, :, None, None] + y[:, None, :, None] + x[:, None, None, :]


def _smoothed(values: np.ndarray, measured: np.ndarray, radius: int) -> np.ndarray:
    """Return a binomial mean of the measured values, `radius` samples smaller on every side."""

    def summed(array: np.ndarray) -> np.ndarray:
        for _ in range(2 * radius):
            array = array[1:] + array[:-1]
            array = array[:, 1:] + array[:, :-1]
            array = array[:, :, 1:] + array[:, :, :-1]
        return array

    weight = summed(measured.astype(np.float32))
    weight[weight == 0] = np.nan
    return np.stack([summed(np.where(measured, component, 0)) / weight for component in values])


def _ridges(smooth: np.ndarray, least_slope: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find where the field is steeper than on either side, along its steepest axis.

    Returns the samples, counted from the third of `smooth`, their axes, and how far along its
    axis the crest lies from each.
    """

    def shifted(array: np.ndarray, axis: int, by: int) -> np.ndarray:
        inner = Box.whole(array.shape[-3:]).grown(-1)
        start, stop = np.add(inner, by * np.eye(3, dtype=int)[axis])
        return array[(..., *Box(tuple(start), tuple(stop)).slices)]

    squares = []
    for axis in range(3):
        difference = shifted(smooth, axis, 1) - shifted(smooth, axis, -1)
        squares.append(np.einsum("c...,c...->...", difference, difference))
    slope = np.nan_to_num(np.sqrt(squares[0] + squares[1] + squares[2]) / 2, copy=False)
    here = shifted(slope, 0, 0)
    z, y, x = (shifted(square, 0, 0) for square in squares)
    steepest = [(z >= y) & (z >= x), (y > z) & (y >= x), (x > z) & (x > y)]

    found = []
    for axis in range(3):
        before, after = shifted(slope, axis, -1), shifted(slope, axis, 1)
        crest = steepest[axis] & (here > least_slope) & (here > before) & (here >= after)
        where = np.nonzero(crest)
        rise, fall = here[where] - before[where], here[where] - after[where]
        # Just short of a half, so that rounding gives back the sample.
        offset = 0.49 * (rise - fall) / (rise + fall)
        found.append((np.transpose(where), np.full(len(offset), axis), offset))
    index, axes, offsets = map(np.concatenate, zip(*found, strict=True))
    return index, axes, offsets


def _across(
    lines: np.ndarray, distance: np.ndarray, field: SearchedField
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Extrapolate both flanks of (3, n, samples) lines to the crack in their middle.

    Returns the jump, the mean of the sides, and how much the slope varies in the flanks.
    Medians keep a second crack from counting.
    """
    flank, side = field.flank, 2 * field.reach + 1
    differences = np.stack([np.diff(lines[..., :flank]), np.diff(lines[..., -flank:])], axis=2)
    slopes = finite_median(differences)
    # At the specimen's surface a short flank borrows the slope of the other.
    is_short = np.isfinite(differences).sum(axis=-1) < side
    slopes = np.where(is_short & ~is_short[..., ::-1], slopes[..., ::-1], slopes)[..., None]
    deviations = np.linalg.norm(differences - slopes, axis=0)
    unrest = finite_median(deviations.reshape(len(deviations), 2 * (flank - 1)))
    sides = np.array([np.arange(flank - side, flank), np.arange(-flank, side - flank)])
    faces = finite_median(lines[..., sides] - slopes * distance[:, sides].astype(np.float32))
    return faces[..., 1] - faces[..., 0], faces.mean(axis=-1), unrest
