"""The voxel size in a TIFF file: from OME's XML, a description, or the resolution tags."""

from typing import Any
from xml.etree import ElementTree

import tifffile

from napari_morphflow.io.readers.named_spacing import named_spacing
from napari_morphflow.io.readers.text import parse_number
from napari_morphflow.io.readers.units import Spacing, SpacingNote, micrometres_in, to_spacing

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# Programs write these dots per inch when they know no better.
_PRINT_RESOLUTIONS = {72, 75, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200}
_TIFFFILE_AS_IMAGEJ = "1.11a"
_MOST_ELONGATED = 10


def tiff_spacing(tiff: tifffile.TiffFile, image: int = 0) -> Spacing:
    """Return the voxel size. `image` counts the images of an OME-TIFF."""
    if tiff.is_ome:
        return _ome_spacing(tiff, image)
    page = tiff.pages.first
    per_unit = [_resolution(page, tag) for tag in ("YResolution", "XResolution")]
    y, x = (1 / value if value else None for value in per_unit)
    described = tiff.imagej_metadata or next(iter(tiff.shaped_metadata or ()), {})
    z = None
    if isinstance(described.get("spacing"), str | int | float):
        z = parse_number(str(described["spacing"]))
    # A lone "spacing" is ImageJ's distance between slices, not the size of a voxel.
    others = {key: value for key, value in described.items() if key != "spacing" or z is None}
    if (spacing := named_spacing(others)).size:
        return spacing
    if "unit" not in described:
        unit = _RESOLUTION_UNITS.get(page.resolutionunit, "")
        if per_unit[1] <= 1 or _is_print_resolution(per_unit[1], unit):
            return Spacing()
        return to_spacing((z, y, x), unit)
    units = [str(described.get(key, described["unit"])) for key in ("zunit", "yunit", "unit")]
    y, x = y or 1.0, x or 1.0
    # ImageJ takes a print resolution for a scale in inches or cm, and saves it as one.
    is_large_unit = (micrometres_in(units[2]) or 0) >= 1e4
    if z in (None, 1) and is_large_unit and _is_print_resolution(1 / x, units[2]):
        return Spacing()
    if z is None and _omits_a_spacing_of_one(described, x):
        spacing = to_spacing((1.0, y, x), units)
        note = f"The file states no distance between slices, which in ImageJ means 1 {units[0]}."
        is_doubtful = spacing.size and spacing.size[0] != spacing.size[2]
        return spacing._replace(notes=(SpacingNote(note),)) if is_doubtful else spacing
    return to_spacing((z, y, x), units)


def ome_images(tiff: tifffile.TiffFile) -> list[ElementTree.Element]:
    return ElementTree.fromstring(tiff.ome_metadata or "").findall(".//{*}Image")


def _omits_a_spacing_of_one(described: dict[str, Any], pixel: float) -> bool:
    """ImageJ leaves out a spacing of 1. Where that is far from the pixel size, none was set."""
    by_imagej = str(described.get("ImageJ", _TIFFFILE_AS_IMAGEJ)) != _TIFFFILE_AS_IMAGEJ
    is_stack = described.get("slices", 1) > 1
    return by_imagej and is_stack and 1 / _MOST_ELONGATED <= pixel <= 2


def _is_print_resolution(per_unit: float, unit: str) -> bool:
    micrometres = micrometres_in(unit)
    return micrometres is not None and round(per_unit * 25400 / micrometres) in _PRINT_RESOLUTIONS


def _resolution(page: Any, tag: str) -> float:
    value = page.tags.valueof(tag, (0, 1))
    numerator, denominator = value[:2] if isinstance(value, tuple) else (value, 1)
    return numerator / denominator if denominator else 0.0


def _ome_spacing(tiff: tifffile.TiffFile, image: int) -> Spacing:
    described = [pixels for item in ome_images(tiff) for pixels in item.findall("{*}Pixels")]
    if not described:
        return Spacing()
    pixels = described[min(image, len(described) - 1)]
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    return to_spacing([parse_number(size) if size else None for size in sizes], units)
