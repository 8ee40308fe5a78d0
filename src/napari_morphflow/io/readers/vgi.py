"""Volume Graphics and Nikon: a .vgi header beside raw voxels."""

import re
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape
from napari_morphflow.io.readers.data_files import DataFiles
from napari_morphflow.io.readers.planes import RawArray, open_raw
from napari_morphflow.io.readers.slices import SLICE_SUFFIXES, stack_slices
from napari_morphflow.io.readers.text import Fields, Sections
from napari_morphflow.io.readers.units import Spacing, to_spacing
from napari_morphflow.io.readers.voxel_files import joined
from napari_morphflow.io.volume import Volume

_KINDS = {
    "unsigned integer": "u",
    "unsigned int": "u",
    "signed integer": "i",
    "signed int": "i",
    "integer": "i",
    "float": "f",
}
_BYTE_ORDERS = {"little": "<", "little endian": "<", "big": ">", "big endian": ">"}


def read_vgi(data_files: DataFiles) -> Volume:
    path = data_files.header
    header = Sections(path)
    files = header.all(r"file\d+", group="(volume1)?")
    if not files:
        raise UnreadableFile(path, "the header lacks the section [file1]. Export the scan again.")
    files.sort(key=lambda file: int(re.sub(r"\D", "", file.title)))
    stated = header.first("representation", group="(volume1)?")
    data = _open_files(data_files, files)
    if len(files) > 1 and "size" in stated and stated.integers("size", 3)[2] > len(data):
        raise UnreadableFile(
            path,
            f"it lists {len(data)} slices, but its size is {stated.text('size')}. "
            "The header is cut short: copy it again.",
        )
    spacing = _spacing(header)
    notes = (
        ("It lists several volumes. The first was read.",) if header.all(".*", "volume2") else ()
    )
    return Volume(data, spacing.size, notes=notes + spacing.notes)


def vgi_geometry(path: Path) -> tuple[Shape, Spacing]:
    header = Sections(path)
    stated = header.first("representation", group="(volume1)?")
    holder = stated if "size" in stated else header.first("file1", group="(volume1)?")
    return tuple(holder.integers("size", 3)[::-1]), _spacing(header)


def _spacing(header: Sections) -> Spacing:
    geometry = header.first("geometry", group=r"volumeprimitive\d*")
    if "resolution" not in geometry:
        return Spacing()
    lengths = geometry.numbers("resolution", 3)[::-1]
    return to_spacing(lengths, geometry.word("unit", ""), usual="mm")


def _open_files(data_files: DataFiles, files: list[Fields]) -> Array:
    path = data_files.header
    if files[0].text("Name", "").lower().endswith(SLICE_SUFFIXES):
        return stack_slices(path, [data_files.part(file.text("Name")) for file in files])
    return joined(path, [_open_file(data_files, file, is_whole=len(files) == 1) for file in files])


def _open_file(data_files: DataFiles, file: Fields, *, is_whole: bool) -> RawArray:
    # [representation] may state another type. That is how the volume is shown, not stored.
    file.choice("FileFormat", {"raw": None}, "raw")
    kind = file.choice("Datatype", _KINDS)
    bits = file.integer("BitsPerElement")
    if bits not in ((32, 64) if kind == "f" else (8, 16, 32, 64)):
        raise file.wrong("BitsPerElement", "32 or 64" if kind == "f" else "8, 16, 32 or 64")
    order = file.choice(file.first_of("Endian", "ByteOrder"), _BYTE_ORDERS, "little")
    stored = np.dtype(f"{order}{kind}{bits // 8}")
    shape = file.integers("Size", 3)[::-1]
    check_shape(file.path, shape, stored)
    if is_whole:
        voxels = data_files.whole(file.text("Name", ""), (".vol", ".raw"))
    else:
        voxels = data_files.part(file.text("Name"))
    return open_raw(voxels, shape, stored, file.integer("SkipHeader", 0))
