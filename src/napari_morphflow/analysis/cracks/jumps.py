"""Locating and measuring the jumps in one block of a field."""

from typing import NamedTuple

import numpy as np

from napari_morphflow.analysis.cracks.crests import crests_in
from napari_morphflow.analysis.cracks.lines import across, sharp_parts
from napari_morphflow.analysis.cracks.points import row_numbers
from napari_morphflow.analysis.cracks.screening import suspects_in
from napari_morphflow.analysis.cracks.searched_field import SearchedField, Window
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each

_LEAST_SHARPNESS = 0.45  # the share of a jump that must be sharp, or it is a band of strain
_LEAST_CONTRAST = 10  # over the unrest of the flanks, or it is one wave among many
_PIECE = (32, 64, 128)  # samples; smaller pieces fit a crack more tightly, but waste more on halos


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
        vectors = np.empty((0, 3), np.float32)
        numbers = vectors[:, 0]
        none = cls(
            vectors, np.empty(0, np.int8), vectors, vectors, numbers, vectors, numbers, numbers > 0
        )
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def ordered(self) -> "Jumps":
        """Return the points in an order that does not depend on the blocks."""
        # A sample holds at most one point without a sheet, and the dark ones come in one order.
        return self.selected(
            np.argsort(row_numbers(np.rint(self.position).astype(int)), kind="stable")
        )

    def selected(self, which: np.ndarray) -> "Jumps":
        rows = np.flatnonzero(which) if which.dtype == bool else which
        return Jumps(*(values.take(rows, axis=0) for values in self))


def measure_jumps(field: SearchedField, block: Box, bulk: np.ndarray, least_jump: float) -> Jumps:
    """Return the jumps in `block` that are sharp, and at least `least_jump` voxels long."""
    window, stride = field.window(block), 2 * field.reach
    cells = block.sampled(stride)
    is_suspect = suspects_in(window, cells, stride, bulk, least_jump)

    def search(piece: Box) -> Jumps:
        suspects = np.argwhere(is_suspect[piece.within(cells).slices]) + piece.start
        if not len(suspects):
            return Jumps.joined([])
        box = Box.around(suspects).scaled(stride).overlap(block)
        # Smoothing spreads a jump over several samples, so its steepest part is a fraction of it.
        index, axis, offset = crests_in(window, box, field.reach, bulk, least_jump / 6)
        # Most crests are noise, and four samples are enough to tell.
        sharp_part = sharp_parts(window, index, axis, field.reach, bulk)
        kept = np.flatnonzero(sharp_part >= least_jump)
        kept = kept[is_suspect[*(index[kept] // stride - cells.start).T]]
        crests = (values[kept] for values in (index, axis, offset, sharp_part))
        found = _on_crests(field, window, *crests)
        return found.selected(found.strength >= least_jump)

    return Jumps.joined(each(search, cells.split([edge // stride for edge in _PIECE])))


def jumps_at(field: SearchedField, points: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return the jump and the mean motion as (n, 2, 3), at (n, 3) positions along (n,) axes.

    They are NaN where a side lacks measured samples.
    """
    position, axis = points
    index = np.rint(position).astype(np.intp)
    offset = np.take_along_axis(position - index, axis[:, None], axis=1)[:, 0]
    return np.stack(across(field.window(Box.around(index)), index, axis, offset, field)[:2], 1)


def _on_crests(
    field: SearchedField,
    window: Window,
    index: np.ndarray,
    axis: np.ndarray,
    offset: np.ndarray,
    sharp_part: np.ndarray,
) -> Jumps:
    jump, motion, unrest = across(window, index, axis, offset, field)
    length = np.linalg.norm(jump, axis=1)
    position = (index + np.eye(3)[axis] * offset[:, None]).astype(np.float32)
    unknown, strength = np.full_like(position, np.nan), np.minimum(sharp_part, length)
    found = Jumps(
        position, axis, jump, motion, strength, unknown, unknown[:, 0], np.zeros(len(axis), bool)
    )
    is_sharp = sharp_part >= _LEAST_SHARPNESS * length
    return found.selected(is_sharp & (sharp_part >= _LEAST_CONTRAST * unrest))
