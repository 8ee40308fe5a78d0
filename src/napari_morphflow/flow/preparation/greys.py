"""Matching the grey scale of one scan to that of another, without hiding any motion.

Where the greys fall off toward the surface, a change of brightness looks like a dilation. So each
window fits a shift and a dilation of its own beside the gain and the offset, and these are then
thrown away. The greys take what motion cannot explain.
"""

import itertools
from functools import lru_cache

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import kernel
from napari_morphflow.flow.preparation.windows import window_means, window_moments
from napari_morphflow.flow.robust import quantiles, robust_spread, thinned
from napari_morphflow.multiscale.filters import SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.pyramid import GAUSSIAN

_WINDOW_NODES = 60  # over which neighbouring windows share their noise
_WINDOW_SAMPLES = 500  # over which a window averages; a smaller change than that leaves is noise
# The prior that a window has not moved, against the mean evidence. Without it the surface, which
# tells the gain best, would count for nothing; at 1, the greys begin to hide a dilation.
_MOTION_PRIOR = 0.2
_GROSS = 3.0  # quartile ranges: Tukey's fence for values that are far out
_OUTLIER = 2.5  # a residual of this many standard deviations has half the weight
# Priors toward the next coarser scale, against the mean evidence of a window. Stronger ones follow
# shading less closely; weaker ones follow noise and cracks. Gain is the less well determined.
_OFFSET_PRIOR, _GAIN_PRIOR = 0.3, 20.0


def overall_match(reference: np.ndarray, warped: np.ndarray) -> tuple[float, float]:
    """Return the one gain and offset that match the quantiles of two aligned images."""
    first, second = thinned(reference, warped), thinned(warped, reference)
    if first.size < 8:
        return 1.0, 0.0
    # Where material has fallen out, the lowest greys are those of the hole. Quartiles bear more.
    gain, offset, quartile_range = _quantile_match(first, second, 0.25)
    alike = np.abs(first - gain * second - offset) <= _GROSS * quartile_range
    if alike.mean() > 0.5:
        first, second = first[alike], second[alike]
    return _quantile_match(first, second, 0.1)[:2]


def _quantile_match(
    reference: np.ndarray, warped: np.ndarray, tail: float
) -> tuple[float, float, float]:
    """Return the gain, the offset, and the reference's range without `tail` at either end."""
    first, second = (quantiles(sample, tail, 0.5, 1 - tail) for sample in (reference, warped))
    ranges = first[2] - first[0], second[2] - second[0]
    if min(ranges) <= 0:
        ranges = reference.std(), warped.std()
    gain = ranges[0] / ranges[1] if min(ranges) > 0 else 1.0
    return float(gain), float(first[1] - gain * second[1]), float(ranges[0])


def match_greys(
    reference: np.ndarray,
    warped: np.ndarray,
    coarsening: int,
    rounds: int = 1,
    slopes: np.ndarray | None = None,
) -> np.ndarray:
    """Return a smooth gain and offset for which reference ≈ gain * warped + offset.

    They come stacked, on a grid that is coarser by `coarsening`. NaN and outliers, such as a new
    crack, are left out. Each round takes back more of what the smoothing lost, until that is only
    noise. Images that were thinned out need the `slopes` of their mean from before that, which are
    then overwritten.
    """
    greys = np.empty((2, *reference[::coarsening, ::coarsening, ::coarsening].shape), np.float32)
    greys[0], greys[1] = gain, _ = overall_match(reference, warped)
    sample = thinned(reference, warped)
    if sample.size < 8 or min(reference.shape) < 2:
        return greys
    centre, unit = float(sample.mean()), float(sample.std()) or 1.0
    if slopes is None:
        slopes = np.array(np.gradient((reference + gain * warped) / 2), np.float32)
    slopes /= unit
    unknown = np.isnan(slopes.sum(axis=0) + reference + warped)
    weight = (~unknown).astype(np.float32)
    for count in range(rounds):
        check_cancelled()
        mean, difference = _compared(reference, warped, greys, coarsening, centre, unit)
        difference[unknown] = np.nan
        # Later rounds change little, so they go on from the weights that they find.
        for _ in range(1 if count else 2):
            weight, noise = _reweighted(weight, difference, unknown, coarsening)
        equations = _without_motion(window_moments(mean, difference, slopes, weight, coarsening))
        del mean, difference
        brighter, stronger = _coarse_to_fine(equations, _cupping(equations))
        a, b, c = equations[:3]
        # first - second = brighter + stronger * (first + second) / 2, solved for first.
        half = np.clip(stronger / 2, -1 / 3, 1 / 3)
        ratio = (1 + half) / (1 - half)
        greys[0] *= ratio
        greys[1] = centre + ratio * (greys[1] - centre) + unit * brighter / (1 - half)
        change = (a * brighter + 2 * b * stronger) * brighter + c * stronger**2
        if change.sum() < a.sum() * noise**2 / _WINDOW_SAMPLES:
            break
    return greys


def _compared(
    reference: np.ndarray,
    warped: np.ndarray,
    greys: np.ndarray,
    coarsening: int,
    centre: float,
    unit: float,
) -> np.ndarray:
    """Return the mean of the matched images and their difference, from `centre` and in `unit`s.

    The difference is regressed on the mean of both images: on one of them alone, noise and
    misalignment would shrink the gain.
    """
    both = resample(greys, 0, 1 / coarsening, reference.shape)
    mean, difference = both  # They begin as the gain and the offset.
    mean *= warped
    mean += difference
    np.subtract(reference, mean, out=difference)
    mean += reference
    mean -= 2 * centre
    mean /= 2 * unit
    difference /= unit
    return both


