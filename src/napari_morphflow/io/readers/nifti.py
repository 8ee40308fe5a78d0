"""NIfTI, and Analyze before it. nibabel reads the header."""

from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from napari_morphflow.core.blocks import Array
from napari_morphflow.io.readers.checks import UnreadableFile, check_fits_memory
from napari_morphflow.io.readers.compressed import decompressed
from napari_morphflow.io.readers.file_array import LazySeries
from napari_morphflow.io.readers.rescaled import Rescaled
from napari_morphflow.io.readers.units import from_float32, to_spacing
from napari_morphflow.io.readers.voxel_files import open_voxels, volume_shape
from napari_morphflow.io.volume import Volume

_UNITS = {1: "m", 2: "mm", 3: "µm"}


def read_nifti(path: Path) -> Volume:
    image: Any = nibabel.load(path, mmap=False)
    proxy, header = image.dataobj, image.header
    if len(proxy.shape) > 4 and proxy.shape[4] > 1:
        raise UnreadableFile(
            path, f"each voxel holds {proxy.shape[4]} values. Open the scan of grey values."
        )
    stored, voxels = np.dtype(proxy.dtype), Path(proxy.file_like)
    shape = volume_shape(path, proxy.shape, stored)
    data: Array
    if voxels.suffix.lower() == ".gz":
        data = decompressed(path, [voxels], shape, stored, skip=int(proxy.offset))
    else:
        data = open_voxels(path, [voxels], shape, stored, offset=int(proxy.offset))
    if (proxy.slope, proxy.inter) != (1, 0):
        data = _rescaled(path, data, float(proxy.slope), float(proxy.inter))
    unit = _UNITS.get(int(header["xyzt_units"]) % 8, "") if "xyzt_units" in header else ""
    spacing = to_spacing(
        [from_float32(edge) for edge in header["pixdim"][3:0:-1]], unit, usual="mm"
    )
    return Volume(data, spacing.size, notes=spacing.notes)


def _rescaled(path: Path, data: Any, slope: float, intercept: float) -> Array:
    if isinstance(data, LazySeries):
        return LazySeries([Rescaled(stage, slope, intercept) for stage in data.stages])
    if not isinstance(data, np.ndarray):
        return Rescaled(data, slope, intercept)
    check_fits_memory(path, data.nbytes + 4 * data.size)
    values = data.astype(np.float32, copy=False)
    values *= slope
    values += intercept
    return values
