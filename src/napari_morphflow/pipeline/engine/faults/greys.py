"""Greys that did not fit their type: they have wrapped around, or are saturated."""

import numpy as np

from napari_morphflow.flow.robust import median, quantiles
from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.faults.lines import Lines

_WRAPPED = (
    "The greys of {scan} have wrapped around: its brightest and darkest values lie side by side, "
    "as when uint16 is read as int16. Openings will be wrong. Read it with its true type."
)
_SATURATED = (
    "The greys of {{scan}} are saturated: {share:.0%} of the specimen has the scan's {end} value. "
    "Openings may read too small. Reconstruct or convert it with a wider range of greys."
)
_FEWEST = 20  # pairs of neighbours, for their quantiles to mean something
_MOST_CLIPPED = 0.05  # of the specimen; programs clip about 1% on purpose, which does no harm


def wrong_greys(lines: Lines, inside: np.ndarray, scan: int) -> list[Fault]:
    """`inside` marks the crossings of the lines that lie in the specimen."""
    rows = lines.along[2]
    if _has_wrapped(rows):
        return [Fault(_WRAPPED, scan)]
    pairs = np.stack([rows, np.roll(rows, -1, axis=2)])[..., :: lines.step][:, inside]
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    heights = pairs - np.fmin.reduce(rows, None)
    shares = {
        "brightest": _clipped_share(np.fmax.reduce(rows, None) - pairs),
        "darkest": 0.0 if _is_air_lowest(heights) else _clipped_share(heights),
    }
    return [
        Fault(_SATURATED.format(share=share, end=end), scan)
        for end, share in shares.items()
        if share > _MOST_CLIPPED
    ]


def _has_wrapped(rows: np.ndarray) -> bool:
    """Look for neighbours that are close only if the ends of the range of greys are joined."""
    low, high = np.fmin.reduce(rows, None), np.fmax.reduce(rows, None)
    first, second = rows[..., :-1], rows[..., 1:]
    jumps = np.abs(first - second) > (high - low) / 2
    ends = np.sort([first[jumps], second[jumps]], axis=0)
    # How far each side of a jump is from its end. Masks and padding lie on the end itself.
    rests = np.stack([ends[0] - low, high - ends[1]])
    rests = rests[:, rests.all(axis=0)] / (high - low)
    # In a sound scan, the larger a jump the rarer it is.
    if rests.shape[1] < _FEWEST or median(rests.sum(axis=0)) > 0.3:
        return False
    # Greys that run over an end come near it. Those of two sharp phases keep their distance.
    return all(near < 0.5 * middle for near, middle in (quantiles(r, 0.1, 0.5) for r in rests))


def _is_air_lowest(heights: np.ndarray) -> bool:
    """Say whether the greys thin out above the darkest. Then only the noise of air is cut off."""
    heights = heights[heights > 0]
    eighth = quantiles(heights, 0.95)[0] / 8 if heights.size else 0.0
    lowest, both = (np.count_nonzero(heights <= k * eighth) for k in (1, 2))
    return bool(lowest > 1.5 * (both - lowest))


def _clipped_share(depths: np.ndarray) -> float:
    """Return the share of the voxels that were cut off at an end of the range of greys.

    `depths` are the (2, n) distances of neighbours from that end.
    """
    at_end = depths == 0
    beside = depths[:, at_end[0] != at_end[1]].max(axis=0)
    if len(beside) < _FEWEST:
        return 0.0
    # Clipped greys have risen to the end. Beside a mask or padding, the greys are like any others.
    others = depths[~at_end]
    if not median(beside) < 0.7 * median(others):
        return 0.0
    return float(at_end.mean())
