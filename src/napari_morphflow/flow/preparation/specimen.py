"""Telling the specimen from the air and the rig around it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.flow.preparation.rig import find_rig, flat_level, has_grains, texture_of
from napari_morphflow.flow.robust import robust_spread, thinned
from napari_morphflow.multiscale.filters import resample

_SEPARATION = 8  # how many of its own standard deviations air lies below the specimen
_LEAST_SHARE = 0.02  # of the volume; darkness below that is pores at the faces
_SURFACE = 0.6  # of the way from air to specimen; greys nearer the air would bias the field
_UNEVEN_SEPARATION = 4  # or, where it is uneven, how many times its own upper range
_FOAM_SHARE = 0.15  # of the volume; a cylinder leaves more than that empty


@dataclass(frozen=True)
class Specimen:
    """Where to measure: by the user's mask, by a coarse map that is positive inside, or all."""

    mask: Array | None = None
    depth: np.ndarray | None = None
    depth_step: int = 1
    air: float | None = None  # the grey of its surroundings, if they were found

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

    Its surroundings are much darker than it, and are uniform or have no texture. If nothing is, as
    in a scan from the specimen's interior, all but the platens is specimen.
    """
    sample = thinned(image)
    # Scanners fill the corners outside the reconstruction with one value, darker than air.
    padding = image <= sample.min() + 3e-3 * np.ptp(sample)
    padding &= np.count_nonzero(image == sample.min()) >= 8  # noise leaves no ties
    scanned = np.where(dilated(dilated(padding)), np.nan, image)
    texture = texture_of(image)
    for dark, solid in _dark_surroundings(image, scanned, texture, padding):
        depth = _depth(image, texture, dark, solid)
        if depth is None:
            continue
        # The last voxels lie past the last sample, and may hold a thin rim of air.
        return Specimen(None, np.pad(depth, (0, 1), "reflect", reflect_type="odd"), step, dark)
    rig = find_rig(image, texture, ~np.isnan(image))
    return Specimen(depth=np.float32(0.5) - rig, depth_step=step) if rig.any() else Specimen()


def _dark_surroundings(
    image: np.ndarray, scanned: np.ndarray, texture: np.ndarray, padding: np.ndarray
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the greys that could be the air's, darkest first, each with the solid above it."""
    for threshold in _splits(thinned(scanned)):
        solid = image > threshold
        rig = find_rig(image, texture, solid)
        deep = eroded(_around(~solid | rig) & ~solid) & ~np.isnan(scanned)
        solid &= ~rig
        if deep.mean() > _LEAST_SHARE / 4 and solid.any():
            greys = thinned(image[deep])
            dark, dim = float(np.median(greys)), np.quantile(image[solid], 0.25)
            is_uniform = dim - dark > _SEPARATION * robust_spread(greys - dark)
            stands_apart = dim - dark > _UNEVEN_SEPARATION * (np.quantile(greys, 0.9) - dark)
            stands_apart &= dim - dark > _SEPARATION * np.median(texture[solid])
            if (is_uniform or stands_apart) and not has_grains(image, texture, deep):
                yield dark, solid
    if padding.mean() > _LEAST_SHARE and not padding.all():
        yield float(np.nanmin(image)), ~padding & ~np.isnan(image)


def _depth(
    image: np.ndarray, texture: np.ndarray, dark: float, solid: np.ndarray
) -> np.ndarray | None:
    """Return a map that is positive in the specimen, or None if nothing surrounds it.

    The surface lies where the greys are a little nearer the specimen's than the air's. The
    specimen's grey is that of its textured part, so neither a rebar nor a sleeve counts for it.
    """
    # Texture spreads a little into the air, and the greys at the surface are part air.
    textured = eroded(texture >= flat_level(texture, solid)) & ~np.isnan(image)

    def low_grey(where: np.ndarray) -> float:
        return float(np.quantile(image[where if where.any() else solid], 0.25))

    bright = low_grey(textured & eroded(~_around(~solid)))
    # A thin cover is all surface, and a rebar's glow lies just under it.
    bright = min(bright, dark + 1.25 * (low_grey(textured & solid) - dark))
    if not bright - dark > 2 * np.median(texture[solid]):
        return None
    depth = np.nan_to_num((image - dark) / (bright - dark) - _SURFACE, nan=-_SURFACE)
    rig = find_rig(image, texture, depth > 0)
    air = _around((depth <= 0) | rig) | rig
    if not air.any():
        return None
    depth[rig] = _SURFACE - 1
    return np.where(dilated(air), np.minimum(depth, 1 - _SURFACE), np.float32(1 - _SURFACE))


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
    return ndi.maximum_filter(mask, 3)


def eroded(mask: np.ndarray) -> np.ndarray:
    return ndi.minimum_filter(mask, 3)
