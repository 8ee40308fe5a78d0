"""Min and max lifting in 3D.

Min-lifting (Heijmans and Goutsias 2000; in 3D, Nogatz, Redenbach and Schladitz 2023) has two steps,
and max-lifting mirrors them:

    predict:  detail(dropped) = value(dropped) - min(value of its kept neighbours)
    update:   value(kept)    += min(0, min(detail of its dropped neighbours))

An octave is held as its eight strided sub-arrays, one for each parity, so that every stencil
runs along contiguous rows. NaN marks a missing value, and is left out like a neighbour outside
the volume.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from napari_morphflow.core.blocks import Shape, grid_shape
from napari_morphflow.core.lanes import WIDTH, load, splat, store, where_less
from napari_morphflow.core.parallel import kernel
from napari_morphflow.multiscale.lattice import Offset, lifting_step

_SIGN = {"min": 1.0, "max": -1.0}


@kernel
def _split(image: np.ndarray, parts: np.ndarray) -> None:
    """parts[4a + 2b + c] = image[a::2, b::2, c::2], inside a rim of one sample."""
    for z in range(image.shape[0]):
        for y in range(image.shape[1]):
            for odd in range(2):
                part = 4 * (z % 2) + 2 * (y % 2) + odd
                for x in range((image.shape[2] + 1 - odd) // 2):
                    parts[part, z // 2 + 1, y // 2 + 1, x + 1] = image[z, y, 2 * x + odd]


@kernel
def _add_extreme(
    parts: np.ndarray, target: int, sources: np.ndarray, sign: float, limit: float, factor: float
) -> None:
    """target += factor min(limit, min(sign neighbour)), or nothing if that is infinite.

    With no limit this is the predict step, and with a limit of 0 the update step.
    """
    _, depth, rows, columns = parts.shape
    first = (target * depth + 1) * rows * columns
    for i in range(first, first + (depth - 2) * rows * columns, WIDTH):
        least = splat(limit)
        for source in sources:
            value = load(parts, i + source) * sign
            least = where_less(value, least, value, least)
        store(parts, i, load(parts, i) + where_less(least, np.inf, least, 0.0) * factor)


@kernel
def _add_mean(parts: np.ndarray, target: int, sources: np.ndarray) -> None:
    """target += the mean of its neighbours that are not NaN, which is NaN if there are none."""
    _, depth, rows, columns = parts.shape
    first = (target * depth + 1) * rows * columns
    for i in range(first, first + (depth - 2) * rows * columns, WIDTH):
        total, count = splat(0.0), splat(0.0)
        for source in sources:
            value = load(parts, i + source)
            total += where_less(value, np.inf, value, 0.0)
            count += where_less(value, np.inf, 1.0, 0.0)
        store(parts, i, load(parts, i) + total / count)


@cache
def _stencils(
    targets: tuple[Offset, ...], sources: tuple[Offset, ...], offsets: tuple[Offset, ...]
) -> list[tuple[int, np.ndarray]]:
    """For each target parity, the moves (part, z, y, x) to its neighbours among `sources`."""
    stencils = []
    for target in targets:
        reached = [p for p in np.add(target, offsets) if tuple(p % 2) in sources]
        moves = [((p % 2 - target) @ (4, 2, 1), *(p // 2)) for p in reached]
        stencils.append((int(np.dot(target, (4, 2, 1))), np.array(moves)))
    return stencils


class Octave:
    """A cubic image that is lifted in place. Steps 0, 1 and 2 are hv, d1 and d2.

    After a step, the kept points hold the coarser level and the dropped ones their details.
    """

    def __init__(self, image: np.ndarray, long_axis: int = 0) -> None:
        self.shape: Shape = image.shape
        self.long_axis = long_axis
        depth, rows, columns = (size + 2 for size in grid_shape(image.shape, 2))
        columns += -columns % WIDTH
        # Stencils on the rim of a part reach into its neighbours, so there is a spare at each end.
        self._parts = np.full((10, depth, rows, columns), np.nan, np.float32)[1:-1]
        self._strides = np.array(self._parts.strides) // self._parts.itemsize
        _split(np.ascontiguousarray(image, np.float32), self._parts)

    def lift(self, step: int, operator: str) -> None:
        self._predict(step, operator, -1.0)
        self._update(step, operator, 1.0)

    def unlift(self, step: int, operator: str) -> None:
        self._update(step, operator, -1.0)
        self._predict(step, operator, 1.0)

    def restore_without_detail(self, step: int, operator: str) -> None:
        """Undo a step as if its details were zero. "mean" predicts by the neighbours' mean."""
        table = lifting_step(step, self.long_axis)
        for parity in table.dropped:
            self.part(parity)[...] = 0
        if operator != "mean":
            self._predict(step, operator, 1.0)
            return
        for target, moves in _stencils(table.dropped, table.kept, table.neighbours):
            _add_mean(self._parts, target, moves @ self._strides)

    def part(self, parity: Offset) -> np.ndarray:
        """Return a view of the points of one parity."""
        (z, y, x), (depth, rows, columns) = parity, self.shape
        own = self._parts[4 * z + 2 * y + x]
        return own[1 : (depth + 3 - z) // 2, 1 : (rows + 3 - y) // 2, 1 : (columns + 3 - x) // 2]

    def merged(self) -> np.ndarray:
        image = np.empty(self.shape, np.float32)
        for z, y, x in np.ndindex(2, 2, 2):
            image[z::2, y::2, x::2] = self.part((z, y, x))
        return image

    def _predict(self, step: int, operator: str, factor: float) -> None:
        table = lifting_step(step, self.long_axis)
        stencils = _stencils(table.dropped, table.kept, table.neighbours)
        self._apply(stencils, _SIGN[operator], np.inf, factor)

    def _update(self, step: int, operator: str, factor: float) -> None:
        table = lifting_step(step, self.long_axis)
        stencils = _stencils(table.kept, table.dropped, table.neighbours)
        self._apply(stencils, _SIGN[operator], 0.0, factor)

    def _apply(
        self, stencils: list[tuple[int, np.ndarray]], sign: float, limit: float, factor: float
    ) -> None:
        for target, moves in stencils:
            _add_extreme(self._parts, target, moves @ self._strides, sign, limit, sign * factor)


def lift(image: np.ndarray, operators: Sequence[str], long_axis: int = 0) -> np.ndarray:
    """Lift by one step for each operator, three at most, and return the level that is left.

    A non-cubic level comes on the grid of `image`, with means between its points.
    """
    octave = Octave(image, long_axis)
    for step, operator in enumerate(operators):
        octave.lift(step, operator)
    if len(operators) == 3:
        return octave.part((0, 0, 0)).copy()
    for step in reversed(range(len(operators))):
        octave.restore_without_detail(step, "mean")
    return octave.merged()


def fill(image: np.ndarray, operators: Sequence[str], long_axis: int = 0) -> np.ndarray:
    """Predict, with zero detail, the points that one step for each operator would drop."""
    octave = Octave(image, long_axis)
    for step in reversed(range(len(operators))):
        octave.restore_without_detail(step, operators[step])
    return octave.merged()
