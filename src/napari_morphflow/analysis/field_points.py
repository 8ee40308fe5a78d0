"""Displacement and strain at scattered samples, without computing the blocks around them."""

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.analysis.probing import take
from napari_morphflow.analysis.strain import strain_from


def displacement_at(field: Field, indices: np.ndarray) -> np.ndarray:
    """Return the displacement in voxels at (3, n) samples; NaN outside the mask."""
    return np.where(take(field.mask, indices), take(field.displacement, indices), np.nan)


def strain_at(field: Field, name: str, remove_rigid: bool, indices: np.ndarray) -> np.ndarray:
    """Return the strain, with no gauge length, at (3, n) samples, as its map has it."""
    keys, back = np.unique(np.ravel_multi_index(tuple(indices), field.grid), return_inverse=True)
    # Each sample, its three neighbours behind, and the three ahead.
    stencil = np.array(np.unravel_index(keys, field.grid))[:, None].repeat(7, axis=1)
    for j, size in enumerate(field.grid):
        stencil[j, 1 + j] = np.maximum(stencil[j, 0] - 1, 0)
        stencil[j, 4 + j] = np.minimum(stencil[j, 0] + 1, size - 1)
    u = take(field.displacement, stencil.reshape(3, -1)).reshape(stencil.shape)
    measured = take(field.mask, stencil.reshape(3, -1)).reshape(7, -1).astype(bool)
    gradient = {}
    for j in range(3):
        behind, ahead = (
            (measured[0] & measured[k] & (stencil[j, k] != stencil[j, 0])).astype(np.float32)
            for k in (1 + j, 4 + j)
        )
        change = behind * (u[:, 0] - u[:, 1 + j]) + ahead * (u[:, 4 + j] - u[:, 0])
        change /= np.where(behind + ahead > 0, behind + ahead, np.nan)
        for i in range(3):
            gradient[i, j] = change[i] * float(field.spacing[i] / (field.spacing[j] * field.step))
    return strain_from(field, lambda _: gradient, name, remove_rigid=remove_rigid)[back]
