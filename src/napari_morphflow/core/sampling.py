"""Reading a volume at scattered points. Beyond its faces, the edge is repeated.

Regular grids have faster ways: `multiscale.filters.resample`, and `flow.warp` for the solvers.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.parallel import kernel

# A row holds the weight of one of four neighbours, as coefficients of 1, t, t² and t³.
# The first passes through the voxels (Keys 1981, a = -1/2); the second smooths (Unser 1999).
CATMULL_ROM = np.array([[0, -1, 2, -1], [2, 0, -5, 3], [0, 1, 4, -3], [0, 0, -1, 1]], "f4") / 2
B_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]], "f4") / 6

_LARGEST_READ = 256**3  # voxels: more means fewer reads for scattered points, but more memory


def positions(box: Box, step: int = 1) -> np.ndarray:
    """Return the (3, z, y, x) voxel coordinates of a box of samples."""
    points = np.empty((3, *box.shape), np.float32)
    for axis, along in enumerate(np.ogrid[box.slices]):
        points[axis] = along * step
    return points


def column(vector: ArrayLike, ndim: int = 4) -> np.ndarray:
    """Shape (z, y, x) numbers so that they combine with points of `ndim` dimensions."""
    return np.asarray(vector, np.float32).reshape(3, *[1] * (ndim - 1))


def times(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Multiply each of the (3, ...) points by a 3 × 3 matrix."""
    return np.einsum("ij,j...->i...", matrix.astype(np.float32), points)


def inside(points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return which of the (3, ...) points lie in a voxel of a volume of this shape."""
    within = [(p >= -0.5) & (p <= size - 0.5) for p, size in zip(points, shape, strict=True)]
    return within[0] & within[1] & within[2]


def around(points: np.ndarray, margin: int) -> Box:
    """Return the box that holds the (3, ...) points and `margin` further voxels."""
    flat = points.reshape(3, -1)
    first, last = (np.floor(end).astype(int) for end in (flat.min(axis=1), flat.max(axis=1)))
    return Box(tuple(first.tolist()), tuple((last + 2).tolist())).grown(margin)


def nearest_at(array: Array, points: np.ndarray) -> np.ndarray:
    """Return the voxels nearest to the (3, ...) points, in the array's own type."""
    return _gather(array, points, 0, lambda block, at: block[(..., *np.rint(at).astype(np.intp))])


def linear_at(array: Array, points: np.ndarray) -> np.ndarray:
    """Interpolate a volume, or each volume of a stack, linearly at the (3, ...) points."""

    def interpolate(block: np.ndarray, at: np.ndarray) -> np.ndarray:
        stack = for_kernel(block).reshape(-1, *block.shape[-3:])
        values = np.empty((len(stack), at.shape[1]), np.float32)
        _linear(stack, at, values)
        return values.reshape(*block.shape[:-3], -1)

    return _gather(array, points, 0, interpolate)


def cubic_at(array: Array, points: np.ndarray, basis: np.ndarray = CATMULL_ROM) -> np.ndarray:
    """Interpolate a volume at the (3, ...) points, from the 4³ voxels around each."""

    def interpolate(block: np.ndarray, at: np.ndarray) -> np.ndarray:
        values = np.empty(at.shape[1], np.float32)
        _cubic(for_kernel(block), at, basis, values)
        return values

    return _gather(array, points, 1, interpolate)


def for_kernel(block: np.ndarray) -> np.ndarray:
    """Return the one kind of array that kernels are compiled for, copying only if need be."""
    block = np.asarray(block, np.float32, order="C")
    return block if block.flags.behaved else block.copy()


def _gather(
    array: Array,
    points: np.ndarray,
    margin: int,
    interpolate: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> np.ndarray:
    """Read only the part of `array` that the points need, in pieces if they lie far apart."""
    last = np.array(array.shape[-3:], np.float32)[:, None] - 1
    # Unlike clip, these turn NaN into a number, which the kernels rely on to stay in bounds.
    flat = np.fmin(np.fmax(points.reshape(3, -1), 0, dtype=np.float32, order="C"), last)
    box = around(flat, margin)
    if np.prod(box.shape) > _LARGEST_READ:
        halves = np.array_split(flat, 2, axis=1)
        values = np.concatenate([_gather(array, half, margin, interpolate) for half in halves], -1)
    else:
        flat -= np.array(box.start, np.float32)[:, None]
        values = interpolate(read(array, box), flat)
    return values.reshape(*array.shape[:-3], *points.shape[1:])


@kernel
def _linear(stack: np.ndarray, points: np.ndarray, values: np.ndarray) -> None:
    """Trilinear interpolation: Σ f(⌊x⌋ + k) Π (t if k else 1 - t), with t = x - ⌊x⌋."""
    for n in range(points.shape[1]):
        z, y, x = int(points[0, n]), int(points[1, n]), int(points[2, n])
        tz = points[0, n] - np.float32(z)
        ty = points[1, n] - np.float32(y)
        tx = points[2, n] - np.float32(x)
        one = np.float32(1)
        for c in range(stack.shape[0]):
            total = np.float32(0)
            for i in range(2):
                for j in range(2):
                    low, high = stack[c, z + i, y + j, x], stack[c, z + i, y + j, x + 1]
                    weight = (tz if i else one - tz) * (ty if j else one - ty)
                    total += weight * (low + tx * (high - low))
            values[c, n] = total


@kernel
def _cubic(block: np.ndarray, points: np.ndarray, basis: np.ndarray, values: np.ndarray) -> None:
    """Tricubic convolution: Σ f(⌊x⌋ - 1 + k) Π basis[k] · (1, t, t², t³), with t = x - ⌊x⌋."""
    weights = np.empty((3, 4), np.float32)
    for n in range(points.shape[1]):
        for axis in range(3):
            t = points[axis, n] - np.float32(int(points[axis, n]))
            for k in range(4):
                weights[axis, k] = basis[k, 0] + t * (
                    basis[k, 1] + t * (basis[k, 2] + t * basis[k, 3])
                )
        # Unsigned indices spare the checks for negative ones.
        z = np.uint32(points[0, n]) - np.uint64(1)
        y = np.uint32(points[1, n]) - np.uint64(1)
        x = np.uint32(points[2, n]) - np.uint64(1)
        total = np.float32(0)
        for i in range(4):
            for j in range(4):
                row = np.float32(0)
                for k in range(4):
                    voxel = block[z + np.uint64(i), y + np.uint64(j), x + np.uint64(k)]
                    row += weights[2, k] * voxel
                total += weights[0, i] * weights[1, j] * row
        values[n] = total
