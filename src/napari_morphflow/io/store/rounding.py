"""Rounding a field to the digits that its strain needs. The rest would not compress."""

import numpy as np

from napari_morphflow.core.blocks import VoxelSize
from napari_morphflow.multiscale.morphology import dilated

HALO = 2  # samples around a block that decide how it is rounded

# Rounding to multiples of q changes a central difference by at most q / 2. These are q for
# (z, y, x) at a step of one voxel. Their halves add up to 9.5e-6, which bounds the change of
# volumetric strain; that of a principal strain is at most 9.7e-6.
_QUANTA = 2.0 ** np.array([-18, -17, -17])
_UNMEASURED = 2.0**-8  # voxels
# The second difference, over the step, that marks a crack. Large strain magnifies any change.
_KINK = 0.1
_LARGEST = 2.0**24  # From here on a float32 has no fraction, and dividing it may overflow.


def quanta_for(step: int, voxel_size: VoxelSize | None) -> np.ndarray:
    """Return the powers of two, in voxels, to which the components of a field are rounded."""
    edges = np.array(voxel_size or (1, 1, 1), float)
    # Strain is a component's length over that of a step, which may run along the shortest edge.
    return _QUANTA * 2 ** np.floor(np.log2(step * edges.min() / edges))


def rounded(field: np.ndarray, mask: np.ndarray, step: int, quanta: np.ndarray) -> np.ndarray:
    """Round a (3, z, y, x) block, and return it without its `HALO`.

    Values beside a crack stay as they are, and so do NaN and infinity.
    """
    inner = np.s_[..., HALO:-HALO, HALO:-HALO, HALO:-HALO]
    values, quantum = field[inner], quanta.astype(np.float32).reshape(3, 1, 1, 1)
    if not mask.all():
        # Differences at the surface are one-sided, and change by twice as much.
        quantum = np.where(dilated(~mask, 2)[inner], quantum / 2, quantum)
        # Interpolation reads a little beyond the mask.
        quantum = np.where(dilated(mask, 2)[inner], quantum, np.float32(_UNMEASURED))
    with np.errstate(invalid="ignore", over="ignore"):
        is_kept = dilated(_kinks(field, mask, _KINK * step), 1)[inner]
        is_kept = is_kept | ~(np.abs(values) < _LARGEST)
        # Adding zero turns -0 into 0, which has no sign bit to store.
        result = np.rint(values / quantum) * quantum + 0
    np.copyto(result, values, where=is_kept)
    return result


def _kinks(field: np.ndarray, mask: np.ndarray, least: float) -> np.ndarray:
    found = np.zeros(mask.shape, bool)
    for axis in range(3):
        behind, here, ahead = (_along(axis, *ends) for ends in ((0, -2), (1, -1), (2, None)))
        is_measured = mask[behind] & mask[here] & mask[ahead]
        for component in field:
            found[here] |= is_measured & (np.abs(np.diff(component, 2, axis)) > least)
    return found


def _along(axis: int, start: int, stop: int | None) -> tuple[slice, ...]:
    return (*[slice(None)] * axis, slice(start, stop))
