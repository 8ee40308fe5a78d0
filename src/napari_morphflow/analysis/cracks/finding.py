"""What was found, in words."""

import math
from collections.abc import Sequence

from napari_morphflow.analysis.cracks.table import CrackRow, length_text

_COUNTS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
_BAND_STEP = 8  # from this step on, a shear band a dozen voxels wide looks like a sliding crack


def finding(rows: Sequence[CrackRow], limit: float, unit: str, step: int, searched: float) -> str:
    """Say what was found, starting in lower case.

    `limit` is the thinnest crack that would have been, and `searched` the share of the specimen.
    """
    where = ""
    if searched < 0.995:
        where = f" in the refined {min(max(searched, 0.01), 0.99):.0%} of the specimen"
    if not rows and limit == math.inf:
        return "no crack seen, but at this resolution the specimen has too few samples to tell"
    if not rows:
        text = f"no crack wider than about {length_text(limit, unit, digits=1, up=True)}{where}"
        return text + "; the rest was not searched again" * bool(where)
    count = _COUNTS[len(rows) - 1] if len(rows) <= len(_COUNTS) else str(len(rows))
    largest: dict[str, float] = {}

    def note(wording: str, size: float) -> None:
        largest[wording] = max(size, largest.get(wording, 0.0))

    has_slid = [row.mean_sliding > 2 * abs(row.mean_opening) for row in rows]
    for row, slid in zip(rows, has_slid, strict=True):
        if slid:
            note("slid by up to {}", row.largest_sliding)
        if row.largest_opening < 0 and not slid:
            note("closed by up to {}", -row.largest_opening)
        # Whatever else it did, no crack is wider than the finding says.
        if row.widest > (limit if limit < math.inf else 0) or (
            row.largest_opening >= 0 and not slid
        ):
            note("up to {} wide", row.widest)
    sizes = (" and " if len(rows) == 1 else " or ").join(
        wording.format(length_text(size, unit))
        for wording, size in sorted(largest.items(), reverse=True)
    )
    text = f"{count} crack{'s' if len(rows) > 1 else ''}{where}, {sizes}"
    if step >= _BAND_STEP and any(has_slid):
        text += "; at this resolution a shear band looks the same"
    return text + "; the rest was not searched again" * bool(where)
