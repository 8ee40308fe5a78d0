"""The voxels that a text header describes: in one file or many, raw or compressed."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape
from napari_morphflow.io.readers.compressed import AT_THE_END, decompressed
from napari_morphflow.io.readers.file_array import one_or_series
from napari_morphflow.io.readers.planes import PlaneStack, RawArray, RawPlane, open_raw


def volume_shape(header: Path, sizes: Sequence[int], dtype: np.dtype) -> Shape:
    """Turn a header's sizes, x first, into (z, y, x) or (stage, z, y, x)."""
    shape = tuple(sizes[::-1])
    check_shape(header, shape, dtype)
    axes = find_axes(header, shape)
    return tuple(shape[axis] for axis in (axes.stage, axes.z, axes.y, axes.x) if axis is not None)


def open_voxels(
    header: Path,
    files: Sequence[Path],
    shape: Shape,
    stored: np.dtype,
    *,
    offset: int = 0,
    compression: str | None = None,
    skip: int = 0,
) -> Array:
    """Open voxels that are shared evenly among `files`.

    Compressed ones are read at once, after `skip` bytes of what the files unpack to.
    """
    check_shape(header, shape, stored)
    slices = math.prod(shape[:-2])
    if not files or slices % len(files):
        raise UnreadableFile(
            header, f"it names {len(files)} files for {slices} slices. Correct the header."
        )
    part = (slices // len(files), *shape[-2:])
    if compression:
        return decompressed(
            header, files, shape, stored, compression, offset=max(offset, 0), skip=skip
        )
    parts = [_open_part(header, file, part, stored, offset) for file in files]
    if len(shape) == 3:
        return joined(header, parts)
    planes = _planes(parts)
    stages = [planes[first : first + shape[1]] for first in range(0, slices, shape[1])]
    return one_or_series([PlaneStack(files[0], stage, shape[-2:], stored) for stage in stages])


def joined(header: Path, parts: Sequence[RawArray]) -> Array:
    """Stack raw volumes along z."""
    first = parts[0]
    for part in parts:
        if (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
            raise UnreadableFile(
                header,
                f"the slices of {part.path.name} differ in size or type from those of "
                f"{first.path.name}. Export the scan as one volume.",
            )
    if len(parts) == 1:
        return first
    return PlaneStack(header, _planes(parts), first.shape[1:], first.dtype)


def _planes(parts: Sequence[RawArray]) -> list[RawPlane]:
    return [
        RawPlane(part.path, part.offset + z * (part.nbytes // len(part)), part.stored)
        for part in parts
        for z in range(len(part))
    ]


def _open_part(header: Path, file: Path, shape: Shape, stored: np.dtype, offset: int) -> RawArray:
    if offset == AT_THE_END:
        offset = max(file.stat().st_size - math.prod(shape) * stored.itemsize, 0)
    # Some programs end a file that starts with text with a line break.
    ends_line = file == header and _last_bytes(file).endswith(b"\n")
    spare = (2 if _last_bytes(file) == b"\r\n" else 1) if ends_line else 0
    return open_raw(file, shape, stored, offset, spare=spare)


def _last_bytes(path: Path) -> bytes:
    with open(path, "rb") as file:
        file.seek(-2, 2)
        return file.read()
