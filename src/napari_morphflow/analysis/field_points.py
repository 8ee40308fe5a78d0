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
    centres = np.array(np.unravel_index(keys, field.grid))
    here, measured = take(field.displacement, centres), take(field.mask, centres).astype(bool)
    gradient = {}
    for j, size in enumerate(field.grid):
        change, count = np.zeros(here.shape, np.float32), np.zeros(len(keys), np.float32)
        for side in (-1, 1):
            beside = centres.copy()
            beside[j] = (centres[j] + side).clip(0, size - 1)
            usable = measured & take(field.mask, beside).astype(bool) & (beside[j] != centres[j])
            change += (take(field.displacement, beside) - here) * (usable * np.float32(side))
            count += usable
        change /= np.where(count > 0, count, np.nan)
        for i in range(3):
            gradient[i, j] = change[i] * float(field.spacing[i] / (field.spacing[j] * field.step))
    return strain_from(field, lambda _: gradient, name, remove_rigid=remove_rigid)[back]
