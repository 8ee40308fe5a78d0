"""Coarser copies of large volumes, which napari shows when zoomed out, and in 3D."""

import math
from collections.abc import Sequence

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape
from napari_morphflow.core.lazy import lazy_array, remembering
from napari_morphflow.pipeline.result import Result, warped_at
from napari_morphflow.pipeline.saved.run import saved_levels

# So many samples slice at once, and are computed whole in seconds, as napari's 3D view needs.
MOST_SAMPLES = 256**3


def is_large(shape: Shape) -> bool:
    return math.prod(shape[-3:]) > MOST_SAMPLES


def factors_for(shape: Shape) -> list[int]:
    """Return 1, 2, 4 and so on, up to the first factor that makes the volume small."""
    factors = [1]
    while is_large(grid := grid_shape(shape, factors[-1])) and max(grid) > 1:
        factors.append(2 * factors[-1])
    return factors


def one_or_all(levels: list[Array]) -> Array:
    """Return the data of a layer, which is multiscale if it is a list."""
    # With every slice, napari asks for the coarsest level's once more, for the layer's thumbnail.
    return [*levels[:-1], remembering(levels[-1])] if len(levels) > 1 else levels[0]


def saved_stages(stages: Sequence[Result]) -> list[Sequence[Result]]:
    """Return the stages at each multiscale level that all of them have on disk."""
    saved = [{level.step // s.step: level for level in saved_levels(s)} for s in stages]
    found: list[Sequence[Result]] = []
    for factor in sorted(set(saved[0]).intersection(*saved)):
        found.append([levels[factor] for levels in saved])
        if not is_large(found[-1][0].mask.shape):
            break
    return found


def thinned(volume: Array, factor: int) -> Array:
    def compute(box: Box) -> np.ndarray:
        picked = (slice(span.start, span.stop, factor) for span in box.scaled(factor).slices)
        return np.asarray(volume[tuple(picked)])

    shape = grid_shape(volume.shape, factor)
    if factor == 1 and not is_large(shape):
        return volume
    # In pieces, a slice across a large file is read on all cores, and through smaller buffers.
    return lazy_array(compute, shape, volume.dtype)


def warped_scan(stage: Result, factor: int) -> Array:
    """Return every few voxels of the warped scan, from the coarsest level that has them all."""
    levels = saved_levels(stage) if factor > stage.step else [stage]
    source = [level for level in levels if level.step <= max(factor, stage.step)][-1]
    return warped_at(source, factor)
