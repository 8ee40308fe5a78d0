"""Telling the specimen from the air around it."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.flow.preparation.greys import robust_spread, thinned
from napari_morphflow.multiscale.filters import resample

_SEPARATION = 8  # how many of its own standard deviations air lies below the specimen
_LEAST_SHARE = 0.02  # of the volume; darkness below that is pores at the faces
_FOAM_SHARE = 0.15  # of the volume; a cylinder leaves more than that empty


@dataclass(frozen=True)
class Specimen:
    """Where to measure: by the user's mask, by a coarse map that is positive inside, or all."""

    mask: Array | None = None
    depth: np.ndarray | None = None
    depth_step: int = 1

    def inside(self, box: Box, step: int = 1) -> np.ndarray:
        """Return the mask at the samples of `box`, where sample i lies at voxel i * step."""
        if self.mask is not None:
            if step == 1:
                return _is_set(read_box(self.mask, box))
            return _is_set(read_box(_Strided(self.mask, step), box))
        if self.depth is None:
            return np.ones(box.shape, bool)
        ratio = step / self.depth_step
        low = np.floor(np.multiply(box.start, ratio)).astype(int)
        high = np.ceil(np.multiply(box.stop, ratio)).astype(int) + 1
        near = read_box(self.depth, Box(tuple(low), tuple(high)))
        if near.min() > 0 or near.max() <= 0:
            return np.full(box.shape, near.min() > 0)
        return resample(near, np.multiply(box.start, ratio) - low, ratio, box.shape) > 0


class _Strided:
    def __init__(self, array: Array, step: int) -> None:
        self.array, self.step = array, step
        self.shape = Box.whole(array.shape).sampled(step).shape

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        step = self.step
        return self.array[tuple(slice(s.start * step, s.stop * step, step) for s in index[-3:])]


def _is_set(mask: np.ndarray) -> np.ndarray:
    return mask if mask.dtype == bool else (mask != 0) & (mask == mask)


def find_specimen(image: np.ndarray, step: int) -> Specimen:
    """Find the specimen in a smoothed, coarse scan. Pores and closed cracks count as inside.

    Air is uniform, much darker than the rest, and lies around it. If nothing is, as in a scan
    from the specimen's interior, all is specimen.
    """
    sample = thinned(image)
    # Scanners fill the corners outside the reconstruction with one value, darker than air.
    padding = image <= sample.min() + 3e-3 * np.ptp(sample)
    padding &= np.count_nonzero(image == sample.min()) >= 8  # noise leaves no ties
    scanned = np.where(dilated(dilated(padding)), np.nan, image)
    for threshold in _splits(thinned(scanned)):
        air = _around(~(image > threshold))
        greys = thinned(np.where(eroded(air), scanned, np.nan))
        if greys.size > _LEAST_SHARE / 4 * sample.size:
            dark, dim = np.median(greys), np.quantile(sample[sample > threshold], 0.25)
            if dim - dark > _SEPARATION * robust_spread(greys - dark):
                return _bounded_by(air, float(dark), image, step)
    if padding.mean() > _LEAST_SHARE and not padding.all():
        air = _around(~(image > (sample.min() + np.median(image[image > sample.min()])) / 2))
        if air.any():
            return _bounded_by(air, float(sample.min()), image, step)
    return Specimen()


def _bounded_by(air: np.ndarray, dark: float, image: np.ndarray, step: int) -> Specimen:
    """Put the surface where the greys are a little nearer the specimen's than the air's."""
    beside = dilated(air)
    bright = float(np.nanquantile(image[~air if beside.all() else ~beside], 0.25))
    depth = np.nan_to_num((image - dark) / (bright - dark) - 0.6, nan=-0.6)
    depth = np.where(dilated(air | _around(depth < 0)), np.minimum(depth, 0.4), np.float32(0.4))
    # The last voxels lie past the last sample, and may hold a thin rim of air.
    return Specimen(depth=np.pad(depth, (0, 1), "reflect", reflect_type="odd"), depth_step=step)


def _splits(sample: np.ndarray) -> list[float]:
    """Return Otsu's threshold, after those of its darker class: rebar may outshine concrete."""
    values, thresholds = np.sort(sample).astype(float), []
    for _ in range(3):
        if len(values) < max(_LEAST_SHARE * len(sample), 2):
            break
        below = np.arange(1, len(values))
        between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * (len(values) - below))
        cut = int(between.argmax()) + 1
        thresholds.append(float(values[cut - 1] + values[cut]) / 2)
        values = values[:cut]
    return thresholds[::-1]


def _around(dark: np.ndarray) -> np.ndarray:
    """Return the dark voxels that surround the bright ones, or none if they are mixed in."""
    if dark.mean() < _LEAST_SHARE:
        return np.zeros_like(dark)
    enclosed = np.zeros(dark.shape, np.uint8)
    for axis in range(3):
        before = np.logical_or.accumulate(~dark, axis)
        enclosed += before & np.flip(np.logical_or.accumulate(np.flip(~dark, axis), axis), axis)
    outside = dark & (enclosed < 2)
    # Notches and holes are air too, but not the cracks and pores that open to the surface.
    thick = outside | dilated(eroded(dark))
    labels, count = ndi.label(thick)
    reaches_out = np.bincount(labels[outside], minlength=count + 1) > _LEAST_SHARE * dark.size / 16
    air = reaches_out[labels]
    if outside.sum() > 0.5 * max(air.sum(), 0.6 * thick.sum()):
        return air
    # An open foam, or a dark phase such as paste: only what lies outside can be air.
    return outside if outside.mean() > _FOAM_SHARE else np.zeros_like(dark)


def dilated(mask: np.ndarray) -> np.ndarray:
    for axis in range(3):
        source = np.moveaxis(mask, axis, 0)
        mask = mask.copy()
        grown = np.moveaxis(mask, axis, 0)
        grown[1:] |= source[:-1]
        grown[:-1] |= source[1:]
    return mask


def eroded(mask: np.ndarray) -> np.ndarray:
    return ~dilated(~mask)
