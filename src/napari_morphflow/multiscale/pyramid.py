"""The five kinds of pyramid, built one block at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, grid_shape, read_box
from napari_morphflow.core.parallel import each
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, smooth
from napari_morphflow.multiscale.lifting import lift

# The block that is shrunk at once, by step. Larger ones waste less on the halo, but take more
# memory and leave the processor's cache.
_BLOCKS = {2: (64, 128, 256), 4: (128, 128, 128), 8: (192, 192, 192)}
_LARGEST_ROUND = max(_BLOCKS)
_ONE_BLOCK = 2**20  # voxels up to which halos would cost more than threads gain
_LIFTING_REACH = 6  # three steps, each of which predicts and updates from one voxel away


@cache
def _low_pass(name: str) -> tuple[np.ndarray, int]:
    """Return taps that keep the range of greys, and the tap nearest to their centre of mass."""
    if name == "gaussian":
        return BINOMIAL_TAPS, 2
    import pywt

    taps = np.array(pywt.Wavelet(name).rec_lo)
    taps /= taps.sum()
    return taps.astype(np.float32), round(taps @ np.arange(len(taps)))


@dataclass(frozen=True)
class Pyramid:
    """Lifting with three `operators`, or else the `low_pass` "gaussian", "haar", "db2" or "db4"."""

    operators: tuple[str, ...] = ()
    long_axis: int = 0
    low_pass: str = "gaussian"

    @property
    def reach(self) -> int:
        """How far from a voxel, at most, lie the voxels that one halving draws on."""
        return _LIFTING_REACH if self.operators else len(_low_pass(self.low_pass)[0]) - 1

    def has(self, level: int) -> bool:
        return bool(self.operators) or level % 3 == 0

    def halve(self, image: np.ndarray) -> np.ndarray:
        if self.operators:
            return lift(image, self.operators, self.long_axis)
        taps, centre = _low_pass(self.low_pass)
        return smooth(image, taps, 2, centre)

    def between(self, image: np.ndarray, steps: int) -> np.ndarray:
        """Return the level 0, 1 or 2 steps above a cubic one, on the same grid."""
        return lift(image, self.operators[:steps], self.long_axis) if steps else image


GAUSSIAN = Pyramid()


@dataclass(frozen=True)
class Shrinking:
    """Making a cubic level for each pair of a pyramid and a step, one block of a scan at a time.

    The levels equal those made from the whole scan at once.
    """

    shape: Shape
    wanted: Sequence[tuple[Pyramid, int]]

    @property
    def blocks(self) -> list[Box]:
        return Box.whole(self.shape).split(_BLOCKS[self._at_once])

    def empty_levels(self) -> list[np.ndarray]:
        return [np.empty(grid_shape(self.shape, step), np.float32) for _, step in self._first]

    def shrunk(self, read: Callable[[Box], np.ndarray], box: Box) -> list[np.ndarray]:
        """Return one block's part of each level."""
        halo = max(pyramid.reach * (step - 1) for pyramid, step in self._first)
        outer = box.grown(halo + -halo % self._at_once).clipped(self.shape)
        block, parts = read(outer), []
        for pyramid, step in self._first:
            small = block
            for _ in range(step.bit_length() - 1):
                small = pyramid.halve(small)
            parts.append(small[box.within(outer).sampled(step).slices])
        return parts

    def put(self, levels: list[np.ndarray], box: Box, parts: list[np.ndarray]) -> None:
        for level, part, (_, step) in zip(levels, parts, self._first, strict=True):
            level[box.sampled(step).slices] = part

    def finish(self, levels: list[np.ndarray]) -> None:
        """Take the levels that the blocks have filled to the wanted steps."""
        for i, (pyramid, step) in enumerate(self.wanted):
            levels[i] = shrink_array(levels[i], pyramid, step // self._first[i][1])

    @property
    def _at_once(self) -> int:
        """Each octave doubles the halo, so steps beyond the finest wanted wait for `finish`."""
        return min(max(min(step for _, step in self.wanted), 2), _LARGEST_ROUND)

    @property
    def _first(self) -> list[tuple[Pyramid, int]]:
        return [(pyramid, min(step, self._at_once)) for pyramid, step in self.wanted]


def shrink(
    read: Callable[[Box], np.ndarray],
    shape: Shape,
    wanted: Sequence[tuple[Pyramid, int]],
    reporting: bool = False,
) -> list[np.ndarray]:
    """Return the levels that `Shrinking` describes, from one reading of the scan on all cores."""
    shrinking = Shrinking(shape, wanted)
    levels = shrinking.empty_levels()

    def shrink_block(box: Box) -> None:
        shrinking.put(levels, box, shrinking.shrunk(read, box))

    each(shrink_block, shrinking.blocks, reporting=reporting)
    shrinking.finish(levels)
    return levels


def shrink_array(image: np.ndarray, pyramid: Pyramid, step: int = 2) -> np.ndarray:
    """Return the cubic level of an image in memory whose samples lie `step` voxels apart."""
    for _ in range(step.bit_length() - 1):
        if image.size <= _ONE_BLOCK:
            image = pyramid.halve(image)
        else:
            image = shrink(partial(read_box, image), image.shape, [(pyramid, 2)])[0]
    return image
