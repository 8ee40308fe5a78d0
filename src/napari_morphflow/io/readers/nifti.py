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
from napari_morphflow.io.readers.units import (
    Spacing,
    SpacingNote,
    from_float32,
    micrometres_in,
    to_spacing,
)
from napari_morphflow.io.readers.voxel_files import open_voxels, volume_shape
from napari_morphflow.io.volume import Volume

_UNITS = {1: "m", 2: "mm", 3: "µm"}


def read_nifti(path: Path) -> Volume:
    image: Any = nibabel.load(path, mmap=False)
    proxy = image.dataobj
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
    spacing = _spacing(image)
    return Volume(data, spacing.size, notes=spacing.notes)


def _spacing(image: Any) -> Spacing:
    # Read anew, since nibabel has replaced each size of 0 by 1.
    with image.file_map.get("header", image.file_map["image"]).get_prepare_fileobj("rb") as file:
        header = image.header_class.from_fileobj(file, check=False)
    edges = np.abs(np.nan_to_num(header["pixdim"][3:0:-1]))
    notes = []
    if "xyzt_units" in header:
        unit = _UNITS.get(int(header["xyzt_units"]) % 8, "")
        placed = np.linalg.norm(header.get_sform()[:3, 2::-1], axis=0)
        if header["sform_code"] > 0 and (placed > 0).all():
            if not edges.all() or (edges == 1).all():
                edges = placed
            elif not np.allclose(edges, placed, rtol=1e-3, atol=0):
                notes.append(SpacingNote("The voxel size is that of pixdim. The sform's differs."))
    else:
        unit = header["vox_units"].item().partition(b"\0")[0].decode("latin-1")
        unit = unit if micrometres_in(unit) else ""
    size, assumed = to_spacing([from_float32(edge) or None for edge in edges], unit, usual="mm")
    return Spacing(size, (*assumed, *notes))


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
