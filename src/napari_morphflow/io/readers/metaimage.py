"""MetaImage: a .mhd header beside its voxels, or a .mha file that holds both."""

import numpy as np

from napari_morphflow.io.readers.data_files import DataFiles
from napari_morphflow.io.readers.text import Fields, read_leading_lines
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.voxel_files import open_voxels, volume_shape
from napari_morphflow.io.volume import Volume

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}
_TRUTHS = {"True": True, "False": False, "1": True, "0": False, "T": True, "F": False}
# A lone CR ends the line only if it ends the one before too, since a voxel may look like an LF.
_LAST_LINE = rb"\rElementDataFile\s*=\s*LOCAL[ \t]*\r|ElementDataFile\s*=\s*LOCAL[ \t]*(\r*\n|\r)"


def read_metaimage(data_files: DataFiles) -> Volume:
    path = data_files.header
    lines, header_length = read_leading_lines(path, _LAST_LINE)
    header = Fields(path)
    for line in lines:
        header.add(line)
    if header.integer("ElementNumberOfChannels", 1) != 1:
        raise header.wrong("ElementNumberOfChannels", "1, for grey values")
    if not header.choice("BinaryData", _TRUTHS, "True"):
        raise header.wrong("BinaryData", "True")
    order_key = header.first_of("BinaryDataByteOrderMSB", "ElementByteOrderMSB")
    order = ">" if header.choice(order_key, _TRUTHS, "False") else "<"
    stored = np.dtype(order + header.choice("ElementType", _TYPES))
    dimensions = header.integer("NDims", 3)
    shape = volume_shape(path, header.integers("DimSize", dimensions), stored)

    offset = header.integer("HeaderSize", 0)
    stated = header.text("ElementDataFile")
    if stated.upper() == "LOCAL":
        files, offset = [path], offset or header_length
    else:
        last = max(i for i, line in enumerate(lines) if line.endswith(stated) and "=" in line)
        files = data_files.listed(stated, lines[last + 1 :])
    compression = "deflate" if header.choice("CompressedData", _TRUTHS, "False") else None
    data = open_voxels(path, files, shape, stored, offset=offset, compression=compression)

    spacing = Spacing()
    for key in ("ElementSpacing", "ElementSize"):
        if key in header and spacing.size is None:
            lengths = header.numbers(key, dimensions)[2::-1]
            unit = header.word("DistanceUnits", "").strip("?")
            spacing = to_spacing(lengths, unit, usual="mm")
    return Volume(data, spacing.size, notes=spacing.notes)
