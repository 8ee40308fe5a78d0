"""Finding the flat planes across which a field steps, as it does where slices were lost."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box, grid_shape
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.robust import median

_CROSSINGS = 20**3  # of the lines along which the field is read
_FEWEST_LINES = 6
_FINEST = 4  # voxels between the nodes that are read
_REACH = 2  # nodes to either side, over which the field spreads a step
_LEAST_STEP = 0.2  # voxels, on three lines in four
_MOST_SLIDING = 0.3  # of the step, or of one voxel


class Step(NamedTuple):
    """A plane across `axis` at which one `scan` is shorter than the other.

    `places` are a voxel of the specimen near the plane, in the reference and in the deformed
    scan, and the plane is within `reach` of them.
    """

    scan: int
    axis: int
    places: np.ndarray
    reach: int


def flat_steps(pair: ScanPair, grid: Grid) -> Iterator[Step]:
    spacing = max(grid.cell, _FINEST)
    shape = pair.reference.shape
    apart = math.ceil((math.prod(shape) / _CROSSINGS) ** (1 / 3) / spacing) * spacing
    inside = pair.specimen.inside(Box.whole(shape).sampled(apart), apart)
    for axis in range(3):
        steps = [spacing if other == axis else apart for other in range(3)]
        index = map(slice, (0, 0, 0), grid_shape(shape, grid.cell), grid_shape(steps, grid.cell))
        field = np.asarray(grid.field[:, *index])
        voxels = np.indices(field.shape[1:], np.float32) * np.reshape(steps, (3, 1, 1, 1))
        nearest = np.rint(np.arange(field.shape[axis + 1]) * spacing / apart).astype(int)
        known = inside.take(nearest, axis, mode="clip")
        for moved, size in zip(voxels + field, pair.deformed.shape, strict=True):
            known &= (moved >= 0) & (moved < size)
        field, voxels = (
            np.moveaxis(x, axis + 1, -1).reshape(3, -1, len(nearest))
            for x in (np.where(known, field, np.nan), voxels)
        )
        yield from _steps_along(axis, field, voxels, spacing, pair.blur > 0)


def _steps_along(
    axis: int, field: np.ndarray, voxels: np.ndarray, spacing: int, is_noisy: bool
) -> Iterator[Step]:
    """`field` and `voxels` are (3, line, node). The field is NaN where it was not measured."""
    rises = np.diff(field)
    known = ~np.isnan(rises[0])
    if not known.any():
        return
    usual = median(rises[:, known])
    if is_noisy:  # The field may have spread the step over the whole specimen.
        usual[axis] = 0
    rises = np.where(known, rises - usual[:, None, None], 0)
    padded = np.pad(rises, [(0, 0), (0, 0), (_REACH, _REACH)])
    jumps = np.add.reduce([padded[..., k : k + known.shape[1]] for k in range(2 * _REACH + 1)])
    line, edge = np.nonzero(known)
    places = np.stack([voxels, voxels + field])
    places = (places[..., :-1] + places[..., 1:]) / 2
    for scan, sign in enumerate((1, -1)):
        # By that scan's own slices, which a rotation tilts against the other's.
        slabs = (places[scan, axis][known] // spacing).astype(int)
        counts = np.bincount(slabs)
        stepping = np.bincount(slabs, sign * jumps[axis][known] > _LEAST_STEP)
        found = np.flatnonzero((counts >= _FEWEST_LINES) & (stepping >= 0.75 * counts))
        for run in np.split(found, np.flatnonzero(np.diff(found) > 1) + 1) if len(found) else ():
            middle = slabs == run[len(run) // 2]
            at = line[middle], edge[middle]
            jump = sign * median(jumps[:, *at])
            if math.hypot(*np.delete(jump, axis)) > _MOST_SLIDING * max(jump[axis], 1):
                continue
            near = places[:, :, *at]
            central = np.abs(near[0] - median(near[0])[:, None]).sum(axis=0).argmin()
            reach = max(len(run) // 2 + 1, _REACH) * spacing
            yield Step(scan, axis, np.rint(near[..., central]).astype(int), reach)
