"""The findings of a run in plain words: when, where, how wide, how sure, and what to distrust."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from napari_morphflow.analysis.cracks.table import area_unit, length_text, rounded_text
from napari_morphflow.pipeline.cracks import CrackRow, Cracks
from napari_morphflow.pipeline.rejections import rejected_numbers
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.stage_names import bare_finding, stage_title
from napari_morphflow.pipeline.sureness import sureness

_DRIFT = (
    "A scanner that warms up changes its magnification, which reads as uniform strain. Only a "
    "repeated scan without load can rule that out."
)


def headline(stages: Sequence[Result], found: Sequence[Cracks]) -> str:
    first = next((cracks for cracks in found if len(cracks)), None)
    if first is None and any(cracks.limit == math.inf for cracks in found):
        return "No crack was seen, but the resolution is too coarse to rule one out."
    if first is None:
        is_partial = stages[0].given_mask is not None or stages[0].refined
        besides = ", other than those rejected" if rejected_numbers(found) else ""
        return f"No crack was found{' in the part that was searched' * bool(is_partial)}{besides}."
    if all(map(_only_closed, first.table)):
        return f"Cracks that were there before the load had closed by {stage_title(first)}."
    return f"The specimen had cracked by {stage_title(first)}."


def answers(stages: Sequence[Result], found: Sequence[Cracks]) -> list[tuple[str, str]]:
    """Return each question with its answer."""
    cracked = [index for index, cracks in enumerate(found) if len(cracks)]
    sure = ("How sure", _sureness(stages, found))
    if not cracked:
        return [
            ("Ruled out" if found[-1].limit < math.inf else "Seen", f"At {_finding(found[-1])}."),
            sure,
        ]
    first, last = cracked[0], found[cracked[-1]]
    largest = max(last.table, key=lambda row: row.area)
    when = f"At {_finding(found[first])}."
    when += (
        f" Before that, at {_finding(found[first - 1])}." if first else " That is the first stage."
    )
    return [
        ("When", when),
        ("Where", _place(largest, last)),
        ("How wide", _width(largest, last)),
        sure,
    ]


def doubts(stages: Sequence[Result], found: Sequence[Cracks]) -> list[str]:
    """Return the limits of this run that the stages' own warnings do not state."""
    first, notes = stages[0], []
    for stage in stages:
        if (sure := sureness(stage)) is not None and sure.is_worrying:
            notes.append(
                f"At {stage.label}, {sure.unsure_share:.0%} of what was measured is uncertain by "
                "over half a voxel. The map of uncertainty shows where."
            )
    if first.step > 1:
        notes.append(
            f"This is a preview at 1/{first.step} resolution. It misses thin cracks, and its "
            "figures are rough."
        )
    if first.refined:
        notes.append("Only the refined parts are at full resolution, and only they were searched.")
    if rejected := sorted(rejected_numbers(found)):
        notes.append(
            "These cracks were rejected by hand, and count in no figure: "
            f"{', '.join(map(str, rejected))}."
        )
    if first.given_mask is not None:
        notes.append("Nothing outside the mask was measured or searched. See Scans.")
    if first.voxel_size is None:
        notes.append("The voxel size is not known, so all lengths are in voxels.")
    if any(stage.reference is None or stage.deformed is None for stage in stages):
        notes.append("The scans were not at hand, so their match was not checked for this report.")
    for before, after in itertools.pairwise(found):
        if len(before) and not len(after):
            notes.append(
                f"The cracks of {before.label} are not found at {after.label}. Unless the specimen "
                "was unloaded, check the order of the stages."
            )
    scans = [first.reference, *(stage.deformed for stage in stages)]
    return [*notes, *dict.fromkeys(note for s in scans if s for note in s.notes), _DRIFT]


def _only_closed(row: CrackRow) -> bool:
    return row.largest_opening < 0 and row.mean_sliding < abs(row.mean_opening)


def _finding(cracks: Cracks) -> str:
    text = bare_finding(cracks)
    return f"{stage_title(cracks)}: {text[0].lower()}{text[1:]}"


def _place(row: CrackRow, cracks: Cracks) -> str:
    place = f"voxel ({', '.join(f'{index:.0f}' for index in row.centre)}) as (z, y, x)"
    if cracks.voxel_size:
        lengths = np.multiply(row.centre, cracks.voxel_size) / 1000
        listed = ", ".join(
            f"{a} = {rounded_text(v, 3)}" for a, v in zip("zyx", lengths, strict=True)
        )
        place = f"{listed} mm, which is {place}"
    factor, unit = area_unit(cracks.unit)
    which = "The crack" if len(cracks) == 1 else f"The largest crack, number {row.number},"
    return (
        f"{which} has its middle at {place}. It is tilted by {row.tilt:.0f}° against the z slices, "
        f"and covers {rounded_text(row.area * factor, 3)} {unit} at {cracks.label}."
    )


def _width(row: CrackRow, cracks: Cracks) -> str:
    opening = length_text(abs(row.mean_opening), cracks.unit)
    if row.opening_uncertainty is not None:
        opening += f" ± {length_text(2 * row.opening_uncertainty, cracks.unit, 1, up=True)} (95%)"
    return (
        f"At {_finding(cracks)}. On average, crack {row.number} "
        f"{'opened' if row.mean_opening >= 0 else 'closed'} by {opening} and slid by "
        f"{length_text(row.mean_sliding, cracks.unit)}."
    )


def _sureness(stages: Sequence[Result], found: Sequence[Cracks]) -> str:
    unit, threshold = found[-1].unit, max(cracks.threshold for cracks in found)
    text = ""
    if (limit := max(cracks.limit for cracks in found)) < math.inf:
        opening = length_text(limit, unit, 1, up=True)
        text = f"A crack through what was searched is found from an opening of about {opening}. "
    text += (
        f"A crack that has not darkened the scan needs a jump of {length_text(threshold, unit)}, "
        "which the noise sets"
    )
    if found[0].sensitivity != 1:
        text += f" together with the chosen sensitivity of {found[0].sensitivity:g}"
    jumps = [
        max(abs(row.mean_opening), row.mean_sliding) / cracks.threshold
        for cracks in found
        for row in cracks.table
        if cracks.threshold
    ]
    if jumps:
        text += f". The clearest crack's mean jump is {rounded_text(max(jumps), 2)} times as large"
    sure = sureness(stages[-1])
    return f"{text}." if sure is None else f"{text}. At {stages[-1].label}: {sure.summary}"
