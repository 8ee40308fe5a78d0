"""A specimen under load: its two scans and the exact truth, for any box of voxels."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.sampling import column, inside, positions, times
from napari_morphflow.synthetic.crack import Crack, CrackGeometry, dot
from napari_morphflow.synthetic.material import AIR, TEXTURES, Grains, material
from napari_morphflow.synthetic.microcrack import Microcrack

BLUR = 0.75  # the scanner's point spread, in voxels
_POISSON = 0.2
_BAND_NORMAL, _BAND_DIRECTION = np.array([0.8, 0.0, 0.6]), (0.6, 0.0, -0.8)
_BAND_WIDTH = 12.0  # voxels that hold three quarters of a band's shear
RADIUS = 0.43  # of a specimen in air, as a share of the volume's edge


@dataclass(frozen=True, eq=False, kw_only=True)
class Truth:
    """What is true at each voxel of the reference, in voxels.

    Attributes:
        displacement: (3, z, y, x), for which reference(x) = deformed(x + displacement(x)).
        mask: In the specimen, and in view of both scans.
        distance: To the nearest crack that moved. Infinite if there is none.
        nearest: That crack's place in the list of cracks and then of microcracks, counted from 1.
        opening: Its jump along its local normal, at the point next to this voxel.
        sliding: The length of the rest of its jump.
    """

    displacement: np.ndarray
    mask: np.ndarray
    distance: np.ndarray
    nearest: np.ndarray
    opening: np.ndarray
    sliding: np.ndarray


@dataclass(frozen=True, eq=False)
class Scene:
    """Everything that defines a pair of scans. Lengths are in voxels, and axes are (z, y, x).

    The specimen cracks, waves, stretches, turns about the volume's middle and shifts, in that
    order.

    Attributes:
        shape: Of both scans.
        seed: Chooses the material, the relief of the cracks and the noise.
        cracks: Any number. They may cross.
        strain: A stretch along z, with concrete's lateral contraction, or a 3 × 3 tensor.
        rotation: Degrees about z, or a rotation vector in degrees.
        shift: The motion of the volume's middle.
        wave: The amplitude of a smooth wave in each component, which is `wavelength` long.
        band: The shear across a smooth, oblique band that is about 12 voxels wide.
        microcracks: Small round cracks. They should not touch each other.
        noise: Its standard deviation, where air is 0.1 and concrete about 0.55.
        texture: "concrete", "mortar", "sandstone", "foam", or the `Grains` of a real scan.
        in_air: A cylinder along z with air around it, instead of material everywhere.
        regrade: Give the deformed scan another grey scale, and cupping.
        stage: Deformed scans of different stages have separate noise.
    """

    shape: Shape
    seed: int = 0
    cracks: Sequence[Crack] = ()
    strain: ArrayLike = 0.0
    rotation: ArrayLike = 0.0
    shift: Sequence[float] = (0.0, 0.0, 0.0)
    wave: float = 0.0
    noise: float = 0.02
    texture: str | Grains = "concrete"
    in_air: bool = False
    regrade: bool = False
    stage: int = 1
    wavelength: float = 56.0
    band: float = 0.0
    microcracks: Sequence[Microcrack] = ()

    def __post_init__(self) -> None:
        if len(self.shape) != 3 or min(self.shape) < 1:
            raise ValueError(f"The shape is {self.shape}. Give three positive sizes (z, y, x).")
        if isinstance(self.texture, str) and self.texture not in TEXTURES:
            raise ValueError(f"There is no texture {self.texture!r}. Use {', '.join(TEXTURES)}.")
        for place, crack in enumerate(self.cracks):
            if crack.stem is not None and not 0 <= crack.stem < place:
                raise ValueError(f"The stem is {crack.stem}. Give the place of an earlier crack.")
            if crack.stem is not None and (crack.width or crack.opening < 0):
                raise ValueError("A branch has no gap before the load. Let it open or slide.")

    def reference(self, box: Box) -> np.ndarray:
        """Scan a box of the unloaded specimen. The noise depends on where the box starts."""
        return self._recorded(self.reference_greys(box), box, stage=0)

    def deformed(self, box: Box) -> np.ndarray:
        """Scan a box of the loaded specimen. The noise depends on where the box starts."""
        return self._recorded(self.deformed_greys(box), box, self.stage)

    def reference_greys(self, box: Box) -> np.ndarray:
        """Return a box of the unloaded specimen, free of noise."""
        points = self.centred(box)
        cover = self.in_specimen(points)
        for surface in self._surfaces:
            if len(surface.sides(_corners(points))) == 2:
                cover *= _face(surface, points, -1) + _face(surface, points, 1)
        for small in self.microcracks:
            if small.opening < 0:
                cover *= 1 - _gap_of(small, points)
        return AIR + cover * (material(self.texture, self.seed).at(points) - AIR)

    def deformed_greys(self, box: Box) -> np.ndarray:
        """Return a box of the loaded specimen, free of noise."""
        seen = self.centred(box)
        unturned = times(np.linalg.inv(self.matrix), seen - column(self.shift))
        corners = _corners(unturned)
        choices = [surface.sides(corners) for surface in self._surfaces]
        solid, filled = np.zeros((2, *box.shape), np.float32)
        # The cracks cut the specimen into pieces, each of which moves smoothly.
        for sides in itertools.product(*choices):
            points = self._undone(unturned, sides)
            cover = self.in_specimen(points)
            for surface, side, choice in zip(self._surfaces, sides, choices, strict=True):
                if len(choice) == 2:
                    cover *= _face(surface, points, side)
            lost = sum(_gap_of(small, points) for small in self.microcracks if small.opening > 0)
            solid += (1 - lost) * cover * (material(self.texture, self.seed).at(points) - AIR)
            filled += cover
        # Rough faces that slide run into each other.
        greys = AIR + solid / np.maximum(filled, 1)
        if self.regrade:
            off_axis = (seen[1] / self.shape[1]) ** 2 + (seen[2] / self.shape[2]) ** 2
            greys *= 1 + 0.3 * off_axis
        return greys

    def as_counts(self, greys: np.ndarray, stage: int) -> np.ndarray:
        """Return greys as the uint16 values of a scan."""
        gain, offset = (0.6, 0.17) if self.regrade and stage else (1.0, 0.0)
        return np.clip(4000.5 + 48_000 * (gain * greys + offset), 0, 65_535).astype(np.uint16)

    def truth(self, box: Box | None = None) -> Truth:
        """Return the truth in a box of the reference, or in all of it."""
        box = box or Box.whole(self.shape)
        points = self.centred(box)
        heights = [surface.height(points) for surface in self._surfaces]
        local = self._local(points, [np.copysign(np.float32(1), height) for height in heights])
        local += sum(small.motion(points) for small in self.microcracks)
        displacement = times(self.matrix - np.eye(3), points) + times(self.matrix, local)
        displacement += column(self.shift)

        distance = np.full(box.shape, np.inf, np.float32)
        nearest = np.zeros(box.shape, np.int16)
        opening, sliding = np.zeros((2, *box.shape), np.float32)
        for number, (surface, height) in enumerate(zip(self._surfaces, heights, strict=True), 1):
            if not surface.jump.any():
                continue
            slope = surface.slope(points)
            length = np.linalg.norm(slope, axis=0)
            away = np.hypot(height / length, np.maximum(surface.past_tip(points), 0))
            jump = column(surface.jump) * surface.share(points)
            # A branch moves the material on one side of its stem, which adds to the stem's jump.
            for branch, above in zip(self._surfaces, heights, strict=True):
                if branch.crack.stem == number - 1:
                    jump += column(branch.jump / 2) * np.copysign(branch.share(points), above)
            if surface.crack.stem is not None:
                away = np.hypot(away, np.minimum(heights[surface.crack.stem], 0))
            across = (jump * slope).sum(axis=0) / length
            rest = np.linalg.norm(jump - across * slope / length, axis=0)
            closer = away < distance
            distance[closer], nearest[closer] = away[closer], number
            opening[closer], sliding[closer] = across[closer], rest[closer]
        for number, small in enumerate(self.microcracks, len(self.cracks) + 1):
            height, out = small.place(points)
            away = np.hypot(height, np.maximum(out - small.radius, 0))
            closer = away < distance
            distance[closer], nearest[closer] = away[closer], number
            opening[closer], sliding[closer] = small.width(out)[closer], 0
        in_view = inside(positions(box) + displacement, self.shape)
        return Truth(
            displacement=displacement,
            mask=in_view & (self.in_specimen(points) > 0.5),
            distance=distance,
            nearest=nearest,
            opening=opening,
            sliding=sliding,
        )

    @cached_property
    def _surfaces(self) -> list[CrackGeometry]:
        return [CrackGeometry(crack, self.shape, self.seed) for crack in self.cracks]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The stretch and turn of the whole specimen."""
        strain, rotation = np.asarray(self.strain, float), np.asarray(self.rotation, float)
        if strain.ndim == 0:
            strain = strain * np.diag([1, -_POISSON, -_POISSON])
        if rotation.ndim == 0:
            rotation = rotation * np.array([1, 0, 0])
        return Rotation.from_rotvec(rotation, degrees=True).as_matrix() @ (np.eye(3) + strain)

    def centred(self, box: Box) -> np.ndarray:
        """Return the (3, z, y, x) places of a box's voxels, counted from the volume's middle."""
        return positions(box) - (column(self.shape) - 1) / 2

    def _local(self, points: np.ndarray, sides: Sequence[int | np.ndarray]) -> np.ndarray:
        """Return the motion from cracks and waves, for material on the given side of each crack."""
        if self.wave:
            phases = column((0.7, 2.9, 4.4)) + self.seed % 7
            motion = self.wave * np.sin(points[[1, 2, 0]] * (2 * np.pi / self.wavelength) + phases)
        else:
            motion = np.zeros_like(points)
        for surface, side in zip(self._surfaces, sides, strict=True):
            stem = surface.crack.stem
            share = surface.share(points) * (1 if stem is None else np.greater(sides[stem], 0))
            motion += column(surface.jump / 2) * (side * share)
        if self.band:
            profile = np.tanh(dot(_BAND_NORMAL, points) * (2 / _BAND_WIDTH))
            motion += column(_BAND_DIRECTION) * (self.band / 2 * profile)
        return motion

    def _undone(self, moved: np.ndarray, sides: Sequence[int]) -> np.ndarray:
        """Solve points + local(points) = moved."""
        points = moved
        for _ in range(30):
            points, before = moved - self._local(points, sides), points
            if np.abs(points - before).max() < 1e-3:
                # A microcrack's motion is small, so one step undoes it.
                return points - sum(small.motion(points, BLUR) for small in self.microcracks)
        raise ValueError("The specimen would fold over. Use a smaller wave, opening or sliding.")

    def in_specimen(self, points: np.ndarray) -> np.ndarray:
        """Return how much of a voxel at each of the points lies in the unloaded specimen."""
        if not self.in_air:
            return np.ones_like(points[0])
        radius = np.hypot(points[1] / self.shape[1], points[2] / self.shape[2])
        return ndtr((RADIUS - radius) * (min(self.shape[1:]) / BLUR))

    def _recorded(self, greys: np.ndarray, box: Box, stage: int) -> np.ndarray:
        rng = np.random.default_rng([self.seed, 2, stage, *box.start])
        return self.as_counts(
            greys + self.noise * rng.standard_normal(box.shape, np.float32), stage
        )


def _gap_of(small: Microcrack, points: np.ndarray) -> np.ndarray:
    """Return the share of each voxel that a microcrack's blurred gap takes up."""
    height, out = small.place(points)
    near = (np.abs(height) < abs(small.opening) + 8 * BLUR) & (out < small.radius + 1)
    beside = points[:, near][..., None, None]
    if small.opening > 0:
        # The points lie where the gap has been closed again, which has drawn its flanks together.
        beside = beside + small.motion(beside, BLUR)
    height, out = (each.ravel() for each in small.place(beside))
    gap, half = np.zeros_like(points[0]), np.abs(small.width(out)) / 2
    gap[near] = ndtr((height + half) / BLUR) - ndtr((height - half) / BLUR)
    return gap


def _face(surface: CrackGeometry, points: np.ndarray, side: int) -> np.ndarray:
    """Return how much of each voxel lies in the material on one side of a crack."""
    return ndtr((side * surface.height(points) - surface.gap(points) / 2) / BLUR)


def _corners(points: np.ndarray) -> np.ndarray:
    return points[np.ix_(range(3), (0, -1), (0, -1), (0, -1))]
