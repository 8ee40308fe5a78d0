"""Telling the solver what is known already: where cracks cut the grid, and where bands lie."""

import numpy as np

from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.cuts import cut_edges, nearest_points
from napari_morphflow.flow.finishing.data_term import RESIDUAL
from napari_morphflow.flow.finishing.grid import Grid

_CUT_LIMIT = 0.02  # not zero, so that a node between two cuts still follows its neighbours
_CUT_TRUST = 0.1
_LEAST_TRUST = 0.05
# In a band the data count for more, so that the slope can bend, and steps cost more still.
_BAND_WEIGHT, _BAND_LIMIT = 3.0, 20.0


class Guidance:
    """Changes to the data term and to the edges' limits, on one grid.

    Attributes
    ----------
    beside
        The nodes whose voxels reach into a thin dark sheet, which is `reach` voxels to each side.
    bands
        How surely each node lies in a band of smooth strain, from 0 to 1, or None.
    """

    def __init__(self, grid: Grid, sheets: DarkSheets, reach: float) -> None:
        cell = grid.cell
        # Larger cells cannot hold the motion around a small crack.
        cutting = sheets.selected(np.isnan(sheets.opening) | ((sheets.opening > 0) & (cell <= 2)))
        self._cut = cut_edges(cutting, grid)
        distance, _ = nearest_points(sheets, grid, reach + cell)
        self.beside = np.isfinite(distance)
        # The flanks of a dark sheet pull both faces away from it.
        clear = (distance[self.beside] + (cell - reach) / 2) / (reach / 2 + cell)
        self._trust = np.clip(clear, _LEAST_TRUST, 1) ** 2
        if cell > 2:
            # A cut cell ramps where the material jumps, which drives the nodes at its ends apart.
            ends = np.zeros(self.beside.shape, bool)
            axis, *node = self._cut
            ahead = node + np.eye(3, dtype=int)[:, axis]
            ends[*node] = ends[*np.minimum(ahead, np.subtract(ends.shape, 1)[:, None])] = True
            self._trust *= np.where(ends[self.beside], _CUT_TRUST, 1).astype(np.float32)
        self.bands: np.ndarray | None = None

    def weigh(self, sums: np.ndarray, trust: np.ndarray) -> None:
        """Change the data term, and the factor on it at each node, in place."""
        trust[...] = 1
        trust[self.beside] = self._trust
        sums[RESIDUAL][self.beside] = 0  # The sheet explains it, so no other edge need give way.
        if self.bands is not None:
            trust *= 1 + (_BAND_WEIGHT - 1) * self.bands

    def set_limits(self, limits: np.ndarray) -> None:
        """Change the (axis, z, y, x) limits of the edges in place."""
        if self.bands is not None:
            limits += self.bands * (_BAND_LIMIT - limits)
        limits[self._cut] = np.minimum(limits[self._cut], _CUT_LIMIT)
