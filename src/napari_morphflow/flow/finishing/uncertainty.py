"""How far the field may be from the truth, from the normal equations and the misfit.

The regulariser averages the noise over a wide window where the field is straight, and over a narrow
one where it bends. So at each scale the field holds no more noise than a fit in a window of that
size would, and no more than it has detail. What it has smoothed away still pulls, and the normal
equations tell how far that would move it. Detail within the smallest window is beyond any test.
"""

import numpy as np

from napari_morphflow.flow.finishing.grid import Grid, differences
from napari_morphflow.flow.finishing.misfit import CLEAR, NOTABLE, SCALES, Misfit
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.multiscale.filters import gaussian_taps, resample, smooth
from napari_morphflow.multiscale.morphology import dilated

_FLOOR = 0.0065  # voxels; interpolation and the matching of greys leave this much
_UNKNOWN = 2.0  # voxels: the error where there is no texture or no match
_NEAR, _AROUND = gaussian_taps(1.0), gaussian_taps(2.0)
# What noise makes of a mean of χ² / 3 in that wider window: 1, and two standard deviations.
_BY_CHANCE = 1 + 2 * float(np.sqrt(2 / 3 * np.sum(_AROUND**2) ** 3))


def expected_error(
    misfit: Misfit, grid: Grid, step: int, loose: np.ndarray | None = None
) -> np.ndarray:
    """Return the expected length of the error at each box, in voxels. `step` is the pair's.

    In the `loose` boxes the field is known not to be smooth, so only the smallest window counts.
    """
    edge, (fine, middle, wide) = BOX * step, misfit.windows
    first = (edge - step) / 2 / grid.cell
    bend = resample(_curvature(grid), first, edge / grid.cell, misfit.seen.shape) / step
    # A Gaussian window of σ takes σ² / 2 times its curvature from a field.
    finest, detail = ((bend * (scale * edge) ** 2 / 2) ** 2 for scale in SCALES[:2])
    # At the surface a window is one-sided, and the field is carried on straight.
    finest += detail * (1 - smooth(np.pad(misfit.seen, 1), _NEAR)[1:-1, 1:-1, 1:-1])
    detail[dilated(misfit.cracked)] = np.inf  # A crack's faces are free.
    noise = wide.variance + np.minimum(middle.variance, detail)
    if loose is not None:
        noise += loose * fine.variance
    square = noise + _missed(misfit) + finest + (_UNKNOWN * misfit.unmatched) ** 2
    return np.minimum(np.sqrt(_FLOOR**2 + step**2 * square), _UNKNOWN * step).astype(np.float32)


def _missed(misfit: Misfit) -> np.ndarray:
    """Return the square of the motion that is left in the residual, by the test that finds most."""
    found = [window.square_step * _beyond(window.pull, NOTABLE) for window in misfit.windows]
    found.append(misfit.stray * _beyond(misfit.excess, CLEAR))
    # Pulls that are each within the noise still add up: their mean square is 3 for noise alone.
    fine, seen = misfit.windows[0], misfit.seen.astype(np.float32)
    total, count = (smooth(x, _AROUND) for x in (seen * np.minimum(fine.pull, CLEAR) ** 2, seen))
    found.append(np.minimum(fine.variance, _UNKNOWN**2) * (total / (3 * count + 1e-6) - _BY_CHANCE))
    return np.max(found, axis=0)


def _beyond(deviations: np.ndarray, chance: float) -> np.ndarray:
    """Return the share of a square that noise does not explain, after James and Stein."""
    return 1 - (chance / np.maximum(deviations, chance)) ** 2


def _curvature(grid: Grid) -> np.ndarray:
    """Return the size of the field's second derivative, less its jumps."""
    square = np.zeros(grid.field.shape[1:], np.float32)
    for index, axis in np.ndindex(9, 3):
        square += differences(grid.slope[divmod(index, 3)], axis) ** 2
    return smooth(np.sqrt(square), _NEAR) / grid.cell**2
