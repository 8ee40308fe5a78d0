"""NumPy's .npz files: a zip archive of .npy files."""

import math
import struct
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import check_fits_memory
from napari_morphflow.io.readers.named_spacing import may_tell_spacing, named_spacing
from napari_morphflow.io.readers.npy import npy_layout, read_npy
from napari_morphflow.io.readers.views import choose_dataset, view_in_memory
from napari_morphflow.io.volume import Volume

_MOST_BYTES_OF_A_SIZE = 1024


def read_npz(path: Path, dataset: str | None = None) -> Volume:
    with zipfile.ZipFile(path) as archive:
        members = {
            member.filename.removesuffix(".npy"): member
            for member in archive.infolist()
            if member.filename.endswith(".npy")
        }
        sizes, values = {}, {}
        for name, member in members.items():
            with archive.open(member) as file:
                shape, _, dtype = npy_layout(file)
            if len(shape) >= 3 and dtype.kind in "buif":
                sizes[name] = math.prod(shape)
            is_small = member.file_size < _MOST_BYTES_OF_A_SIZE and not dtype.hasobject
            if is_small and may_tell_spacing(name):
                with archive.open(member) as file:
                    values[name] = np.lib.format.read_array(file)
        name, notes = choose_dataset(path, sizes, dataset)
        member = members[name]
        if member.compress_type == zipfile.ZIP_STORED:
            volume = read_npy(path, _start_of(path, member), member.file_size)
        else:
            check_fits_memory(path, max(member.file_size, sizes[name]))
            with archive.open(member) as file:
                voxels = np.lib.format.read_array(file)
            axes = find_axes(path, voxels.shape)
            volume = Volume(view_in_memory(path, voxels, axes), notes=axes.notes)
    spacing = named_spacing(values)
    notes += volume.notes + spacing.notes
    return replace(volume, voxel_size=spacing.size, options={"dataset": name}, notes=notes)


def _start_of(path: Path, member: zipfile.ZipInfo) -> int:
    """Return where a member's bytes start: after 30 bytes that end in the lengths of two texts."""
    with open(path, "rb") as file:
        file.seek(member.header_offset)
        return int(member.header_offset + 30 + sum(struct.unpack("<26x2H", file.read(30))))
