from dataclasses import replace

import numpy as np

from napari_morphflow.pipeline.cracks import track_cracks
from napari_morphflow.pipeline.rejections import search_again
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.stage_names import named_like

SHAPE = (48, 24, 64)


def stage(*cracks, label=""):
    """Each crack is (z, opening, its range of x)."""
    field = np.zeros((3, *SHAPE), np.float32)
    for z, opening, (start, stop) in cracks:
        x = np.arange(SHAPE[2])
        # It tapers to its tips, or they would be cracks that slide.
        width = opening * np.clip(np.minimum(x - start, stop - x) / 12, 0, 1)
        field[0] += np.sign(np.arange(SHAPE[0]) - z)[:, None, None] * width / 2
    return Result(displacement=field, mask=np.ones(SHAPE, bool), step=1, shape=SHAPE, label=label)


WHOLE, LEFT, RIGHT = (-20, 84), (-20, 28), (38, 84)


def rejected(stages):
    return [[(row.number, round(row.centre[0] - 0.5)) for row in s.rejected] for s in stages]


def test_a_rejection_follows_its_crack_when_the_numbers_change():
    faint, wide = (12.5, 0.05, WHOLE), (34.5, 1, WHOLE)
    stages = [stage(faint), stage(faint, wide)]
    earlier = [cracks.rejecting([1]) for cracks in track_cracks(stages)]
    assert rejected(earlier) == [[], [(1, 34)]]
    found, note = search_again(stages, earlier, 3)
    assert (rejected(found), note) == ([[], [(2, 34)]], "Still rejected: crack 2.")

    found, note = search_again(stages, [cracks.rejecting([1]) for cracks in found], 1)
    assert rejected(found) == [[], []] and note.startswith("No longer rejected")


def test_a_rejection_does_not_spread_to_a_crack_that_was_kept():
    apart = track_cracks([stage((24.5, 0.5, LEFT), (24.5, 0.5, RIGHT))])
    assert len(apart[0]) == 2
    found, note = search_again([stage((24.5, 0.5, WHOLE))], [apart[0].rejecting([1])], 1)
    assert len(found[0]) == 1 and "what was crack 1" in note


def test_new_labels_keep_rejections_parents_and_first_stages():
    parts = (24.5, 0.5, LEFT), (24.5, 0.5, RIGHT)
    stages = [stage(parts[0]), stage(*parts), stage((24.5, 0.5, WHOLE)), stage(*parts)]
    stages = [replace(each, label="same") for each in stages]
    before = [cracks.rejecting([2]) for cracks in track_cracks(stages)]
    stages = [replace(each, label=label) for each, label in zip(stages, "abcd", strict=True)]
    after = named_like(before, stages)
    assert [[row.first_stage for row in cracks.table] for cracks in after] == [["a"]] * 4
    assert [(row.number, row.first_stage) for row in after[1].rejected] == [(2, "b")]
    assert after[2].table[0].parents == (2,)
    (alone,) = named_like(after[2:3], [replace(stages[2], label="new")])
    assert (alone.label, alone.table[0].first_stage) == ("new", "a")
