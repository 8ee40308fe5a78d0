"""Matching the grey scale of one scan to that of another, without hiding any motion.

Where the greys fall off toward the surface, a change of brightness looks like a dilation. So each
window fits a shift and a dilation of its own beside the gain and the offset, and these are then
thrown away. The greys take what motion cannot explain.
"""

import itertools

import numpy as np

from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.flow.robust import robust_spread, thinned
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink_array

_WINDOW_NODES = 60  # over which neighbouring windows share their noise
# The prior that a window has not moved, against the mean evidence. Without it the surface, which
# tells the gain best, would count for nothing; at 1, the greys begin to hide a dilation.
_MOTION_PRIOR = 0.2
_OUTLIER = 2.5  # a residual of this many standard deviations has half the weight
# Priors toward the next coarser scale, against the mean evidence of a window. Stronger ones follow
# shading less closely; weaker ones follow noise and cracks. Gain is the less well determined.
_OFFSET_PRIOR, _GAIN_PRIOR = 0.3, 20.0


def overall_match(reference: np.ndarray, deformed: np.ndarray) -> tuple[float, float]:
    """Return the one gain and offset that match the quantiles of two aligned images."""
    both = 0 * (reference + deformed)
    samples = [thinned(image + both) for image in (reference, deformed)]
    if samples[0].size < 8:
        return 1.0, 0.0
    first, second = (np.quantile(sample, (0.1, 0.5, 0.9)) for sample in samples)
    ranges = first[2] - first[0], second[2] - second[0]
    if min(ranges) <= 0:
        ranges = samples[0].std(), samples[1].std()
    gain = ranges[0] / ranges[1] if min(ranges) > 0 else 1.0
    return float(gain), float(first[1] - gain * second[1])


def match_greys(
    reference: np.ndarray,
    warped: np.ndarray,
    coarsening: int,
    rounds: int = 1,
    gradients: tuple[np.ndarray, np.ndarray] | None = None,
) -> np.ndarray:
    """Return a smooth gain and offset for which reference ≈ gain * warped + offset.

    They come stacked, on a grid that is coarser by `coarsening`. NaN and outliers, such as a new
    crack, are left out. Each round takes back more of what the smoothing lost. Images that were
    thinned out need their `gradients` from before that.
    """
    greys = np.empty((2, *reference[::coarsening, ::coarsening, ::coarsening].shape), np.float32)
    greys[0], greys[1] = overall_match(reference, warped)
    sample = thinned(reference + 0 * warped)
    if sample.size < 8 or min(reference.shape) < 2:
        return greys
    centre, unit = float(sample.mean()), float(sample.std()) or 1.0
    first = (reference - centre) / unit
    scale = np.float32(1 if gradients is None else 2 * unit)
    for _ in range(rounds):
        gain, offset = resample(greys, 0, 1 / coarsening, reference.shape)
        second = (gain * warped + (offset - centre)) / unit
        mean = (first + second) / 2
        slopes = np.gradient(mean) if gradients is None else (gradients[0] + gain * gradients[1])
        equations = _window_equations(mean, first - second, np.divide(slopes, scale), coarsening)
        brighter, stronger = _coarse_to_fine(equations, _cupping(equations))
        # first - second = brighter + stronger * (first + second) / 2, solved for first.
        half = np.clip(stronger / 2, -1 / 3, 1 / 3)
        ratio = (1 + half) / (1 - half)
        greys[0] *= ratio
        greys[1] = centre + ratio * (greys[1] - centre) + unit * brighter / (1 - half)
    return greys


def _window_equations(
    mean: np.ndarray, difference: np.ndarray, slopes: np.ndarray, coarsening: int
) -> np.ndarray:
    """Return each window's normal equations for an offset and a gain, with its motion eliminated.

    The rows are the matrix, as (offset², offset · gain, gain²), and then the right-hand side.
    The difference is regressed on the mean of both images: on one of them alone, noise and
    misalignment would shrink the gain.
    """

    def window_mean(values: np.ndarray) -> np.ndarray:
        check_cancelled()
        return smooth(shrink_array(values, GAUSSIAN, coarsening), BINOMIAL_TAPS)

    places: tuple[np.ndarray, ...] = np.indices(mean.shape, np.float32, sparse=True)
    dilation = sum((x - x.mean()) * slope for x, slope in zip(places, slopes, strict=True))
    terms = [*slopes, dilation, np.ones_like(mean), mean, difference]
    known = ~np.isnan(dilation + mean)
    terms = [np.where(known, term, 0) for term in terms]
    weight = known.astype(np.float32)
    for _ in range(2):
        level = window_mean(weight * terms[-1]) / (window_mean(weight) + 1e-4)
        weight = _inlier_weights(terms[-1] - resample(level, 0, 1 / coarsening, mean.shape), known)
    pairs = list(itertools.combinations_with_replacement(range(7), 2))[:-1]
    moments = {(i, j): window_mean(weight * terms[i] * terms[j]) for i, j in pairs}
    for motion in range(4):
        pivot = moments[motion, motion]
        pivot = pivot + _MOTION_PRIOR * np.abs(pivot).mean() + 1e-12
        for i, j in pairs:
            if i > motion:
                moments[i, j] -= moments[motion, i] * moments[motion, j] / pivot
    return np.stack([moments[pair] for pair in ((4, 4), (4, 5), (5, 5), (4, 6), (5, 6))])


def _cupping(equations: np.ndarray) -> np.ndarray:
    """Return the one gain and the quadratic offset that fit best. Only this reaches the faces."""
    shape, stride = equations.shape[1:], max(equations.shape[1:]) // 24 + 1
    places = [np.linspace(-1, 1, size, dtype=np.float32) for size in shape]
    factors = [np.ones((1, 1, 1), np.float32), *np.ix_(*places)]
    terms = [one * other for one, other in itertools.combinations_with_replacement(factors, 2)]
    few = (slice(None, None, stride),) * 3
    a, b, c, left, right = (row[few].ravel().astype(float) for row in equations)
    basis = np.array([np.broadcast_to(term, shape)[few].ravel() for term in terms])
    normal = np.block([[(basis * a) @ basis.T, (basis @ b)[:, None]], [basis @ b, c.sum()]])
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


def _inlier_weights(error: np.ndarray, known: np.ndarray) -> np.ndarray:
    square = np.square(error * known / np.float32(_OUTLIER * robust_spread(error[known]) + 1e-3))
    weight = 1 / (1 + np.square(np.minimum(square, 1e6)))
    # The flanks of a crack are too faint to be outliers, but would still darken the mean.
    return known * np.square(np.square(smooth(weight, SPLINE_TAPS)))
