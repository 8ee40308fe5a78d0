"""TIFF stacks: plain, ImageJ, OME and BigTIFF, compressed or not."""

import logging
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.axes import Axes, find_axes
from napari_morphflow.io.readers.checks import UnreadableFile, check_fits_memory, check_shape
from napari_morphflow.io.readers.file_array import FileArray, one_or_series
from napari_morphflow.io.readers.planes import Plane, PlaneStack, RawArray, RawPlane
from napari_morphflow.io.readers.tiff_pages import cut_short, holds_slices, page_by_page, page_plane
from napari_morphflow.io.readers.tiff_spacing import ome_images, tiff_spacing
from napari_morphflow.io.readers.views import view_in_memory, view_volume
from napari_morphflow.io.volume import Volume

_IMAGEJ_COUNTS = ("slices", "frames", "channels")
_OME_COUNTS = ("PlaneCount", "NumPlanes")

# What tifffile logs about a damaged file is raised here, so it need not be printed as well.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read_tiff(path: Path) -> Volume:
    with tifffile.TiffFile(path) as tiff:
        first = tiff.pages.first
        check_shape(path, (first.imagelength, first.imagewidth), np.dtype(first.dtype))
        _check_claims(path, tiff)
        _check_complete(path, tiff)
        series = max(tiff.series, key=lambda series: series.size)
        data: Array
        notes: tuple[str, ...] = ()
        if series.keyframe.imagedepth > 1:
            data = _read_at_once(path, series)
        elif _is_described(path, tiff, series):
            data, notes = _series_array(path, tiff, series)
        else:
            data = page_by_page(path, tiff)
            if 1 < len(tiff.series) < len(data):
                notes = (f"It was written in {len(tiff.series)} parts, which were joined along z.",)
        if len(tiff.series) > 1 and math.prod(data.shape) <= series.size:
            notes += (f"It holds {len(tiff.series)} images. The largest was read.",)
        spacing = tiff_spacing(tiff, tiff.series.index(series))
    if isinstance(data, PlaneStack):
        data.probe()
    return Volume(data, spacing.size, notes=notes + spacing.notes)


def _check_claims(path: Path, tiff: tifffile.TiffFile) -> None:
    """Refuse an absurd description before tifffile makes a list of all the slices in it."""
    first = tiff.pages.first
    counts = [math.prod(int((tiff.imagej_metadata or {}).get(key, 1)) for key in _IMAGEJ_COUNTS)]
    if tiff.is_ome:
        elements = [element for image in ome_images(tiff) for element in image.iter()]
        sizes = [[int(element.get(f"Size{axis}", 0)) for axis in "ZCT"] for element in elements]
        counts.append(sum(map(math.prod, sizes)))
        counts += [sum(int(item.get(key, 0)) for item in elements) for key in _OME_COUNTS]
    check_shape(path, (max(counts), first.imagelength, first.imagewidth), np.dtype(first.dtype))


def _is_described(path: Path, tiff: tifffile.TiffFile, series: Any) -> bool:
    """Tell whether a description covers the scan. If not, its slices were appended in turn."""
    key = series.keyframe
    is_block = holds_slices(key) and (key.axes == "SYX" or len(tiff.pages) > 1)
    if is_block or series.kind in ("uniform", "generic"):
        return False
    if len(tiff.series) > 1:
        return tiff.is_ome and not _are_parts(tiff)
    if tiff.is_ome and all(page is not None and page.parent is not tiff for page in series.pages):
        return False  # It was renamed, and its description names another scan's file.
    count = series.size // key.size
    if len(tiff.pages) <= count or series.is_multifile:
        return True
    further = tiff.pages[count].aspage()
    return bool(further.is_reduced or further.shape != key.shape)


def _are_parts(tiff: tifffile.TiffFile) -> bool:
    """Tell whether the images of an OME-TIFF are the slices, or blocks of slices, of one scan."""
    kinds = {(series.keyframe.shape, series.dtype) for series in tiff.series}
    if len(kinds) > 1 or any(series.is_multifile or series.ndim > 3 for series in tiff.series):
        return False
    # tifffile makes an image of each `write`, and numbers those that it is given no name for.
    unnamed = all(series.name == f"Image{number}" for number, series in enumerate(tiff.series))
    return unnamed or all(series.size == series.keyframe.size for series in tiff.series)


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
        raise cut_short(path)
    if promised > 1 and len(tiff.pages) not in (1, promised):
        second = tiff.pages[1].aspage()
        between = second.dataoffsets[0] - first.dataoffsets[0]
        if first.is_final and second.is_imagej and between >= promised * first.nbytes:
            raise UnreadableFile(path, "it is several ImageJ stacks in a row. Save them as one.")


def _read_at_once(path: Path, series: Any) -> np.ndarray:
    page_plane(series.keyframe)
    check_fits_memory(path, series.nbytes)
    return np.asarray(series.asarray())


def _series_array(
    path: Path, tiff: tifffile.TiffFile, series: Any
) -> tuple[Array, tuple[str, ...]]:
    key = series.keyframe
    names, shape = series.axes, series.shape
    if key.samplesperpixel > 1 and "S" in names:
        colour = names.index("S")
        names, shape = names.replace("S", ""), shape[:colour] + shape[colour + 1 :]
    while len(shape) > 3 and shape[-1] == 1 and shape[-2:] != (key.imagelength, key.imagewidth):
        names, shape = names[:-1], shape[:-1]
    axes = find_axes(path, shape, names)
    check_shape(path, shape, series.dtype)
    if (
        shape[-2:] != (key.imagelength, key.imagewidth)
        or key.samplesperpixel * math.prod(shape) != series.size
    ):
        if series.kind != "shaped" or shape != series.shape:
            raise UnreadableFile(
                path, f"its axes are {series.axes}, not a stack of grey slices. Export it as one."
            )
        return view_in_memory(path, _read_at_once(path, series), axes), axes.notes
    if (axes.y, axes.x) == (len(shape) - 2, len(shape) - 1):
        return _stack(path, tiff, series, shape, axes), axes.notes
    # The pages cut the scan along x or y.
    kept = [axis for axis, size in enumerate(shape) if size > 1 or axis >= len(shape) - 2]
    stored = _stack(path, tiff, series, shape, find_axes(path, shape))
    turned = find_axes(path, stored.shape, [names[axis] for axis in kept])
    return view_volume(path, stored, turned), axes.notes


def _stack(path: Path, tiff: tifffile.TiffFile, series: Any, shape: Shape, axes: Axes) -> FileArray:
    """Return a series whose last two axes are its pages."""
    key, plane_shape = series.keyframe, shape[-2:]
    numbers = _plane_numbers(shape, axes)
    if series.dataoffset is not None and key.samplesperpixel == 1 and not series.is_multifile:
        if series.dataoffset + series.nbytes > tiff.filehandle.size:
            raise cut_short(path)
        stored = series.dtype.newbyteorder(tiff.byteorder)
        offsets = series.dataoffset + numbers * key.nbytes
        if axes.stage is None or axes.stage < axes.z:
            volume_shape = (shape[axes.z], *plane_shape)
            raw = [RawArray(path, volume_shape, stored, int(row[0])) for row in offsets]
            return one_or_series(raw)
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
    return one_or_series(stages)


def _plane_numbers(shape: tuple[int, ...], axes: Axes) -> np.ndarray:
    """Return the place of each slice in the file, as (stage, z)."""
    numbers = np.arange(math.prod(shape[:-2])).reshape(shape[:-2])
    return np.moveaxis(numbers, axes.z, -1).reshape(-1, shape[axes.z])
