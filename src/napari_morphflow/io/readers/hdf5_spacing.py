"""The voxel size in an HDF5 file, for which every program has its own place."""

import posixpath
import re
from collections.abc import Iterator
from typing import Any

import h5py

from napari_morphflow.io.readers.axes import Axes
from napari_morphflow.io.readers.named_spacing import as_text, may_tell_spacing, named_spacing
from napari_morphflow.io.readers.units import Spacing, likely_unit, to_spacing

_UNIT_KEYS = ("units", "unit")
_MOST_VALUES = 5  # one for each of t, c, z, y and x


def hdf5_spacing(file: h5py.File, name: str, axes: Axes) -> Spacing:
    """Look on the dataset, then in the groups around it, then at NeXus coordinates."""
    for holder in _outwards(file, name):
        values = dict(small_values(holder))
        # ITK writes x first, in mm, and Voxie in metres.
        usual = "mm" if "ITKImage/" in name else "m" if "GridSpacing" in values else ""
        x_first = bool(usual) or axes.x < axes.z
        spacing = named_spacing(values, x_first=x_first, usual=usual)
        if spacing.size or spacing.notes:
            return spacing
    return _from_coordinates(file[posixpath.dirname(name) or "/"], file[name], axes)


def _outwards(file: h5py.File, name: str) -> Iterator[Any]:
    while name:
        yield file[name]
        name = posixpath.dirname(name)
    yield file


def small_values(holder: Any) -> Iterator[tuple[str, Any]]:
    """Yield the attributes, and a group's tiny datasets, that may tell the voxel size."""
    for key in filter(may_tell_spacing, holder.attrs):
        yield key, holder.attrs[key]
    for key in filter(may_tell_spacing, holder if isinstance(holder, h5py.Group) else ()):
        item = holder.get(key)
        if isinstance(item, h5py.Dataset) and 0 < (item.size or 0) <= _MOST_VALUES:
            is_text = as_text(item.attrs.get("MATLAB_class", "")) == "char"
            yield key, "".join(map(chr, item[()].ravel())) if is_text else item[()]
            if unit := _attribute(item, _UNIT_KEYS):
                yield f"{key} unit", unit


def _attribute(holder: Any, keys: tuple[str, ...]) -> str:
    attributes = {key.lower(): key for key in holder.attrs}
    return next((as_text(holder.attrs[attributes[key]]) for key in keys if key in attributes), "")


def _from_coordinates(group: h5py.Group, dataset: h5py.Dataset, axes: Axes) -> Spacing:
    names = re.split(r"[\s:,]+", _attribute(group, ("axes",)) or _attribute(dataset, ("axes",)))
    wanted = (axes.z, axes.y, axes.x)
    if len(names) == dataset.ndim:
        candidates = [[names[axis] for axis in wanted]]
    else:
        candidates = [list("zyx"), list("xyz")]
    for keys in candidates:
        lines = [group.get(key) for key in keys]
        if all(
            isinstance(line, h5py.Dataset)
            and line.dtype.kind in "uif"
            and line.shape in ((dataset.shape[axis],), (dataset.shape[axis] + 1,))
            and len(line) > 1
            for line, axis in zip(lines, wanted, strict=True)
        ):
            lengths = [(float(line[-1]) - float(line[0])) / (len(line) - 1) for line in lines]
            units = [_attribute(line, _UNIT_KEYS) for line in lines]
            return to_spacing(lengths, units, usual=likely_unit(lengths))
    return Spacing()
