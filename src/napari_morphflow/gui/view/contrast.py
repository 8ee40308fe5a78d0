"""The range of greys in which a scan is shown."""

import numpy as np

from napari_morphflow.core.blocks import Array

_SAMPLE_EDGE = 256


def contrast_limits(data: Array) -> tuple[float, float]:
    """Return limits from three slices, so that a large scan is not read whole."""
    depth, *plane = data.shape[-3:]
    thinned = [slice(None, None, size // _SAMPLE_EDGE + 1) for size in plane]
    first_stage = (0,) * (data.ndim - 3)
    slices = [data[(*first_stage, depth * quarter // 4, *thinned)] for quarter in (1, 2, 3)]
    sample = np.asarray(slices)
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.001, 0.999])
    if low == high:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + max(1, abs(low)))
