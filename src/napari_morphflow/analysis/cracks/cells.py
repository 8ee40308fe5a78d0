"""Small cells of samples, as a graph on which the points of a crack find their neighbours."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from napari_morphflow.analysis.cracks.forks import unforked
from napari_morphflow.analysis.cracks.junctions import Contacts, joined, seams_between
from napari_morphflow.analysis.cracks.points import row_numbers
from napari_morphflow.core.monitor import check_cancelled

_PLANE_PASSES = 3  # each pass widens the patch that a plane is fitted to by one cell
_FLAT = 0.4  # in cells: the most RMS distance from that plane for a plain piece of sheet
_STACKED = (-6, -5, -4, -3, 3, 4, 5, 6)  # in cells: distances at which a sheet lies over another
_PATCH = 4  # in cells: the edge of the patches between which a forked sheet is cut
_RAY_LENGTH = 32  # in cells: how far from a sheet its branch is looked for
_CELLS_A_RAY = 8


class Cells:
    """The cells of `edge` samples that hold any of the (n, 3) `positions`.

    Attributes:
        of_point: The cell of each point.
        touching: Which cells touch, each also itself.
    """

    def __init__(self, positions: np.ndarray, edge: int) -> None:
        self._positions, self._edge = positions, edge
        index = np.rint(positions).astype(np.int64) // edge + 1
        size = index.max(axis=0) + 1 + _RAY_LENGTH  # so that no shift wraps round to a cell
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
        counts = np.bincount(self.of_point)
        sums = [np.bincount(self.of_point, values) for values in self._positions.T]
        centres = np.transpose(sums / counts) / self._edge
        lengths, overlaps = self._seams_and_overlaps(normals, flat)
        least_overlap = 4 * least_cells
        core = np.full(len(thickness), -1)
        if len(flat):
            core[flat] = _cores(lengths, overlaps, flat, centres, least_overlap)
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
        seams = seams_between(self.touching.nonzero(), sheet, centres, normals, anchor)
        stacked = self._stacked(sheet, normals, least_overlap)
        contacts = Contacts(_summed(lengths, sheet), _summed(overlaps, sheet), least_overlap)
        crack = joined(seams, sheet, centres, normals, stacked, contacts)
        return crack[sheet][self.of_point], normals[self.of_point]

    def _shifted(
        self, shift: np.ndarray, cells: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the `cells` have a cell at `shift` from them, and those cells."""
        check_cancelled()
        wanted = self._keys[cells] + shift @ self._strides
        other = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        exists = self._keys[other] == wanted
        return np.flatnonzero(exists).astype(np.int32), other[exists].astype(np.int32)

    def _stacked(self, sheet: np.ndarray, normals: np.ndarray, least_overlap: float) -> np.ndarray:
        """Return the (2, n) pairs of sheets that lie over each other."""
        shifts = (np.rint(distance * normals).astype(np.int64) for distance in _STACKED)
        cell, above = map(np.concatenate, zip(*map(self._shifted, shifts), strict=True))
        pairs, overlap = _contacts(sheet, cell, above)
        return pairs[:, overlap >= least_overlap]

    def _seams_and_overlaps(
        self, normals: np.ndarray, flat: np.ndarray
    ) -> tuple[sparse.coo_array, sparse.coo_array]:
        """Return for pairs of cells the length of their seam, and the area of their overlap.

        Some of the `flat` cells send a ray along their normal, as far as the next sheet.
        """
        # In a sheet that is one cell thick, a cell touches nine, and three of them across a seam.
        area = np.minimum(9 / np.diff(self.touching.indptr), 1)
        pairs = self.touching.nonzero()
        lengths = sparse.coo_array((area[pairs[0]] * area[pairs[1]] / 3, pairs))
        source = np.tile(flat[::_CELLS_A_RAY], 2)
        way = normals[source] * np.repeat([1, -1], len(source) // 2)[:, None]
        met = np.full(len(source), -1)
        # In half steps, lest a ray slip through an oblique sheet. The nearest is written last.
        for distance in np.arange(_RAY_LENGTH, 2.9, -0.5):
            ray, cell = self._shifted(np.rint(distance * way).astype(np.int64), source)
            met[ray] = cell
        is_over = (met >= 0) & (np.abs((way * normals[met]).sum(axis=1)) > 0.5)
        source, met = source[is_over], met[is_over]
        half = sparse.coo_array((area[source] * _CELLS_A_RAY / 2, (source, met)), lengths.shape)
        return lengths, (half + half.T).tocoo()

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


def _cores(
    lengths: sparse.coo_array,
    overlaps: sparse.coo_array,
    flat: np.ndarray,
    centres: np.ndarray,
    least_overlap: float,
) -> np.ndarray:
    """Number the connected pieces of the `flat` cells, none of which forks."""
    lengths, overlaps = (graph.tocsr()[flat][:, flat].tocoo() for graph in (lengths, overlaps))
    box = row_numbers(centres[flat].astype(np.intp) // _PATCH)
    within = box[lengths.row] == box[lengths.col]
    pairs = lengths.row[within], lengths.col[within]
    patch = _connected(sparse.csr_array((lengths.data[within], pairs), lengths.shape))
    return unforked(_summed(lengths, patch), _summed(overlaps, patch), least_overlap)[patch]


def _summed(graph: sparse.coo_array, group: np.ndarray) -> sparse.csr_array:
    """Return the weights between different groups of cells."""
    one, other = group[graph.row], group[graph.col]
    differ = one != other
    shape = (group.max() + 1,) * 2
    return sparse.csr_array((graph.data[differ], (one[differ], other[differ])), shape)


def _contacts(
    sheet: np.ndarray, cell: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (2, n) pairs of sheets that these pairs of cells link, and by how many cells."""
    differ = sheet[cell] != sheet[other]
    cell, beyond = np.unique([cell[differ], sheet[other[differ]]], axis=1)
    return np.unique([sheet[cell], beyond], axis=1, return_counts=True)


def _connected(graph: sparse.csr_array) -> np.ndarray:
    return connected_components(graph, directed=False)[1]
