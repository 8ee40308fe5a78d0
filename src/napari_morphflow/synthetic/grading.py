"""Grading a run on a generated case: its field, its cracks, and how honest it is about both."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from napari_morphflow.synthetic.cases import Case

_MARGIN = 4  # voxels at the surface and at the ends of the view that are not graded
_EVERY = 5  # of the rest, one in so many is graded, which keeps the answers small
_LEAST_AREA = 40  # voxels²; a sliver need not be found


class Answers(NamedTuple):
    """What grading needs of a case: n graded voxels, and the m voxels on its cracks."""

    voxels: np.ndarray  # (3, n)
    displacement: np.ndarray  # (3, n)
    distance: np.ndarray
    body: np.ndarray
    crack_voxels: np.ndarray  # (3, m)
    number: np.ndarray
    opening: np.ndarray
    sliding: np.ndarray
    in_view: np.ndarray
    graded: np.ndarray

    @classmethod
    def of(cls, case: Case) -> "Answers":
        inner = ndimage.minimum_filter(case.mask, 2 * _MARGIN + 1, mode="constant")
        voxels = np.argwhere(inner)[::_EVERY].T.astype(np.int16)
        crack_voxels = np.argwhere(case.distance < 0.5).T.astype(np.int16)
        at, on = tuple(voxels), tuple(crack_voxels)
        return cls(
            voxels=voxels,
            displacement=case.displacement[:, *at],
            distance=case.distance[at],
            body=case.body[at],
            crack_voxels=crack_voxels,
            number=case.nearest[on],
            opening=case.opening[on],
            sliding=case.sliding[on],
            in_view=case.mask[on],
            graded=inner[on],
        )


def grade_field(
    answers: Answers, displacement: np.ndarray, uncertainty: np.ndarray
) -> dict[str, float]:
    """Grade a field at full resolution. A figure with nothing to measure is left out.

    Returns
    -------
    dict
        `near`, `far`, `body`: the mean error in voxels, 1 to 5 voxels from a crack, over 5 from
        any, and in the bar, stone or filling. The rest are of the voxels with an uncertainty u.
        `within`: the percentage that is off by less than 2 u. `ratio`: the median u over the
        median error. `sure`: the percentage, over 2 voxels from a crack, that is off by 0.2 voxel
        and by 4 u; `body_sure` is that in the body. `unseen`: the percentage without a u.
    """
    at, distance = tuple(answers.voxels), answers.distance
    error = np.linalg.norm(displacement[:, *at] - answers.displacement, axis=0)
    stated = uncertainty[at]
    seen, body = np.isfinite(stated), answers.body & (distance > 1)
    sure = 100 * (error > np.maximum(0.2, 4 * stated))
    figures = _means(
        near=error[(distance > 1) & (distance <= 5)],
        far=error[distance > 5],
        body=error[body],
        within=100 * (error < 2 * stated)[seen],
        sure=sure[seen & (distance > 2)],
        body_sure=sure[seen & body],
        unseen=100 * ~seen,
    )
    if seen.any():
        figures["ratio"] = float(np.median(stated[seen]) / max(np.median(error[seen]), 1e-6))
    return figures


def grade_cracks(
    answers: Answers,
    labels: np.ndarray,
    opening: np.ndarray,
    sliding: np.ndarray,
    means: Mapping[int, tuple[float, float]],
) -> dict[str, float]:
    """Grade maps of cracks. `means` holds each number's mean opening and its uncertainty.

    Returns
    -------
    dict
        `cracks`: how many are true. `cover`: the mean percentage of one that has a label within 2
        voxels, leaving out where its jump is under a third of its largest. `found`: how many are
        half covered. `apart`: how many of those have a number of their own. `false`: how many
        numbers lie mostly over 3 voxels from any true crack. `opening`, `sliding`: their median
        errors in voxels. `means`: the percentage of the found numbers whose true mean opening is
        within twice its uncertainty.
    """
    labelled, true_voxels = np.argwhere(labels), answers.crack_voxels.T
    numbers = labels[labels != 0]
    astray = KDTree(true_voxels).query(labelled, distance_upper_bound=3.01)[0] > 3
    false = sum(astray[numbers == number].mean() > 0.5 for number in np.unique(numbers))

    gap, nearest = KDTree(labelled).query(true_voxels, distance_upper_bound=2.01)
    jump = np.hypot(answers.opening, answers.sliding)
    covers, hits = [], np.zeros(len(jump), bool)
    owned: dict[int, list[int]] = {}
    for number in np.unique(answers.number[answers.graded]):
        own = answers.graded & (answers.number == number)
        own &= jump >= jump[own].max() / 3
        if own.sum() < _LEAST_AREA:
            continue
        hit = own & (gap <= 2)
        hits |= hit
        covers.append(100 * hit.sum() / own.sum())
        if covers[-1] >= 50:
            owned.setdefault(int(np.bincount(numbers[nearest[hit]]).argmax()), []).append(number)

    honest = []
    for owner, true in owned.items():
        mean, uncertainty = means[owner]
        whole = answers.in_view & np.isin(answers.number, true)
        honest.append(100 * (abs(mean - answers.opening[whole].mean()) < 2 * uncertainty))
    figures = {
        "cracks": len(covers),
        "found": sum(map(len, owned.values())),
        "apart": sum(len(true) == 1 for true in owned.values()),
        "false": int(false),
    } | _means(cover=np.array(covers), means=np.array(honest))
    if hits.any():
        at = tuple(labelled[nearest[hits]].T)
        figures["opening"] = float(np.median(np.abs(opening[at] - answers.opening[hits])))
        figures["sliding"] = float(np.median(np.abs(sliding[at] - answers.sliding[hits])))
    return figures


def _means(**samples: np.ndarray) -> dict[str, float]:
    return {name: float(values.mean()) for name, values in samples.items() if values.size}
