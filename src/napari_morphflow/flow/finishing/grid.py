"""The finishing phase's field: values at the nodes of a cubic grid."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.core.blocks import Box, Shape, grid_shape
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.core.sampling import for_kernel, linear_at
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.node_rows import NodeRows, node_rows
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
    steps = np.empty(values.shape, values.dtype)
    along, out = values.swapaxes(0, axis), steps.swapaxes(0, axis)
    np.subtract(along[1:], along[:-1], out=out[:-1])
    out[-1] = out[-2]
    return steps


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

    @classmethod
    def of_field(cls, box: Box, cell: int, field: np.ndarray) -> "Grid":
        """Return a grid without slope and stress."""
        nothing = np.broadcast_to(np.float32(0), (3, *field.shape))
        return cls(box, cell, field, nothing, nothing)

    def nodes(self, box: Box) -> Box:
        """Return the indices of the nodes on and in a box of whole cells."""
        cells = box.within(self.box).sampled(self.cell)
        return Box(cells.start, tuple(stop + 1 for stop in cells.stop))

    def crop(self, box: Box) -> "Grid":
        box = whole_cells(box, self.cell).overlap(self.box)
        index = (..., *self.nodes(box).slices)
        return Grid(box, self.cell, self.field[index], self.slope[index], self.stress[index])

    def rows(self, box: Box, step: int, needed: np.ndarray | None = None) -> NodeRows:
        """Return the field for warping `box`, of a copy at every `step`th voxel, in its units.

        Nodes that are not `needed` are NaN.
        """
        if not isinstance(self.field, np.ndarray):
            near = whole_cells(box.scaled(step), self.cell).overlap(self.box)
            field = self.field[..., *self.nodes(near).slices]
            return Grid.of_field(near, self.cell, field).rows(box, step)
        first = grid_shape(self.box.start, self.cell)
        return node_rows(self.field, first, self.cell // step, box, 1 / step, needed)

    def at(self, voxels: np.ndarray) -> np.ndarray:
        """Return the field at (n, 3) voxels, as (n, 3)."""
        if not len(voxels):
            return np.empty((0, 3), np.float32)
        return linear_at(self.field, (voxels - self.box.start).T / self.cell).T

    def parting(self, voxels: np.ndarray, normals: np.ndarray, distance: ArrayLike) -> np.ndarray:
        """Return how far the material at `distance` to either side of each voxel has parted.

        Several distances give a row for each.
        """
        points = voxels + np.multiply.outer(np.multiply.outer([1, -1], distance), normals)
        one, other = self.at(points.reshape(-1, 3)).reshape(points.shape)
        return np.einsum("...nc,nc->...n", one - other, normals)

    def inside(self, specimen: Specimen) -> np.ndarray:
        """Return which nodes lie in the specimen."""
        cells = self.box.sampled(self.cell)
        return specimen.inside(Box(cells.start, cells.grown(1).stop), self.cell)

    def refined(self, cell: int) -> "Grid":
        """Return the field on smaller cells, without its slope and stress."""
        field = resample(self.field, 0, cell / self.cell, node_shape(self.box, cell))
        return Grid.of_field(self.box, cell, field)

    def carry_to(self, finer: "Grid") -> None:
        """Fill in a grid on the same box, with the same cells or smaller ones."""
        ratio, shape = finer.cell / self.cell, finer.field.shape[1:]

        def carry(axis: int, component: int) -> None:
            # An edge's value lies half a cell past its node.
            first = [(ratio - 1) / 2 * (axis == other) for other in range(3)]
            index = axis, component
            resample(self.slope[index] * ratio, first, ratio, shape, finer.slope[index])
            resample(self.stress[index], first, ratio, shape, finer.stress[index])
            if axis == 0:
                resample(self.field[component], 0, ratio, shape, finer.field[component])

        each(lambda index: carry(*divmod(index, 3)), range(9))

    def jumps(self, least: float) -> np.ndarray:
        """Return the nodes at both ends of the edges along which the field jumps by `least`."""
        return _jumps(for_kernel(self.field), for_kernel(self.slope), least)

    def bends(self, least: float) -> np.ndarray:
        """Return the nodes that lie over `least` off the middle between two neighbours."""

        def along(axis: int) -> np.ndarray:
            off = np.diff(self.field, 2, axis + 1)
            bent = np.zeros(self.field.shape[1:], bool)
            inner = (slice(None),) * axis + (slice(1, -1),)
            bent[inner] = np.einsum("c...,c...->...", off, off) > (2 * least) ** 2
            return bent

        z, y, x = each(along, range(3))
        return z | y | x

    def sample(self, box: Box, step: int) -> np.ndarray:
        """Return the field at the samples of `box`, where sample i lies at voxel i * step."""
        voxels = box.scaled(step)
        near = self.crop(voxels)
        first = np.subtract(voxels.start, near.box.start) / self.cell
        return resample(near.field, first, step / self.cell, box.shape)


def detached(grid: Grid) -> Grid:
    """Return a copy of a solved grid, which would keep the solver's larger state alive."""
    return Grid(grid.box, grid.cell, grid.field.copy(), grid.slope.copy(), grid.stress.copy())


@kernel
def _jumps(field: np.ndarray, slope: np.ndarray, least: float) -> np.ndarray:
    """Mark both ends of each edge with |Δu - w| > least."""
    _, depth, rows, columns = field.shape
    ends, square = np.zeros((depth, rows, columns), np.bool_), np.empty(columns, np.float32)
    for axis in range(3):
        dz, dy, dx = int(axis == 0), int(axis == 1), int(axis == 2)
        for z in range(depth - dz):
            for y in range(rows - dy):
                square[:] = 0
                for c in range(3):
                    for x in range(columns - dx):
                        ahead = field[c, np.uintp(z + dz), np.uintp(y + dy), np.uintp(x + dx)]
                        square[x] += (ahead - field[c, z, y, x] - slope[axis, c, z, y, x]) ** 2
                for x in range(columns - dx):
                    if square[x] > least**2:
                        ends[z, y, x] = ends[z + dz, y + dy, x + dx] = True
    return ends
