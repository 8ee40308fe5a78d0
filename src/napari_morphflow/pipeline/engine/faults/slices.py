"""Slices that one scan shows to be wrong: copies of their neighbours, and blank ones."""

import numpy as np

from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.faults.lines import Lines

REPEATED = "Slice {next} along {axis} of {scan} is a copy of slice {at}"
_BLANK = "Slice {at} along {axis} of {scan} is blank"
_ADVICE = ". That can read as a flat crack. Check the files of the slices."
_FEWEST_LINES = 20  # on which the slices around differ; on fewer, two may agree by chance
_MOST_NAMED = 3


def wrong_slices(lines: Lines, scan: int) -> list[Fault]:
    faults = []
    for axis, along in enumerate(lines.along):
        slices = np.moveaxis(along, axis, 0).reshape(along.shape[axis], -1)
        changes = np.count_nonzero(np.abs(np.diff(slices, axis=0)) > 0, axis=1)
        least, most = (end.reduce(slices, axis=1) for end in (np.fmin, np.fmax))
        for text, places in (
            (REPEATED, _repeats(changes, most > least)),
            (_BLANK, _blanks(changes, most == least)),
        ):
            if len(places) > _MOST_NAMED:
                text, places = f"{text}, and there are {len(places) - 1} more such", places[:1]
            faults += [Fault(text + _ADVICE, scan, axis, int(at)) for at in places]
    return faults


def _repeats(changes: np.ndarray, has_greys: np.ndarray) -> np.ndarray:
    """Return the slices that the next one equals. Runs at the ends are padding, and do no harm."""
    changing = np.flatnonzero(changes)
    before, after = changing[:-1], changing[1:]
    is_run = (after > before + 1) & (np.minimum(changes[before], changes[after]) >= _FEWEST_LINES)
    firsts = before[is_run] + 1
    return firsts[has_greys[firsts] & has_greys[after[is_run]]]


def _blanks(changes: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Return the lone blank slices. Several in a row may be a gap that was masked."""
    differs = np.minimum(changes[:-1], changes[1:]) >= _FEWEST_LINES
    return np.flatnonzero(is_blank[1:-1] & ~is_blank[:-2] & ~is_blank[2:] & differs) + 1
