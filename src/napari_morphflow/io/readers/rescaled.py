"""Stored values that stand for others: slope × value + intercept."""

import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.io.readers.file_array import FileArray


class Rescaled(FileArray):
    """A volume as float32, with one slope and intercept for all its slices, or one for each."""

    def __init__(self, stored: FileArray, slope: ArrayLike, intercept: ArrayLike) -> None:
        super().__init__(stored.path, stored.shape, np.dtype(np.float32))
        self.stored = stored
        self.slopes = np.broadcast_to(np.asarray(slope, float), len(stored))
        self.intercepts = np.broadcast_to(np.asarray(intercept, float), len(stored))

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        lines = zip(self.slopes[box[0]], self.intercepts[box[0]], strict=True)
        for target, plane, (slope, intercept) in zip(out, self.stored[box], lines, strict=True):
            target[:] = plane * slope + intercept
