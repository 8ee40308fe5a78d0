"""Voxels that are compressed as a whole, and so are read at once."""

import bz2
import math
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import (
    UnreadableFile,
    check_fits_memory,
    describe_voxels,
    reading,
)

AT_THE_END = -1  # As a number of bytes to skip: the voxels are the last bytes.
_PIECE_BYTES = 2**22
_MOST_DEFLATE_GAINS = 1032


def decompressed(
    header: Path,
    files: Sequence[Path],
    shape: Shape,
    stored: np.dtype,
    compression: str = "deflate",
    *,
    offset: int = 0,
    skip: int = 0,
) -> np.ndarray:
    """Read voxels from streams that start at `offset` and unpack to `skip` other bytes first."""
    size = math.prod(shape) * stored.itemsize
    packed = sum(file.stat().st_size for file in files)
    if compression == "deflate" and size > packed * _MOST_DEFLATE_GAINS:
        raise UnreadableFile(
            header,
            f"it claims {describe_voxels(shape, stored)} voxels, far more than {packed:,} "
            "compressed bytes can hold. Copy the file again, or correct the header.",
        )
    check_fits_memory(header, size)
    voxels = np.empty(shape, stored)
    shares = voxels.reshape(len(files), -1).view(np.uint8)
    for file, share in zip(files, shares, strict=True):
        with reading(file):
            skipped = skip
            if skip == AT_THE_END:
                length = sum(map(len, _pieces(file, offset, compression, math.inf)))
                skipped = max(length - share.size, 0)
            _fill(share, file, _pieces(file, offset, compression, skipped + share.size), skipped)
    if not stored.isnative:
        voxels = voxels.byteswap(inplace=True).view(stored.newbyteorder("="))
    return voxels


def _fill(out: np.ndarray, path: Path, pieces: Iterator[bytes], skip: int) -> None:
    filled = 0
    for piece in pieces:
        wanted, skip = piece[skip:], max(skip - len(piece), 0)
        if filled + len(wanted) > out.size:
            raise UnreadableFile(
                path, "it holds more voxels than its header states. Correct the header."
            )
        out[filled : filled + len(wanted)] = np.frombuffer(wanted, np.uint8)
        filled += len(wanted)
    if filled < out.size:
        raise UnreadableFile(
            path,
            f"the file is too short. It unpacks to {filled:,} of {out.size:,} bytes. "
            "Copy it again, or correct the stated size and type.",
        )


def _pieces(path: Path, offset: int, compression: str, enough: float) -> Iterator[bytes]:
    """Unpack piece by piece, so that no second copy of the volume is held.

    Parallel compressors write several streams. No further one is begun after `enough` bytes.
    """
    with open(path, "rb") as file:
        file.seek(offset)
        unread = file.read(_PIECE_BYTES)
        while unread and enough > 0:
            stream: Any = (
                bz2.BZ2Decompressor()
                if compression == "bzip2"
                else zlib.decompressobj(zlib.MAX_WBITS | 32)  # with a zlib or a gzip header
            )
            while not stream.eof:
                piece = stream.decompress(unread, _PIECE_BYTES)
                enough -= len(piece)
                yield piece
                unread = getattr(stream, "unconsumed_tail", b"")  # bz2 keeps it itself.
                if not (piece or unread or stream.eof or (unread := file.read(_PIECE_BYTES))):
                    raise UnreadableFile(
                        path,
                        "the file is too short: its compressed data breaks off. Copy it again.",
                    )
            unread = stream.unused_data or file.read(_PIECE_BYTES)
