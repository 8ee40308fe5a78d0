"""A generated microcrack: a small round crack inside the specimen."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.sampling import column
from napari_morphflow.synthetic.crack import dot


@dataclass(frozen=True, kw_only=True)
class Microcrack:
    """A flat disc that opens by `opening` in its middle, and less toward its rim, as an ellipse.

    Lengths are in voxels, and `centre` is counted from the volume's middle as (z, y, x). It is
    drawn rightly for openings up to about a voxel. A negative one shuts a gap in the reference.
    """

    centre: Sequence[float] = (0.0, 0.0, 0.0)
    normal: Sequence[float] = (1.0, 0.0, 0.0)
    radius: float = 9.0
    opening: float = 0.5

    def place(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the height of (3, ...) points above the disc, and their distance from its axis."""
        offset = points - column(self.centre)
        height = dot(self._unit, offset)
        return height, np.sqrt(np.maximum((offset**2).sum(axis=0) - height**2, 0))

    def width(self, out: np.ndarray) -> np.ndarray:
        """Return the opening at these distances from the axis."""
        return self.opening * np.sqrt(np.maximum(1 - (out / self.radius) ** 2, 0))

    def motion(self, points: np.ndarray, blur: float = 0.0) -> np.ndarray:
        """Return the displacement, with the jump spread over `blur` voxels.

        It is the harmonic field with that jump: η (1 - ξ arccot ξ) in oblate spheroidal
        coordinates.
        """
        height, out = self.place(points)
        excess = (out**2 + height**2) / self.radius**2 - 1
        root = np.hypot(excess, 2 * height / self.radius)
        xi, eta = (np.sqrt(np.maximum(root + sign * excess, 0) / 2) for sign in (1, -1))
        side = np.tanh(height / blur) if blur else np.sign(height)
        size = self.opening / 2 * side * eta * (1 - xi * np.arctan2(1, xi))
        return column(self._unit) * size

    @property
    def _unit(self) -> np.ndarray:
        return np.array(self.normal, float) / np.linalg.norm(self.normal)
