"""An ImageJ TIFF, which Fiji opens with its scale."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.monitor import phase
from napari_morphflow.io.exports.raw import BoxReader, check_room, write_volume


def write_tiff(
    path: Path,
    frames: Sequence[BoxReader],
    shape: Shape,
    dtype: DTypeLike,
    *,
    spacing: Sequence[float],
    in_microns: bool,
    info: str = "",
    limits: tuple[float, float] | None = None,
) -> None:
    """Write one volume, or several as the frames of a hyperstack.

    Args:
        dtype: uint8, uint16 or float32; ImageJ knows no others.
        spacing: The distance between samples, as (z, y, x).
        in_microns: Whether `spacing` is in µm, and not in voxels of the scans.
        info: Text for Fiji's Show Info.
        limits: The values that Fiji shows as black and white.
    """
    stored = np.dtype(dtype).newbyteorder("<")
    check_room(path, shape, len(frames) * stored.itemsize)
    metadata: dict[str, Any] = {
        "axes": "TZYX",
        "spacing": spacing[0],
        "unit": "um" if in_microns else "pixel",
    }
    if info:
        metadata["Info"] = info
    if limits is not None:
        metadata["min"], metadata["max"] = limits
    with warnings.catch_warnings():
        # Past 4 GB ImageJ's own form has one page and the rest appended; tifffile warns of that.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        placed = tifffile.imwrite(
            path,
            shape=(len(frames), *shape),
            dtype=stored,
            byteorder="<",
            imagej=True,
            resolution=(1 / spacing[2], 1 / spacing[1]),
            metadata=metadata,
            returnoffset=True,
        )
    assert placed is not None  # uncompressed data is contiguous
    frame_bytes = math.prod(shape) * stored.itemsize
    with path.open("r+b") as file:
        for index, read in enumerate(frames):
            with phase(index / len(frames), (index + 1) / len(frames)):
                write_volume(file, placed[0] + index * frame_bytes, shape, stored, read)
