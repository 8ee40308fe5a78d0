"""Waygate (GE) phoenix: a .pcr header beside a .vol file."""

from pathlib import Path

import numpy as np

from napari_morphflow.io.readers.checks import check_shape
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.text import Sections
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.voxel_files import find_data_file
from napari_morphflow.io.volume import Volume

_TYPES = {"1": "u1", "5": "<u2", "10": "<f4"}


def read_pcr(path: Path) -> Volume:
    header = Sections(path).first("VolumeData")
    shape = [header.integer(f"Volume_Size{axis}") for axis in "ZYX"]
    stored = np.dtype(header.choice("Format", _TYPES))
    check_shape(path, shape, stored)
    spacing = Spacing()
    if "VoxelSizeRec" in header:
        spacing = to_spacing(header.numbers("VoxelSizeRec", 1) * 3, "mm")
    voxels = find_data_file(path, header.text("VOL_File", ""), (".vol", ".raw"))
    return Volume(open_raw(voxels, shape, stored), spacing.size)
