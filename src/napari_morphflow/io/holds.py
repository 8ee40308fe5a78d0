"""Finding the holds in a log: the stretches in which the machine stood still for a scan."""

import numpy as np
from scipy import ndimage as ndi

Span = tuple[int, int]  # the first row, and the one after the last

_MOST_POINTS = 4000
_FEWEST_FOR_SPIKES = 50  # points; in a shorter log, a single one may be a whole stage
_FINEST = 0.004  # of a signal's range; smaller steps are not looked for
_STILL = 0.1  # of the speed of loading
_RESTART = 3
_SHORTEST = 0.2  # of the usual hold; anything shorter is a pause


def find_holds(
    times: np.ndarray, load: np.ndarray, travel: np.ndarray | None, scans: int
) -> list[Span]:
    """Return the holds that are long enough for one of `scans` scans.

    The log is cut into straight pieces. A piece is still if load and travel change within their
    noise, or much more slowly than in loading, as they do when concrete relaxes or creeps.
    """
    rows = np.flatnonzero(np.isfinite(load))
    if len(rows) < 2:
        return []
    size = -(-len(rows) // _MOST_POINTS)
    points = _thinned(times[rows], size)
    signals = [_in_tolerances(_thinned(load[rows], size))]
    if travel is not None and np.isfinite(travel[rows]).all():
        signals.append(_in_tolerances(_thinned(travel[rows], size)))
    # By time, a pause in logging is a corner. By row, a burst of rows is.
    axes = (points, np.arange(len(points), dtype=float))
    corners = np.unique([c for axis in axes for c in _corners(axis, np.array(signals))])
    durations = np.maximum(np.diff(points[corners]), 1e-9)
    is_still = np.all([_is_still(signal[corners], durations) for signal in signals], axis=0)
    edges = corners[np.flatnonzero(np.diff(is_still, prepend=False, append=False))]
    found = [(a, b) for a, b in edges.reshape(-1, 2) if _is_level(signals[0], a, b)]
    lengths = np.array([points[b] - points[a] for a, b in found])
    usual = np.median(np.sort(lengths)[-scans:]) if found else 0
    return [
        (int(rows[a * size + size // 2]), int(rows[b * size + size // 2]) + 1)
        for (a, b), length in zip(found, lengths, strict=True)
        if length >= _SHORTEST * usual
    ]


def _thinned(values: np.ndarray, size: int) -> np.ndarray:
    return np.median(values[: len(values) // size * size].reshape(-1, size), axis=1)


def _in_tolerances(values: np.ndarray) -> np.ndarray:
    """Scale a signal so that noise alone does not change it by 1."""
    if len(values) >= _FEWEST_FOR_SPIKES:
        # The second differences of white noise have a median size of 1.65 σ.
        noise = np.median(np.abs(np.diff(values, 2))) / 1.65
        values = ndi.median_filter(values, 3, mode="nearest")
    else:
        noise = 0.0
    return values / (max(5 * noise, _FINEST * np.ptp(values)) or 1.0)


def _corners(axis: np.ndarray, signals: np.ndarray) -> list[int]:
    """Return the points between which the signals are straight, after Douglas and Peucker."""
    corners, pieces = [0, len(axis) - 1], [(0, len(axis) - 1)]
    while pieces:
        a, b = pieces.pop()
        share = (axis[a : b + 1] - axis[a]) / ((axis[b] - axis[a]) or 1.0)
        chords = signals[:, [a]] + share * (signals[:, [b]] - signals[:, [a]])
        distance = np.abs(signals[:, a : b + 1] - chords).max(axis=0)[1:-1]
        if distance.size and distance.max() > 1:
            corners.append(corner := a + 1 + int(distance.argmax()))
            pieces += [(a, corner), (corner, b)]
    return corners


def _is_still(values: np.ndarray, durations: np.ndarray) -> np.ndarray:
    changes = np.abs(np.diff(values))
    speeds = changes / durations
    # Only loading tells the machine's speed, since a specimen may fail at any speed.
    loading = (np.diff(np.abs(values - values[0])) > 0) & (changes > 1)
    if not loading.any():
        return changes <= 1
    usual = np.quantile(speeds[loading], 0.5, weights=changes[loading], method="inverted_cdf")
    is_still = (changes <= 1) | (speeds < _STILL * usual)
    # Relaxation and creep only slow down. What is much faster than the hold so far is a ramp.
    calmest = np.inf
    for index, (change, duration) in enumerate(zip(changes, durations, strict=True)):
        if not is_still[index]:
            calmest = np.inf
        elif change > 2 and speeds[index] > _RESTART * calmest:
            is_still[index] = False
        else:
            calmest = min(calmest, max(change, 1) / duration)
    return is_still


def _is_level(load: np.ndarray, first: int, last: int) -> bool:
    """Tell a hold from slow loading, and from the rounded top of a curve."""
    gain = abs(load[last]) - abs(load[first])
    return bool(gain <= max(2, _STILL * np.ptp(load) / 2))
