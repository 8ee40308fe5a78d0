"""Statistics that outliers and missing values do not disturb."""

import numpy as np

_SAMPLES = 20_000  # enough for a spread that is right to 1%


def thinned(values: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """Return an evenly spread sample of the values, where neither they nor `others` are NaN."""
    sample, *rest = (x.reshape(-1)[:: values.size // _SAMPLES | 1] for x in (values, *others))
    return sample[~np.isnan(sum(rest, sample))]


def median(values: np.ndarray) -> np.ndarray:
    """Return the median along the last axis, of values without NaN.

    NumPy's partitions at several places, which is not vectorised, and takes five times as long.
    """
    middle = values.shape[-1] // 2
    ordered = np.partition(values, middle)
    upper = ordered[..., middle]
    return upper if values.shape[-1] % 2 else (ordered[..., :middle].max(axis=-1) + upper) / 2


def quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """Return quantiles of values without NaN, as `numpy.quantile` does, but faster."""
    ordered, last = np.sort(values, axis=None), values.size - 1
    places = (divmod(share * last, 1) for share in shares)
    return [
        (1 - t) * float(ordered[int(i)]) + t * float(ordered[min(int(i) + 1, last)])
        for i, t in places
    ]


def robust_spread(values: np.ndarray) -> float:
    """Return the standard deviation of a zero-mean noise, from its median size."""
    sample = thinned(values)
    return 1.4826 * float(median(np.abs(sample))) if sample.size else 0.0
