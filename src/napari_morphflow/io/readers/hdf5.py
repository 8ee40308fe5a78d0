"""HDF5 and NeXus."""

import json
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.checks import PROJECTIONS_NOTE
from napari_morphflow.io.readers.hdf5_parts import (
    checked_parts,
    missing_part,
    open_hdf5,
    part_notes,
)
from napari_morphflow.io.readers.hdf5_spacing import hdf5_spacing
from napari_morphflow.io.readers.named_spacing import as_text
from napari_morphflow.io.readers.planes import RawArray
from napari_morphflow.io.readers.views import choose_dataset, view_volume
from napari_morphflow.io.volume import Volume

with suppress(ImportError):
    import_module("hdf5plugin")  # Registers further compressions, such as Blosc and LZ4.


@dataclass(frozen=True)
class _Dataset:
    """Opens its file for each read, since h5py's own objects cannot be pickled."""

    path: Path
    name: str
    shape: Shape
    dtype: np.dtype
    parts: tuple[Path, ...]

    def __getitem__(self, key: Any) -> np.ndarray:
        for part in self.parts:
            if not part.is_file():
                raise missing_part(self.path, part)
        with open_hdf5(self.path) as file:
            return np.asarray(file[self.name][key])


def read_hdf5(path: Path, dataset: str | None = None) -> Volume:
    with open_hdf5(path) as file:
        found = dict(_walk(file, "", set()))
        volumes = {name: item for name, item in found.items() if is_volume(item)}
        if dataset is not None and is_volume(file.get(dataset)):
            volumes[dataset.strip("/")] = file[dataset]
        signals = list(_signals(file))
        asked = [dataset.strip("/")] if dataset else signals
        for name in asked if volumes else found:
            if name in found and found[name] is None:
                link = file.get(name, getlink=True)
                raise missing_part(path, getattr(link, "filename", None) or link.path)
        # NeXus files link to the same voxels from several places.
        names = {volumes[name].id: name for name in (*volumes, *asked) if name in volumes}
        sizes = {name: volumes[name].size for name in names.values()}
        name, notes = choose_dataset(path, sizes, dataset, signals)
        chosen, group = volumes[name], file[posixpath.dirname(name) or "/"]
        axes = find_axes(path, chosen.shape, _zyx_names(chosen))
        parts = checked_parts(path, chosen)
        data = lazy_dataset(path, name, chosen, axes, parts)
        notes += part_notes(chosen, parts)
        spacing = hdf5_spacing(file, name, axes)
        if any(key in group for key in ("image_key", "rotation_angle", "theta", "data_white")):
            notes += (PROJECTIONS_NOTE,)
    notes += axes.notes + spacing.notes
    return Volume(data, spacing.size, options={"dataset": name}, notes=notes)


def _walk(group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    """Yield the datasets, following links. A broken link gives None."""
    seen.add(group.id)
    for key in group:
        item = group.get(key)
        if item is None:
            yield prefix + key, None
        elif isinstance(item, h5py.Group) and item.id not in seen:
            yield from _walk(item, f"{prefix}{key}/", seen)
        elif isinstance(item, h5py.Dataset):
            yield prefix + key, item


def is_volume(item: Any) -> bool:
    is_numeric = isinstance(item, h5py.Dataset) and item.dtype.kind in "buif"
    return is_numeric and item.ndim >= 3 and item.size > 0


def _signals(file: h5py.File) -> Iterator[str]:
    """Yield the dataset that a NeXus file marks as its main one."""
    group, name = file, ""
    for _ in range(8):
        if not isinstance(group, h5py.Group):
            return
        if "signal" in group.attrs:
            yield posixpath.join(name, as_text(group.attrs["signal"])).strip("/")
            return
        if "default" not in group.attrs:
            return
        name = posixpath.join(name, as_text(group.attrs["default"]))
        group = file.get(name)


def _zyx_names(dataset: h5py.Dataset) -> list[str]:
    """Return the names of the axes, if they tell z, y and x."""
    names = [dimension.label.lower() for dimension in dataset.dims]
    if "axistags" in dataset.attrs:  # ilastik and VIGRA
        names = [axis["key"] for axis in json.loads(as_text(dataset.attrs["axistags"]))["axes"]]
    return names if len(names) == dataset.ndim and {"z", "y", "x"} <= set(names) else []


def lazy_dataset(
    path: Path, name: str, dataset: h5py.Dataset, axes: Axes, parts: Iterable[Path] = ()
) -> Array:
    """Return a dataset as a volume. `parts` are the files that a virtual one draws on."""
    offset = None if dataset.chunks or dataset.is_virtual else dataset.id.get_offset()
    is_plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    in_order = dataset.ndim == 3 and axes.z < axes.y < axes.x
    if offset is not None and in_order and is_plain and dataset.id.get_storage_size():
        return RawArray(Path(dataset.file.filename), dataset.shape, dataset.dtype, offset)
    source = _Dataset(path, name, dataset.shape, dataset.dtype, tuple(parts))
    return view_volume(path, source, axes, dataset.chunks)
