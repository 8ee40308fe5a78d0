"""What belongs to the scanner, and not to the specimen."""

from typing import NamedTuple

import numpy as np

from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.multiscale.filters import gaussian_taps


class Scanner(NamedTuple):
    """The scanner's share in a pair of scans.

    Attributes
    ----------
    softer
        By how much the variance of the deformed scan's blur exceeds the reference's, in voxels².
        The sharper scan is blurred by as much.
    axis
        The axis of rotation, if rings or a shadow around it disturb the match.
    """

    softer: float = 0.0
    axis: Axis | None = None


def blur_taps(variance: float) -> np.ndarray:
    """Return the taps of a blur. Sampled, a narrow Gaussian would have too small a variance."""
    if variance <= 0:
        return np.ones(1, np.float32)
    if variance < 0.4:
        return np.array([variance / 2, 1 - variance, variance / 2], np.float32)
    return gaussian_taps(variance**0.5)
