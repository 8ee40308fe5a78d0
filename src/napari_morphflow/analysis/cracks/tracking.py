"""Giving each crack the same number at every loading stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from napari_morphflow.analysis.cracks.model import Cracks
from napari_morphflow.analysis.cracks.table import touching
from napari_morphflow.core.monitor import check_cancelled

_NEAR = 2.5  # in samples: how far a crack may seem to move between stages
_LEAST_SHARED = 0.3  # of the smaller of two cracks, for them to be the same


def numbered(stages: Sequence[Cracks]) -> list[Cracks]:
    """Renumber the cracks of stages that lie on one reference.

    A crack takes the number of the earlier crack that it covers, even if that one was shut in
    between. Cracks that merge take the lowest of their numbers. When a crack splits, its parts
    share the number, but a part that is now a branch of another gets a new one.
    """
    known_positions, known_numbers = np.empty((0, 3), np.float32), np.empty(0, np.int32)
    first_stages: dict[int, str] = {}
    near = _NEAR * max((cracks.step for cracks in stages), default=1)
    renumbered = []
    for cracks in stages:
        check_cancelled()
        points = cracks._points
        distance, nearest = KDTree(points.position).query(
            known_positions, distance_upper_bound=near
        )
        is_covered = np.isfinite(distance)
        covering = points.number[nearest[is_covered]]
        pairs, shared = np.unique([covering, known_numbers[is_covered]], axis=1, return_counts=True)
        sizes, known_sizes = np.bincount(points.number), np.bincount(known_numbers)
        is_same = shared >= _LEAST_SHARED * np.minimum(sizes[pairs[0]], known_sizes[pairs[1]])

        numbers = np.zeros(len(sizes), np.int32)
        parents: dict[int, tuple[int, ...]] = {}
        contacts = touching(points, cracks.step)
        # They are numbered from the largest, so a stem comes before its branches.
        for own in np.flatnonzero(sizes):
            earlier = set(pairs[1, is_same & (pairs[0] == own)].tolist())
            free = earlier - set(numbers[contacts[contacts[:, 0] == own, 1]].tolist())
            numbers[own] = number = min(free, default=len(first_stages) + 1)
            first_stages.setdefault(number, cracks.label)
            if others := (earlier | set(parents.get(number, ()))) - {number}:
                parents[number] = tuple(sorted(others))
        points = points._replace(number=numbers[points.number])
        present = {number: first_stages[number] for number in np.unique(points.number).tolist()}
        renumbered.append(replace(cracks, _points=points, _first_stages=present, _parents=parents))
        known_positions = np.concatenate([known_positions[~is_covered], points.position])
        known_numbers = np.concatenate([known_numbers[~is_covered], points.number])
    return renumbered
