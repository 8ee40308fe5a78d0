"""Laying the user's mask on the reference, and doubting one that leaves nothing out."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.io.frames import Frame, frame_of
from napari_morphflow.io.volume import Volume

_MOST_VALUES = 5  # that a warning lists


def fitted_mask(mask: Volume, reference: Volume) -> Volume:
    """Return the mask on the reference's voxels. Its notes are the warnings about it."""
    placed = placed_mask(mask, reference)
    values = _values_without_zero(mask.data)
    # Ones that a script has made, or a box that is cut out of the scan, are meant to be all ones.
    if len(values) > 1 or (values and mask.source and placed.data is mask.data):
        listed = ", ".join(f"{value:g}" for value in values[:_MOST_VALUES])
        warning = (
            f"The mask has no zero, only {listed}{', …' * (len(values) > _MOST_VALUES)}, so it "
            "leaves out nothing, not even air. Set its background to 0."
        )
        return replace(placed, notes=(*placed.notes, warning))
    return placed


def placed_mask(mask: Volume, reference: Volume) -> Volume:
    """Follow the offset and the axis directions in the headers. Reads no voxels."""
    shape, own = tuple(reference.data.shape), frame_of(mask)
    as_it_is = replace(mask, notes=())
    if own is None:
        return as_it_is
    has_its_shape, scan = tuple(mask.data.shape) == shape, frame_of(reference)
    if scan is not None:
        to_mask = _to_mask(own, scan)
        # A script that writes a mask often drops the geometry of its scan.
        if has_its_shape and _is_default(own) and not _covers(to_mask, shape):
            return as_it_is
    elif has_its_shape:
        if _is_default(own._replace(origin=np.zeros(3))):
            return as_it_is
        doubt = "The mask's header turns or mirrors it, but the reference states no directions."
        return replace(mask, notes=(f"{doubt} It was laid on voxel by voxel: check it.",))
    elif own.start is not None:
        to_mask = np.column_stack([np.eye(3), -own.start[::-1]])
    else:
        return as_it_is  # It is refused for its shape.
    if has_its_shape and np.abs(_ends(to_mask, shape) - _ends(np.eye(3, 4), shape)).max() < 0.5:
        return as_it_is
    ends = _ends(to_mask, shape)
    if (ends.max(axis=0) < -0.5).any() or (ends.min(axis=0) + 0.5 > mask.data.shape).any():
        raise ValueError(
            "The mask's header places it outside the reference. Export it with the reference's "
            "geometry, or as a TIFF of the reference's shape."
        )
    data = lazy_array(partial(_nearest, mask.data, to_mask), shape, bool)
    return Volume(data, name=f"{mask.name or 'A given mask'}, placed by its header")


def with_labels(mask: Volume, labels: list[float], invert: bool = False) -> Volume:
    """Return the part of a label image that has one of these values, or else none of them."""

    def inside(box: Box) -> np.ndarray:
        return np.isin(read_box(mask.data, box), labels, invert=invert)

    return replace(mask, data=lazy_array(inside, mask.data.shape, bool))


def _values_without_zero(mask: Array) -> list[float]:
    """Return some of a mask's values, or none as soon as it shows a zero."""
    seen: set[float] = set()
    for box in Box.whole(mask.shape).split((8, 512, 2048)):
        block = read_box(mask, box)
        if not np.nan_to_num(block).all():
            return []
        if len(seen) <= _MOST_VALUES:
            seen.update(np.unique(block)[: _MOST_VALUES + 1].tolist())
    return sorted(seen)


def _to_mask(mask: Frame, scan: Frame) -> np.ndarray:
    """Return the 3 × 4 matrix that takes a voxel of the scan to one of the mask, as (z, y, x)."""
    matrix = np.linalg.solve(mask.axes, np.column_stack([scan.axes, scan.origin - mask.origin]))
    return matrix[::-1, [2, 1, 0, 3]]


def _is_default(frame: Frame) -> bool:
    """The axes of NIfTI are those of DICOM, turned by half a turn."""
    usual = (np.eye(3), np.diag([-1, -1, 1]))
    return not frame.origin.any() and any(np.allclose(frame.directions, u, 0, 1e-6) for u in usual)


def _ends(to_mask: np.ndarray, shape: Shape) -> np.ndarray:
    corners = np.array(list(itertools.product(*((0, size - 1) for size in shape), [1])))
    return np.asarray(corners @ to_mask.T)


def _covers(to_mask: np.ndarray, shape: Shape) -> bool:
    ends = _ends(to_mask, shape)
    return np.allclose([ends.min(axis=0), ends.max(axis=0) + 1], [(0, 0, 0), shape], 0, 0.5)


def _nearest(mask: Array, to_mask: np.ndarray, box: Box) -> np.ndarray:
    voxels = np.ogrid[box.slices]
    places, inside = [], np.ones(box.shape, bool)
    for (*factors, offset), size in zip(to_mask, mask.shape, strict=True):
        # Without the terms that are zero, a mask along the scan's axes costs no 3D arithmetic.
        terms = (f * v for f, v in zip(factors, voxels, strict=True) if abs(f) > 1e-9)
        place = np.floor(sum(terms, np.full((1, 1, 1), offset + 0.5 + 1e-6))).astype(int)
        inside &= (place >= 0) & (place < size)
        places.append(place.clip(0, size - 1))
    if not inside.any():
        return inside
    source = Box(tuple(int(p.min()) for p in places), tuple(int(p.max()) + 1 for p in places))
    block = np.nan_to_num(read_box(mask, source)) != 0
    return inside & block[tuple(p - first for p, first in zip(places, source.start, strict=True))]
