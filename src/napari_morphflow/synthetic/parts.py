"""Shapes, motions and materials for the parts of an assembly. Lengths are in voxels."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from napari_morphflow.core.sampling import column, times
from napari_morphflow.synthetic.assembly import OfPoints
from napari_morphflow.synthetic.crack import dot
from napari_morphflow.synthetic.material import AIR, Grains, material

STEEL = 2.8  # its grey: it weakens the rays about six times as much as concrete
_RIB_PITCH = 11.0


def vector(numbers: ArrayLike) -> np.ndarray:
    """Shape (z, y, x) numbers so that they combine with (3, n) points."""
    return column(numbers, 2)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", vectors, vectors))


def ball(centre: ArrayLike, radius: float) -> OfPoints:
    return lambda points: length(points - vector(centre)) - radius


def pebble(centre: ArrayLike, radius: float, rng: np.random.Generator) -> OfPoints:
    """Return an ellipsoid whose half axes are within a fifth of the radius."""
    squeeze = Rotation.random(None, rng).as_matrix() / rng.uniform(0.8, 1.2, (3, 1))
    return lambda points: length(times(squeeze, points - vector(centre))) - radius


def rod(centre: ArrayLike, axis: np.ndarray, radius: float, ribs: float = 0.0) -> OfPoints:
    """Return an endless cylinder along a unit vector, with rings of this height around it."""

    def outside(points: np.ndarray) -> np.ndarray:
        offset = points - vector(centre)
        along = dot(axis, offset)
        smooth = length(offset - vector(axis) * along) - radius
        if not ribs:
            return smooth
        return smooth - ribs * np.square(np.square(np.cos(along * (np.pi / _RIB_PITCH))))

    return outside


def shifting(shift: ArrayLike) -> OfPoints:
    return lambda points: np.zeros_like(points) + vector(shift)


def turning(centre: ArrayLike, degrees: ArrayLike, shift: ArrayLike = (0, 0, 0)) -> OfPoints:
    """Return a turn about the centre by a rotation vector, and then a shift."""
    change = Rotation.from_rotvec(degrees, degrees=True).as_matrix() - np.eye(3)
    return lambda points: times(change, points - vector(centre)) + vector(shift)


def bending(across: np.ndarray, curvature: float) -> OfPoints:
    """Return the pure bending of a beam along z, toward a unit vector across it."""

    def motion(points: np.ndarray) -> np.ndarray:
        moved = vector(across) * (curvature / 2 * points[0] ** 2)
        moved[0] -= curvature * points[0] * dot(across, points)
        return moved

    return motion


def faded(texture: str | Grains, seed: int, grey: float, contrast: float) -> OfPoints:
    """Return a texture with a share of its contrast, about another grey."""
    greys = material(texture, seed)
    return lambda points: grey + contrast * (greys.at(points) - 0.55)


def steel(seed: int) -> OfPoints:
    """Return steel, whose grain varies by about a third of the usual noise."""
    return faded("mortar", seed, STEEL, 0.2)


def glass_fibre(seed: int, axis: np.ndarray) -> OfPoints:
    """Return faint strands and a few long voids, both along a unit vector."""
    mortar = material("mortar", seed)
    squeeze = np.eye(3) - 0.75 * np.outer(axis, axis)

    def greys(points: np.ndarray) -> np.ndarray:
        drawn_out = mortar.at(times(squeeze, points))
        void = ndtr((0.35 - drawn_out) / 0.05)
        return AIR + (1 - void) * (0.34 + 0.7 * (drawn_out - 0.55))

    return greys