def _reweighted(
    weight: np.ndarray, difference: np.ndarray, unknown: np.ndarray, coarsening: int
) -> tuple[np.ndarray, float]:
    """Return weights that leave out what differs from its surroundings, and the noise."""
    weighted = weight * difference
    weighted[unknown] = 0
    level = window_means(weighted, coarsening) / (window_means(weight, coarsening) + 1e-4)
    error = np.subtract(difference, resample(level, 0, 1 / coarsening, weight.shape), out=weighted)
    noise = robust_spread(error)
    _to_inlier_weights(error.reshape(-1), np.float32(_OUTLIER * noise + 1e-3))
    # The flanks of a crack are too faint to be outliers, but would still darken the mean.
    weight = smooth(error, SPLINE_TAPS)
    weight[unknown] = 0
    return np.square(np.square(weight, out=weight), out=weight), noise


@kernel
def _to_inlier_weights(error: np.ndarray, scale: float) -> None:
    """error = 1 / (1 + (error / scale)⁴), or 1 for NaN."""
    one = np.float32(1)
    for i in range(len(error)):
        square = min((error[i] / scale) ** 2, np.float32(1e6))
        error[i] = one if np.isnan(error[i]) else one / (one + square * square)


def _without_motion(moments: np.ndarray) -> np.ndarray:
    """Return each window's normal equations for an offset and a gain, with its motion eliminated.

    The rows are the matrix, as (offset², offset · gain, gain²), and then the right-hand side.
    """
    for motion in range(4):
        pivot = moments[motion, motion]
        pivot = pivot + np.float32(_MOTION_PRIOR * np.abs(pivot).mean() + 1e-12)
        for i in range(motion + 1, 6):
            moments[i, i:] -= moments[motion, i] / pivot * moments[motion, i:]
    return moments[(4, 4, 5, 4, 5), (4, 5, 5, 6, 6)]


@lru_cache(4)
def _quadratics(shape: Shape, stride: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the ten monomials as arrays that broadcast, and as rows of every few values."""
    places = [np.linspace(-1, 1, size, dtype=np.float32) for size in shape]
    factors = [np.ones((1, 1, 1), np.float32), *np.ix_(*places)]
    terms = [one * other for one, other in itertools.combinations_with_replacement(factors, 2)]
    few = (slice(None, None, stride),) * 3
    return terms, np.array([np.broadcast_to(term, shape)[few].ravel() for term in terms], float)


def _cupping(equations: np.ndarray) -> np.ndarray:
    """Return the one gain and the quadratic offset that fit best. Only this reaches the faces."""
    shape, stride = equations.shape[1:], max(equations.shape[1:]) // 24 + 1
    terms, basis = _quadratics(shape, stride)
    a, b, c, left, right = equations[:, ::stride, ::stride, ::stride].reshape(5, -1).astype(float)
    normal = np.empty((len(terms) + 1,) * 2)
    normal[:-1, :-1] = (basis * a) @ basis.T
    normal[-1] = normal[:, -1] = [*(basis @ b), c.sum()]
    normal += np.diag([1e-3 * a.sum()] * len(terms) + [1e-3 * c.sum()]) + 1e-9 * np.eye(len(normal))
    wanted = np.array([*(basis @ left), right.sum()])
    curved, level = np.linalg.solve(normal, wanted), np.zeros(len(normal))
    level[[0, -1]] = np.linalg.solve(normal[np.ix_((0, -1), (0, -1))], wanted[[0, -1]])
    # The curvature counts only as far as it explains more than chance would (James and Stein).
    explained = (curved - level) @ wanted + 1e-30
    left_over = np.sum(
        (left - a * (curved[:-1] @ basis) - b * curved[-1]) ** 2 / (a + 1e-3 * a.max() + 1e-30)
    )
    chance = (
        left_over * len(terms) * max(_WINDOW_NODES / stride**3, 1) / max(np.sum(a > a.max() / 4), 1)
    )
    *offsets, gain = (level + max(1 - chance / explained, 0) * (curved - level)).tolist()
    offset = sum(weight * term for weight, term in zip(offsets, terms, strict=True))
    return np.stack([offset, np.full(shape, gain, np.float32)])


def _coarse_to_fine(equations: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Add to an offset and a gain what the windows still demand, at ever finer scales."""
    a, b, c, left, right = equations

    def unexplained(solution: np.ndarray) -> list[np.ndarray]:
        return [left - a * solution[0] - b * solution[1], right - b * solution[0] - c * solution[1]]

    if max(a.shape) > 3:
        coarser = np.stack([GAUSSIAN.halve(row) for row in (a, b, c, *unexplained(start))])
        start = start + resample(_coarse_to_fine(coarser, 0 * coarser[:2]), 0, 0.5, a.shape)
    first, second = unexplained(start)
    contrast = max(float(np.mean(c - b * b / (a + 1e-9))), 0.0)
    firm_a, firm_c = a + _OFFSET_PRIOR * a.mean() + 1e-9, c + _GAIN_PRIOR * contrast + 1e-6
    change = np.stack([firm_c * first - b * second, firm_a * second - b * first])
    return start + change / np.maximum(firm_a * firm_c - b * b, 1e-15)
