"""The finishing phase's field: values at the nodes of a cubic grid."""

from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, read_box
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sampling import linear_at
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.multiscale.filters import resample


def node_shape(box: Box, cell: int) -> Shape:
    return tuple(size // cell + 1 for size in box.shape)


def whole_cells(box: Box, cell: int) -> Box:
    """Return the smallest box of whole cells that holds `box`."""
    start = tuple(first - first % cell for first in box.start)
    return Box(start, box.sampled(cell).scaled(cell).stop)


def differences(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the step from each node to the next, with the last one repeated."""
    return np.pad(np.diff(values, axis=axis), [(0, int(a == axis)) for a in range(3)], "edge")


@dataclass(frozen=True)
class Grid:
    """Nodes every `cell` voxels, from the start of `box` to its stop inclusive.

    `slope` and `stress` are those of `Regulariser`, carried along so that the next solve starts
    where the last one ended.
    """

    box: Box
    cell: int
    field: np.ndarray
    slope: np.ndarray
    stress: np.ndarray

    @classmethod
    def from_samples(
        cls, samples: np.ndarray, step: int, uniform: Affine, box: Box, cell: int
    ) -> "Grid":
        """Start from a field sampled every `step`th voxel, whose uniform part is `uniform`."""
        shape = node_shape(box, cell)
        field = uniform.resampled(samples, step, shape, cell)
        slope = np.empty((3, 3, *shape), np.float32)
        slope[...] = (uniform.gradient.T * cell)[..., None, None, None]
        return cls(box, cell, field, slope, np.zeros_like(slope))

    def nodes(self, box: Box) -> Box:
        """Return the indices of the nodes on and in a box of whole cells."""
        cells = box.within(self.box).sampled(self.cell)
        return Box(cells.start, tuple(stop + 1 for stop in cells.stop))

    def crop(self, box: Box) -> "Grid":
        box = whole_cells(box, self.cell).overlap(self.box)
        index = (..., *self.nodes(box).slices)
        return Grid(box, self.cell, self.field[index], self.slope[index], self.stress[index])

    def around(self, box: Box) -> np.ndarray:
        """Return the field's nodes from one cell before a box of whole cells to one past it."""
        return read_box(self.field, self.nodes(box).grown(1))

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """Return the field at (n, 3) voxels, as (n, 3)."""
        if not len(voxels):
            return np.empty((0, 3), np.float32)
        return linear_at(self.field, (voxels - self.box.start).T / self.cell).T

    def parting(self, voxels: np.ndarray, normals: np.ndarray, distance: float) -> np.ndarray:
        """Return how far the material at `distance` to either side of each voxel has parted."""
        one, other = (self.at(voxels + side * normals) for side in (distance, -distance))
        return ((one - other) * normals).sum(axis=1)

    def inside(self, specimen: Specimen) -> np.ndarray:
        """Return which nodes lie in the specimen."""
        cells = self.box.sampled(self.cell)
        return specimen.inside(Box(cells.start, cells.grown(1).stop), self.cell)

    def refined(self, cell: int) -> "Grid":
        """Return the field on smaller cells, without its slope and stress."""
        field = resample(self.field, 0, cell / self.cell, node_shape(self.box, cell))
        nothing = np.broadcast_to(np.float32(0), (3, *field.shape))
        return Grid(self.box, cell, field, nothing, nothing)

    def carry_to(self, finer: "Grid") -> None:
        """Fill in a grid on the same box, with the same cells or smaller ones."""
        ratio, shape = finer.cell / self.cell, finer.field.shape[1:]

        def carry(index: tuple[int, int]) -> None:
            axis, component = index
            # An edge's value lies half a cell past its node.
            first = np.eye(3)[axis] * (ratio - 1) / 2
            finer.slope[index] = resample(self.slope[index] * ratio, first, ratio, shape)
            finer.stress[index] = resample(self.stress[index], first, ratio, shape)
            if axis == 0:
                finer.field[component] = resample(self.field[component], 0, ratio, shape)

        each(carry, np.ndindex(3, 3))

    def jumps(self, least: float) -> np.ndarray:
        """Return the nodes at both ends of the edges along which the field jumps by `least`."""
        ends = np.zeros(self.field.shape[1:], bool)
        for axis in range(3):
            before = (slice(None),) * axis + (slice(-1),)
            jump = np.diff(self.field, axis=axis + 1) - self.slope[axis][:, *before]
            edges = np.einsum("c...,c...->...", jump, jump) > least**2
            ends[before] |= edges
            ends[*before[:-1], 1:] |= edges
        return ends

    def sample(self, box: Box, step: int) -> np.ndarray:
        """Return the field at the samples of `box`, where sample i lies at voxel i * step."""
        voxels = box.scaled(step)
        near = self.crop(voxels)
        first = np.subtract(voxels.start, near.box.start) / self.cell
        return resample(near.field, first, step / self.cell, box.shape)
