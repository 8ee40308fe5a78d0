"""How badly a field explains each voxel, by which rival fields are compared."""

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR, blocks_of
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid

_FREEDOM = 5.0  # of the residual's t distribution, whose tails hold the voxels of a gap


def costs_of(finisher: Finisher, grid: Grid) -> np.ndarray:
    """Return the negative log-likelihood of each voxel of the grid's box; NaN where it is unseen.

    Neighbours share their noise, so each counts only in part.
    """
    pair, costs = finisher.scaled_pair, np.empty(grid.box.shape, np.float32)

    def fill(block: Box) -> None:
        squares = np.empty(block.shape, np.float32)
        _squares(*pair.compare(grid, block), pair.noise, squares)
        costs[block.within(grid.box).slices] = cost_of_squares(finisher, squares)

    each(fill, blocks_of(grid.box, 8))
    return costs


def cost_of_squares(finisher: Finisher, squares: np.ndarray) -> np.ndarray:
    """Return the costs of squared residuals, which are in units of their variance."""
    weight = (_FREEDOM + 1) / 2 / finisher.calibration.force_variance
    return np.log1p(squares / np.float32(_FREEDOM)) * np.float32(weight)


def precision_of(reference: np.ndarray, noise: float) -> np.ndarray:
    """Return one over the variance of each voxel's residual."""
    return 1 / (noise**2 + EDGE_ERROR**2 * np.square(np.gradient(reference)).sum(axis=0))


@kernel
def _squares(reference: np.ndarray, warped: np.ndarray, noise: float, out: np.ndarray) -> None:
    """out = r² / (noise² + (EDGE_ERROR |∇reference|)²), inside the rim of the two blocks."""
    variance, edge = np.float32(noise**2), np.float32((EDGE_ERROR / 2) ** 2)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                dz = reference[z + 2, y + 1, x + 1] - reference[z, y + 1, x + 1]
                dy = reference[z + 1, y + 2, x + 1] - reference[z + 1, y, x + 1]
                dx = reference[z + 1, y + 1, x + 2] - reference[z + 1, y + 1, x]
                r = reference[z + 1, y + 1, x + 1] - warped[z + 1, y + 1, x + 1]
                out[z, y, x] = r * r / (variance + edge * (dz * dz + dy * dy + dx * dx))
