"""Where a result was measured: the box around it, and a wire frame of its surface."""

import math

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.window import window_of

_MOST_SAMPLES = 96**3
_END_SHARE = 0.7  # of the largest cross-section; thinner slices are a ragged end


def measured_box(result: Result) -> Box:
    """Return the voxels around all that was measured, to within a few samples."""
    mask, start, spacing = _thinned_mask(result)
    if not mask.any():
        return Box.whole(result.shape)
    box = Box.around(start + spacing * np.argwhere(mask))
    return box.grown(spacing - 1).clipped(result.shape)


def wire_frame(result: Result) -> np.ndarray:
    """Return (n, 2, 3) line segments in voxels: the outlines at both ends and the middle of the
    measured part along z, and in its middle along y and x.
    """
    from matplotlib.figure import Figure  # Matplotlib is slow to import.

    mask, start, spacing = _thinned_mask(result)
    axes, segments = Figure().subplots(), [np.empty((0, 2, 3))]
    for axis in range(3) if mask.any() else ():
        planes = np.moveaxis(mask, axis, 0)
        areas = planes.sum(axis=(1, 2))
        first, last = np.flatnonzero(areas >= _END_SHARE * areas.max())[[0, -1]]
        for index in {(first + last) // 2, *((first, last) if axis == 0 else ())}:
            plane = np.pad(ndi.binary_fill_holes(planes[index]), 2).astype(float)
            for line in axes.contour(ndi.gaussian_filter(plane, 0.8), [0.5]).allsegs[0]:
                points = np.insert(line[:, ::-1] - 2, axis, index, axis=1)
                segments.append(np.stack([points[:-1], points[1:]], axis=1))
    return start + spacing * np.concatenate(segments)


def _thinned_mask(result: Result) -> tuple[np.ndarray, np.ndarray, int]:
    """Return every few samples of the mask, the voxel of the first, and the voxels between them."""
    window = window_of(result) or Box.whole(result.shape)
    for source in (result, *reversed(result.coarser)):
        samples = window.sampled(source.step)
        if math.prod(samples.shape) <= 8 * _MOST_SAMPLES:
            break
    stride = math.ceil((math.prod(samples.shape) / _MOST_SAMPLES) ** (1 / 3))
    thinned = tuple(slice(a, b, stride) for a, b in zip(*samples, strict=True))
    mask = np.asarray(source.mask[thinned], bool)
    return mask, np.multiply(samples.start, source.step), stride * source.step
