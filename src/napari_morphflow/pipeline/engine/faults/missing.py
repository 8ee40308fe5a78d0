"""Telling missing slices from flat cracks, which give the same step in the field.

Where slices are missing the texture of that scan breaks off, and where a crack opens it leaves air.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.faults.patches import profile_of, seams_of
from napari_morphflow.pipeline.engine.faults.slices import REPEATED
from napari_morphflow.pipeline.engine.faults.steps import flat_steps

_MISSING = (
    "At least one slice is missing from {scan}, between its slices {at} and {next} along {axis}. "
    "That can read as a flat crack, but the texture breaks off there and no air shows. Check the "
    "files of the slices."
)
_UNDECIDED = (
    "The specimen seems to part by a whole number of voxels at a flat plane, near slice {at} along "
    "{axis} of {scan}, and no air shows there. The greys cannot tell a crack from a slice that is "
    "missing in that scan or repeated in {other}. Check the files of the slices."
)
_AT, _NEAR = 3, 6  # slices, from a seam and from a fitted step


def missing_slices(
    pair: ScanPair, copies: ScanPair, grid: Grid, air: float, known: Sequence[Fault]
) -> Iterator[Fault]:
    """Explain each flat step, unless it is a crack or a `known` fault explains it.

    The air is sought on `copies`. If they are not `pair`, a crack costs no reading of the scans.
    """
    scans = pair.reference, pair.deformed
    for step in flat_steps(pair, grid):
        own, other, axis = step.scan, 1 - step.scan, step.axis
        places = step.places[:, axis].tolist()
        profile = profile_of(step, copies, grid, air)
        dark = profile.dark_slices
        if len(dark) and copies is not pair:
            continue
        seams = [at for at in seams_of(step, scans[own], own) if not _is_near(at, dark, _AT)]
        # A flat layer or a platen shows in both scans.
        layers = seams_of(step, scans[other], other) if seams else []
        for at in seams:
            if not _is_near(at, layers, _NEAR):
                yield Fault(_MISSING, own, axis, places[own] + at)
        repeats = [
            fault.at - places[other]
            for fault in known
            if fault.text.startswith(REPEATED) and (fault.scan, fault.axis) == (other, axis)
        ]
        for at in profile.whole_steps():
            if not _is_near(at, [*dark, *seams, *repeats], _NEAR):
                yield Fault(_UNDECIDED, own, axis, places[own] + at)


def _is_near(at: int, others: ArrayLike, reach: int) -> bool:
    return bool((np.abs(np.subtract(others, at)) <= reach).any())
