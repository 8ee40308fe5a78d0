"""The uniform part of a motion."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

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
        points = np.argwhere(inside)
        points = points[:: len(points) // _SAMPLES + 1].T
        here = field[:, *points]
        gradient = np.zeros((3, 3))
        for axis in range(3):
            ahead = points + np.eye(3, dtype=int)[:, axis, None]
            usable = ahead[axis] < inside.shape[axis]
            if usable.any():
                change = field[:, *ahead[:, usable]] - here[:, usable]
                gradient[:, axis] = np.median(change, axis=1) / step
        return cls(gradient, np.median(here - gradient @ points * step, axis=1))

    def resampled(
        self, field: np.ndarray, step: int, shape: Sequence[int], new_step: int
    ) -> np.ndarray:
        """Interpolate a field onto another grid. Past its last sample, this motion goes on."""
        rest = field - self.sample(field.shape[1:], step)
        return resample(rest, 0, new_step / step, shape) + self.sample(shape, new_step)

    def sample(self, shape: Sequence[int], step: int) -> np.ndarray:
        """Return the (3, z, y, x) field on a grid whose sample i lies at voxel i * step."""
        z, y, x = (axis.astype(np.float32) * step for axis in np.indices(shape, sparse=True))
        rows = zip(self.gradient.tolist(), self.shift.tolist(), strict=True)
        return np.stack([(a * z + b * y + shift) + c * x for (a, b, c), shift in rows])
