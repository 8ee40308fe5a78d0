"""The voxel size in an HDF5 file, for which every program has its own place."""

import json
import posixpath
import re
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from napari_morphflow.io.readers.axes import Axes
from napari_morphflow.io.readers.text import parse_number, split_numbers
from napari_morphflow.io.readers.units import Spacing, to_spacing

_SIZE_KEY = re.compile(
    r"(?:(?:element|voxel|pixel)(?:size|spacing)s?|(?:grid)?spacing|resolution)"
    r"(?P<order>xyz|zyx)?(?P<unit>nm|um|μm|microns?|mm|cm|m)?"
)
_UNIT_KEYS = ("units", "unit")


def hdf5_spacing(file: h5py.File, name: str, axes: Axes) -> Spacing:
    """Look on the dataset, then in the groups around it, then at NeXus coordinates."""
    for holder in _outwards(file, name):
        for key, value, own_unit in _small_values(holder):
            match = _SIZE_KEY.fullmatch(re.sub(r"[\s_()\[\]-]", "", key.casefold()))
            lengths = _lengths(value) if match else None
            if match is None or lengths is None:
                continue
            # Voxie writes x first, in metres.
            is_voxie = key == "GridSpacing"
            if is_voxie or match["order"] == "xyz":
                lengths.reverse()
            unit = match["unit"] or own_unit or _unit_beside(holder, key)
            return to_spacing(lengths, unit, usual="m" if is_voxie else _likely_unit(lengths))
    return _from_coordinates(file[posixpath.dirname(name) or "/"], file[name], axes)


def as_text(value: Any) -> str:
    items = np.ravel(value).tolist()
    return " ".join(
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    )


def axis_names(dataset: h5py.Dataset) -> list[str]:
    if "axistags" in dataset.attrs:  # ilastik and VIGRA
        return [axis["key"] for axis in json.loads(as_text(dataset.attrs["axistags"]))["axes"]]
    return [dimension.label.lower() for dimension in dataset.dims]


def _outwards(file: h5py.File, name: str) -> Iterator[Any]:
    while name:
        yield file[name]
        name = posixpath.dirname(name)
    yield file


def _small_values(holder: Any) -> Iterator[tuple[str, Any, str]]:
    """Yield (name, value, unit) of the attributes, and of a group's tiny datasets."""
    for key in holder.attrs:
        if re.search("size|spacing|resolution", key, re.IGNORECASE):
            yield key, holder.attrs[key], ""
    for key in holder if isinstance(holder, h5py.Group) else ():
        item = holder.get(key)
        if isinstance(item, h5py.Dataset) and item.size in (1, 3):
            yield key, item[()], _attribute(item, _UNIT_KEYS)


def _attribute(holder: Any, keys: tuple[str, ...]) -> str:
    attributes = {key.lower(): key for key in holder.attrs}
    return next((as_text(holder.attrs[attributes[key]]) for key in keys if key in attributes), "")


def _unit_beside(holder: Any, key: str) -> str:
    words = _attribute(holder, (*(f"{key.lower()}_{unit}" for unit in _UNIT_KEYS), *_UNIT_KEYS))
    return words.split()[0] if len(set(words.split())) == 1 else words


def _lengths(value: Any) -> list[float] | None:
    try:
        lengths = [parse_number(word) for word in split_numbers(as_text(value).strip("[]()"))]
    except ValueError:
        return None
    return {1: lengths * 3, 3: lengths}.get(len(lengths))


def _likely_unit(lengths: list[float]) -> str:
    """Guess the unit that puts a voxel between 0.5 µm and 0.5 mm. Sizes of 1 say nothing."""
    if set(lengths) == {1.0}:
        return ""
    return "m" if min(lengths) < 5e-4 else "mm" if min(lengths) < 0.5 else "µm"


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
            return to_spacing(lengths, units, usual=_likely_unit(list(map(abs, lengths))))
    return Spacing()
