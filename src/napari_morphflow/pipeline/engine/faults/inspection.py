"""All the checks: those of the first reading, and those that need a fine field."""

from collections.abc import Sequence

import numpy as np

from napari_morphflow.core.blocks import Box, VoxelSize, grid_shape
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.multiscale.morphology import eroded
from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.faults.greys import wrong_greys
from napari_morphflow.pipeline.engine.faults.missing import missing_slices
from napari_morphflow.pipeline.engine.faults.scale import wrong_scale
from napari_morphflow.pipeline.engine.faults.slices import wrong_slices
from napari_morphflow.pipeline.engine.reading import Surveyed

_ABSURD = "Some voxels of {{scan}} hold absurd values, such as {:.3g}. They were left out."


def faults_in_scans(scans: Sequence[Surveyed], specimen: Specimen, grid: Grid) -> list[Fault]:
    """Check the reference and the deformed scan. A coarse field finds the specimen in that."""
    step = scans[0].lines.step
    inside = specimen.inside(Box.whole(scans[0].scan.shape).sampled(step), step)
    # The surface is left out, since what lies around the specimen may well be clipped.
    inside = core if (core := eroded(inside)).any() else inside
    faults = []
    for number, read in enumerate(scans):
        if number:
            inside = _carried(inside, step, grid, read)
        faults += [Fault(_ABSURD.format(read.absurd), number)] * bool(read.absurd)
        faults += wrong_greys(read.lines, inside, number) + wrong_slices(read.lines, number)
    return faults


def faults_in_field(
    pair: ScanPair,
    grid: Grid,
    air: float,
    voxel_size: VoxelSize | None,
    known: Sequence[Fault],
    copies: ScanPair | None = None,
) -> list[Fault]:
    """Check the field of the whole volume, given what `faults_in_scans` has returned."""
    missing = missing_slices(pair, copies or pair, grid, air, known)
    return [*dict.fromkeys(missing), *wrong_scale(pair, grid, voxel_size)]


def _carried(inside: np.ndarray, step: int, grid: Grid, deformed: Surveyed) -> np.ndarray:
    """Move a mask of every `step`th voxel to the crossings of the deformed scan's lines."""
    voxels = np.argwhere(inside) * step
    moved = np.rint((voxels + grid.at(voxels)) / deformed.lines.step).astype(int)
    carried = np.zeros(grid_shape(deformed.scan.shape, deformed.lines.step), bool)
    carried[*moved[((moved >= 0) & (moved < carried.shape)).all(axis=1)].T] = True
    return carried
