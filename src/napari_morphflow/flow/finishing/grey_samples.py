"""Sampling two roughly aligned scans block by block, to match their greys."""

from dataclasses import replace

import numpy as np

from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.preparation.greys import match_greys, overall_match
from napari_morphflow.flow.warp import UNMATCHED

_BLOCK = (32, 64, 128)


def _aligned_samples(
    pair: ScanPair, grid: Grid, stride: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return both scans at every `stride`th voxel, and the (3, z, y, x) gradient of each.

    There is one more sample, of NaN, so that the last node of the greys lies past the last voxel.
    """
    whole = grid.box.sampled(pair.step)
    shape = [size + 1 for size in grid_shape(whole.shape, stride)]
    values, *gradients = (np.full((n, *shape), np.nan, np.float32) for n in (2, 3, 3))

    def sample(box: Box) -> None:
        own, ahead, behind = (
            [slice(first, first + size, stride) for size in box.shape] for first in (1, 2, 0)
        )
        images = pair.aligned(grid, box)
        place = box.sampled(stride).slices
        for image, value, gradient in zip(images, values, gradients, strict=True):
            value[place] = image[*own]
            for axis, slope in enumerate(gradient):
                one, other = (
                    image[*own[:axis], to[axis], *own[axis + 1 :]] for to in (ahead, behind)
                )
                np.subtract(one, other, out=slope[place])

    each(sample, whole.split(_BLOCK))
    for gradient in gradients:
        gradient *= stride / 2
    return values, gradients


def measure_greys(pair: ScanPair, grid: Grid, stride: int, rounds: int) -> np.ndarray:
    """Return the gain and offset at the pair's `greys_step`, from every `stride`th voxel."""
    (first, second), (slopes, others) = _aligned_samples(
        replace(pair, greys=UNMATCHED), grid, stride
    )
    others *= overall_match(first, second)[0]
    slopes += others
    slopes /= 2
    del others
    return match_greys(first, second, pair.greys_step // (pair.step * stride), rounds, slopes)
