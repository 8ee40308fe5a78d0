"""A specimen that seems to have grown or shrunk alike in all directions."""

import math

import numpy as np

from napari_morphflow.core.blocks import Box, VoxelSize
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.pipeline.engine.faults.fault import Fault

_RESIZED = (
    "The specimen is {size:.1%} {larger} in {{scan}} than in {{other}}, along all three axes. "
    "Unless it has {swollen}, a voxel size is wrong or the magnification has changed. Check both "
    "voxel sizes."
)
_MOST_STRAIN = 0.005  # far more than concrete or rock take in all directions at once
_ALIKE = 0.5  # the range of the principal strains, over their mean
_SAMPLES = 16**3


def wrong_scale(pair: ScanPair, grid: Grid, voxel_size: VoxelSize | None) -> list[Fault]:
    shape = pair.reference.shape
    stride = math.ceil((math.prod(shape) / _SAMPLES) ** (1 / 3) / grid.cell)
    step = stride * grid.cell
    inside = pair.specimen.inside(Box.whole(shape).sampled(step), step)
    field = np.asarray(grid.field[:, *(slice(0, size * stride, stride) for size in inside.shape)])
    edges = np.array(voxel_size or (1, 1, 1))
    stretch = (np.eye(3) + Affine.of(field, step, inside).gradient) * edges[:, None] / edges
    strains = np.linalg.svd(stretch, compute_uv=False) - 1
    mean = float(strains.mean())
    if abs(mean) <= _MOST_STRAIN or np.ptp(strains) > _ALIKE * abs(mean):
        return []
    larger, swollen = ("larger", "swollen") if mean > 0 else ("smaller", "shrunk")
    return [Fault(_RESIZED.format(size=abs(mean), larger=larger, swollen=swollen), 1)]
