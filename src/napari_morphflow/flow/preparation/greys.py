"""Matching the grey scale of one scan to that of another."""

import numpy as np

from napari_morphflow.core.blocks import grid_shape
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink_array

_OUTLIER = 2.5  # in robust standard deviations
_PRIOR = 2.0  # the weight of the whole specimen's contrast against the local one
_SAMPLES = 20_000


def thinned(values: np.ndarray) -> np.ndarray:
    """Return an evenly spread sample of the values that are not NaN."""
    sample = values.reshape(-1)[:: values.size // _SAMPLES | 1]
    return sample[~np.isnan(sample)]


def robust_spread(values: np.ndarray) -> float:
    """Return the standard deviation of a zero-mean noise, from its median size."""
    sample = thinned(values)
    return 1.4826 * float(np.median(np.abs(sample))) if sample.size else 0.0


def local_mean(image: np.ndarray, coarsening: int) -> np.ndarray:
    """Smooth widely, onto a grid that is coarser by the given factor."""
    return smooth(shrink_array(image, GAUSSIAN, coarsening), BINOMIAL_TAPS)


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
    reference: np.ndarray, warped: np.ndarray, coarsening: int, rounds: int = 1
) -> np.ndarray:
    """Return a smooth gain and offset for which reference ≈ gain * warped + offset.

    They come stacked, on a grid that is coarser by `coarsening`. NaN and outliers, such as a
    new crack, are left out. Each round takes back more of what the smoothing lost. The gain is a
    ratio of contrasts; a regression would shrink it wherever the scans are not yet aligned.
    """
    greys = np.empty((2, *grid_shape(reference.shape, coarsening)), np.float32)
    greys[0], greys[1] = overall_match(reference, warped)
    known = ~np.isnan(reference + warped)
    if not known.any():
        return greys

    def fine(values: np.ndarray) -> np.ndarray:
        return resample(values, 0, 1 / coarsening, reference.shape)

    def mean(values: np.ndarray) -> np.ndarray:
        check_cancelled()
        return local_mean(weight * values, coarsening) / total

    sample = thinned(reference[known])
    centre, unit = float(sample.mean()), float(sample.std()) or 1.0
    first = np.where(known, (reference - centre) / unit, 0)
    weight = known.astype(np.float32)
    total = local_mean(weight, coarsening) + 1e-4
    for done in range(rounds):
        gain, offset = fine(greys)
        second = np.where(known, (gain * warped + (offset - centre)) / unit, 0)
        for _ in range(1 if done else 2):
            weight = _inlier_weights(first - second - fine(mean(first - second)), known)
            total = local_mean(weight, coarsening) + 1e-4
        means = mean(first), mean(second)
        # Contrast is taken about the local mean, so that cupping does not count as contrast.
        variances = [mean((x - fine(m)) ** 2) for x, m in zip((first, second), means, strict=True)]
        # Where there is little of it, keep to the gain of the whole specimen.
        priors = [_PRIOR * float((v * total).sum() / total.sum()) + 1e-8 for v in variances]
        ratio = np.sqrt((variances[0] + priors[0]) / (variances[1] + priors[1]))
        greys[0] *= ratio
        greys[1] = centre + unit * (means[0] - ratio * means[1]) + ratio * (greys[1] - centre)
    return greys


def _inlier_weights(error: np.ndarray, known: np.ndarray) -> np.ndarray:
    square = np.square(error * known / np.float32(_OUTLIER * robust_spread(error[known]) + 1e-3))
    trust = 1 / (1 + np.square(np.minimum(square, 1e6)))
    # The flanks of a crack are too faint to be outliers, but would still darken the mean.
    return known * np.square(np.square(smooth(trust, SPLINE_TAPS)))
