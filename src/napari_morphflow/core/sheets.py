"""Points on the dark sheets that opening cracks leave in the residual.

The solver finds them and the crack finder reports them, and neither imports the other.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box

SHEET_STEP = 2  # voxels between the lines along which sheets are sought
# The darkness reads low, since its faint flanks are lost and beam hardening lowers the contrast.
WIDTH_TO_OPENING = 1.13


class DarkSheets(NamedTuple):
    """One point for each line of samples that crosses a sheet steeply. Lengths are in voxels."""

    position: np.ndarray  # (n, 3), in the reference
    normal: np.ndarray  # (n, 3), of unit length and either sign
    axis: np.ndarray  # (n,), of the line; on the other two the position is a multiple of the step
    width: np.ndarray  # (n,), of the layer of air that would be as dark; negative if bright
    significance: np.ndarray  # (n,), in standard deviations of the noise
    number: np.ndarray  # (n,), of the connected sheet
    opening: (
        np.ndarray
    )  # (n,), as fitted for a small sheet, 0 for no crack, NaN where the field tells
    error: np.ndarray  # (n,), the standard error of that fit

    @classmethod
    def of(
        cls, position: np.ndarray, normal: np.ndarray, width: np.ndarray, significance: np.ndarray
    ) -> "DarkSheets":
        """Return points that are not yet joined into sheets, nor fitted."""
        unknown = np.full(len(width), np.nan, np.float32)
        return cls(
            position=np.asarray(position, np.float32),
            normal=np.asarray(normal, np.float32),
            axis=np.abs(normal).argmax(axis=1).astype(np.int8),
            width=np.asarray(width, np.float32),
            significance=np.asarray(significance, np.float32),
            number=np.zeros(len(width), np.int32),
            opening=unknown,
            error=unknown.copy(),
        )

    @classmethod
    def joined(cls, parts: Sequence["DarkSheets"] = ()) -> "DarkSheets":
        none = cls.of(np.empty((0, 3)), np.empty((0, 3)), np.empty(0), np.empty(0))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def selected(self, which: np.ndarray) -> "DarkSheets":
        return DarkSheets(*(values[which] for values in self))

    def within(self, box: Box) -> "DarkSheets":
        return self.selected(self.rows_within(box))

    def rows_within(self, box: Box) -> np.ndarray:
        # The first axis rules out most points of a large volume, before any is copied.
        z = self.position[:, 0]
        layer = np.flatnonzero((z >= box.start[0]) & (z < box.stop[0]))
        places = self.position[layer]
        return layer[((places >= box.start) & (places < box.stop)).all(axis=1)]
