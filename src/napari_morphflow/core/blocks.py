"""Boxes of voxels, for working on a volume one block at a time."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

Array: TypeAlias = Any  # NumPy, Dask, Zarr or HDF5: anything with a shape, a dtype and slicing
Shape: TypeAlias = tuple[int, ...]
VoxelSize: TypeAlias = tuple[float, float, float]  # (z, y, x), in µm


class Box(NamedTuple):
    """The voxels from `start` up to, but not including, `stop`, as (z, y, x).

    Parameters
    ----------
    start : tuple of int
        The first voxel along each axis.
    stop : tuple of int
        One past the last voxel along each axis.

    Attributes
    ----------
    shape : tuple of int
        The number of voxels along each axis.
    slices : tuple of slice
        The index that cuts the box out of an array.

    Examples
    --------
    >>> box = mf.Box((0, 10, 20), (4, 16, 28))
    >>> box.shape
    (4, 6, 8)
    >>> np.zeros((32, 32, 32))[box.slices].shape
    (4, 6, 8)
    """

    start: Shape
    stop: Shape

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "Box":
        """Return the box of all voxels of an array of this shape."""
        return cls((0,) * len(shape), tuple(shape))

    @classmethod
    def around(cls, points: np.ndarray) -> "Box":
        """Return the smallest box that holds the voxels in the rows of `points`."""
        return cls(tuple(points.min(axis=0).tolist()), tuple((points.max(axis=0) + 1).tolist()))

    @property
    def shape(self) -> Shape:
        return tuple([max(size, 0) for size in map(operator.sub, self.stop, self.start)])

    @property
    def slices(self) -> Any:  # NumPy's annotations refuse `*box.slices` in an index otherwise
        return tuple(map(slice, self.start, self.stop))

    def grown(self, margin: int) -> "Box":
        """Return this box with `margin` more voxels on every side."""
        return Box(tuple([a - margin for a in self.start]), tuple([b + margin for b in self.stop]))

    def overlap(self, other: "Box") -> "Box":
        """Return the common part. Its shape holds a zero if there is none."""
        start = tuple(map(max, self.start, other.start))
        return Box(start, tuple(map(max, start, map(min, self.stop, other.stop))))

    def clipped(self, shape: Sequence[int]) -> "Box":
        """Return the part that lies in an array of this shape."""
        return self.overlap(Box.whole(shape))

    def within(self, outer: "Box") -> "Box":
        """Return this box counted from the start of `outer`."""
        start = tuple(map(operator.sub, self.start, outer.start))
        return Box(start, tuple(map(operator.sub, self.stop, outer.start)))

    def sampled(self, step: int) -> "Box":
        """Return the samples inside this box, on a grid whose sample i lies at voxel i * step."""
        return Box(grid_shape(self.start, step), grid_shape(self.stop, step))

    def scaled(self, factor: int) -> "Box":
        """Return this box on a grid that is finer by `factor`."""
        return Box(tuple(a * factor for a in self.start), tuple(b * factor for b in self.stop))

    def split(self, edge: int | Sequence[int]) -> list["Box"]:
        """Cut this box into blocks of the given edge; the last along each axis may be shorter."""
        edges = [edge] * len(self.start) if isinstance(edge, int) else edge
        spans = [
            [(a, min(a + size, stop)) for a in range(start, stop, size)]
            for start, stop, size in zip(self.start, self.stop, edges, strict=True)
        ]
        return [Box(*zip(*block, strict=True)) for block in itertools.product(*spans)]


def shifted(box: Box, offset: Sequence[int]) -> Box:
    """Return a box moved by `offset`."""
    start, stop = (tuple(map(operator.add, corner, offset)) for corner in box)
    return Box(start, stop)


def bounds_of(mask: np.ndarray) -> Box:
    """Return the smallest box that holds a 3D mask. Its shape is zero if the mask is empty."""
    rows = np.asarray(mask.any(axis=2))
    spans = [np.flatnonzero(x) for x in (rows.any(axis=1), rows.any(axis=0), mask.any(axis=(0, 1)))]
    if not len(spans[0]):
        return Box.whole((0, 0, 0))
    return Box(tuple([int(x[0]) for x in spans]), tuple([int(x[-1]) + 1 for x in spans]))


def grid_shape(shape: Sequence[int], step: int) -> Shape:
    """Return how many samples fit along each axis when sample i lies at voxel i * step."""
    return tuple([-(-size // step) for size in shape])


def read_box(array: Array, box: Box, dtype: DTypeLike | None = None) -> np.ndarray:
    """Read a box from the last three axes. Where it leaves the array, the edge is repeated."""
    inside, places, lengths = [], [], box.shape
    for start, stop, size, wanted in zip(*box, array.shape[-3:], lengths, strict=True):
        first, last = min(max(start, 0), size - 1), min(max(stop, 1), size)
        lead = min(max(first - start, 0), wanted - (last - first))
        inside.append(slice(first, last))
        places.append(slice(lead, lead + last - first))
    block = np.asarray(array[(..., *inside)])
    if block.shape[-3:] == lengths:
        return block if dtype is None else block.astype(dtype, order="C", copy=False)
    # `np.pad` would do, but takes longer than reading a small block.
    out: Array = np.empty((*block.shape[:-3], *lengths), block.dtype if dtype is None else dtype)
    out[(..., *places)] = block
    for axis in (2, 1, 0):
        before, after = places[:axis], (slice(None),) * (2 - axis)
        first, last = places[axis].start, places[axis].stop
        if first > 0:
            out[..., *before, :first, *after] = out[..., *before, first : first + 1, *after]
        if last < lengths[axis]:
            out[..., *before, last:, *after] = out[..., *before, last - 1 : last, *after]
    return out


def groups_of(numbers: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the rows that share each number, by rising number."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else []


def slabs_of(shape: Sequence[int], voxels: int) -> list[Box]:
    """Cut an array into slabs of whole planes, with about so many voxels each."""
    return Box.whole(shape).split((max(voxels // (shape[1] * shape[2]), 1), *shape[1:]))
