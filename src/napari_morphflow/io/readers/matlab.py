"""MATLAB's .mat files: up to version 7 through SciPy, and 7.3, which is HDF5.

In every version, MATLAB's indices (i, j, k) become (z, y, x). Volumes may lie in cells and
structs, as DVC tools keep them, and are named as in MATLAB: vol{1} or scan.voxels.
"""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.checks import check_fits_memory
from napari_morphflow.io.readers.hdf5 import is_volume, lazy_dataset
from napari_morphflow.io.readers.hdf5_parts import open_hdf5
from napari_morphflow.io.readers.hdf5_spacing import small_values
from napari_morphflow.io.readers.named_spacing import may_tell_spacing, named_spacing
from napari_morphflow.io.readers.views import choose_dataset, view_in_memory
from napari_morphflow.io.volume import Volume

_DEEPEST = 4  # cells within cells
_MOST_CELLS = 1000
_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of an element
_ORDER_NOTE = "MATLAB's three indices were read as z, y and x."


def read_matlab(path: Path, dataset: str | None = None) -> Volume:
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            found = dict(_hdf5_values(file, "", _DEEPEST))
            sizes = {name: item.size for name, item in found.items() if is_volume(item)}
            name, notes = choose_dataset(path, sizes, dataset)
            chosen = found[name]
            axes = _axes(path, chosen.shape[::-1])
            last = chosen.ndim - 1  # HDF5 lists the axes in reverse.
            stage = None if axes.stage is None else last - axes.stage
            turned = Axes(stage, last - axes.z, last - axes.y, last - axes.x)
            data = lazy_dataset(path, chosen.name, chosen, turned)
            values = dict(small_values(file)) | dict(small_values(chosen.parent))
    else:
        check_fits_memory(path, _inflated_bytes(path))
        found = dict(_values(scipy.io.loadmat(path), "", _DEEPEST))
        sizes = {
            name: array.size
            for name, array in found.items()
            if array.ndim >= 3 and array.size and array.dtype.kind in "buif"
        }
        name, notes = choose_dataset(path, sizes, dataset)
        axes = _axes(path, found[name].shape)
        data = view_in_memory(path, found[name], axes)
        prefix = name[: name.rfind(".") + 1]
        beside = {key.removeprefix(prefix): value for key, value in found.items()}
        values = {key: value for key, value in beside.items() if may_tell_spacing(key)}
    spacing = named_spacing(values, z_last=True)
    notes += (_ORDER_NOTE, *axes.notes, *spacing.notes)
    return Volume(data, spacing.size, options={"dataset": name}, notes=notes)


def _inflated_bytes(path: Path) -> int:
    """Return the size of all variables. SciPy lists neither bytes nor what lies in a cell."""
    total = 0
    with open(path, "rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(_HEADER_BYTES)[-2:])
        if order is None:  # Version 4 has no compression.
            return path.stat().st_size
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            end = file.tell() + length
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(length, 2**12)), 8)
            total += struct.unpack(f"{order}II", tag)[1]
            file.seek(end)
    return total


def _axes(path: Path, shape: Shape) -> Axes:
    """MATLAB's users count stages along the last axis, and Python's along the first."""
    if len(shape) in (4, 5) and shape[2] == 1 < shape[3]:
        # Rows × columns × colours × slices, as dicomreadVolume and montage have it.
        return find_axes(path, shape, "zycxt"[: len(shape)])
    stages_last = len(shape) == 4 and 1 < shape[3] < shape[0]
    return find_axes(path, shape, "zyxt" if stages_last else ())


def _values(item: Any, name: str, depth: int) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _values(value, f"{name}.{key}".lstrip("."), depth)
    elif not isinstance(item, np.ndarray):
        return
    elif not item.dtype.hasobject:
        yield name, item
    elif depth and item.size <= _MOST_CELLS:
        for number, entry in enumerate(item.ravel("F"), 1):
            if item.dtype.names:
                fields = {key: entry[key] for key in item.dtype.names}
                yield from _values(fields, name + f"({number})" * (item.size > 1), depth - 1)
            else:
                yield from _values(entry, f"{name}{{{number}}}", depth - 1)


def _hdf5_values(item: Any, name: str, depth: int) -> Iterator[tuple[str, h5py.Dataset]]:
    if isinstance(item, h5py.Dataset) and not h5py.check_ref_dtype(item.dtype):
        yield name, item
    elif depth and isinstance(item, h5py.Group):
        for key in item:
            if not key.startswith("#"):  # MATLAB's own store of the cells' contents
                yield from _hdf5_values(item.get(key), f"{name}.{key}".lstrip("."), depth - 1)
    elif depth and isinstance(item, h5py.Dataset) and item.size <= _MOST_CELLS:
        for number, reference in enumerate(np.ravel(item[()]), 1):
            if reference:
                yield from _hdf5_values(item.file[reference], f"{name}{{{number}}}", depth - 1)
