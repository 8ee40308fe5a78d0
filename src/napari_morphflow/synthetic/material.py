"""Endless noise-free materials. Any box of one can be made without making the rest."""

import itertools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import B_SPLINE, around, column, cubic_at

AIR = 0.1  # greys run from 0 to 1
_SOLID = 0.45  # how far concrete lies above air
_EDGE = 0.5  # the blur of a particle's edge, in voxels, to which the B-spline adds its own
_SHAPES = 32  # particles of one kind are copies of this many
_CELLS = 53  # their arrangement repeats after this many cells


class Particles(NamedTuple):
    """Stones or pores: at most one in each cell of a grid, at a random place in it."""

    cell: int
    share: float
    radii: tuple[float, float]
    greys: tuple[float, float]
    angular: bool


class Texture(NamedTuple):
    """A paste with fine grain and bright sand, and the particles in it; later ones lie on top."""

    paste: float
    grain: float
    sand: float
    particles: tuple[Particles, ...]


_STONES = Particles(19, 0.9, (4.5, 10.0), (0.58, 0.70), angular=True)
_PORES = Particles(14, 0.9, (1.3, 3.8), (AIR, AIR), angular=False)
TEXTURES = {
    "concrete": Texture(0.49, 0.03, 0.11, (_PORES, _STONES)),
    "mortar": Texture(0.52, 0.02, 0.07, (_PORES._replace(share=0.15),)),
    "sandstone": Texture(0.2, 0.02, 0.0, (Particles(7, 1.0, (3.2, 5.0), (0.55, 0.66), True),)),
    "foam": Texture(0.6, 0.015, 0.0, (Particles(11, 0.95, (3.0, 6.0), (AIR, AIR), False),)),
}


@dataclass(frozen=True, eq=False)
class Grains:
    """A block of a real scan as a texture, and the noise to scan it with, both in greys."""

    greys: np.ndarray
    noise: float

    @classmethod
    def of(cls, block: np.ndarray, air: float, noise: float) -> "Grains":
        """Take a block that is solid all over. `air` and `noise` are in the scan's own values.

        Its shading is taken out. Its own noise stays, and becomes part of the texture.
        """
        solid = block.astype(np.float32) - air
        greys = AIR + _SOLID * solid / ndimage.gaussian_filter(solid, 10)
        return cls(greys, _SOLID * noise / float(solid.mean()))


class Material(ABC):
    """A texture as a smooth function of position, so that no scan of it is the privileged one."""

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the greys at the (3, ...) points."""
        box = around(points, 2)
        corner = column(box.start, points.ndim)
        # Off the material's own grid, as any real scan is.
        return cubic_at(self._coefficients(box), points - (corner - np.float32(0.3)), B_SPLINE)

    @abstractmethod
    def _coefficients(self, box: Box) -> np.ndarray: ...


class _Mirrored(Material):
    """Real grains, mirrored at the block's faces. The seed chooses the place and the axes."""

    def __init__(self, grains: Grains, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self._greys = grains.greys.transpose(rng.permutation(3))
        self._origin = rng.integers(2 * np.array(self._greys.shape))

    def _coefficients(self, box: Box) -> np.ndarray:
        indices = []
        for start, stop, origin, size in zip(*box, self._origin, self._greys.shape, strict=True):
            index = (np.arange(start, stop) + origin) % (2 * size)
            indices.append(np.minimum(index, 2 * size - 1 - index))
        return self._greys[np.ix_(*indices)]


class _Generated(Material):
    def __init__(self, texture: Texture, seed: int) -> None:
        rng = np.random.default_rng([seed, 0])
        self._texture = texture
        # The periods share no factor, so the sum of the tiles does not repeat.
        self._grain = _periodic_noise(rng, 47, 0.9)
        self._sand = ndtr((_periodic_noise(rng, 59, 1.5) - 0.8) * 4).astype(np.float32)
        self._scatters = [_Scatter(particles, rng) for particles in texture.particles]

    def _coefficients(self, box: Box) -> np.ndarray:
        grain = _repeated(self._grain, box) * self._texture.grain
        greys = _repeated(self._sand, box) * self._texture.sand + grain + self._texture.paste
        for scatter in self._scatters:
            scatter.paint(greys, box, grain)
        return greys


@lru_cache(maxsize=4)
def material(texture: str | Grains, seed: int) -> Material:
    if isinstance(texture, Grains):
        return _Mirrored(texture, seed)
    return _Generated(TEXTURES[texture], seed)


class _Scatter:
    def __init__(self, particles: Particles, rng: np.random.Generator) -> None:
        self._particles = particles
        self._shapes = [_particle(particles, rng) for _ in range(_SHAPES)]
        cells = (_CELLS,) * 3
        self._present = rng.random(cells) < particles.share
        self._shape = rng.integers(_SHAPES, size=cells)
        self._place = rng.integers(round(0.6 * particles.cell), size=(*cells, 3))
        self._grey = rng.uniform(*particles.greys, size=cells).astype(np.float32)

    def paint(self, greys: np.ndarray, box: Box, grain: np.ndarray) -> None:
        cell = self._particles.cell
        reach = max(len(shape) for shape in self._shapes) + round(0.6 * cell)
        spans = [range((a - reach) // cell + 1, -(-b // cell)) for a, b in zip(*box, strict=True)]
        for z, y, x in itertools.product(*spans):
            key = (z % _CELLS, y % _CELLS, x % _CELLS)
            if not self._present[key]:
                continue
            cover = self._shapes[self._shape[key]]
            dz, dy, dx = self._place[key].tolist()
            start = (z * cell + dz, y * cell + dy, x * cell + dx)
            whole = Box(start, tuple(a + len(cover) for a in start))
            part = whole.overlap(box)
            if 0 in part.shape:
                continue
            here = part.within(box).slices
            # Stones are nearly featureless, which is what makes concrete hard to track.
            inner = self._grey[key] + 0.35 * grain[here] if self._particles.angular else AIR
            greys[here] += cover[part.within(whole).slices] * (inner - greys[here])


def _particle(particles: Particles, rng: np.random.Generator) -> np.ndarray:
    """Return how much of each voxel a ball, or a randomly cut stone, covers."""
    radius = rng.uniform(*particles.radii)
    reach = radius * (1.25 if particles.angular else 1)
    half = int(reach + 2.5)
    points = np.mgrid[(slice(-half, half + 1),) * 3].T + rng.uniform(-0.5, 0.5, 3)
    outside = np.linalg.norm(points, axis=-1) - reach
    if particles.angular:
        faces = Rotation.random(14, rng).apply([1, 0, 0])
        depths = radius * rng.uniform(0.65, 1.0, len(faces))
        outside = np.maximum(outside, (points @ faces.T - depths).max(axis=-1))
    return ndtr(-outside / _EDGE).astype(np.float32)


def _periodic_noise(rng: np.random.Generator, period: int, sigma: float) -> np.ndarray:
    white = rng.standard_normal((period,) * 3, np.float32)
    smooth = ndimage.gaussian_filter(white, sigma, mode="wrap")
    return smooth / smooth.std()


def _repeated(tile: np.ndarray, box: Box) -> np.ndarray:
    for axis in (2, 1, 0):
        tile = tile.take(np.arange(box.start[axis], box.stop[axis]) % tile.shape[axis], axis)
    return tile
