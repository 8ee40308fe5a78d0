"""The three lattices of an octave, as data.

Points are named by the parity of (z, y, x) on the octave's finer cubic grid. Lengths are in
voxels of that grid.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sampling import for_kernel

Offset = tuple[int, ...]


@dataclass(frozen=True)
class Lattice:
    """Its points, and the stencils on them.

    Attributes:
        period: The points repeat after this many voxels along each axis.
        points: The points within one period.
        faces: Offsets to the neighbours whose cells share a face, one of each opposite pair.
        gradient_weights: Weight of each face in the Green–Gauss gradient.
        edge_weights: Weight of the one-sided difference across each face, for total variation.
    """

    name: str
    period: int
    points: tuple[Offset, ...]
    faces: tuple[Offset, ...]
    gradient_weights: tuple[float, ...]
    edge_weights: tuple[float, ...]


@dataclass(frozen=True)
class LiftingStep:
    """Drops some parities, each of which is predicted from its neighbours among the kept ones."""

    dropped: tuple[Offset, ...]
    kept: tuple[Offset, ...]
    neighbours: tuple[Offset, ...]


def _turned(offsets: list[Offset], long_axis: int) -> tuple[Offset, ...]:
    """The tables below have z as the long axis; roll it to where it belongs."""
    return tuple(tuple(o[(axis - long_axis) % 3] for axis in range(3)) for o in offsets)


def _with_signs(*offsets: Offset) -> list[Offset]:
    return sorted({s for o in offsets for s in itertools.product(*((-d, d) for d in o))})


_AXES: list[Offset] = [(1, 0, 0), (0, 1, 0), (0, 0, 1)]
_CUBOIDAL: list[Offset] = [(0, 0, 0), (0, 1, 1)]
_DODECAHEDRAL: list[Offset] = [*_CUBOIDAL, (1, 0, 1), (1, 1, 0)]
CUBIC = Lattice("cubic", 1, ((0, 0, 0),), tuple(_AXES), (1 / 2,) * 3, (1.0,) * 3)


@cache
def lattice_of(level: int, long_axis: int = 0) -> Lattice:
    """Return the lattice of a level: cubic, dodecahedral and cuboidal in turn."""
    if level % 3 == 0:
        return CUBIC
    if level % 3 == 1:
        faces: list[Offset] = [(1, 1, 0), (1, -1, 0), (1, 0, 1), (1, 0, -1), (0, 1, 1), (0, 1, -1)]
        points = tuple(_DODECAHEDRAL)
        return Lattice("dodecahedral", 2, points, tuple(faces), (1 / 8,) * 6, (1 / 2,) * 6)
    return Lattice(
        "cuboidal",
        2,
        _turned(_CUBOIDAL, long_axis),
        _turned([(2, 0, 0), (0, 1, 1), (0, 1, -1)], long_axis),
        (1 / 8, 1 / 4, 1 / 4),
        (1 / 2, 2**-0.5, 2**-0.5),
    )


@cache
def lifting_step(level: int, long_axis: int = 0) -> LiftingStep:
    """Return the step from `level` to the next coarser one: hv, d1 or d2."""
    tables: list[list[list[Offset]]] = [
        [[*_AXES, (1, 1, 1)], _DODECAHEDRAL, _with_signs(*_AXES)],
        [_DODECAHEDRAL[2:], _CUBOIDAL, _with_signs((1, 1, 0), (1, 0, 1))],
        [_CUBOIDAL[1:], _CUBOIDAL[:1], _with_signs((0, 1, 1))],
    ]
    return LiftingStep(*(_turned(table, long_axis) for table in tables[level % 3]))


def green_gauss(image: np.ndarray, lattice: Lattice) -> np.ndarray:
    """Return the (3, z, y, x) gradient. It holds at the lattice's points, and uses only those.

    By Gauss's theorem the mean gradient in a cell is a sum over its faces, which here comes to
    ∇f(x) = Σ weight(d) (f(x + d) - f(x - d)) d. It is exact for linear f.
    A neighbour outside the volume is extrapolated from the opposite one.
    """
    return _central_differences(image, lattice.faces, lattice.gradient_weights)


def five_point(image: np.ndarray) -> np.ndarray:
    """Return the (3, z, y, x) gradient on the cubic lattice, exact up to the fourth degree.

    Along each axis it is (8 (f(x + 1) - f(x - 1)) - (f(x + 2) - f(x - 2))) / 12.
    """
    offsets = [*_AXES, *(tuple(2 * d for d in axis) for axis in _AXES)]
    return _central_differences(image, offsets, (8 / 12,) * 3 + (-1 / 24,) * 3)


def _central_differences(
    image: np.ndarray, offsets: Sequence[Offset], weights: Sequence[float]
) -> np.ndarray:
    image, gradient = for_kernel(image), np.zeros((3, *image.shape), np.float32)
    for face, weight in zip(offsets, weights, strict=True):
        check_cancelled()
        _add_differences(image, face, weight, gradient)
    return gradient


@kernel
def _add_differences(image: np.ndarray, face: Offset, weight: float, gradient: np.ndarray) -> None:
    """gradient += weight (f(x + d) - f(x - d)) d. A missing side counts as the other one does."""
    depth, rows, columns = image.shape
    steps, across = np.empty((2, columns), np.float32), np.empty(columns, np.float32)
    for z in range(depth):
        for y in range(rows):
            steps[:] = np.nan
            for side in range(2):
                way = 1 - 2 * side
                k, j, shift = z + way * face[0], y + way * face[1], way * face[2]
                if 0 <= k < depth and 0 <= j < rows:
                    for x in range(max(-shift, 0), columns - max(shift, 0)):
                        change = image[k, j, np.uintp(x + shift)] - image[z, y, np.uintp(x)]
                        steps[side, np.uintp(x)] = -change if side else change
            for x in range(columns):
                a, b = steps[0, x], steps[1, x]
                both = (b if np.isnan(a) else a) + (a if np.isnan(b) else b)
                across[x] = np.float32(0) if np.isnan(both) else both
            for axis in range(3):
                factor = np.float32(weight * face[axis])
                for x in range(columns if factor else 0):
                    gradient[axis, z, y, x] += factor * across[x]
