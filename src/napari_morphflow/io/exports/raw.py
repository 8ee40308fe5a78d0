"""Streaming a volume into a stretch of a file, in (z, y, x) order."""

import math
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.monitor import report

# Gives the values in a box, as (z, y, x) or, with several components, as (z, y, x, component).
BoxReader = Callable[[Box], np.ndarray]

BLOCK_VOXELS = 2**21
_CHUNK = 64  # of a saved run


def row_blocks(shape: Shape) -> list[Box]:
    """Cut a volume into blocks of whole rows, so that each slice of a block is one write."""
    rows = max(BLOCK_VOXELS // shape[2], 1)
    height = min(2 ** (rows.bit_length() // 2), _CHUNK, rows)
    depth = min(2 ** ((rows // height).bit_length() - 1), _CHUNK)
    return Box.whole(shape).split((depth, height, shape[2]))


def write_volume(
    file: BinaryIO, offset: int, shape: Shape, dtype: np.dtype, read: BoxReader
) -> None:
    """Write the volume that `read` gives, from `offset` on."""
    blocks = row_blocks(shape)
    for done, box in enumerate(blocks):
        report(done / len(blocks))
        values = np.ascontiguousarray(read(box), dtype)
        row_bytes = values[0, 0].nbytes
        for z, rows in enumerate(values, box.start[0]):
            file.seek(offset + (z * shape[1] + box.start[1]) * row_bytes)
            file.write(rows.data)
    report(1.0)


def check_room(path: Path, shape: Sequence[int], bytes_per_voxel: int) -> None:
    needed, free = math.prod(shape) * bytes_per_voxel, shutil.disk_usage(path.parent).free
    if needed > free:
        raise OSError(
            f"The export needs {needed / 1e9:.1f} GB, but {path.parent} has {free / 1e9:.1f} GB "
            "free. Make room, or choose another disk."
        )
