"""The voxels that a text header describes: in one file or many, raw or compressed."""

import bz2
import math
import re
import zlib
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

import numpy as np

from napari_morphflow.core.blocks import Array, Shape
from napari_morphflow.io.readers.axes import find_axes
from napari_morphflow.io.readers.checks import (
    UnreadableFile,
    check_fits_memory,
    check_shape,
    describe,
    reading,
)
from napari_morphflow.io.readers.file_array import one_or_series
from napari_morphflow.io.readers.planes import PlaneStack, RawArray, RawPlane, open_raw
from napari_morphflow.io.readers.text import QUOTES, find_beside

AT_THE_END = -1  # As an offset: the voxels are the last bytes of the file.
_PIECE_BYTES = 2**22
_MOST_DEFLATE_GAINS = 1032


def find_data_file(header: Path, stated: str, suffixes: Sequence[str] | None = None) -> Path:
    """Find the file that a header names, which may have moved along with it.

    What lies beside the header wins over an absolute path: a copied folder names its original.
    With `suffixes`, the file may also have been renamed to the header's stem.
    """
    stated = stated.strip(QUOTES)
    written = PureWindowsPath(stated)
    nearby = [written.name] if written.anchor else [written.as_posix(), written.name]
    for name in nearby:
        if (header.parent / name).is_file():
            return header.parent / name
    names = [written.name]
    if suffixes is not None:
        names += [header.stem + suffix for suffix in (written.suffix, *suffixes) if suffix]
    if found := find_beside(header, [name for name in names if name != header.name]):
        return found
    # A network path is not followed: opening a file must not contact another computer.
    is_local = Path(stated).is_absolute() and not written.drive.startswith("\\")
    if is_local and Path(stated).is_file():
        return Path(stated)
    raise FileNotFoundError(
        f"{header}: its data file {written.name or names[1]} is missing. "
        "Put it in the same folder as the header."
    )


def listed_files(header: Path, stated: str, later_lines: Sequence[str]) -> list[Path]:
    """Return the files of a MetaImage or NRRD header: a name, a LIST, or "s%03d.raw 1 90 1"."""
    if re.fullmatch(r"LIST(\s+\dD?)?", stated, re.IGNORECASE):
        return [find_data_file(header, line) for line in later_lines if line]
    pattern = re.fullmatch(r"(.*%0?\d{0,2}d.*?)\s+(\d+)\s+(\d+)\s+(-?\d+)(\s+\d)?", stated)
    if pattern is None:
        return [find_data_file(header, stated, (".raw", ".zraw"))]
    first, last, step = map(int, pattern.group(2, 3, 4))
    numbers = range(first, last + (1 if step > 0 else -1), step)
    return [find_data_file(header, pattern[1] % number) for number in numbers]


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
) -> Array:
    """Open voxels that are shared evenly among `files`. Compressed ones are read at once."""
    check_shape(header, shape, stored)
    slices = math.prod(shape[:-2])
    if not files or slices % len(files):
        raise UnreadableFile(
            header, f"it names {len(files)} files for {slices} slices. Correct the header."
        )
    part = (slices // len(files), *shape[-2:])
    if compression:
        return _decompressed(header, files, offset, compression, shape, stored)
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


def _decompressed(
    header: Path,
    files: Sequence[Path],
    offset: int,
    compression: str,
    shape: Shape,
    stored: np.dtype,
) -> np.ndarray:
    size = math.prod(shape) * stored.itemsize
    packed = sum(file.stat().st_size for file in files)
    if compression == "deflate" and size > packed * _MOST_DEFLATE_GAINS:
        raise UnreadableFile(
            header,
            f"it claims {describe(shape, stored)} voxels, far more than {packed:,} compressed "
            "bytes can hold. Copy the file again, or correct the header.",
        )
    check_fits_memory(header, size)
    voxels = np.empty(shape, stored)
    shares = voxels.reshape(len(files), -1).view(np.uint8)
    for file, share in zip(files, shares, strict=True):
        with reading(file):
            _decompress_into(share, file, max(offset, 0), compression)
    if not stored.isnative:
        voxels = voxels.byteswap(inplace=True).view(stored.newbyteorder("="))
    return voxels


def _decompress_into(out: np.ndarray, path: Path, offset: int, compression: str) -> None:
    """Fill `out` piece by piece, so that no second copy of the volume is held."""
    filled, finished = 0, False
    with open(path, "rb") as file:
        file.seek(offset)
        unread = file.read(_PIECE_BYTES)
        # Parallel compressors write several streams, one after the other.
        while unread and filled < out.size:
            stream = (
                bz2.BZ2Decompressor()
                if compression == "bzip2"
                else zlib.decompressobj(zlib.MAX_WBITS | 32)  # with a zlib or a gzip header
            )
            while unread and not stream.eof:
                piece = stream.decompress(unread, out.size - filled + 1)
                if filled + len(piece) > out.size:
                    raise UnreadableFile(
                        path, "it holds more voxels than its header states. Correct the header."
                    )
                out[filled : filled + len(piece)] = np.frombuffer(piece, np.uint8)
                filled += len(piece)
                unread = stream.unused_data or file.read(_PIECE_BYTES)
            finished = stream.eof
    if filled < out.size or not finished:
        raise UnreadableFile(
            path,
            f"the file is too short. It unpacks to {filled:,} of {out.size:,} bytes, then breaks "
            "off. Copy it again, or correct the stated size and type.",
        )
