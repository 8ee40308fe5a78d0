"""Folders with one TIFF, PNG, BMP, JPEG or JPEG 2000 file per slice."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import tifffile

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape, describe_voxels, reading
from napari_morphflow.io.readers.pictures import PicturePlane, picture_layout
from napari_morphflow.io.readers.planes import Plane, PlaneStack
from napari_morphflow.io.readers.slice_names import check_no_gap, choose_series, numbered_series
from napari_morphflow.io.readers.text import fold_name
from napari_morphflow.io.readers.tiff_pages import holds_slices, page_plane
from napari_morphflow.io.readers.tiff_spacing import tiff_spacing
from napari_morphflow.io.readers.units import Spacing
from napari_morphflow.io.volume import Volume

TIFF_SUFFIXES = (".tif", ".tiff")
_JPEG_2000_SUFFIXES = (".jp2", ".j2k", ".j2c", ".jpx", ".jpf")
SLICE_SUFFIXES = (*TIFF_SUFFIXES, ".png", ".bmp", ".jpg", ".jpeg", *_JPEG_2000_SUFFIXES)

_Slice = tuple[Plane, tuple[Shape, np.dtype]]


def read_slices(folder: Path, dataset: str | None = None) -> Volume:
    """Read the numbered slices in a folder, or those whose names start with `dataset`."""
    pictures = list_pictures(folder)
    wanted = [
        path for path in pictures if fold_name(path.name).startswith(fold_name(dataset or ""))
    ]
    series = choose_series(folder, numbered_series(wanted), dataset)
    step = check_no_gap(series)
    files = [series[number] for number in sorted(series)]
    data = stack_slices(folder, files)
    spacing = _spacing(files[0])
    notes = list(spacing.notes)
    if step > 1:
        notes.append(f"The slices are numbered in steps of {step}. Check the voxel size along z.")
    if stray := sorted(path.name for path in set(wanted) - set(files)):
        more = f" and {len(stray) - 1} more" if len(stray) > 1 else ""
        notes.append(f"Left out, as not part of the numbered slices: {stray[0]}{more}.")
    return Volume(data, spacing.size, notes=tuple(notes))


def list_pictures(folder: Path) -> list[Path]:
    return sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SLICE_SUFFIXES and not path.name.startswith(".")
    )


def stack_slices(source: Path, files: Sequence[Path], *, as_indices: bool = False) -> PlaneStack:
    """Stack slices, having checked each one's header. `as_indices` ignores any palette."""
    return stack_planes(source, [_inspect(path, as_indices) for path in files])


def stack_planes(source: Path, slices: Sequence[_Slice]) -> PlaneStack:
    """Stack planes, each given with its shape and type, which must agree."""
    usual = Counter(layout for _, layout in slices).most_common(1)[0][0]
    for plane, layout in slices:
        if layout != usual:
            raise UnreadableFile(
                plane.path,
                f"its size or type is {describe_voxels(*layout)}, but the other slices are "
                f"{describe_voxels(*usual)}. Move it away if it is no slice, "
                "or export the scan again.",
            )
    stack = PlaneStack(source, [plane for plane, _ in slices], *usual)
    stack.probe()
    return stack


def _inspect(path: Path, as_indices: bool) -> _Slice:
    with reading(path):
        if path.suffix.lower() not in TIFF_SUFFIXES:
            return PicturePlane(path, as_indices), picture_layout(path)
        with tifffile.TiffFile(path) as tiff:
            page = tiff.pages.first
            has_pages = any(not other.aspage().is_reduced for other in tiff.pages[1:2])
            # A slice that was cut from an ImageJ stack may still state the stack's count.
            images = (tiff.imagej_metadata or {}).get("images", 1)
            is_stack = images > 1 and tiff.filehandle.size > images * page.nbytes
            if has_pages or is_stack or holds_slices(page):
                raise UnreadableFile(
                    path, "it is a stack, not a slice. Open the file itself instead of its folder."
                )
            layout = ((page.imagelength, page.imagewidth), np.dtype(page.dtype))
            check_shape(path, *layout)
            return page_plane(page), layout


def _spacing(path: Path) -> Spacing:
    if path.suffix.lower() not in TIFF_SUFFIXES:
        return Spacing()
    with reading(path), tifffile.TiffFile(path) as tiff:
        return tiff_spacing(tiff)
