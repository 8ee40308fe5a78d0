"""A specimen of several parts, each with its own material and its own motion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.special import ndtr

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import column, inside, positions, times
from napari_morphflow.synthetic.material import AIR, material
from napari_morphflow.synthetic.scene import BLUR, Scene, Truth

# A function of (3, n) points of the unloaded specimen, which are counted from the volume's middle.
OfPoints = Callable[[np.ndarray], np.ndarray]

_LEAST_JUMP = 0.02  # voxels; where two parts differ by less, they still hold together
_STRIDE = 4  # of the grid on which a part is sought
_REACH = 8.0  # voxels from a sample of that grid, within which a part may show in its cell


def everywhere(points: np.ndarray) -> np.ndarray:
    return np.full_like(points[0], -1e3)


@dataclass(frozen=True)
class Part:
    """A body, a piece, or the bed that they lie in.

    Attributes:
        outside: About how many voxels the points lie outside it; negative within.
        motion: Its (3, n) displacement, which goes on smoothly past its surface.
        greys: Its material. Unless given, the scene's.
    """

    outside: OfPoints = everywhere
    motion: OfPoints = np.zeros_like
    greys: OfPoints | None = None


@dataclass(frozen=True, eq=False)
class Assembly:
    """Parts that move, and are then stretched, turned and shifted together with a scene.

    Each part is cut out of those before it. Where parts move apart they leave air, and where they
    run into each other the later one crushes the earlier. The scene also gives the volume, the
    specimen's outline and the material, and has no cracks or waves of its own.
    """

    scene: Scene
    parts: Sequence[Part]

    def __post_init__(self) -> None:
        if self.scene.cracks or self.scene.microcracks or self.scene.wave or self.scene.band:
            raise ValueError(
                "The scene of an assembly moves as a whole. Let the parts do the rest."
            )

    def reference_greys(self, box: Box) -> np.ndarray:
        """Return a box of the unloaded specimen, free of noise."""
        return self._greys(self.scene.centred(box), loaded=False)

    def deformed_greys(self, box: Box) -> np.ndarray:
        """Return a box of the loaded specimen, free of noise."""
        seen = self.scene.centred(box) - column(self.scene.shift)
        return self._greys(times(np.linalg.inv(self.scene.matrix), seen), loaded=True)

    def owners(self, points: np.ndarray) -> np.ndarray:
        """Return the place in `parts` of the part at each of the (3, ...) points, or -1."""
        flat = points.reshape(3, -1)
        owners = np.full(flat.shape[1], -1, np.int8)
        for place, part in enumerate(self.parts):
            owners[part.outside(flat) < 0] = place
        return owners.reshape(points.shape[1:])

    def truth(self) -> Truth:
        """Return the truth. Each face between two parts that has a jump is a crack."""
        scene, whole = self.scene, Box.whole(self.scene.shape)
        points = scene.centred(whole)
        owners = self.owners(points)
        moved = points + self._motion(points.reshape(3, -1), owners.ravel()).reshape(points.shape)
        displacement = times(scene.matrix, moved) + column(scene.shift) - points
        in_view = inside(positions(whole) + displacement, scene.shape)
        mask = in_view & (owners >= 0) & (scene.in_specimen(points) > 0.5)
        return Truth(displacement=displacement, mask=mask, **self._cracks(points, owners))

    def _greys(self, seen: np.ndarray, loaded: bool) -> np.ndarray:
        solid, filled = np.zeros((2, *seen.shape[1:]), np.float32)
        for place, part in reversed(list(enumerate(self.parts))):
            motion = part.motion if loaded else np.zeros_like
            shows = self._may_show(place, seen, motion)
            if not shows.any():
                continue
            points = _undone(_picked(seen, shows), motion)
            cover = self.scene.in_specimen(points) * _covered(part.outside(points))
            for later in self.parts[place + 1 :]:
                cover *= _covered(-later.outside(points))
            cover = np.minimum(cover, 1 - filled[shows])
            greys = part.greys or material(self.scene.texture, self.scene.seed).at
            solid[shows] += cover * (greys(points) - AIR)
            filled[shows] += cover
        return AIR + solid

    def _may_show(self, place: int, seen: np.ndarray, motion: OfPoints) -> np.ndarray:
        """Return the voxels near a part, so that a small part takes little time."""
        sparse = seen[:, ::_STRIDE, ::_STRIDE, ::_STRIDE]
        points = _undone(sparse.reshape(3, -1), motion)
        near = self.parts[place].outside(points) < _REACH
        for later in self.parts[place + 1 :]:
            near &= later.outside(points) > -_REACH
        # Each voxel asks the nearest sample.
        cells = [
            np.minimum((np.arange(size) + _STRIDE // 2) // _STRIDE, samples - 1)
            for size, samples in zip(seen.shape[1:], sparse.shape[1:], strict=True)
        ]
        return near.reshape(sparse.shape[1:])[np.ix_(*cells)]

    def _motion(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        motion = np.zeros_like(points)
        for place, part in enumerate(self.parts):
            own = owners == place
            motion[:, own] = part.motion(_picked(points, own))
        return motion

    def _cracks(self, points: np.ndarray, owners: np.ndarray) -> dict[str, np.ndarray]:
        """Find the voxels on each crack, and give every other voxel the values of the nearest."""
        shape = owners.shape
        numbers, feet = np.zeros(shape, np.int16), np.zeros_like(points)
        opening, sliding = np.zeros((2, *shape), np.float32)
        border = ndimage.maximum_filter(owners, 3) != ndimage.minimum_filter(owners, 3)
        voxels, beside = np.argwhere(border).T, _picked(points, border)
        for place, part in list(enumerate(self.parts))[1:]:
            height, normal = _height_and_normal(part.outside, beside)
            foot = beside - height * normal
            within, without = (self.owners(foot + side * normal) for side in (-0.5, 0.5))
            jump = self._motion(foot, without) - part.motion(foot)
            on = (np.abs(height) < 0.5) & (within == place) & (without >= 0) & (without < place)
            on &= np.linalg.norm(jump, axis=0) > _LEAST_JUMP
            at, across = tuple(voxels[:, on]), (jump * normal).sum(axis=0)
            numbers[at] = place * (place - 1) // 2 + without[on] + 1
            feet[(slice(None), *at)], opening[at] = foot[:, on], across[on]
            sliding[at] = np.linalg.norm(jump - across * normal, axis=0)[on]
        distance = np.full(shape, np.inf, np.float32)
        if numbers.any():
            found = ndimage.distance_transform_edt(
                numbers == 0, return_distances=False, return_indices=True
            )
            nearest = np.ravel_multi_index(tuple(found), shape)
            distance = np.linalg.norm(points - feet.reshape(3, -1).take(nearest, axis=1), axis=0)
            numbers, opening, sliding = (each.take(nearest) for each in (numbers, opening, sliding))
        return {"distance": distance, "nearest": numbers, "opening": opening, "sliding": sliding}


def _picked(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return (3, n) points with each coordinate in one piece, which `points[:, chosen]` has not."""
    return np.compress(chosen.ravel(), points.reshape(3, -1), axis=1)


def _covered(outside: np.ndarray) -> np.ndarray:
    """Return the share of a blurred voxel that lies within a surface."""
    cover, edge = (outside < 0).astype(np.float32), np.abs(outside) < 4 * BLUR
    cover[edge] = ndtr(-outside[edge] / BLUR)
    return cover


def _undone(moved: np.ndarray, motion: OfPoints) -> np.ndarray:
    """Solve points + motion(points) = moved."""
    points, unsettled = moved - motion(moved), np.arange(moved.shape[1])
    for _ in range(50):
        before = points.take(unsettled, axis=1)
        after = moved.take(unsettled, axis=1) - motion(before)
        changed = np.abs(after - before).max(axis=0) > 1e-3
        if not changed.any():
            return points
        unsettled = unsettled[changed]
        points[:, unsettled] = after[:, changed]
    raise ValueError("A part would fold over. Give it a smaller or smoother motion.")


def _height_and_normal(outside: OfPoints, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    steps = np.eye(3, dtype=np.float32)[:, :, None] / 4
    slope = 2 * np.array([outside(points + step) - outside(points - step) for step in steps])
    steepness = np.maximum(np.linalg.norm(slope, axis=0), 1e-6)
    return outside(points) / steepness, slope / steepness
