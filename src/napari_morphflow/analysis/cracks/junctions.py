"""Joining flat pieces of crack at their seams, while each branch stays a crack of its own."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from napari_morphflow.analysis.cracks.forks import is_fork
from napari_morphflow.core.monitor import check_cancelled

_SEAM_SAMPLES = 24
_REACH = 5.5  # in cells: how far around a seam the shape of both pieces is looked at
_ASIDE = 1.2  # in cells: from a branch's plane, for a cell of the stem to lie on one side of it
_BOTH_SIDES = 0.25  # the least share of the stem on its emptier side


class Seam(NamedTuple):
    """Where two pieces touch: a sample of its places, and each piece's normal next to them."""

    pieces: tuple[int, int]
    places: np.ndarray  # (n, 3), in cells
    anchors: np.ndarray  # (2, n): the nearest cell of each piece that is flat
    bend: float  # 0 where the pieces go on in one plane, and 1 at a right angle


class Contacts(NamedTuple):
    """For each pair of pieces, the length of their seam and the area of their overlap."""

    lengths: sparse.csr_array
    overlaps: sparse.csr_array
    least_overlap: float

    def would_fork(self, one: np.ndarray, other: np.ndarray) -> bool:
        """Return whether two sets of pieces, given as masks, would make a sheet that forks."""
        overlap, seam = (one @ (graph @ other) for graph in (self.overlaps, self.lengths))
        return bool(is_fork(overlap, seam, self.least_overlap))


def seams_between(
    touching: tuple[np.ndarray, np.ndarray],
    piece: np.ndarray,
    centres: np.ndarray,
    normals: np.ndarray,
    anchor: np.ndarray,
) -> list[Seam]:
    """Return the seams, from the pairs of cells that touch. Those that bend least come first."""
    cells = np.array(touching)[:, piece[touching[0]] < piece[touching[1]]]
    pairs, which = np.unique(piece[cells], axis=1, return_inverse=True)
    order, seams = np.argsort(which.ravel(), kind="stable"), []
    for pair, members in zip(
        pairs.T, np.split(order, np.cumsum(np.bincount(which.ravel()))), strict=False
    ):
        sample = cells[:, members[:: len(members) // _SEAM_SAMPLES + 1]]
        cosines = np.abs((normals[anchor[sample[0]]] * normals[anchor[sample[1]]]).sum(axis=1))
        places = centres[sample].mean(axis=0)
        seams.append(Seam(tuple(pair), places, anchor[sample], 1 - float(cosines.mean())))
    return sorted(seams, key=lambda seam: seam.bend)


def joined(
    seams: list[Seam],
    piece: np.ndarray,
    centres: np.ndarray,
    normals: np.ndarray,
    stacked: np.ndarray,
    contacts: Contacts,
) -> np.ndarray:
    """Return each piece's crack. The (2, n) pairs in `stacked` lie over each other, and stay two.

    The straightest seams are joined first, so that a crack goes on through a junction. A piece
    that then ends in the middle of another, or forks off it, is a branch.
    """
    crack, tree = np.arange(piece.max() + 1), KDTree(centres)
    apart = stacked

    def ends_on(seam: Seam, branch: int, stem: int) -> bool:
        votes = []
        for place, anchor in zip(seam.places, seam.anchors[branch], strict=True):
            near = np.array(tree.query_ball_point(place, _REACH), int)
            heights = (centres[near[crack[piece[near]] == stem]] - centres[anchor]) @ normals[
                anchor
            ]
            sides = np.sum(heights > _ASIDE), np.sum(heights < -_ASIDE)
            votes.append(min(sides) > max(_BOTH_SIDES * sum(sides), 3))
        return bool(np.mean(votes) > 0.5)

    for seam in seams:
        check_cancelled()
        first, second = crack[list(seam.pieces)]
        if first == second or np.isin(crack[apart], (first, second)).all(axis=0).any():
            continue
        if contacts.would_fork(crack == first, crack == second):
            apart = np.column_stack([apart, seam.pieces])
        elif ends_on(seam, 0, second) or ends_on(seam, 1, first):
            if len(seam.places) > _SEAM_SAMPLES / 3:
                apart = np.column_stack([apart, seam.pieces])
        else:
            crack[crack == second] = first
    return crack
