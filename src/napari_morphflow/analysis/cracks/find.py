"""From a displacement field, and the dark sheets of its run, to the points of its cracks."""

from functools import partial

import numpy as np

from napari_morphflow.analysis.cracks.assembly import assemble
from napari_morphflow.analysis.cracks.darkness import on_dark_sheets
from napari_morphflow.analysis.cracks.front import with_fronts
from napari_morphflow.analysis.cracks.jumps import Jumps, measure_jumps
from napari_morphflow.analysis.cracks.points import Points
from napari_morphflow.analysis.cracks.screening import overview_of
from napari_morphflow.analysis.cracks.searched_field import SearchedField, Spread, on_all_cores
from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.core.blocks import VoxelSize
from napari_morphflow.core.monitor import phase

# The solver flattens noise, so a calm field says little about its own errors: hence a floor.
_LEAST_THRESHOLD = 0.08  # in voxels
_NOISE_MULTIPLE = 5.0
_WEAK_SHARE = 0.5  # a crack is followed toward its tip down to this share of the threshold


def find_points(
    field: SearchedField,
    voxel_size: VoxelSize | None,
    sensitivity: float,
    diagnosis: Diagnosis | None = None,
    spread: Spread = on_all_cores,
) -> tuple[Points, float, float]:
    """Return the points of the cracks, the threshold, and the number of voxels searched.

    The threshold is the jump in voxels that a crack without a dark sheet must pass. All passes over
    the field go through `spread`, and give back only points and a sample of bounded size.
    """
    with phase(0.0, 0.15):
        blocks, volume, bulk, noise = overview_of(field, spread)
    threshold = max(_LEAST_THRESHOLD, _NOISE_MULTIPLE * noise) / sensitivity
    with phase(0.15, 0.75):
        measure = partial(measure_jumps, bulk=bulk, least_jump=_WEAK_SHARE * threshold)
        parts = spread(measure, field, blocks)
    if diagnosis is not None:
        with phase(0.75, 0.9):
            parts.append(on_dark_sheets(field, diagnosis, spread))
    edges = np.array(voxel_size or (1, 1, 1), np.float32)
    with phase(0.9, 0.98):
        jumps = Jumps.joined(parts).ordered()
        del parts
        points = assemble(jumps, threshold, sensitivity, field, diagnosis, bulk, edges)
        del jumps
    if len(points.number):
        with phase(0.98, 1.0):
            points = with_fronts(points, field, edges, spread)
    return points, threshold, volume
