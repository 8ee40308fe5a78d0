"""Displacement and strain at scattered samples, without computing the blocks around them."""

from dataclasses import replace

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.analysis.probing import take
from napari_morphflow.analysis.strain import strain
from napari_morphflow.blocks import Box

# A sample and its six neighbours, as (3, 7).
_STENCIL = np.column_stack([np.zeros(3, int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def displacement_at(field: Field, indices: np.ndarray) -> np.ndarray:
    """Return the displacement in voxels at (3, n) samples; NaN outside the mask."""
    return np.where(take(field.mask, indices), take(field.displacement, indices), np.nan)


def strain_at(field: Field, name: str, indices: np.ndarray) -> np.ndarray:
    """Return the strain, with no gauge length, at (3, n) samples.

    Their neighbourhoods are laid in a row as one small field, so one pass does them all.
    """
    keys, back = np.unique(np.ravel_multi_index(tuple(indices), field.grid), return_inverse=True)
    wanted = np.array(np.unravel_index(keys, field.grid))[:, None] + _STENCIL[:, :, None]
    wanted = wanted.reshape(3, -1)
    present = wanted.clip(0, np.array(field.grid)[:, None] - 1)

    grid = (3, 3, 3 * len(keys))
    places = (1 + _STENCIL)[:, :, None] + np.outer((0, 0, 3), np.arange(len(keys)))[:, None]
    z, y, x = places.reshape(3, -1)
    displacement, mask = np.zeros((3, *grid), np.float32), np.zeros(grid, bool)
    displacement[:, z, y, x] = take(field.displacement, present)
    mask[z, y, x] = take(field.mask, present).astype(bool) & (present == wanted).all(axis=0)

    row = replace(field, displacement=displacement, mask=mask)
    return strain(row, Box((1, 1, 1), (2, 2, grid[2] - 1)), name)[0, 0, ::3][back]
