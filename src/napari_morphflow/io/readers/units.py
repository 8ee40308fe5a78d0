"""From the lengths and units in a file to a voxel size in µm."""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
# In µm. Programs that know no size write 1 in their unit, or a screen's 72 or 96 dots per inch.
_WHOLE_UNITS = (1e3, 1e4, 25400.0, 1e6)
_SCREEN_PIXELS = (25400 / 72, 25400 / 96)
# From X-ray nanotomography to the thickest slices of medical CT.
_FINEST, _COARSEST = 0.01, 1e4
_LONGEST = 40  # times the shortest edge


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

    Where only z has no length, the voxels are taken to be cubes. A writer's placeholder gives
    no size.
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
    if not stated and set(lengths) == {1}:
        return Spacing()
    if _is_placeholder(z, y, x):
        note = (
            f"The file states a voxel size of {size_text((x, x, x))}, as programs do that know "
            "none. If it is true, give it as the voxel size."
        )
        return Spacing(None, (SpacingNote(note),))
    return Spacing((z, y, x), tuple(map(SpacingNote, notes)))


def _is_placeholder(z: float, y: float, x: float) -> bool:
    def near(edge: float, sizes: Sequence[float]) -> bool:
        return any(math.isclose(edge, size, rel_tol=2e-4) for size in sizes)

    return near(y, [x]) and (near(x, _SCREEN_PIXELS) or (near(z, [x]) and near(x, _WHOLE_UNITS)))


def size_notes(size: VoxelSize | None) -> tuple[str, ...]:
    """Return a note on a voxel size that no CT scanner has."""
    if size is None or _FINEST <= min(size) <= max(size) <= min(_COARSEST, _LONGEST * min(size)):
        return ()
    note = f"No CT scanner has voxels of {size_text(size)}. Check the unit, and give the true size."
    return (SpacingNote(note),)


def size_text(size: VoxelSize) -> str:
    """Return a size as "118 µm", "1.18 m" or "30 × 20 × 10 µm"."""
    factor, unit = (
        (1e6, "m") if min(size) >= 1e6 else (1e3, "mm") if min(size) >= 1e3 else (1, "µm")
    )
    edges = [f"{edge / factor:.4g}" for edge in size]
    return f"{' × '.join(edges[:1] if len(set(edges)) == 1 else edges)} {unit}"


def likely_unit(lengths: Sequence[float | None]) -> str:
    """Guess the unit that puts a voxel between 0.5 µm and 0.5 mm."""
    least = min(abs(length) for length in lengths if length is not None)
    return "m" if least < 5e-4 else "mm" if least < 0.5 else "µm"


def from_float32(length: float) -> float:
    """Return the short decimal that a float32 stands for: 0.1, not 0.10000000149."""
    return float(str(np.float32(length)))


def is_unit_of_size(unit: str) -> bool:
    return _plain(unit) in _MICROMETRES or _plain(unit) in _NO_LENGTH


def micrometres_in(unit: str) -> float | None:
    """Return how many µm a unit of length has, or None if it is unknown."""
    return _MICROMETRES.get(_plain(unit))


def _plain(unit: str) -> str:
    unescaped = re.sub(r"\\u([0-9a-fA-F]{4})", lambda match: chr(int(match[1], 16)), unit)
    name = unicodedata.normalize("NFKC", unescaped).casefold().strip(" \t\0\"'[]().")
    return name.replace("metre", "meter").removesuffix("s")
