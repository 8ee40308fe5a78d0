"""Taking cracks out of the smooth slope.

The solver can explain a jump as a thin sheet of steep slope, which leaves the crack smeared. With
the sheet taken out, the next solve sees a jump and sharpens it.
"""

from collections.abc import Callable

import numpy as np

from napari_morphflow.core.parallel import each

Extreme = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _slide(values: np.ndarray, width: int, extreme: Extreme) -> np.ndarray:
    """Return the extreme of every cube of the given width that fits.

    `scipy.ndimage.grey_opening` would do, but it pads the faces, which keeps half a sheet there.
    """
    for axis in range(3):
        rows, covered = np.moveaxis(values, axis, 0), 1
        while covered < width:
            shift = min(covered, width - covered)
            rows, covered = extreme(rows[:-shift], rows[shift:]), covered + shift
        values = np.moveaxis(rows, 0, axis)
    return values


def _opened(values: np.ndarray, width: int) -> np.ndarray:
    """Cut off the ridges that are narrower than `width`."""
    floors = _slide(values, width, np.minimum)
    padded = np.full(np.add(floors.shape, 2 * (width - 1)), -np.inf, np.float32)
    padded[(slice(width - 1, 1 - width),) * 3] = floors
    return _slide(padded, width, np.maximum)


def remove_spikes(
    slope: np.ndarray, width: int, least: float, spared: np.ndarray | None = None
) -> None:
    """Flatten sheets in `slope` that are under `width` nodes thick and stand out by `least`."""
    if min(slope.shape[2:]) < 2 * width:
        return

    def flatten(index: tuple[int, ...]) -> None:
        values = slope[index]
        spikes = 2 * values - _opened(values, width) + _opened(-values, width)
        share = np.clip(np.abs(spikes) / least - 1, 0, 1)
        values -= spikes * (share if spared is None else share * (1 - spared))

    each(flatten, np.ndindex(3, 3))
