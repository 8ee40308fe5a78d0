"""From the lengths and units in a file to a voxel size in µm."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from napari_morphflow.core.blocks import VoxelSize

_MICROMETRES = {
    spelling: factor
    for factor, spellings in {
        1e-6: "pm picometer",
        1e-4: "å a angstrom ångström",
        1e-3: "nm nanometer",
        # The last four are "µm" after a trip through the wrong encoding.
        1.0: "um μm μ mum micron micrometer mikrometer âμm î1⁄4m ?m \ufffdm",
        1e3: "mm millimeter",
        1e4: "cm centimeter",
        1e5: "dm decimeter",
        1e6: "m meter",
        25400.0: "in inch inche",
    }.items()
    for spelling in spellings.split()
}
_NO_LENGTH = {"pixel", "px", "pix", "voxel", "none", "reference frame"}


class SpacingNote(str):
    """A note on the voxel size in a file, which is void once the user gives another."""


class Spacing(NamedTuple):
    """A voxel size, if the file has one, and what was assumed to get it."""

    size: VoxelSize | None = None
    notes: tuple[str, ...] = ()


def to_spacing(
    lengths: Sequence[float | None], units: str | Sequence[str], *, usual: str = ""
) -> Spacing:
    """Convert (z, y, x) lengths. Without a unit, the format's `usual` one is assumed, if any.

    Where only z has no length, the voxels are taken to be cubes.
    """
    spelled = [units] * 3 if isinstance(units, str) else list(units)
    notes = []
    if lengths[0] is None:
        lengths, spelled = [lengths[2], *lengths[1:]], [spelled[2], *spelled[1:]]
        notes.append("The file states no distance between slices. The pixel size is assumed.")
    names = [_plain(unit) for unit in spelled]
    stated = next((name for name in reversed(names) if name), "")
    if not stated:
        notes.append(f"The file states no unit for its voxel size, so {usual} is assumed.")
    names = [name or stated or _plain(usual) for name in names]
    if None in lengths or any(not name or name in _NO_LENGTH for name in names):
        return Spacing()
    for name in names:
        if name not in _MICROMETRES:
            return Spacing(None, (SpacingNote(f"The voxel size is in {name!r}, an unknown unit."),))
    z, y, x = (
        abs(float(length or 0)) * _MICROMETRES[name]
        for length, name in zip(lengths, names, strict=True)
    )
    if not all(math.isfinite(edge) and edge > 0 for edge in (z, y, x)):
        return Spacing()
    # Twelve digits drop the noise of the conversion, so that equal sizes compare equal.
    z, y, x = (float(f"{edge:.12g}") for edge in (z, y, x))
    return Spacing((z, y, x), tuple(map(SpacingNote, notes)))


def micrometres_in(unit: str) -> float | None:
    """Return how many µm a unit of length has, or None if it is unknown."""
    return _MICROMETRES.get(_plain(unit))


def _plain(unit: str) -> str:
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), unit)
    name = unicodedata.normalize("NFKC", unescaped).casefold().strip(" \t\0\"'[]().")
    return name.replace("metre", "meter").removesuffix("s")
