"""Telling the specimen from the air and the rig around it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.core.parallel import kernel
from napari_morphflow.core.sampling import for_kernel
from napari_morphflow.flow.preparation.rig import find_rig, flat_level, has_grains, texture_of
from napari_morphflow.flow.robust import median, quantiles, robust_spread, thinned
from napari_morphflow.multiscale.morphology import dilated, eroded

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

    @property
    def is_everywhere(self) -> bool:
        return self.mask is None and self.depth is None

    def inside(self, box: Box, step: int = 1) -> np.ndarray:
        """Return the mask at the samples of `box`, where sample i lies at voxel i * step."""
        if self.mask is not None:
            if step == 1:
                return _is_set(read_box(self.mask, box))
            return _is_set(read_box(_Strided(self.mask, step), box))
        if self.depth is None:
            return np.ones(box.shape, bool)
        inside = np.empty(box.shape, bool)
        depth = for_kernel(self.depth)
        _is_positive(depth, np.array(box.start, np.intp), step / self.depth_step, inside)
        return inside

    def touches(self, box: Box, step: int) -> bool:
        """Return whether any of the samples is inside."""
        return self.is_everywhere or bool(self.inside(box, step).any())


@kernel
def _is_positive(depth: np.ndarray, start: np.ndarray, ratio: float, out: np.ndarray) -> None:
    """out[i] = depth((start + i) ratio) > 0, interpolated linearly and with its edge repeated."""
    size = max(out.shape)
    before, after = np.zeros((3, size), np.uintp), np.zeros((3, size), np.uintp)
    shares = np.empty((3, size), np.float32)
    for axis in range(3):
        for i in range(out.shape[axis]):
            place = min(max((start[axis] + i) * ratio, 0.0), depth.shape[axis] - 1.0)
            before[axis, i], after[axis, i] = np.floor(place), np.ceil(place)
            shares[axis, i] = place - np.floor(place)
    if not out.size:
        return
    columns, first = out.shape[2], before[2, 0]
    count: int = np.intp(after[2, columns - 1] - first).item() + 1
    # The first sample of a row of `out` that lies at or past each sample of `depth`.
    begins = np.full(count + 1, columns)
    for i in range(columns - 1, -1, -1):
        begins[before[2, i] - first] = i
    for x in range(count - 1, -1, -1):
        begins[x] = min(begins[x], begins[x + 1])
    row, flat = np.empty(count, np.float32), out.reshape(-1)
    for z in range(out.shape[0]):
        for y in range(out.shape[1]):
            front, back, top, bottom = before[0, z], after[0, z], before[1, y], after[1, y]
            for x in range(count):
                at = first + np.uintp(x)
                a, b = depth[front, top, at], depth[back, top, at]
                a += shares[1, y] * (depth[front, bottom, at] - a)
                b += shares[1, y] * (depth[back, bottom, at] - b)
                row[x] = a + shares[0, z] * (b - a)
            # Only where the sign changes is there anything to interpolate.
            line, done = (z * out.shape[1] + y) * columns, 0
            for x in range(count):
                left, right = row[x], row[min(x + 1, count - 1)]
                if (left > 0) != (right > 0) or x == count - 1:
                    for i in range(np.uintp(line + done), np.uintp(line + begins[x])):
                        flat[i] = left > 0
                    done = begins[x + 1]
                    for j in range(begins[x], done):
                        flat[line + j] = left + shares[2, j] * (right - left) > 0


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
    scanned = np.where(dilated(padding, 2), np.nan, image)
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
        if not eroded(~solid).mean() > _LEAST_SHARE / 4:
            continue  # `deep` would be smaller still.
        rig = find_rig(image, texture, solid)
        deep = eroded(_around(~solid | rig) & ~solid) & ~np.isnan(scanned)
        solid &= ~rig
        if deep.mean() > _LEAST_SHARE / 4 and solid.any():
            greys = thinned(image[deep])
            dark, dim = float(median(greys)), quantiles(image[solid], 0.25)[0]
            is_uniform = dim - dark > _SEPARATION * robust_spread(greys - dark)
            stands_apart = dim - dark > _UNEVEN_SEPARATION * (quantiles(greys, 0.9)[0] - dark)
            stands_apart &= dim - dark > _SEPARATION * median(texture[solid])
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
        return quantiles(image[where if where.any() else solid], 0.25)[0]

    bright = low_grey(textured & eroded(~_around(~solid)))
    # A thin cover is all surface, and a rebar's glow lies just under it.
    bright = min(bright, dark + 1.25 * (low_grey(textured & solid) - dark))
    if not bright - dark > 2 * median(texture[solid]):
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
        # Between the first bright sample of each line and its last, of which a dark line has none.
        place = np.arange(1, dark.shape[axis] + 1, dtype=np.int16).reshape(-1, *[1] * (2 - axis))
        for_last, for_first = place, np.flip(place)
        last, first = ((~dark * p).max(axis, keepdims=True) for p in (for_last, for_first))
        enclosed += (for_last <= last) & (for_first <= first)
    outside = dark & (enclosed < 2)
    # Notches and holes are air too, but not the cracks and pores that open to the surface.
    thick = outside | dilated(eroded(dark))
    labels, count = ndi.label(thick)
    reaches_out = np.bincount(labels[outside], minlength=count + 1) > _LEAST_SHARE * dark.size / 16
    air = reaches_out[labels]
    if np.count_nonzero(outside) > 0.5 * max(np.count_nonzero(air), 0.6 * np.count_nonzero(thick)):
        return air
    # An open foam, or a dark phase such as paste: only what lies outside can be air.
    return outside if outside.mean() > _FOAM_SHARE else np.zeros_like(dark)
