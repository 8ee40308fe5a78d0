"""The uniform part of a motion."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.flow.robust import median
from napari_morphflow.multiscale.filters import resample

_SAMPLES = 20_000


@dataclass(frozen=True)
class Affine:
    """u(x) = gradient @ x + shift, in voxels of the scans."""

    gradient: np.ndarray
    shift: np.ndarray

    @classmethod
    def still(cls) -> "Affine":
        return cls(np.zeros((3, 3)), np.zeros(3))

    @classmethod
    def of(cls, field: np.ndarray, step: int, inside: np.ndarray) -> "Affine":
        """Fit a sampled field by medians, so that cracks do not count as stretch."""
        if not inside.any():
            inside = np.ones_like(inside)
        chosen = np.flatnonzero(inside)
        chosen = chosen[:: len(chosen) // _SAMPLES + 1]
        points, values = np.array(np.unravel_index(chosen, inside.shape)), field.reshape(3, -1)
        gradient = np.zeros((3, 3))
        for axis, size in enumerate(inside.shape):
            usable, gap = chosen[points[axis] + 1 < size], math.prod(inside.shape[axis + 1 :])
            if len(usable):
                change = values.take(usable + gap, axis=1) - values.take(usable, axis=1)
                gradient[:, axis] = median(change) / step
        uniform = np.einsum("ij,jn->in", gradient * step, points.astype(float))
        return cls(gradient, median(values.take(chosen, axis=1) - uniform))

    def resampled(
        self, field: np.ndarray, step: int, shape: Sequence[int], new_step: int
    ) -> np.ndarray:
        """Interpolate a field onto another grid. Past its last sample, this motion goes on."""
        rest = field - self.sample(field.shape[1:], step)
        return self.added_to(resample(rest, 0, new_step / step, shape), new_step)

    def sample(self, shape: Sequence[int], step: int) -> np.ndarray:
        """Return the (3, z, y, x) field on a grid whose sample i lies at voxel i * step."""
        return self.added_to(np.zeros((3, *shape), np.float32), step)

    def added_to(self, field: np.ndarray, step: int) -> np.ndarray:
        """Add this motion to a sampled field in place, and return that field."""
        gradient = (self.gradient * step).astype(np.float32)
        z, y, x = (
            np.outer(gradient[:, axis], np.arange(size, dtype=np.float32))
            for axis, size in enumerate(field.shape[1:])
        )
        field += (z + self.shift.astype(np.float32)[:, None])[:, :, None, None]
        field += y[:, None, :, None] + x[:, None, None, :]
        return field
