"""A quick look at a thinned field: its bulk deformation, its noise, and where it may jump.

Every few samples are kept, so that a crack lies within one or two differences.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.analysis.cracks.searched_field import (
    BLOCK_EDGE,
    SearchedField,
    Spread,
    Window,
)
from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Box, read_box
from napari_morphflow.core.monitor import phase

_STATISTICS_BLOCKS = 64
_STATISTICS_SAMPLES = 60_000  # along each axis
_CLIP = 4.0  # a jump of this many times the noise does not count as noise


class Overview(NamedTuple):
    """What holds for the field as a whole."""

    blocks: list[Box]  # those in which anything was measured
    volume: float  # the number of voxels that were measured
    bulk: np.ndarray  # the typical gradient, as [component, axis], in voxels per sample
    noise: float  # the RMS of the apparent jumps away from cracks, in voxels


def overview_of(field: SearchedField, spread: Spread) -> Overview:
    """Read the whole mask, and a sample of the field."""
    blocks = Box.whole(field.grid).split(BLOCK_EDGE)
    with phase(0, 0.5):
        counts = np.array(spread(_measured_in, field, blocks))
    occupied = np.flatnonzero(counts)
    chosen = occupied
    if len(occupied) > _STATISTICS_BLOCKS:
        # Golden-ratio steps do not fall in line with the rows of blocks.
        shares = np.arange(_STATISTICS_BLOCKS) * 0.618034 % 1
        chosen = occupied[np.unique((shares * len(occupied)).astype(int))]
    stride = 2 * field.reach
    every = int(counts[chosen].sum()) // (stride**3 * _STATISTICS_SAMPLES) | 1
    with phase(0.5, 1):
        samples = spread(partial(_differences_in, every=every), field, [blocks[i] for i in chosen])
    bulk, jumps = np.zeros((3, 3), np.float32), [np.empty(0, np.float32)]
    for axis, parts in enumerate(zip(*samples, strict=True)):
        differences = np.concatenate(parts, axis=-1)
        if differences.size:
            typical = np.median(differences[1], axis=1, keepdims=True)
            bulk[:, axis] = typical[:, 0] / stride
            jumps.append(np.linalg.norm(_excess(*differences - typical), axis=0))
    volume = float(counts.sum()) * field.step**3
    return Overview([blocks[i] for i in occupied], volume, bulk, _noise(np.concatenate(jumps)))


def suspects_in(
    window: Window, cells: Box, stride: int, bulk: np.ndarray, least_jump: float
) -> np.ndarray:
    """Return which of the `cells`, of `stride` samples each, may hold a jump this large."""
    known = Box.whole(window.measured.shape).sampled(stride)
    own = cells.within(Box(window.start, window.start).sampled(stride))
    near = Box(own.grown(2).start, own.grown(3).stop).overlap(known)
    kept: Any = (..., *[slice(None, None, stride)] * 3)
    thinned = read_box(window.displacement[kept], near).copy()
    hits = np.zeros(near.shape, bool)
    for axis in (axis for axis, size in enumerate(near.shape) if size > 1):
        differences = _differences(thinned, axis)
        differences -= stride * bulk[:, axis, None, None, None]
        squares = np.square(_excess(*_with_neighbours(differences))).sum(axis=0)
        # A jump that falls on a kept sample is split in two.
        np.moveaxis(hits, axis, 0)[:-1] |= squares > (least_jump / 2) ** 2
    # The mask is only asked roughly: it may leave out the inside of a crack.
    hits &= ndi.maximum_filter(read_box(window.measured[kept], near), 3)
    return ndi.maximum_filter(hits, 3)[own.within(near).slices]


def _measured_in(field: SearchedField, block: Box) -> int:
    return int(np.count_nonzero(lazy.read(field.mask, block)))


def _differences_in(field: SearchedField, block: Box, every: int) -> list[np.ndarray]:
    """Return for each axis `every` so many measured differences, between their neighbours.

    They come as (before, middle and after; component; n), with NaN for one that is not measured.
    """
    kept: Any = (..., *[slice(None, None, 2 * field.reach)] * 3)
    mask = lazy.read(field.mask, block)[kept]
    thinned = np.where(mask, lazy.read(field.displacement, block)[kept], np.float32(np.nan))
    samples = []
    for axis in range(3):
        differences = _differences(thinned, axis)
        chosen = np.flatnonzero(~np.isnan(differences[0]))[::every]
        rows = _with_neighbours(differences)
        samples.append(np.stack([row.reshape(3, -1).take(chosen, axis=1) for row in rows]))
    return samples


def _noise(jumps: np.ndarray) -> float:
    squares = np.sort(jumps[~np.isnan(jumps)]).astype(np.float64) ** 2
    if not squares.size:
        return 0.0
    # Grown from below, so that it settles on the noise and never takes in the cracks.
    mean_squares = np.cumsum(squares) / np.arange(1, len(squares) + 1)
    next_stands_out = np.append(squares[1:] > _CLIP**2 * mean_squares[:-1], True)
    most = int(0.75 * len(squares))
    return float(np.sqrt(mean_squares[most + np.argmax(next_stands_out[most:])]))


def _excess(before: np.ndarray, middle: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return what the middle of three differences has beyond the stretch that all of them share.

    This is what detects a crack. A second crack in one neighbour does not change it.
    """
    lowest = np.minimum(np.minimum(before, after), middle)
    highest = np.maximum(np.maximum(before, after), middle)
    return middle - np.minimum(np.maximum(lowest, 0), highest)


def _differences(thinned: np.ndarray, axis: int) -> np.ndarray:
    """Return the differences along an axis, which becomes the first after the component's."""
    return np.diff(np.ascontiguousarray(np.moveaxis(thinned, axis + 1, 1)), axis=1)


def _with_neighbours(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    second, last_but_one = values[:, :2][:, -1:], values[:, -2:][:, :1]
    padded = np.concatenate([second, values, last_but_one], axis=1)
    return padded[:, :-2], padded[:, 1:-1], padded[:, 2:]
