"""HDF5 and NeXus."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.checks import PROJECTIONS_NOTE, UnreadableFile
from napari_morphflow.io.readers.hdf5_spacing import as_text, axis_names, hdf5_spacing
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

    def __getitem__(self, key: Any) -> np.ndarray:
        with _open(self.path) as file:
            return np.asarray(file[self.name][key])


def read_hdf5(path: Path, dataset: str | None = None) -> Volume:
    with _open(path) as file:
        found = dict(_walk(file, "", set()))
        volumes = {name: item for name, item in found.items() if _is_volume(item)}
        if dataset is not None and _is_volume(file.get(dataset)):
            volumes[dataset.strip("/")] = file[dataset]
        signals = list(_signals(file))
        asked = [dataset.strip("/")] if dataset else signals
        for name in asked if volumes else found:
            if name in found and found[name] is None:
                raise _missing_link(path, file.get(name, getlink=True))
        # NeXus files link to the same voxels from several places.
        names = {volumes[name].id: name for name in (*volumes, *asked) if name in volumes}
        sizes = {name: volumes[name].size for name in names.values()}
        name, notes = choose_dataset(path, sizes, dataset, signals)
        chosen, group = volumes[name], file[posixpath.dirname(name) or "/"]
        axes = find_axes(path, chosen.shape, _zyx_names(chosen))
        data = _lazy(path, name, chosen, axes)
        spacing = hdf5_spacing(file, name, axes)
        if any(key in group for key in ("image_key", "rotation_angle", "theta", "data_white")):
            notes += (PROJECTIONS_NOTE,)
    notes += axes.notes + spacing.notes
    return Volume(data, spacing.size, options={"dataset": name}, notes=notes)


def _open(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if "lock" not in str(error):
            raise
    return h5py.File(path, "r", locking=False)  # Network drives often cannot lock.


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


def _is_volume(item: Any) -> bool:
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
    """Return names of axes only where they tell time and channels from space."""
    names = axis_names(dataset)
    return names if dataset.ndim > 3 and {"z", "y", "x"} <= set(names) else []


def _missing_link(path: Path, link: Any) -> FileNotFoundError:
    target = getattr(link, "filename", None) or getattr(link, "path", link)
    return FileNotFoundError(
        f"{path}: its voxels are in {target}, which is missing. "
        "Copy that too, to the same place relative to this file."
    )


def _lazy(path: Path, name: str, dataset: h5py.Dataset, axes: Axes) -> Array:
    _check_readable(path, dataset)
    offset = None if dataset.chunks or dataset.is_virtual else dataset.id.get_offset()
    is_plain = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype)
    if offset is not None and dataset.ndim == 3 and is_plain and dataset.id.get_storage_size():
        return RawArray(Path(dataset.file.filename), dataset.shape, dataset.dtype, offset)
    source = _Dataset(path, name, dataset.shape, dataset.dtype)
    return view_volume(path, source, axes, dataset.chunks)


def _check_readable(path: Path, dataset: h5py.Dataset) -> None:
    if dataset.is_virtual:
        # HDF5 would fill in zeros for a missing part.
        folder = Path(dataset.file.filename).parent
        for part in {source.file_name for source in dataset.virtual_sources()} - {"."}:
            if not (folder / part).is_file() and not (folder / Path(part).name).is_file():
                raise _missing_link(path, part)
    settings = dataset.id.get_create_plist()
    for index in range(settings.get_nfilters()):
        if not h5py.h5z.filter_avail(number := settings.get_filter(index)[0]):
            raise UnreadableFile(
                path, f"it is compressed with HDF5 filter {number}. Install hdf5plugin to read it."
            )
