"""TIFF stacks: plain, ImageJ, OME and BigTIFF, compressed or not."""

import logging
import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from napari_morphflow.core.blocks import Array
from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.checks import (
    UnreadableFile,
    check_fits_memory,
    check_shape,
    describe,
)
from napari_morphflow.io.readers.file_array import FileArray, one_or_series
from napari_morphflow.io.readers.pictures import to_grey
from napari_morphflow.io.readers.planes import Plane, PlaneStack, RawArray, RawPlane
from napari_morphflow.io.readers.text import parse_number
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.volume import Volume

_RESOLUTION_UNITS = {2: ("inch", 1.0), 3: ("cm", 2.54), 4: ("mm", 25.4), 5: ("um", 25400.0)}
# Programs write these dots per inch when they know no better.
_PRINT_RESOLUTIONS = {72, 75, 96, 100, 120, 144, 150, 200, 240, 300, 600, 1200}

# What tifffile logs about a damaged file is raised here, so it need not be printed as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class TiffPlane:
    """A compressed or tiled page. `offset` is where its tags start."""

    path: Path
    offset: int

    def decode(self) -> np.ndarray:
        with tifffile.TiffFile(self.path) as tiff:
            tiff.filehandle.seek(self.offset)
            page = tifffile.TiffPage(tiff, index=0)
            pixels = page.asarray(maxworkers=1, squeeze=False)
        # tifffile's axes: separate samples, depth, y, x, interleaved samples.
        samples = np.moveaxis(pixels[:, 0], 0, -1)
        return to_grey(self.path, samples.reshape(*samples.shape[:2], -1))


def read_tiff(path: Path) -> Volume:
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        check_shape(path, (first.imagelength, first.imagewidth), np.dtype(first.dtype))
        _check_complete(path, tiff)
        series = max(tiff.series, key=lambda series: series.size)
        notes: tuple[str, ...] = ()
        if series.keyframe.imagedepth > 1 or _samples_are_slices(series):
            data: Array = _single_page_volume(path, series)
        elif tiff.is_ome or (len(tiff.series) == 1 and series.kind not in ("uniform", "generic")):
            data, notes = _series_array(path, tiff, series)
            if len(tiff.series) > 1:
                notes += (f"It holds {len(tiff.series)} images. The largest was read.",)
        else:
            data = _page_by_page(path, tiff)
        spacing = tiff_spacing(tiff, series)
    if isinstance(data, PlaneStack):
        data.probe()
    return Volume(data, spacing.size, notes=notes + spacing.notes)


def page_plane(page: Any) -> Plane:
    """Return how to read a page, having checked that all of it is in its file."""
    path = Path(page.parent.filehandle.path)
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    if max(ends) > path.stat().st_size:
        raise _cut_short(path)
    key = page.keyframe
    if key.is_tiled:
        check_shape(path, (key.tiledepth, key.tilelength, key.tilewidth), np.dtype(key.dtype))
    if key.is_final and key.samplesperpixel == 1 and page.is_contiguous:
        if page.dataoffsets[0] + key.nbytes > path.stat().st_size:
            raise _cut_short(path)
        return RawPlane(path, page.dataoffsets[0], key.dtype.newbyteorder(page.parent.byteorder))
    return TiffPlane(path, page.offset)


def _cut_short(path: Path) -> UnreadableFile:
    return UnreadableFile(
        path, "the file is too short: it ends before its last slice. Copy or export it again."
    )


def _check_complete(path: Path, tiff: tifffile.TiffFile) -> None:
    """Refuse a file that was cut short. tifffile would return the slices before the cut."""
    first, length = tiff.pages.first, tiff.filehandle.size
    promised = int((tiff.imagej_metadata or {}).get("images", 1))
    if promised > 1 and first.is_final and len(tiff.pages) < promised:
        # Above 4 GB, ImageJ writes one page and appends the other slices.
        complete = first.dataoffsets[0] + promised * first.nbytes <= length
    else:
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        link = tiff.filehandle.read(tiff.tiff.offsetsize)
        ends = (
            len(link) == tiff.tiff.offsetsize and not struct.unpack(tiff.tiff.offsetformat, link)[0]
        )
        complete = ends and len(tiff.pages) >= promised
    if not complete:
        raise _cut_short(path)


def _samples_are_slices(series: Any) -> bool:
    """Tell whether a stack of three or four slices was saved as the colours of one page."""
    return bool(series.kind == "shaped" and len(series.pages) == 1 and series.axes == "SYX")


def _single_page_volume(path: Path, series: Any) -> np.ndarray:
    page_plane(series.keyframe)
    check_fits_memory(path, series.nbytes)
    return np.asarray(series.asarray())


