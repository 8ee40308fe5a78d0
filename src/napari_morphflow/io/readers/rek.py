"""Fraunhofer EZRT .rek: raw voxels after a header of 2048 bytes."""

import struct
from pathlib import Path

import numpy as np

from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.units import from_float32, size_notes, to_spacing
from napari_morphflow.io.volume import Volume

HEADER_BYTES = 2048
_TYPE_OF_BITS = {8: "u1", 16: "<u2", 32: "<f4"}


def read_rek(path: Path) -> Volume:
    with open(path, "rb") as file:
        x, y, bits, z, pixel, step = struct.unpack("<4H576x2f", file.read(592))
    if bits not in _TYPE_OF_BITS:
        raise UnreadableFile(
            path,
            f"its header states {bits} bits a voxel, not 8, 16 or 32. "
            "Open it as a raw file, with its shape, type and header length.",
        )
    data = open_raw(path, (z, y, x), np.dtype(_TYPE_OF_BITS[bits]), HEADER_BYTES)
    pixel, step = from_float32(pixel), from_float32(step)
    spacing = to_spacing((step or None, pixel, pixel), "µm")
    # Not every writer fills in these bytes.
    if any(size_notes((edge, edge, edge)) for edge in spacing.size or ()):
        return Volume(data)
    return Volume(data, spacing.size, notes=spacing.notes)
