"""The finishing phase's field: values at the nodes of a cubic grid."""

from dataclasses import dataclass

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, read_box
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.affine import Affine
from napari_morphflow.multiscale.filters import resample


def node_shape(box: Box, cell: int) -> Shape:
    return tuple(size // cell + 1 for size in box.shape)


def whole_cells(box: Box, cell: int) -> Box:
    """Return the smallest box of whole cells that holds `box`."""
    start = tuple(first - first % cell for first in box.start)
    return Box(start, box.sampled(cell).scaled(cell).stop)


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
        rest = samples - uniform.sample(samples.shape[1:], step)
        field = resample(rest, 0, cell / step, shape) + uniform.sample(shape, cell)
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
