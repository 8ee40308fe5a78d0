"""The voxel size among named values, such as attributes, for which every program has its names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from napari_morphflow.io.readers.text import parse_number, split_numbers
from napari_morphflow.io.readers.units import (
    Spacing,
    SpacingNote,
    is_unit_of_size,
    likely_unit,
    to_spacing,
)

_SIZE_KEY = re.compile(
    r"(?P<before>[xyz])?"
    r"(?:(?:element|voxel|pixel|physical)(?:size|spacing|pitch)s?|(?:grid)?spacing|resolution)"
    r"(?P<axes>xyz|zyx|[xyz])?(?:in)?(?P<unit>nm|um|μm|microns?|mm|cm|m)?(?P<after>[xyz])?"
)
_UNIT_KEYS = ("units", "unit")


def may_tell_spacing(name: str) -> bool:
    """Tell whether a value is worth reading for `named_spacing`."""
    return bool(_SIZE_KEY.fullmatch(_plain(name))) or _plain(name).endswith(_UNIT_KEYS)


def named_spacing(
    values: Mapping[str, Any], *, x_first: bool = False, z_last: bool = False, usual: str = ""
) -> Spacing:
    """Find one value for all axes, or one for each. Without a `usual` unit, it is guessed.

    A size's unit is in its name, under its name followed by "unit", or under "unit" alone.
    With `z_last`, what the names call y, x and z are the array's axes in that order.
    """
    plain = {_plain(name): value for name, value in values.items()}
    per_axis: dict[str, tuple[float, str]] = {}
    for key, value in plain.items():
        match = _SIZE_KEY.fullmatch(key)
        if match is None or not (lengths := _numbers(value)):
            continue
        units = [match["unit"]] if match["unit"] else _units_of(key, plain)
        axes = match["before"] or match["after"] or match["axes"] or ("xyz" if x_first else "zyx")
        if len(axes) == 1:
            per_axis[axes] = lengths[0], units[0]
            continue
        is_turned = z_last and (axes == "xyz" or len(lengths) == 2)
        if axes == "xyz":
            lengths, units = lengths[2::-1], units[2::-1]
        # Of four numbers, one is for time. Of two, none is for z.
        edges: list[Any] = lengths * 3 if len(lengths) == 1 else [None, *lengths][-3:]
        unit = units[-3:] if len(units) >= 3 else units[0]
        found = to_spacing(edges, unit, usual=usual or likely_unit(edges))
        if found.size or found.notes:
            return _z_last(found) if is_turned else found
    if "x" not in per_axis:
        return Spacing()
    per_axis.setdefault("y", per_axis["x"])
    edges, units = map(list, zip(*(per_axis.get(axis, (None, "")) for axis in "zyx"), strict=True))
    found = to_spacing(edges, units, usual=usual or likely_unit(edges))
    return _z_last(found) if z_last else found


def _z_last(spacing: Spacing) -> Spacing:
    if spacing.size is None or len(set(spacing.size)) == 1:
        return spacing
    z, y, x = spacing.size
    note = SpacingNote("The sizes named y, x and z went to the first, second and third index.")
    return Spacing((y, x, z), (*spacing.notes, note))


def as_text(value: Any) -> str:
    items = np.ravel(np.asarray(value, object)).tolist()
    return " ".join(
        item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items
    )


def _plain(name: str) -> str:
    return re.sub(r"[\s_()\[\]-]", "", name.casefold())


def _numbers(value: Any) -> list[float]:
    try:
        numbers = [parse_number(word) for word in split_numbers(as_text(value).strip("[]()"))]
    except ValueError:
        return []
    return numbers if len(numbers) <= 5 else []


def _units_of(key: str, values: Mapping[str, Any]) -> list[str]:
    for name in (key + ending for ending in _UNIT_KEYS):
        if name in values and (words := as_text(values[name]).split()):
            return words
    for name in _UNIT_KEYS:
        # In NeXus these describe the grey values, as in "1/cm" or "counts".
        words = as_text(values.get(name, "")).split()
        if words and all(map(is_unit_of_size, words[-3:])):
            return words
    return [""]
