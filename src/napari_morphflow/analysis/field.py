"""A displacement field with its geometry, and the rigid motion in it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, grid_shape
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.sampling import column, linear_at, nearest_at, positions, times
from napari_morphflow.multiscale.filters import upsampled

MOTIONS = ("z", "y", "x", "magnitude")


class Rigid(NamedTuple):
    """Takes the voxel x to matrix @ x + shift. `rotation` is that matrix in physical space."""

    rotation: np.ndarray
    matrix: np.ndarray
    shift: np.ndarray


@dataclass(frozen=True, eq=False)
class Field:
    """A displacement in voxels, with sample i at voxel i * step of a scan of the given shape."""

    displacement: Array
    mask: Array
    step: int
    shape: Shape
    spacing: VoxelSize = (1.0, 1.0, 1.0)

    @property
    def grid(self) -> Shape:
        return tuple(self.displacement.shape[1:])

    def at(self, points: np.ndarray) -> np.ndarray:
        """Return the displacement at (3, ...) points, which are in voxels."""
        return linear_at(self.displacement, points / self.step)

    def measured_at(self, points: np.ndarray) -> np.ndarray:
        return nearest_at(self.mask, points / self.step).astype(bool)

    def measured(self, box: Box, step: int | None = None) -> np.ndarray:
        """Return the mask in a box of samples that lie `step` voxels apart, or on its own grid."""
        if step in (None, self.step):
            return read(self.mask, box).astype(bool)
        return upsampled(self.mask, self.step, box, step or 1) >= 0.5

    def moved(self, box: Box, step: int) -> np.ndarray:
        """Return where a box of samples, `step` voxels apart, lies in the deformed scan."""
        return positions(box, step) + upsampled(self.displacement, self.step, box, step)

    def survey(self, edge: int, most: int | None, step: int | None = None) -> list[Box]:
        """Return the blocks that hold measured samples, or a fixed random choice of `most`."""
        step = step or self.step
        grid = grid_shape(self.shape, step)
        counts = grid_shape(grid, edge)
        chosen: list[Box] = []
        for number in np.random.default_rng(0).permutation(math.prod(counts)):
            check_cancelled()
            place = tuple(map(int, np.unravel_index(number, counts)))
            block = Box(place, tuple(i + 1 for i in place)).scaled(edge).clipped(grid)
            if self.measured(block, step).any():
                chosen.append(block)
            if len(chosen) == most:
                break
        return sorted(chosen)

    @cached_property
    def rigid(self) -> Rigid:
        """The rotation and shift that fit the measured samples best, by Kabsch's method."""
        spacing = np.array(self.spacing)
        stride = 2 if min(self.grid) > 32 else 1
        thinned = np.s_[..., ::stride, ::stride, ::stride]
        sums = np.zeros((4, 4))
        for box in self.survey(32, 128):
            measured = self.measured(box)[thinned]
            before = positions(box, self.step)[thinned][:, measured].astype(float)
            after = before + read(self.displacement, box)[thinned][:, measured]
            before, after = (np.vstack([p, np.ones(p.shape[1])]) for p in (before, after))
            sums += np.einsum("in,jn->ij", after, before)
        if sums[3, 3] < 4:
            return Rigid(np.eye(3), np.eye(3), np.zeros(3))
        means = sums / sums[3, 3]
        start, end = means[3, :3], means[:3, 3]
        covariance = (means[:3, :3] - np.outer(end, start)) * np.outer(spacing, spacing)
        left, _, right = np.linalg.svd(covariance)
        rotation = left @ np.diag([1, 1, np.linalg.det(left @ right)]) @ right
        matrix = rotation * spacing / spacing[:, None]
        return Rigid(rotation, matrix, end - matrix @ start)

    def vectors(self, box: Box, *, remove_rigid: bool = False) -> np.ndarray:
        """Return the displacement in physical units.

        Without its rigid part it is what an observer fixed to the specimen would see.
        """
        vectors = read(self.displacement, box).astype(np.float32)
        if remove_rigid:
            _, matrix, shift = self.rigid
            vectors -= times(matrix - np.eye(3), positions(box, self.step)) + column(shift)
            vectors = times(np.linalg.inv(matrix), vectors)
        return vectors * column(self.spacing)

    def motion(self, box: Box, name: str, *, remove_rigid: bool = False) -> np.ndarray:
        """Return one of `MOTIONS` in physical units; NaN outside the mask."""
        vectors = self.vectors(box, remove_rigid=remove_rigid)
        values = (
            np.linalg.norm(vectors, axis=0) if name == "magnitude" else vectors["zyx".index(name)]
        )
        return np.where(self.measured(box), values, np.nan)