def _series_array(
    path: Path, tiff: tifffile.TiffFile, series: Any
) -> tuple[FileArray, tuple[str, ...]]:
    key = series.keyframe
    names, shape = series.axes, series.shape
    if key.samplesperpixel > 1:
        colour = names.index("S")
        names, shape = names.replace("S", ""), shape[:colour] + shape[colour + 1 :]
    axes = find_axes(path, shape, names)
    plane_shape = (key.imagelength, key.imagewidth)
    check_shape(path, shape, series.dtype)
    if shape[-2:] != plane_shape:
        raise UnreadableFile(
            path, f"its axes are {series.axes}, not a stack of grey slices. Export it as one."
        )
    numbers = _plane_numbers(shape, axes)
    if series.dataoffset is not None and key.samplesperpixel == 1 and not series.is_multifile:
        if series.dataoffset + series.nbytes > tiff.filehandle.size:
            raise _cut_short(path)
        stored = series.dtype.newbyteorder(tiff.byteorder)
        offsets = series.dataoffset + numbers * key.nbytes
        if axes.stage is None or axes.stage < axes.z:
            volume_shape = (shape[axes.z], *plane_shape)
            raw = [RawArray(path, volume_shape, stored, int(row[0])) for row in offsets]
            return one_or_series(raw), axes.notes
        stacks: list[list[Plane]] = [
            [RawPlane(path, int(offset), stored) for offset in row] for row in offsets
        ]
    else:
        pages = list(series.pages)
        if len(pages) < numbers.size or any(page is None for page in pages):
            raise UnreadableFile(
                path,
                "slices that its description lists are missing. "
                "Copy all files of the scan into one folder, under their original names.",
            )
        stacks = [[page_plane(pages[number]) for number in row] for row in numbers]
    stages = [PlaneStack(path, planes, plane_shape, series.dtype) for planes in stacks]
    return one_or_series(stages), axes.notes


def _plane_numbers(shape: tuple[int, ...], axes: Axes) -> np.ndarray:
    """Return the place of each slice in the file, as (stage, z)."""
    numbers = np.arange(math.prod(shape[:-2])).reshape(shape[:-2])
    return np.moveaxis(numbers, axes.z, -1).reshape(-1, shape[axes.z])


def _page_by_page(path: Path, tiff: tifffile.TiffFile) -> FileArray:
    """Stack pages that no description ties together. tifffile would check only a few of them."""
    tiff.pages.useframes = False
    pages = [page for page in (item.aspage() for item in tiff.pages) if not page.is_reduced]
    kinds = [((page.imagelength, page.imagewidth), np.dtype(page.dtype)) for page in pages]
    for number, kind in enumerate(kinds):
        if kind != kinds[0]:
            raise UnreadableFile(
                path,
                f"its slices differ in size or type: page 1 is {describe(*kinds[0])}, "
                f"page {number + 1} is {describe(*kind)}. Export the scan again.",
            )
    find_axes(path, (len(pages), *kinds[0][0]), "iyx")
    return PlaneStack(path, [page_plane(page) for page in pages], *kinds[0])


def tiff_spacing(tiff: tifffile.TiffFile, series: Any = None) -> Spacing:
    if tiff.is_ome:
        return _ome_spacing(tiff, series)
    page = tiff.pages.first
    per_unit = [_resolution(page, tag) for tag in ("YResolution", "XResolution")]
    y, x = (1 / value if value else None for value in per_unit)
    described = tiff.imagej_metadata or next(iter(tiff.shaped_metadata or ()), {})
    z = parse_number(str(described["spacing"])) if _is_scalar(described.get("spacing")) else None
    if "unit" in described:
        units = [str(described.get(key, described["unit"])) for key in ("zunit", "yunit", "unit")]
        return to_spacing((z, y or 1.0, x or 1.0), units)
    unit, per_inch = _RESOLUTION_UNITS.get(page.resolutionunit, ("", 0.0))
    if per_unit[1] <= 1 or round(per_unit[1] * per_inch) in _PRINT_RESOLUTIONS:
        return Spacing()
    return to_spacing((z, y, x), unit)


def _is_scalar(value: object) -> bool:
    return isinstance(value, str | int | float)


def _resolution(page: Any, tag: str) -> float:
    value = page.tags.valueof(tag, (0, 1))
    numerator, denominator = value[:2] if isinstance(value, tuple) else (value, 1)
    return numerator / denominator if denominator else 0.0


def _ome_spacing(tiff: tifffile.TiffFile, series: Any) -> Spacing:
    images = ElementTree.fromstring(tiff.ome_metadata or "").findall(".//{*}Pixels")
    if not images:
        return Spacing()
    index = tiff.series.index(series) if series is not None else 0
    pixels = images[min(index, len(images) - 1)]
    sizes = [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"]
    units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "ZYX"]
    return to_spacing([parse_number(size) if size else None for size in sizes], units)
