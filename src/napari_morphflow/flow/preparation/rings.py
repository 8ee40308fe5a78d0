"""Patterns that circle the scanner's axis: rings, the cone's shadow, cupping.

They stay in place while the specimen moves, so they pull the field toward zero. Each is nearly
constant along a short arc around the axis. So once the scans are aligned, every arc's mean is
taken from both. That also takes a few percent of the specimen's texture, but the same from each
scan, so it cannot bias the field.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.parallel import kernel
from napari_morphflow.flow.robust import robust_spread

# Narrower and shorter arcs follow the patterns more closely, and take more of the texture.
_ARC_WIDTH = 0.5  # voxels
_ARC_LENGTH = 40.0  # voxels, at most
_FEWEST_ARCS = 8  # to a circle; a scan over half a turn has only half rings
_OUTLIER = 2.0  # times the usual residual on an arc; what is larger may be a crack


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
        """Take each arc's mean from two aligned blocks, but leave a crack's dark sheet in.

        `unloaded` is the reference, warped as the deformed scan was. It differs from the
        reference at a shadow's edge as that scan does, but not at a new crack.
        """
        first, second, third = (
            np.ascontiguousarray(np.moveaxis(block, self.direction, 0))
            for block in (reference, warped, unloaded)
        )
        centre = np.divide(self.centre, step) - np.delete(start, self.direction)
        arcs = arcs_around(first.shape[1:], tuple(centre.tolist()))
        level, difference, square, expected = _arc_moments(first, second, third, arcs)
        usual = np.sqrt(_median_along_axis(square)) + np.float32(1e-30)
        without_crack = _inlier_means(first, second, arcs, _OUTLIER * usual)
        # The texture, which has moved, scatters what is expected.
        least = np.maximum(np.abs(difference) / 2, 1.5 * robust_spread(expected))
        is_edge = expected * np.sign(difference) > least
        _subtract(first, level, arcs)
        _subtract(second, level - np.where(is_edge, difference, without_crack), arcs)
        if self.direction:
            reference[...], warped[...] = (
                np.moveaxis(x, 0, self.direction) for x in (first, second)
            )


@lru_cache(32)
def arcs_around(shape: tuple[int, ...], centre: tuple[float, ...]) -> np.ndarray:
    """Number the arcs around `centre` that the pixels of a slice lie on."""
    y, x = (np.arange(size, dtype=np.float32) - c for size, c in zip(shape, centre, strict=True))
    ring = (np.hypot(y[:, None], x) / _ARC_WIDTH).astype(np.int64)
    count = np.maximum(np.ceil(ring * (2 * np.pi * _ARC_WIDTH / _ARC_LENGTH)), _FEWEST_ARCS)
    # Staggered from ring to ring, so that the arcs' ends do not line up as edges.
    turn = (np.arctan2(y[:, None], x) / (2 * np.pi) + ring * 0.382) % 1
    number = ring * int(count.max()) + (turn * count).astype(np.int64)
    return np.unique(number, return_inverse=True)[1].reshape(shape).astype(np.uint32)


def _median_along_axis(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values, axis=0)
    middle = np.count_nonzero(~np.isnan(ordered), axis=0) // 2
    return np.take_along_axis(ordered, middle[None], axis=0)[0]


@kernel
def _arc_moments(a: np.ndarray, b: np.ndarray, c: np.ndarray, arcs: np.ndarray) -> np.ndarray:
    """Return the means of a, a - b, (a - b)² and a - c, as (4, slice, arc), where b has values."""
    means = np.zeros((4, len(a), arcs.max() + 1), np.float32)
    counts = np.empty(means.shape[2], np.float32)
    for z in range(len(a)):
        counts[:] = 0
        for y in range(arcs.shape[0]):
            for x in range(arcs.shape[1]):
                arc, here = arcs[y, x], a[z, y, x]
                difference, expected = here - b[z, y, x], here - c[z, y, x]
                if not np.isnan(difference):
                    counts[arc] += 1
                    means[0, z, arc] += here
                    means[1, z, arc] += difference
                    means[2, z, arc] += difference * difference
                    means[3, z, arc] += difference if np.isnan(expected) else expected
        for moment in range(4):
            for arc in range(len(counts)):
                means[moment, z, arc] /= counts[arc]
    return means


@kernel
def _inlier_means(a: np.ndarray, b: np.ndarray, arcs: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the mean of a - b on each arc, with the robust weight 1 / (1 + (a - b)⁴ / scale⁴)."""
    means = np.zeros((len(a), len(scales)), np.float32)
    weights = np.empty(len(scales), np.float32)
    for z in range(len(a)):
        weights[:] = 1  # as if one more pixel had no difference, for an arc that lies in a crack
        for y in range(arcs.shape[0]):
            for x in range(arcs.shape[1]):
                arc, difference = arcs[y, x], a[z, y, x] - b[z, y, x]
                if not np.isnan(difference):
                    square = (difference / scales[arc]) ** 2
                    weight = np.float32(1) / (np.float32(1) + square * square)
                    means[z, arc] += weight * difference
                    weights[arc] += weight
        for arc in range(len(scales)):
            means[z, arc] /= weights[arc]
    return means


@kernel
def _subtract(image: np.ndarray, means: np.ndarray, arcs: np.ndarray) -> None:
    for z in range(len(image)):
        for y in range(arcs.shape[0]):
            for x in range(arcs.shape[1]):
                image[z, y, x] -= means[z, arcs[y, x]]
