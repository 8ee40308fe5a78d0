"""Moving a body as a whole, which the solver does only slowly."""

from dataclasses import replace

import numpy as np

from napari_morphflow.flow.finishing.data_term import (
    CHANNELS,
    FORCE,
    MATRIX,
    TENSOR,
    gather_data_term,
)
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid, differences
from napari_morphflow.flow.review.layer import confined

_STEPS, _LEAST_STEP = 8, 0.01  # of Gauss and Newton; and voxels
_SLENDER = 2.0  # a bar is at least so many times as long as it is thick


def stiffly_fitted(finisher: Finisher, grid: Grid, mask: np.ndarray) -> Grid:
    """Add the shift and turn that best fit the greys of `mask`, and for a bar its stretch.

    Any more freedom would follow the greys at its border, which gaps and crushing have changed.
    """
    offsets, axis, is_bar = _frame(grid, mask)
    modes = [unit[:, None] + 0 * offsets for unit in np.eye(3)]
    modes += [np.cross(unit, offsets, axis=0) for unit in np.eye(3)]
    if is_bar:
        along = axis @ offsets
        modes += [np.outer(axis, slip) for slip in (along, (along**2 - 1) / 2)]
    return _fitted(confined(finisher, grid.box, mask), grid, np.array(modes))


def uniformly_fitted(body: Finisher, grid: Grid, mask: np.ndarray) -> Grid:
    """Add the affine motion that best fits the greys of a body, which lies in `mask`."""
    offsets, *_ = _frame(grid, mask)
    shapes = [*offsets, np.ones(offsets.shape[1])]
    return _fitted(body, grid, np.array([np.outer(unit, s) for unit in np.eye(3) for s in shapes]))


def _frame(grid: Grid, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the nodes' offsets from a body's middle, its long axis, and whether it is a bar.

    The offsets are in units of its spread along that axis.
    """
    voxels = np.array(np.unravel_index(np.flatnonzero(mask)[::7], mask.shape))
    variances, axes = np.linalg.eigh(np.cov(voxels))
    nodes = np.indices(grid.field.shape[1:]).reshape(3, -1) * grid.cell
    offsets = (nodes - voxels.mean(axis=1, keepdims=True)) / np.sqrt(variances[2])
    return offsets, axes[:, 2], bool(variances[2] > _SLENDER**2 * variances[1])


def _fitted(body: Finisher, grid: Grid, modes: np.ndarray) -> Grid:
    """Add the best sum of (mode, 3, node) motions, which each move the body by about a voxel."""
    sums = np.empty((CHANNELS, *grid.field.shape[1:]), np.float32)
    rows, field = sums.reshape(CHANNELS, -1), grid.field
    prior = body.calibration.force_variance * np.eye(len(modes))
    for _ in range(_STEPS):
        gather_data_term(body.scaled_pair, field, grid.cell, grid.box, sums)
        pushed = np.einsum("ijn,ajn->ain", rows[TENSOR][MATRIX], modes)
        normal = np.einsum("ain,bin->ab", pushed, modes) + prior
        step = np.linalg.solve(normal, np.einsum("ain,in->a", modes, rows[FORCE]))
        field = field + np.einsum("a,ain->in", step, modes).astype(np.float32).reshape(field.shape)
        if np.abs(step).max() < _LEAST_STEP:
            break
    change = field - grid.field
    slope = grid.slope + np.stack([differences(change, axis + 1) for axis in range(3)])
    return replace(grid, field=field, slope=slope)
