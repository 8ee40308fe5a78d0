"""The geometry of a generated crack."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.blocks import Shape

_WAVELENGTHS = (97.0, 61.0, 41.0, 23.0)  # of the roughness, in voxels


@dataclass(frozen=True, kw_only=True)
class Crack:
    """A crack through the specimen. Lengths are in voxels, and directions are (z, y, x).

    Attributes:
        opening: How far the load moves the faces apart. Negative closes a gap in the reference.
        sliding: How far it moves them past each other, in the direction `along`.
        normal: The direction across the crack's mean plane.
        along: The direction in which it runs and slides. Unless given, the last of the axes
            that lie closest to its plane.
        offset: The distance of its plane from the middle of the volume.
        reach: With a number, the crack tapers from its mouth to a tip, after this share of the
            way through the volume. With None it is the same all the way.
        roughness: The root mean square of its height above the mean plane.
        width: A gap that is there in both scans. With no opening or sliding, an old crack.
        stem: For a branch, the place of an earlier crack in the scene's list, from 0. The branch
            lies only on the side of it that the stem's normal points to.
    """

    opening: float = 1.0
    sliding: float = 0.0
    normal: Sequence[float] = (1.0, 0.0, 0.0)
    along: Sequence[float] | None = None
    offset: float = 0.0
    reach: float | None = None
    roughness: float = 2.0
    width: float = 0.0
    stem: int | None = None


def dot(direction: np.ndarray, points: np.ndarray) -> np.ndarray:
    z, y, x = direction.tolist()
    return z * points[0] + y * points[1] + x * points[2]


class CrackGeometry:
    """A crack placed in a volume. Points are (3, ...), counted from the volume's middle."""

    def __init__(self, crack: Crack, shape: Shape, seed: int) -> None:
        self.crack = crack
        self._normal = _unit(np.array(crack.normal, float), "normal")
        flattest = np.eye(3)[2 - np.argmin(np.abs(self._normal[::-1]))]
        along = flattest if crack.along is None else np.array(crack.along, float)
        self._along = _unit(along - along @ self._normal * self._normal, "direction in its plane")
        self._extent = float(np.abs(self._along) @ shape)
        self.jump = crack.opening * self._normal + crack.sliding * self._along

        # One seed gives one relief, so that parallel cracks keep their distance.
        rng = np.random.default_rng([seed, 1])
        across = np.cross(self._normal, self._along)
        heights = np.array(_WAVELENGTHS) ** 1.3
        heights *= crack.roughness * np.sqrt(2) / np.linalg.norm(heights)
        angles = rng.uniform(0, np.pi) + 2.0 * np.arange(len(heights))
        self._ripples = [
            (
                float(height),
                2 * np.pi / length * (np.cos(angle) * self._along + np.sin(angle) * across),
                float(rng.uniform(0, 2 * np.pi)),
            )
            for height, length, angle in zip(heights, _WAVELENGTHS, angles, strict=True)
            if height
        ]

    def height(self, points: np.ndarray) -> np.ndarray:
        """Return how far the points lie above the crack, along its mean normal."""
        height = dot(self._normal, points) - self.crack.offset
        for size, wave, phase in self._ripples:
            height -= size * np.sin(dot(wave, points) + phase)
        return height

    def slope(self, points: np.ndarray) -> np.ndarray:
        """Return the gradient of `height`: the local normal, a little longer than one."""
        slope = np.multiply.outer(self._normal.astype("f4"), np.ones_like(points[0]))
        for size, wave, phase in self._ripples:
            slope -= np.multiply.outer(wave.astype("f4"), size * np.cos(dot(wave, points) + phase))
        return slope

    def sides(self, corners: np.ndarray) -> tuple[int, ...]:
        """Return the sides of the crack whose material can show between these corners."""
        crack = self.crack
        height = dot(self._normal, corners) - crack.offset
        relief = sum(size for size, _, _ in self._ripples)
        margin = relief + abs(crack.opening) + abs(crack.sliding) + crack.width + 5
        return tuple(side for side in (-1, 1) if (side * height).max() > -margin)

    def past_tip(self, points: np.ndarray) -> np.ndarray:
        """Return how far beyond the tip the points lie; negative before it."""
        if self.crack.reach is None:
            return np.full_like(points[0], -np.inf)
        return dot(self._along, points) - (self.crack.reach - 0.5) * self._extent

    def share(self, points: np.ndarray) -> np.ndarray:
        """Return the part of the whole jump that the crack has at the points."""
        if self.crack.reach is None:
            return np.ones_like(points[0])
        return np.clip(self.past_tip(points) / (-self.crack.reach * self._extent), 0, 1)

    def gap(self, points: np.ndarray) -> np.ndarray:
        """Return the width of the air between the faces before the load."""
        return (self.crack.width + max(-self.crack.opening, 0)) * self.share(points)


def _unit(vector: np.ndarray, name: str) -> np.ndarray:
    length = np.linalg.norm(vector)
    if vector.shape != (3,) or not length > 1e-9:
        raise ValueError(f"The crack has no {name}. Give three numbers (z, y, x) that point one.")
    return vector / length
