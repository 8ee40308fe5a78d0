"""Small cells of samples, as a graph on which the points of a crack find their neighbours."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from napari_morphflow.analysis.cracks.junctions import joined, seams_between
from napari_morphflow.core.monitor import check_cancelled

_PLANE_PASSES = 3  # each pass widens the patch that a plane is fitted to by one cell
_FLAT = 0.4  # in cells: the most RMS distance from that plane for a plain piece of sheet
_STACKED = (-6, -5, -4, -3, 3, 4, 5, 6)  # in cells: distances at which a sheet lies over another


class Cells:
    """The cells of `edge` samples that hold any of the (n, 3) `positions`.

    Attributes:
        of_point: The cell of each point.
        touching: Which cells touch, each also itself.
    """

    def __init__(self, positions: np.ndarray, edge: int) -> None:
        self._positions, self._edge = positions, edge
        index = np.rint(positions).astype(np.int64) // edge + 1
        size = index.max(axis=0) + 1 + max(_STACKED)  # so that no shift wraps round to a cell
        self._strides = np.array([size[1] * size[2], size[2], 1])
        self._keys, self.of_point = np.unique(index @ self._strides, return_inverse=True)
        firsts, seconds = zip(
            *map(self._shifted, np.indices((3, 3, 3)).reshape(3, -1).T - 1), strict=True
        )
        pairs = np.concatenate(firsts), np.concatenate(seconds)
        self.touching = sparse.csr_array((np.ones(len(pairs[0])), pairs), (len(self._keys),) * 2)

    def groups(self) -> np.ndarray:
        """Return for each point the group of connected cells that it is in."""
        return _connected(self.touching)[self.of_point]

    def largest_around(self, values: np.ndarray) -> np.ndarray:
        """Return for each point the largest of the cells' values, in its cell or one beside it."""
        around = np.maximum.reduceat(values[self.touching.indices], self.touching.indptr[:-1])
        return around[self.of_point]

    def sheets(self, least_cells: float) -> tuple[np.ndarray, np.ndarray]:
        """Return for each point its sheet, and the normal of the plane that fits around it.

        Sheets are groups, except that a branch stays apart from its stem, and two that lie over
        each other stay two. Where a grain has no texture the solver cannot tell parallel cracks
        apart, and leaves a bridge between them.
        """
        normals, thickness = self._planes()
        flat = np.flatnonzero(thickness < _FLAT * self._edge)
        core = np.full(len(thickness), -1)
        core[flat] = _connected(self.touching[flat][:, flat])
        seeds = flat[np.bincount(core[flat])[core[flat]] >= least_cells]
        sheet = len(core) + _connected(self.touching)
        anchor = np.arange(len(core))
        if len(seeds):
            *_, nearest = dijkstra(
                self.touching, indices=seeds, min_only=True, return_predecessors=True
            )
            anchor = np.where(nearest >= 0, nearest, anchor)
            sheet[nearest >= 0] = core[anchor[nearest >= 0]]
        sheet = np.unique(sheet, return_inverse=True)[1]
        counts = np.bincount(self.of_point)
        sums = [np.bincount(self.of_point, values) for values in self._positions.T]
        centres = np.transpose(sums / counts) / self._edge
        seams = seams_between(self.touching.nonzero(), sheet, centres, normals, anchor)
        crack = joined(
            seams, sheet, centres, normals, self._stacked(sheet, normals, 4 * least_cells)
        )
        return crack[sheet][self.of_point], normals[self.of_point]

    def _shifted(self, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells that have a cell at `shift` from them, and those cells."""
        check_cancelled()
        wanted = self._keys + shift @ self._strides
        other = np.minimum(np.searchsorted(self._keys, wanted), len(wanted) - 1)
        exists = self._keys[other] == wanted
        return np.flatnonzero(exists).astype(np.int32), other[exists].astype(np.int32)

    def _stacked(self, sheet: np.ndarray, normals: np.ndarray, least_overlap: float) -> np.ndarray:
        """Return the (2, n) pairs of sheets that lie over each other."""
        shifts = (np.rint(distance * normals).astype(np.int64) for distance in _STACKED)
        cell, above = map(np.concatenate, zip(*map(self._shifted, shifts), strict=True))
        pairs, overlap = _contacts(sheet, cell, above)
        return pairs[:, overlap >= least_overlap]

    def _planes(self) -> tuple[np.ndarray, np.ndarray]:
        def total(values: np.ndarray | None) -> np.ndarray:
            check_cancelled()
            sums = np.bincount(self.of_point, values)
            for _ in range(_PLANE_PASSES):
                sums = self.touching @ sums
            return sums

        count = total(None)
        axes = self._positions.T.astype(np.float64)
        means = [total(values) / count for values in axes]
        covariance = np.zeros((len(count), 3, 3))
        for i, j in zip(*np.tril_indices(3), strict=True):
            covariance[:, i, j] = total(axes[i] * axes[j]) / count - means[i] * means[j]
        variances, directions = np.linalg.eigh(covariance)
        return directions[:, :, 0].astype(np.float32), np.sqrt(np.abs(variances[:, 0]))


def _contacts(
    sheet: np.ndarray, cell: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, n) pairs of sheets that these pairs of cells link, and by how many cells."""
    differ = sheet[cell] != sheet[other]
    cell, beyond = np.unique([cell[differ], sheet[other[differ]]], axis=1)
    return np.unique([sheet[cell], beyond], axis=1, return_counts=True)


def _connected(graph: sparse.csr_array) -> np.ndarray:
    return connected_components(graph, directed=False)[1]
