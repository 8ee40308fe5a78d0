"""Waygate (GE) phoenix: a .pcr header beside a .vol file, or beside TIFF slices."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape
from napari_morphflow.io.readers.data_files import DataFiles, headers_in
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.slices import read_slices
from napari_morphflow.io.readers.text import Sections
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.volume import Volume

_TYPES = {"1": "u1", "5": "<u2", "10": "<f4"}


def read_pcr(files: DataFiles) -> Volume:
    path = files.header
    header = Sections(path).first("VolumeData")
    shape, spacing = pcr_geometry(path)
    stored = np.dtype(header.choice("Format", _TYPES))
    check_shape(path, shape, stored)
    try:
        voxels = files.whole(header.text("VOL_File", ""), (".vol", ".raw"))
    except FileNotFoundError:
        if (slices := _slices_of(path, shape)) is None:
            raise
        note = "Its .vol file is missing. The slices beside it, of the same shape, were read."
        return Volume(slices, spacing.size, notes=(note, *spacing.notes))
    return Volume(open_raw(voxels, shape, stored), spacing.size, notes=spacing.notes)


def pcr_geometry(path: Path) -> tuple[Shape, Spacing]:
    header = Sections(path).first("VolumeData")
    shape = tuple(header.integer(f"Volume_Size{axis}") for axis in "ZYX")
    if "VoxelSizeRec" not in header:
        return shape, Spacing()
    return shape, to_spacing(header.numbers("VoxelSizeRec", 1) * 3, "mm")


def _slices_of(path: Path, shape: Shape) -> Array | None:
    """Return the slices beside a header, if they have its shape and can belong to no other."""
    if all(header.stem == path.stem for header in headers_in(path.parent)):
        with suppress(UnreadableFile):
            if (slices := read_slices(path.parent).data).shape == shape:
                return slices
    return None
