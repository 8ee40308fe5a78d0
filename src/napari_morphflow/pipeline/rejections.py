"""Carrying the user's rejections over to a new search, in which the numbers may have changed."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.result import Result

_NEAR = 2.5  # in samples: how far a crack may seem to move between searches
_SAME = 0.5  # of a crack's points, over all stages, for it to be one that was rejected
_MOST_KEPT = 0.1  # likewise, the share that may lie on cracks that were not rejected


def rejected_numbers(stages: Sequence[Cracks]) -> set[int]:
    return {row.number for stage in stages for row in stage.rejected}


def search_again(
    results: Sequence[Result],
    earlier: Sequence[Cracks | None],
    sensitivity: float,
    scheduler: str | None = None,
) -> tuple[list[Cracks], str]:
    """Track the cracks, and reject those that lie where `earlier` had rejected ones.

    `earlier` has None for a stage of which no cracks are known.
    In doubt a crack is not rejected. The text says what became of the rejections, if any.
    """
    found = track_cracks(results, sensitivity=sensitivity, scheduler=scheduler)
    earlier = earlier[: len(found)]
    if not (before := rejected_numbers([old for old in earlier if old is not None])):
        return found, ""
    sizes: Counter[int] = Counter()
    on_kept: Counter[int] = Counter()
    on_rejected: Counter[int] = Counter()
    covered: set[tuple[int, int]] = set()
    for new, old in zip(found, earlier, strict=True):
        if old is None:
            continue
        ours, theirs = new.to_arrays()[0], old.to_arrays()[0]
        distance, nearest = KDTree(theirs["position"]).query(
            ours["position"], distance_upper_bound=_NEAR * max(new.step, old.step)
        )
        is_near = np.isfinite(distance)
        now, then = ours["number"][is_near], theirs["number"][nearest[is_near]]
        was_rejected = np.isin(then, list(before))
        sizes.update(ours["number"].tolist())
        on_kept.update(now[~was_rejected].tolist())
        on_rejected.update(now[was_rejected].tolist())
        covered.update(zip(now[was_rejected].tolist(), then[was_rejected].tolist(), strict=True))
    numbers = {
        number
        for number, size in sizes.items()
        if on_rejected[number] >= _SAME * size and on_kept[number] <= _MOST_KEPT * size
    }
    lost = before - {then for now, then in covered if now in numbers}
    notes = [f"Still rejected: {_listed(numbers)}."] if numbers else []
    if lost:
        notes.append(
            f"No longer rejected, since gone or much changed: what was {_listed(lost)}. "
            "Check the table."
        )
    return [stage.rejecting(numbers) for stage in found], " ".join(notes)


def _listed(numbers: set[int]) -> str:
    return f"crack{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers)))}"
