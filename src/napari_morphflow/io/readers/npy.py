"""NumPy's .npy files."""

import math
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import check_fits_memory
from napari_morphflow.io.readers.file_array import one_or_series
from napari_morphflow.io.readers.planes import RawArray, open_raw
from napari_morphflow.io.readers.views import view_volume
from napari_morphflow.io.readers.voxel_files import volume_shape
from napari_morphflow.io.volume import Volume


def read_npy(path: Path, start: int = 0, length: int | None = None) -> Volume:
    """Read a .npy file, or one that lies within another file, from `start` for `length` bytes."""
    with open(path, "rb") as file:
        file.seek(start)
        sizes, x_is_slowest, stored = npy_layout(file)
        offset = file.tell()
    notes = find_axes(path, sizes).notes
    shape = volume_shape(path, sizes[::-1], stored)
    depth = math.prod(shape[:-2])
    spare = 0 if length is None else path.stat().st_size - start - length
    if not x_is_slowest:
        whole = open_raw(path, (depth, *shape[-2:]), stored, offset, spare=spare)
        starts = range(offset, offset + whole.nbytes, whole.nbytes * shape[-3] // depth)
        stages = [RawArray(path, shape[-3:], stored, first) for first in starts]
        return Volume(one_or_series(stages), notes=notes)
    turned = open_raw(path, (*shape[:-3:-1], depth), stored, offset, spare=spare)
    if len(shape) == 3:
        return Volume(view_volume(path, turned, find_axes(path, turned.shape, "xyz")))
    check_fits_memory(path, turned.nbytes)
    return Volume(np.asarray(turned).reshape(shape[::-1]).T, notes=notes)


def npy_layout(file: IO[bytes]) -> tuple[Shape, bool, np.dtype]:
    """Return the shape, whether it is in Fortran's order, and the type."""
    if npy_format.read_magic(file) == (1, 0):
        return npy_format.read_array_header_1_0(file)
    return npy_format.read_array_header_2_0(file)
