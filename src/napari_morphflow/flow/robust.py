"""Statistics that outliers and missing values do not disturb."""

import numpy as np

_SAMPLES = 20_000  # enough for a spread that is right to 1%


def thinned(values: np.ndarray) -> np.ndarray:
    """Return an evenly spread sample of the values that are not NaN."""
    sample = values.reshape(-1)[:: values.size // _SAMPLES | 1]
    return sample[~np.isnan(sample)]


def robust_spread(values: np.ndarray) -> float:
    """Return the standard deviation of a zero-mean noise, from its median size."""
    sample = thinned(values)
    return 1.4826 * float(np.median(np.abs(sample))) if sample.size else 0.0
