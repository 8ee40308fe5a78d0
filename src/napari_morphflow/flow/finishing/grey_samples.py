"""Sampling two roughly aligned scans block by block, to match their greys."""

from dataclasses import replace

import numpy as np

from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import UNMATCHED, ScanPair
from napari_morphflow.flow.preparation.greys import match_greys

_BLOCK = (32, 64, 128)


def _aligned_samples(pair: ScanPair, grid: Grid, stride: int) -> np.ndarray:
    """Return each scan and its gradient at every `stride`th voxel, as (2, 4, z, y, x).

    There is one more sample, of NaN, so that the last node of the greys lies past the last voxel.
    """
    whole = grid.box.sampled(pair.step)
    samples = np.full((2, 4, *(n + 1 for n in grid_shape(whole.shape, stride))), np.nan, np.float32)
    cell = grid.cell // pair.step

    def sample(box: Box) -> None:
        def shifted(image: np.ndarray, shift: np.ndarray) -> np.ndarray:
            spans = zip(1 + shift, box.shape, strict=True)
            return image[tuple(slice(first, first + size, stride) for first, size in spans)]

        images = pair.aligned(grid.around(box.scaled(pair.step)), cell, box)
        for image, out in zip(images, samples[..., *box.sampled(stride).slices], strict=True):
            out[0] = shifted(image, np.zeros(3, int))
            for axis, slope in zip(np.eye(3, dtype=int), out[1:], strict=True):
                slope[...] = (shifted(image, axis) - shifted(image, -axis)) * (stride / 2)

    each(sample, whole.split(_BLOCK))
    return samples


def measure_greys(pair: ScanPair, grid: Grid, stride: int, rounds: int) -> np.ndarray:
    """Return the gain and offset at the pair's `greys_step`, from every `stride`th voxel."""
    first, second = _aligned_samples(replace(pair, greys=UNMATCHED), grid, stride)
    coarsening = pair.greys_step // (pair.step * stride)
    return match_greys(first[0], second[0], coarsening, rounds, (first[1:], second[1:]))
