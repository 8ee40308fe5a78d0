"""Cutting a sheet that forks, however smoothly its branch leaves it.

One crack does not lie over itself, except at a fold or a step. So two parts of a sheet are two
cracks if the area A over which they lie over each other is large for the length L of the seam
between them: A > L² / 4. A flap that hangs on by two of its sides never reaches that, and nor does
half of the shell around a grain. The rule is the same at every scale and every angle.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from napari_morphflow.core.monitor import check_cancelled

_ITERATIONS = 12


def is_fork(overlap: np.ndarray, seam: np.ndarray, least_overlap: float) -> np.ndarray:
    return overlap > np.maximum(seam**2 / 4, least_overlap)


def unforked(
    seams: sparse.csr_array, overlaps: sparse.csr_array, least_overlap: float
) -> np.ndarray:
    """Number the connected pieces of small patches, after cutting them at their forks.

    The symmetric matrices hold for each pair of patches the length of their seam, and the area
    over which they lie over each other.
    """
    piece = np.zeros(seams.shape[0], np.intp)
    waiting = [np.arange(len(piece))]
    while waiting:
        part = waiting.pop()
        own = connected_components(seams[part][:, part], directed=False)[1]
        piece[part] = piece.max() + 1 + own
        over = overlaps[part][:, part].tocoo()
        doubled = np.bincount(own[over.row], over.data * (own[over.row] == own[over.col])) / 2
        for number in np.flatnonzero(doubled > least_overlap):
            check_cancelled()
            members = part[own == number]
            lengths, areas = (graph[members][:, members] for graph in (seams, overlaps))
            waiting += [members[side] for side in _sides_of_fork(lengths, areas, least_overlap)]
    return piece


def _sides_of_fork(
    seams: sparse.csr_array, overlaps: sparse.csr_array, least_overlap: float
) -> list[np.ndarray]:
    """Return the patches on either side of the cut that parts most overlap for its length, if any.

    As in spectral partitioning (Fiedler 1973), the cut is a level of the x that maximises
    Σ overlap (xᵢ - xⱼ)² / Σ seam (xᵢ - xⱼ)², which power iteration finds.
    """
    count = seams.shape[0]
    solve = splu(sparse.csc_array(laplacian(seams) + 1e-6 * sparse.eye_array(count))).solve
    repelling, x = laplacian(overlaps), np.random.default_rng(0).standard_normal(count)
    for _ in range(_ITERATIONS):
        x = solve(repelling @ x)
        x /= np.abs(x).max()
    order = np.argsort(x, kind="stable")
    rank = np.argsort(order)

    def parted(graph: sparse.csr_array) -> np.ndarray:
        """Return the weight between the first 1, 2, ... patches in that order and the others."""
        pairs = graph.tocoo()
        signed = pairs.data * np.sign(rank[pairs.col] - rank[pairs.row])
        return np.cumsum(np.bincount(rank[pairs.row], signed, count))[:-1]

    overlap, seam = parted(overlaps), parted(seams)
    merit = is_fork(overlap, seam, least_overlap) * overlap / seam
    return np.split(order, [merit.argmax() + 1]) if merit.any() else []
