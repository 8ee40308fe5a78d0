"""The ESRF's PyHST and Nabu: raw voxels in scan.vol, described by scan.vol.info."""

import math

import numpy as np

from napari_morphflow.io.readers.checks import check_shape
from napari_morphflow.io.readers.data_files import DataFiles
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.text import Fields, read_lines
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.volume import Volume

_BYTE_ORDERS = {"LOWBYTEFIRST": "<", "HIGHBYTEFIRST": ">"}
_TYPES = ("uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64")


def read_esrf(files: DataFiles) -> Volume:
    path = files.header
    header = Fields(path)
    for line in read_lines(path):
        header.add(line)
    shape = [header.integer(f"NUM_{axis}") for axis in "ZYX"]
    check_shape(path, shape, np.dtype(np.float32))
    voxels = files.whole(path.stem, (".vol",))
    usual, notes = "float32", []
    if voxels.suffix.lower() != ".vol" and "DATA_TYPE" not in header:
        # A volume that was converted to integers keeps the header of its original.
        usual = {1.0: "uint8", 2.0: "uint16"}.get(voxels.stat().st_size / math.prod(shape), usual)
        notes.append(f"The header states no type. {usual} is assumed.")
    stored = np.dtype(header.choice("DATA_TYPE", {name: name for name in _TYPES}, usual))
    order = header.choice("BYTEORDER", _BYTE_ORDERS, "LOWBYTEFIRST")
    spacing = Spacing()
    if "voxelSize" in header:
        spacing = to_spacing(header.numbers("voxelSize", 1) * 3, "", usual="µm")
    data = open_raw(voxels, shape, stored.newbyteorder("<" if order == "<" else ">"))
    return Volume(data, spacing.size, notes=(*notes, *spacing.notes))
