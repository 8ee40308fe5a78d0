"""Moving a map from the reference to where its material lies in the deformed scan."""

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.sampling import column, inside, nearest_at, positions, times

# In a crack's gap full steps would hop from face to face. Shrinking ones settle on the crack.
_STEPS = (1.0, 1.0, 1.0, 0.6, 0.5, 0.4, 0.3, 0.2, 0.15, 0.1, 0.07, 0.05)
_CLOSE = 0.05  # samples of miss at which a point is done; less costs rounds and moves no label


def carried(field: Field, array: Array, box: Box, step: int) -> np.ndarray:
    """Return a box of the deformed scan's grid, filled from `array`; both have this `step`.

    Values are not blended, so labels stay labels. Beyond the reference it holds NaN, or zero.
    """
    origins = origins_of(field, positions(box, step).reshape(3, -1)).reshape(3, *box.shape)
    values = nearest_at(array, origins / step)
    values[..., ~inside(origins, field.shape)] = np.nan if values.dtype.kind == "f" else 0
    return values


def origins_of(field: Field, targets: np.ndarray) -> np.ndarray:
    """Solve x + u(x) = target for (3, n) points."""
    undo = np.linalg.inv(field.rigid.matrix)
    origins = times(undo, targets - column(field.rigid.shift, 2))
    open_ones = np.arange(targets.shape[1])
    for share in _STEPS:
        points = origins.take(open_ones, axis=1)
        miss = times(undo, points + field.at(points) - targets.take(open_ones, axis=1))
        points -= share * miss
        origins[:, open_ones] = points
        open_ones = open_ones[np.abs(miss).max(axis=0) > _CLOSE * field.step]
        if not open_ones.size:
            break
    return origins
