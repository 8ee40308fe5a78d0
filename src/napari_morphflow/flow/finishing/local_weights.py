"""Letting the smoothing follow the texture of each material.

Noise pulls on the field in proportion to the local gradients, and the regulariser is just strong
enough to withstand that. One strength for the whole scan would overrule a pale material.
"""

import numpy as np

from napari_morphflow.flow.finishing.data_term import COUNT
from napari_morphflow.multiscale.filters import gaussian_taps, smooth

_WINDOW = 8.0  # voxels
_ALIKE = 1.5  # the ratio of gradients up to which two textures count as one material


def local_weights(sums: np.ndarray, cell: int, gradient: float) -> np.ndarray:
    """Return a factor on each node's data term. `gradient` is the scan's typical one."""
    count = sums[COUNT]
    square = sums[:3].sum(axis=0) / (3 * gradient**2 * count + 1e-6)
    taps = gaussian_taps(_WINDOW / cell)
    paler = -0.5 * smooth(count * np.log(square + 1e-6), taps) / (smooth(count, taps) + 1e-6)
    return np.exp(np.maximum(paler - np.log(_ALIKE), 0))
