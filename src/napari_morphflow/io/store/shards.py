"""The finished arrays of a saved run: compressed Zarr arrays, with small chunks in shards.

The zarr library spends far longer on a small chunk than decoding it takes, so the shards are read
and written here. They follow Zarr's `sharding_indexed` codec: the chunks, then the offset and
length of each, then a checksum of that index.
"""

import json
import math
import mmap
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import google_crc32c
import imagecodecs
import numpy as np
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape, read_box
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.store.arrays import (
    CHUNK,
    RAW_CODEC,
    check_codecs,
    lost_part,
    pieces_of,
    write_array_node,
)

_BLOSC_LEVEL = 3  # Level 7 saves 4%, and takes four times as long.
_NO_CHUNK = 2**64 - 1
_CACHED_SLABS = 512  # of 0.75 MiB: two layers of chunks through 1000 × 1000 samples
_MANY_PIECES = 64


class _Layout(NamedTuple):
    """The chunks of a shard. In a chunk z runs fastest: fields change least along the load."""

    dtype: str
    leading: Shape
    edge: int

    @classmethod
    def of(cls, shape: Shape, dtype: DTypeLike) -> "_Layout":
        # A slice costs as many slices as a chunk is deep, but chunks of 8³ compress much worse.
        is_mask = np.dtype(dtype) == bool
        return cls("?" if is_mask else "<f4", tuple(shape[:-3]), 32 if is_mask else 16)

    @property
    def per_shard(self) -> int:
        return CHUNK // self.edge

    def codecs(self) -> list[dict[str, Any]]:
        first = len(self.leading)
        blosc = {
            "cname": "zstd",
            "clevel": _BLOSC_LEVEL,
            "shuffle": "bitshuffle",
            "typesize": np.dtype(self.dtype).itemsize,
            "blocksize": 0,
        }
        order = [*range(first), first + 1, first + 2, first]
        sharding = {
            "chunk_shape": [*self.leading, *[self.edge] * 3],
            "codecs": [
                {"name": "transpose", "configuration": {"order": order}},
                RAW_CODEC,
                {"name": "blosc", "configuration": blosc},
            ],
            "index_codecs": [RAW_CODEC, {"name": "crc32c"}],
            "index_location": "end",
        }
        return [{"name": "sharding_indexed", "configuration": sharding}]


