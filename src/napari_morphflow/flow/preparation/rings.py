"""Patterns that circle the scanner's axis: rings, the cone's shadow, cupping.

They stay in place while the specimen moves, so they pull the field toward zero. Each is nearly
constant along a short arc around the axis. So once the scans are aligned, every arc's mean is
taken from both. That also takes a few percent of the specimen's texture, but the same from each
scan, so it cannot bias the field.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.lanes import WIDTH, counting, first_less, gather, load, store, where_less
from napari_morphflow.core.parallel import inlined, kernel
from napari_morphflow.flow.robust import robust_spread

# Narrower and shorter arcs follow the patterns more closely, and take more of the texture.
_ARC_WIDTH = 0.5  # voxels
_ARC_LENGTH = 40.0  # voxels, at most
_FEWEST_ARCS = 8  # to a circle; a scan over half a turn has only half rings
_OUTLIER = 2.0  # times the usual residual on an arc; what is larger may be a crack
_LEVEL, _DIFFERENCE, _EXPECTED, _INLIERS = range(4)


class Axis(NamedTuple):
    """A line along z, y or x, through `centre` on the two other axes, in voxels of the scans."""

    direction: int
    centre: tuple[float, float]

    def remove_rings(
        self,
        reference: np.ndarray,
        warped: np.ndarray,
        unloaded: np.ndarray,
        start: Sequence[int],
        step: int,
    ) -> None:
        """Take each arc's mean from two aligned float32 blocks, but leave a crack's dark sheet in.

        `unloaded` is the reference, warped as the deformed scan was. It differs from the
        reference at a shadow's edge as that scan does, but not at a new crack.
        """
        one, other = (axis for axis in range(3) if axis != self.direction)
        centre = self.centre[0] / step - start[one], self.centre[1] / step - start[other]
        arcs = arcs_around((reference.shape[one], reference.shape[other]), centre)
        means = _arc_means(reference, warped, unloaded, arcs, self.direction)
        # The texture, which has moved, scatters what is expected.
        least = 1.5 * robust_spread(means[_EXPECTED])
        _subtract(reference, warped, means, least, arcs, self.direction)


@lru_cache(32)
def arcs_around(shape: tuple[int, int], centre: tuple[float, float]) -> np.ndarray:
    """Number the arcs around `centre` that the pixels of a slice lie on."""
    arcs = np.empty(shape, np.uint32)
    _number_arcs(float(centre[0]), float(centre[1]), arcs)
    return arcs


@kernel
def _number_arcs(centre_y: float, centre_x: float, out: np.ndarray) -> None:
    rows, columns = out.shape
    middle = math.hypot(rows / 2 - centre_y, columns / 2 - centre_x) / _ARC_WIDTH
    reach = (math.hypot(rows, columns) / 2 + 1) / _ARC_WIDTH
    innermost, outermost = int(max(middle - reach, 0)), int(middle + reach)
    numbers, found = np.zeros((outermost - innermost + 1, _arcs_on(outermost)), np.uint32), 0
    for y in range(rows):
        for x in range(columns):
            dy, dx = np.float32(y - centre_y), np.float32(x - centre_x)
            ring = int(math.sqrt(dy * dy + dx * dx) / _ARC_WIDTH)
            # Staggered from ring to ring, so that the arcs' ends do not line up as edges.
            turn = math.atan2(dy, dx) / (2 * np.pi) + ring * 0.382
            arc = min(int((turn - math.floor(turn)) * _arcs_on(ring)), _arcs_on(ring) - 1)
            if not numbers[ring - innermost, arc]:
                found += 1
                numbers[ring - innermost, arc] = found
            out[y, x] = numbers[ring - innermost, arc] - 1


@inlined
def _arcs_on(ring: int) -> int:
    return max(math.ceil(ring * (2 * np.pi * _ARC_WIDTH / _ARC_LENGTH)), _FEWEST_ARCS)


@inlined
def _add(sums: np.ndarray, i: int, known: Any, term: Any) -> None:
    store(sums, i, load(sums, i) + where_less(known, np.inf, term, 0.0))


@inlined
def _upper_median(values: np.ndarray, ordered: np.ndarray) -> float:
    """Leaves NaN out. `ordered` is room to sort in, by insertion, as there are few values."""
    count, ordered[0] = 0, np.nan
    for value in values:
        if not np.isnan(value):
            i = count
            while i and ordered[np.uintp(i - 1)] > value:
                ordered[np.uintp(i)] = ordered[np.uintp(i - 1)]
                i -= 1
            ordered[np.uintp(i)], count = value, count + 1
    return float(ordered[count // 2])


@kernel
def _arc_means(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, arcs: np.ndarray, direction: int
) -> np.ndarray:
    """Return the means of a, d = a - b, a - c and w d, as (4, arc, slice), where b has values.

    The robust weight is w = 1 / (1 + d⁴ / scale⁴), with a scale for each arc that is common to
    all slices. A vector holds one pixel of several slices.
    """
    gaps, slices = (a.shape[1] * a.shape[2], a.shape[2], 1), a.shape[direction]
    along, down, right = gaps[direction], gaps[int(direction == 0)], gaps[2 - int(direction == 2)]
    depth, flat, count = slices + -slices % WIDTH, arcs.reshape(-1), arcs.max() + 1
    means, size = np.zeros((4, count, depth), np.float32), count * depth
    squares, counts = np.zeros((count, depth), np.float32), np.zeros((count, depth), np.float32)
    differences = np.empty(depth * arcs.size, np.float32)
    for z in range(0, slices, WIDTH):
        offsets = where_less(counting(), slices - z, counting() * along, 0.0)
        for y in range(arcs.shape[0]):
            for x in range(arcs.shape[1]):
                i, at = z * along + y * down + x * right, arcs[y, x] * depth + z
                here = gather(a, i, offsets)
                d = where_less(counting(), slices - z, here - gather(b, i, offsets), np.nan)
                store(differences, z * arcs.size + (y * arcs.shape[1] + x) * WIDTH, d)
                if first_less(d, np.inf) < WIDTH:
                    expected = here - gather(c, i, offsets)
                    _add(counts, at, d, 1.0)
                    _add(squares, at, d, d * d)
                    _add(means, _LEVEL * size + at, d, here)
                    _add(means, _DIFFERENCE * size + at, d, d)
                    _add(means, _EXPECTED * size + at, d, where_less(expected, np.inf, expected, d))
    for i in range(0, size, WIDTH):
        store(squares, i, load(squares, i) / load(counts, i))
        for at in range(i, _INLIERS * size, size):
            store(means, at, load(means, at) / load(counts, i))
    scales, ordered = np.empty(count, np.float32), np.empty(depth, np.float32)
    for arc in range(count):
        scales[arc] = 1 / (_OUTLIER * (math.sqrt(_upper_median(squares[arc], ordered)) + 1e-30))
    counts[:] = 1  # as if one more pixel had no difference, for an arc that lies in a crack
    for z in range(0, slices, WIDTH):
        for pixel in range(arcs.size):
            d, at = load(differences, z * arcs.size + pixel * WIDTH), flat[pixel] * depth + z
            ratio = d * scales[flat[pixel]]
            weight = 1.0 / (1.0 + ratio * ratio * (ratio * ratio))
            _add(counts, at, d, weight)
            _add(means, _INLIERS * size + at, d, weight * d)
    for i in range(0, size, WIDTH):
        store(means, _INLIERS * size + i, load(means, _INLIERS * size + i) / load(counts, i))
    return means


@kernel
def _subtract(
    a: np.ndarray, b: np.ndarray, means: np.ndarray, least: float, arcs: np.ndarray, direction: int
) -> None:
    """Take the level from a. Take from b the level less the difference that is no crack."""
    _, count, depth = means.shape
    levels = np.empty((depth, count, 2), np.float32)
    for z in range(depth):
        for arc in range(count):
            level, difference = means[_LEVEL, arc, z], means[_DIFFERENCE, arc, z]
            expected = means[_EXPECTED, arc, z] * np.sign(difference)
            is_edge = expected > max(abs(difference) / 2, least)
            levels[z, arc, 0] = level
            levels[z, arc, 1] = level - (difference if is_edge else means[_INLIERS, arc, z])
    for z in range(a.shape[0]):
        for y in range(a.shape[1]):
            row = arcs[y if direction == 0 else z]
            for x in range(a.shape[2]):
                own, arc = (x, row[y]) if direction == 2 else (y if direction else z, row[x])
                a[z, y, x] -= levels[np.uintp(own), arc, 0]
                b[z, y, x] -= levels[np.uintp(own), arc, 1]
