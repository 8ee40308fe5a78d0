"""Telling a band of steep but smooth strain from a crack, on cells of four voxels.

The rules that sharpen cracks would turn a shear band into a staircase. But the greys hold the
stairs apart, so the band stays broad: smoothing takes less from its strain than from a crack's.
"""

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.grid import Grid, differences
from napari_morphflow.multiscale.filters import gaussian_taps, smooth

BAND_CELL = 4
_FINE, _BROAD, _BULK, _WINDOW = (gaussian_taps(nodes) for nodes in (0.5, 1.5, 4.0, 3.0))
# The share of its strain that a ridge keeps from _FINE to _BROAD. A crack keeps 0.35 to 0.45, and a
# band of 12 voxels over 0.55. A lower limit smooths rough cracks; a higher one leaves steps.
_BAND, _RAMP = 0.49, 0.03
_SHARP, _SMEARING = 0.42, 0.07  # the solver itself smears a jump that is barely above its limit
_LEAST_STEP, _FEWEST_STEPS = 0.04, 30  # voxels, and nodes
_UNSTEPPING = gaussian_taps(0.7)


def find_bands(grid: Grid, candidates: np.ndarray, least_jump: float) -> np.ndarray | None:
    """Return how surely each node lies in a band with steps, from 0 to 1, or None if none does.

    `candidates` marks the nodes in the specimen and away from dark sheets. `least_jump` is the
    smallest jump in voxels that the solver keeps.
    """
    steps = grid.jumps(_LEAST_STEP) & candidates
    if steps.sum() < _FEWEST_STEPS:
        return None
    in_band = steps * _broadness(grid, candidates, least_jump)[0]
    if in_band.sum() < _FEWEST_STEPS:
        return None
    return smooth(ndi.maximum_filter(in_band, 5), _UNSTEPPING) * candidates


def broad_ridges(grid: Grid, inside: np.ndarray, least_jump: float) -> np.ndarray:
    """Return the typical step from node to node in voxels where strain is broad, else zero."""
    broadness, steepness = _broadness(grid, inside, least_jump)
    return broadness * steepness


def _broadness(grid: Grid, inside: np.ndarray, least_jump: float) -> tuple[np.ndarray, np.ndarray]:
    """Return how surely the strain around each node is broad, and its root mean square step."""

    def energies(component: np.ndarray) -> np.ndarray:
        both = np.zeros((2, *inside.shape), np.float32)
        for axis in range(3):
            strain = differences(component, axis)
            bulk = smooth(strain, _BULK)
            both[0] += (smooth(strain, _FINE) - bulk) ** 2
            both[1] += (smooth(strain, _BROAD) - bulk) ** 2
        return both

    total = np.sum(each(energies, grid.field), axis=0) * inside
    fine, broad = each(lambda energy: np.sqrt(smooth(energy, _WINDOW)) + 1e-9, total)
    limit = np.maximum(_BAND, _SHARP + _SMEARING * least_jump / fine)
    return np.clip((broad / fine - limit) / _RAMP + 0.5, 0, 1), fine


def remove_steps(grid: Grid, bands: np.ndarray | None) -> None:
    """Smooth the field in the bands, and count all its strain there as slope."""
    if bands is None:
        return
    for index, component in enumerate(grid.field):
        # Odd reflection, so that the strain at the faces stays.
        reach = len(_UNSTEPPING) // 2
        padded = np.pad(component, reach, "reflect", reflect_type="odd")
        component += bands * (smooth(padded, _UNSTEPPING)[(slice(reach, -reach),) * 3] - component)
        for axis in range(3):
            slope = grid.slope[axis, index]
            slope += bands * (differences(component, axis) - slope)
