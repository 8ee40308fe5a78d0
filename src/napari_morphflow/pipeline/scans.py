"""Checking what the user hands over as a scan or a mask."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, read_box
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.io.readers.units import size_text
from napari_morphflow.io.volume import Volume
from napari_morphflow.multiscale.filters import resample

_SAME_SIZE = 1e-6  # a microstrain, and more than float32 rounds off
_SLIGHT = 0.01
_TAPS = range(-2, 4)
_LARGEST_RATIO = 4.0


def as_volume(scan: Any, role: str) -> Volume:
    """Return an array or a `Volume` as a `Volume`, if it is a grey 3D image. Reads no voxels."""
    volume = scan if isinstance(scan, Volume) else Volume(scan)
    data = volume.data
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise ValueError(
            f"The {role} is a {type(data).__name__}. Give a 3D array; read_volume opens a file."
        )
    shape = tuple(data.shape)
    if len(shape) in (3, 4) and shape[-1] in (3, 4):
        raise ValueError(f"The {role} has the shape {shape}, like an RGB image. Give grey values.")
    if len(shape) != 3 or min(shape) < 2:
        kind = f"{len(shape)}D" if len(shape) != 3 else "a single 2D slice"
        raise ValueError(f"The {role} is {kind}, with the shape {shape}. Give one 3D volume.")
    if np.dtype(data.dtype).kind not in "buif":
        raise ValueError(f"The {role} holds {data.dtype} values. Give integers or floats.")
    if isinstance(data, np.ma.MaskedArray):
        volume = replace(volume, data=np.ma.filled(data * np.float32(1), np.nan))
    if volume.voxel_size is not None and not _is_voxel_size(volume.voxel_size):
        raise ValueError(
            f"The voxel size of the {role} is {volume.voxel_size}. Give three positive numbers, "
            "as (z, y, x) in µm."
        )
    return volume


def _is_voxel_size(sizes: Any) -> bool:
    try:
        return len(sizes) == 3 and all(0 < size < math.inf for size in sizes)
    except TypeError:
        return False


def are_far_apart(first: VoxelSize, second: VoxelSize) -> bool:
    """Say whether two voxel sizes differ so much that one of them must be in a wrong unit."""
    ratios = np.divide(first, second)
    return bool(max(ratios.max(), 1 / ratios.min()) > _LARGEST_RATIO)


def on_voxel_size(volume: Volume, voxel_size: VoxelSize | None) -> Volume:
    """Return the scan on voxels of the given size, resampled lazily if its own differ."""
    if volume.voxel_size is None or voxel_size is None:
        return volume
    spacing = np.divide(voxel_size, volume.voxel_size)
    if np.abs(spacing - 1).max() < _SAME_SIZE:
        return volume
    if are_far_apart(voxel_size, volume.voxel_size):
        raise ValueError(
            f"The voxel sizes differ by more than {_LARGEST_RATIO:g} times: the reference has "
            f"{size_text(voxel_size)}, and {volume.name or 'a deformed scan'} has "
            f"{size_text(volume.voxel_size)}. Check their units. Type the true Voxel size in the "
            "dock and press Enter, or give --voxel-size, or voxel_size in read_volume."
        )
    shape = (np.subtract(volume.data.shape, 1) / spacing).astype(int) + 1
    method = _stretched if np.abs(spacing - 1).max() < _SLIGHT else _resampled
    data = lazy_array(partial(method, volume.data, spacing), shape.tolist())
    note = (
        f"Resampled from voxels of {volume.voxel_size} µm to those of the reference. If a header "
        "has only rounded its size, give all scans the same."
    )
    return replace(volume, data=data, voxel_size=voxel_size, notes=(*volume.notes, note))


def _resampled(data: Array, spacing: np.ndarray, box: Box) -> np.ndarray:
    first = spacing * box.start
    low, high = first.astype(int), (spacing * box.stop).astype(int) + 2
    block = read_box(data, Box(tuple(low.tolist()), tuple(high.tolist())))
    return resample(block, first - low, spacing, box.shape)


def _stretched(data: Array, spacing: np.ndarray, box: Box) -> np.ndarray:
    """Resample by polynomials through six voxels.

    Linear interpolation shifts fine texture by less than it is asked to. Where the sizes are
    nearly alike, that error changes slowly across the scan, and would read as strain.
    """
    places = [s * np.arange(a, b) for s, a, b in zip(spacing, box.start, box.stop, strict=True)]
    source = Box(tuple(int(p[0]) for p in places), tuple(int(p[-1]) + 1 for p in places))
    source = source.grown(max(_TAPS)).clipped(data.shape)
    block = read_box(data, source).astype(np.float32)
    for axis in np.flatnonzero(spacing != 1):
        below, share = np.divmod(places[axis] - source.start[axis], 1)
        total: Any = 0
        for tap in _TAPS:
            weights = math.prod((share - other) / (tap - other) for other in _TAPS if other != tap)
            values = block.take(below.astype(int) + tap, axis, mode="clip")
            total += values * np.float32(weights).reshape(-1, *[1] * (2 - axis))
        block = total
    kept = zip(spacing, box.within(source).slices, strict=True)
    return block[tuple(part if ratio == 1 else slice(None) for ratio, part in kept)]


def check_mask(mask: Array, shape: Shape) -> None:
    if tuple(mask.shape) != shape:
        raise ValueError(
            f"The mask has the shape {tuple(mask.shape)}, but the reference has {shape}. "
            "Draw the mask on the reference."
        )
    if not any(np.nan_to_num(read_box(mask, box)).any() for box in Box.whole(shape).split(128)):
        raise ValueError("The mask is empty. Mark the specimen in it, or run without a mask.")
