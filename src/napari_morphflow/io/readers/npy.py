"""NumPy's .npy files."""

import math
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format

from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import check_fits_memory
from napari_morphflow.io.readers.planes import open_raw
from napari_morphflow.io.readers.views import view_volume
from napari_morphflow.io.readers.voxel_files import open_voxels, volume_shape
from napari_morphflow.io.volume import Volume


def read_npy(path: Path) -> Volume:
    with open(path, "rb") as file:
        if npy_format.read_magic(file) == (1, 0):
            sizes, x_is_slowest, stored = npy_format.read_array_header_1_0(file)
        else:
            sizes, x_is_slowest, stored = npy_format.read_array_header_2_0(file)
        offset = file.tell()
    notes = find_axes(path, sizes).notes
    shape = volume_shape(path, sizes[::-1], stored)
    if not x_is_slowest:
        return Volume(open_voxels(path, [path], shape, stored, offset=offset), notes=notes)
    turned = open_raw(path, (*shape[:-3:-1], math.prod(shape[:-2])), stored, offset)
    if len(shape) == 3:
        return Volume(view_volume(path, turned, find_axes(path, turned.shape, "xyz")))
    check_fits_memory(path, turned.nbytes)
    return Volume(np.asarray(turned).reshape(shape[::-1]).T, notes=notes)
