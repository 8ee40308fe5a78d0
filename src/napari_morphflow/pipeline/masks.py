"""From the specimen that is found, a painted mask and drawn regions to the mask of a run."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.lazy import lazy_array, read
from napari_morphflow.core.monitor import Monitor, phase, watched_by
from napari_morphflow.flow.preparation.specimen import find_specimen
from napari_morphflow.io.volume import Volume
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink
from napari_morphflow.pipeline.absurd import plausible
from napari_morphflow.pipeline.packed_mask import PackedMask
from napari_morphflow.pipeline.regions import Region, bounds_of, inside_regions
from napari_morphflow.pipeline.scans import as_volume, check_mask
from napari_morphflow.pipeline.window import ShiftedArray, crop_scan

_MOST_SAMPLES = 256**3  # of the copy on which the specimen is found
_AIR_MARGIN = 24  # voxels around a region, so that air at its edge is known as air
_THINNEST_SOLVED = 64  # voxels
_THICKEST_STROKE = 3  # slices; a mask that is nowhere thicker was painted on single slices


def specimen_mask(scan: Array | Volume, *, monitor: Monitor | None = None) -> Array:
    """Find the specimen in a scan, as a run without a mask does first.

    A run may leave out more: whatever does not move with the specimen.

    Parameters
    ----------
    scan : (z, y, x) array or Volume
        The reference scan. It is read once.
    monitor : Monitor, optional
        Follows the progress, and can cancel.

    Returns
    -------
    (z, y, x) dask.array.Array of bool
        True in the specimen. Correct ``numpy.asarray`` of it, and pass that as a run's `mask`.

    Examples
    --------
    >>> inside = np.asarray(mf.specimen_mask(mf.sample_series(48).scans[0]))
    >>> bool(inside[24, 24, 24]), bool(inside[24, 0, 0])
    (True, False)
    """
    data = plausible(as_volume(scan, "scan").data)
    shape = tuple(data.shape)
    step = 4 if min(shape) >= 40 else 2
    while math.prod(shape) > _MOST_SAMPLES * step**3:
        step *= 2

    def greys(box: Box) -> np.ndarray:
        block = read_box(data, box).astype(np.float32)
        return np.where(np.isfinite(block), block, np.float32(np.nan))

    with watched_by(monitor), phase(0, 1, "Finding the specimen"):
        (copy,) = shrink(greys, shape, [(GAUSSIAN, step)], reporting=True)
    if not np.fmax.reduce(copy, None) > np.fmin.reduce(copy, None):
        raise ValueError("The scan is blank there: its voxels are all alike, or are not finite.")
    return lazy_array(find_specimen(copy, step).inside, shape, bool)


class RunMasks(NamedTuple):
    """`given` is named after what went into it. `solved` is larger where that is too small."""

    given: Volume | None = None
    solved: Volume | None = None


def masks_of_run(
    reference: Volume, mask: Volume | None, regions: Sequence[Region], leave_out_air: bool
) -> RunMasks:
    """Return the run's own copy of its mask, and the mask to solve in."""
    if mask is None and not regions:
        return RunMasks()
    shape = tuple(reference.data.shape)
    bounds, names = bounds_of(regions, shape), ["The scan"]
    if 0 in bounds.shape:
        raise ValueError(f"The region lies outside the scan, which has {shape} voxels.")
    context = with_context(bounds, shape)
    base: Array = None
    if mask is not None:
        check_mask(mask.data, shape)
        base, names = PackedMask.of(mask.data), [mask.name or "A given mask"]
        if (extended := _between_painted_slices(base)) is not None:
            base = extended
            names.append("extended between its painted slices")
    elif leave_out_air:
        near = context.grown(_AIR_MARGIN).clipped(shape)
        base = ShiftedArray(specimen_mask(crop_scan(reference, near)), near.start, shape, fill=0)
        names = ["The specimen"]

    def packed(parts: Sequence[Region]) -> PackedMask:
        def inside(box: Box) -> np.ndarray:
            return inside_regions(parts, box) & (True if base is None else read(base, box))

        return PackedMask.of(lazy_array(inside, shape, bool) if parts else base, context)

    names += [f"{'without' if r.exclude else 'inside'} {_described(r)}" for r in regions]
    given = Volume(packed(regions), name=", ".join(names))
    if given.data.is_empty():
        raise ValueError("The regions hold nothing of the specimen. Draw them on it.")
    if context == bounds:
        return RunMasks(given, given)
    return RunMasks(given, Volume(packed([*regions, Region.box(*context)])))


def with_context(bounds: Box, shape: Shape) -> Box:
    """Grow a thin region's box. In too little material, a crack's jump is fitted as a stretch."""
    edges = np.minimum(np.maximum(bounds.shape, _THINNEST_SOLVED), shape)
    start = np.clip(bounds.start - (edges - bounds.shape) // 2, 0, shape - edges)
    return Box(tuple(start.tolist()), tuple((start + edges).tolist()))


def _described(region: Region) -> str:
    first, stop = region.slices
    return f"{region.name or 'a region'} ({'zyx'[region.axis]} {first} to {stop - 1})"


def _between_painted_slices(mask: PackedMask) -> PackedMask | None:
    """Fill the gaps of a mask that lies in a few single slices, or else return None.

    The signed distances to the outlines are interpolated, so one outline turns into the next.
    """
    occupied = mask.occupied()
    sparse = [axis for axis, slices in enumerate(occupied) if _is_sparse(slices)]
    if len(sparse) != 1:
        return None
    axis, bounds = sparse[0], mask.bounds()
    painted = occupied[axis]
    # Counted from the start of the bounds, with the axis of the slices first.
    places = painted - bounds.start[axis]

    @lru_cache(maxsize=8)
    def depth(number: int) -> np.ndarray:
        slices = list(bounds.slices)
        slices[axis] = int(painted[number])
        inside = np.pad(mask[tuple(slices)], 1)
        distance = ndi.distance_transform_edt(inside) - ndi.distance_transform_edt(~inside)
        return distance[1:-1, 1:-1].astype(np.float32)

    def filled(box: Box) -> np.ndarray:
        in_plane = list(box.slices)
        across, planes = in_plane.pop(axis), []
        for place in range(across.start, across.stop):
            after = max(int(np.searchsorted(places, place)), 1)
            share = (place - places[after - 1]) / (places[after] - places[after - 1])
            one, other = (depth(number)[tuple(in_plane)] for number in (after - 1, after))
            planes.append((1 - share) * one + share * other > 0)
        return np.stack(planes, axis)

    inner = lazy_array(filled, bounds.shape, bool)
    return PackedMask.of(ShiftedArray(inner, bounds.start, mask.shape, fill=0), bounds)


def _is_sparse(slices: np.ndarray) -> bool:
    strokes = np.split(slices, np.flatnonzero(np.diff(slices) > 1) + 1)
    return len(strokes) > 1 and max(map(len, strokes)) <= _THICKEST_STROKE