class ShardedArray(FileArray):
    """A float32 field or a mask, with (z, y, x) as its last axes, in shards of `CHUNK` samples."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        metadata = json.loads(Path(path, "zarr.json").read_bytes())
        dtype = np.dtype(bool if metadata["attributes"]["mask"] else np.float32)
        super().__init__(Path(path).absolute(), metadata["shape"], dtype)
        self._layout = _Layout.of(self.shape, dtype)
        check_codecs(self.path, metadata["codecs"] == self._layout.codecs())
        self.chunks: Shape = (*self.shape[:-3], 32, 32, 32)  # a block that is quick to read

    @classmethod
    def create(cls, path: Path, shape: Shape, dtype: DTypeLike) -> Self:
        """Make an array, of which every shard is still to be written."""
        shard = (*shape[:-3], CHUNK, CHUNK, CHUNK)
        write_array_node(path, shape, dtype, shard, _Layout.of(shape, dtype).codecs())
        return cls(path)

    def write_shard(self, start: Shape, values: np.ndarray) -> None:
        """Write, atomically, all the values of the shard that begins at sample `start`."""
        layout = self._layout
        index = np.full((*[layout.per_shard] * 3, 2), _NO_CHUNK, "<u8")
        content = bytearray()
        for place in np.ndindex(grid_shape(values.shape[-3:], layout.edge)):
            box = Box(place, tuple(i + 1 for i in place)).scaled(layout.edge)
            chunk: Any = np.ascontiguousarray(
                np.moveaxis(read_box(values, box), -3, -1), layout.dtype
            )
            encoded = imagecodecs.blosc_encode(
                chunk,
                _BLOSC_LEVEL,
                compressor="zstd",
                shuffle="bitshuffle",
                numthreads=1,
            )
            index[place] = len(content), len(encoded)
            content += encoded
        content += index.tobytes() + _checksum(index.tobytes())
        write_bytes(Path(self._file([first // CHUNK for first in start])), memoryview(content))

    def _file(self, shard: Sequence[int]) -> str:
        numbers = [*[0] * len(self._layout.leading), *shard]
        return os.sep.join(map(str, [self.path, "c", *numbers]))

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        layout = self._layout
        spans = [range(size)[span] for size, span in zip(self.shape, box, strict=True)]
        depths = [span[-1] - span[0] + 1 for span in spans[-3:]]
        # The next slice of a field lies in the same chunks, so they are kept. Masks are quick.
        is_slice = bool(layout.leading) and min(depths) < layout.edge < max(depths)
        thin = int(np.argmin(depths))
        edges = [layout.edge if is_slice and axis == thin else CHUNK for axis in range(3)]

        def read_piece(piece: tuple[Shape, Any, Any]) -> None:
            numbers, taken, placed = piece
            shard, start, stop, inner = [], [], [], []
            for number, edge, part in zip(numbers, edges, taken, strict=True):
                file_number, first = divmod(number * edge, CHUNK)
                low, high = (0, edge) if is_slice else (part.start, part.stop)
                low -= low % layout.edge
                shard.append(file_number)
                start.append((first + low) // layout.edge)
                stop.append(-(-(first + high) // layout.edge))
                inner.append(slice(part.start - low, part.stop - low, part.step))
            file, chunks = self._file(shard), (*start, *stop)
            try:
                if is_slice:
                    status = os.stat(file)
                    values = _cached(file, layout, chunks, (status.st_mtime_ns, status.st_size))
                else:
                    values = _decoded(file, layout, chunks)
            except (FileNotFoundError, ValueError, imagecodecs.BloscError):
                raise lost_part(file) from None
            out[..., *placed] = _picked(values, inner)[box[:-3]]

        pieces = list(pieces_of(spans[-3:], edges))
        # Any other thread is one of several already.
        if len(pieces) < _MANY_PIECES or threading.current_thread() != threading.main_thread():
            for piece in pieces:
                read_piece(piece)
        else:
            # Not the shared pool, in which a slice for the screen would wait behind a run.
            with ThreadPoolExecutor(thread_count()) as pool:
                list(pool.map(read_piece, pieces))


def _checksum(content: bytes) -> bytes:
    return int(google_crc32c.value(content)).to_bytes(4, "little")


def _decoded(file: str, layout: _Layout, chunks: Shape, _version: Any = None) -> np.ndarray:
    """Return a shard's chunks from `chunks[:3]` up to `chunks[3:]`, along three first axes."""
    box = Box(chunks[:3], chunks[3:])
    values = np.empty((*box.shape, *layout.leading, *[layout.edge] * 3), layout.dtype)
    rows: Any = values.reshape(math.prod(box.shape), -1).view(np.uint8)
    # Mapped, since each read would hand the interpreter to another thread, and wait for it.
    with (
        open(file, "rb") as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as shard,
    ):
        tail = 16 * layout.per_shard**3 + 4
        index = shard[-tail:]
        if len(index) != tail or _checksum(index[:-4]) != index[-4:]:
            raise ValueError("the index is damaged")
        places = np.frombuffer(index[:-4], "<u8").reshape(*[layout.per_shard] * 3, 2)[box.slices]
        for row, (offset, size) in zip(rows, places.reshape(-1, 2).tolist(), strict=True):
            if offset == _NO_CHUNK:  # It lies beyond the array.
                row[:] = 0
            else:
                imagecodecs.blosc_decode(shard[offset : offset + size], numthreads=1, out=row)
    return values


def _picked(chunks: np.ndarray, spans: Sequence[slice]) -> np.ndarray:
    """Return the samples in (z, y, x) `spans` of the block that decoded chunks make up."""
    leading = range(3, chunks.ndim - 3)
    block: Array = chunks.transpose(*leading, 0, -1, 1, -3, 2, -2)
    # Along an axis with one chunk, pick before joining, so that a slice copies only itself.
    before, after = [], []
    for count, span in zip(chunks.shape[:3], spans, strict=True):
        before += [slice(None), span if count == 1 else slice(None)]
        after.append(slice(None) if count == 1 else span)
    block = block[(..., *before)]
    sizes = (a * b for a, b in zip(block.shape[-6::2], block.shape[-5::2], strict=True))
    return block.reshape(*block.shape[:-6], *sizes)[(..., *after)]


_cached = lru_cache(_CACHED_SLABS)(_decoded)
