"""The normal of the crack at one place, from a search of its surroundings alone."""

from dataclasses import replace

import numpy as np

from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Box
from napari_morphflow.pipeline.cracks import Cracks, find_cracks
from napari_morphflow.pipeline.result import Result

_TILE = 32  # in samples. The places in one tile share a search, so a dragged line stays quick.
_MARGIN = 20  # in samples
_ON_CRACK = 2.5  # in samples
_PATCH = 4.0  # in samples: the radius over which normals are averaged


def surroundings(result: Result, voxel: np.ndarray) -> Box:
    """Return the box of samples in which to look for a crack through a voxel."""
    start = (voxel / result.step // _TILE * _TILE).astype(int)
    tile = Box(tuple(start.tolist()), tuple((start + _TILE).tolist()))
    return tile.grown(_MARGIN).clipped(result.mask.shape)


def cracks_in(result: Result, box: Box) -> Cracks:
    """Find the cracks in a box of samples. Their positions count from its start."""
    voxels, diagnosis = box.scaled(result.step), result.diagnosis
    if diagnosis is not None:
        diagnosis = replace(diagnosis, sheets=diagnosis.sheets.within(voxels))
        diagnosis = diagnosis.moved(-np.array(voxels.start))
    part = Result(
        displacement=lazy.read(result.displacement, box),
        mask=lazy.read(result.mask, box),
        step=result.step,
        shape=voxels.shape,
        voxel_size=result.voxel_size,
        diagnosis=diagnosis,
        refined=result.refined and tuple(each.within(voxels) for each in result.refined),
    )
    return find_cracks(part)


def normal_at(cracks: Cracks, voxel: np.ndarray) -> np.ndarray | None:
    """Return the unit normal of the crack at a voxel, of either sign, or None off the cracks."""
    points = cracks.to_arrays()[0]
    distance = np.linalg.norm(points["position"] - voxel, axis=1) / cracks.step
    if distance.min(initial=np.inf) > _ON_CRACK:
        return None
    same_crack = points["number"] == points["number"][distance.argmin()]
    normals = points["normal"][same_crack & (distance <= _PATCH)].astype(float)
    return np.linalg.eigh(normals.T @ normals).eigenvectors[:, -1]
