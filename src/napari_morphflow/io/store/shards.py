"""The finished arrays of a saved run: compressed Zarr arrays, with small chunks in shards.

The zarr library spends far longer on a small chunk than decoding it takes, so the shards are read
and written here. They follow Zarr's `sharding_indexed` codec: the chunks, then the offset and
length of each, then a checksum of that index. Since format version 3, each chunk ends in one too.
"""

import itertools
import json
import math
import mmap
import operator
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import imagecodecs
import numpy as np
from numpy.typing import DTypeLike

from napari_morphflow.core.block_cache import BlockCache
from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.store.arrays import (
    CHECKSUM_CODEC,
    CHUNK,
    RAW_CODEC,
    check_codecs,
    lost_part,
    pieces_of,
    sealed,
    unsealed,
    write_array_node,
)

_BLOSC_LEVEL = 3  # Level 7 saves 4%, and takes four times as long.
_NO_CHUNK = 2**64 - 1
_MANY_PIECES = 64
_THIN = 16  # samples; a thinner box counts as a slice
# A slice costs as many slices as a chunk is deep. Chunks of 8³ take 9% more room, and twice the
# time for each sample. The first shape is written; saved runs may hold any of them.
_FIELD_CHUNKS = ((8, 16, 16), (16, 16, 16))
_MASK_CHUNKS = ((32, 32, 32),)

_slabs = BlockCache(420 * 10**6)  # two layers of chunks through 1000 × 1000 samples


class _Layout(NamedTuple):
    """The chunks of a shard. In a chunk z runs fastest: fields change least along the load."""

    dtype: str
    leading: Shape
    edges: Shape
    is_sealed: bool

    @classmethod
    def known(cls, shape: Shape, dtype: DTypeLike) -> list["_Layout"]:
        kind, chunks = ("?", _MASK_CHUNKS) if np.dtype(dtype) == bool else ("<f4", _FIELD_CHUNKS)
        return [cls(kind, tuple(shape[:-3]), *x) for x in itertools.product(chunks, (True, False))]

    @property
    def per_shard(self) -> Shape:
        return tuple(CHUNK // edge for edge in self.edges)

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
            "chunk_shape": [*self.leading, *self.edges],
            "codecs": [
                {"name": "transpose", "configuration": {"order": order}},
                RAW_CODEC,
                {"name": "blosc", "configuration": blosc},
                *[CHECKSUM_CODEC] * self.is_sealed,
            ],
            "index_codecs": [RAW_CODEC, CHECKSUM_CODEC],
            "index_location": "end",
        }
        return [{"name": "sharding_indexed", "configuration": sharding}]


class ShardedArray(FileArray):
    """A float32 field or a mask, with (z, y, x) as its last axes, in shards of `CHUNK` samples."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        metadata = json.loads(Path(path, "zarr.json").read_bytes())
        dtype = np.dtype(bool if metadata["attributes"]["mask"] else np.float32)
        super().__init__(Path(path).absolute(), metadata["shape"], dtype)
        layouts = [x for x in _Layout.known(self.shape, dtype) if x.codecs() == metadata["codecs"]]
        check_codecs(self.path, bool(layouts))
        self._layout = layouts[0]
        self.chunks: Shape = (*self.shape[:-3], 32, 32, 32)  # a block that is quick to read

    @classmethod
    def create(cls, path: Path, shape: Shape, dtype: DTypeLike) -> Self:
        """Make an array, of which every shard is still to be written."""
        shard = (*shape[:-3], CHUNK, CHUNK, CHUNK)
        write_array_node(path, shape, dtype, shard, _Layout.known(shape, dtype)[0].codecs())
        return cls(path)

    def write_shard(self, start: Shape, values: np.ndarray) -> None:
        """Write, atomically, all the values of the shard that begins at sample `start`."""
        layout = self._layout
        index = np.full((*layout.per_shard, 2), _NO_CHUNK, "<u8")
        content = bytearray()
        for box in Box.whole((CHUNK,) * 3).split(layout.edges):
            if 0 in box.clipped(values.shape[-3:]).shape:
                continue
            place = tuple(map(operator.floordiv, box.start, layout.edges))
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
            encoded = sealed(bytes(encoded))
            index[place] = len(content), len(encoded)
            content += encoded
        content += sealed(index.tobytes())
        write_bytes(Path(self._file([first // CHUNK for first in start])), memoryview(content))

    def check(self, place: Shape) -> None:
        """Raise unless the shard at `place` is whole. Without checksums, it must decode."""
        file, layout = self._file(place), self._layout
        with _naming_loss(file):
            if layout.is_sealed:
                _chunks(file, layout, Box.whole(layout.per_shard))
            else:
                _decoded(file, layout, Box.whole(layout.per_shard))

    def _file(self, shard: Sequence[int]) -> str:
        numbers = [*[0] * len(self._layout.leading), *shard]
        return os.sep.join(map(str, [self.path, "c", *numbers]))

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        layout = self._layout
        spans = [range(size)[span] for size, span in zip(self.shape, box, strict=True)]
        depths = [span[-1] - span[0] + 1 for span in spans[-3:]]
        # The next slice lies in the same chunks, so each shard's layer of them is kept.
        is_slice = min(depths) < _THIN < max(depths)
        thin = depths.index(min(depths))
        along_axes = [
            _parts(span, edge, edge if is_slice and axis == thin else CHUNK, is_slice)
            for axis, (span, edge) in enumerate(zip(spans[-3:], layout.edges, strict=True))
        ]

        def read_piece(piece: tuple[_Part, ...]) -> None:
            shard, start, stop, taken, placed = zip(*piece, strict=True)
            file = self._file(shard)
            decode = partial(_decoded, file, layout, Box(start, stop))
            with _naming_loss(file):
                if is_slice:
                    status = os.stat(file)
                    key = file, start, stop, status.st_mtime_ns, status.st_size
                    values = _slabs.get(key, decode)
                else:
                    values = decode()
            out[..., *placed] = _picked(values, taken)[box[:-3]]

        pieces = list(itertools.product(*along_axes))
        # Any other thread is one of several already.
        if len(pieces) < _MANY_PIECES or threading.current_thread() != threading.main_thread():
            for piece in pieces:
                read_piece(piece)
        else:
            # Not the shared pool, in which a slice for the screen would wait behind a run.
            with ThreadPoolExecutor(thread_count()) as pool:
                list(pool.map(read_piece, pieces))


class _Part(NamedTuple):
    """Along one axis: a shard, its chunks to decode, the samples to take, and where they go."""

    shard: int
    start: int
    stop: int
    taken: slice
    placed: slice


def _parts(span: range, edge: int, length: int, whole: bool) -> list[_Part]:
    """Cut a span at every `length` samples. Chunks are `edge` long; `whole` decodes them all."""
    parts = []
    for (number,), (taken,), (placed,) in pieces_of([span], [length]):
        shard, first = divmod(number * length, CHUNK)
        low, high = (0, length) if whole else (taken.start - taken.start % edge, taken.stop)
        taken = slice(taken.start - low, taken.stop - low, taken.step)
        parts.append(_Part(shard, (first + low) // edge, -(-(first + high) // edge), taken, placed))
    return parts


@contextmanager
def _naming_loss(file: str) -> Iterator[None]:
    try:
        yield
    except (FileNotFoundError, ValueError, imagecodecs.BloscError):
        raise lost_part(file) from None


def _chunks(file: str, layout: _Layout, box: Box) -> list[bytes | None]:
    """Return a box of a shard's chunks, still compressed. One beyond the array is None."""
    # Mapped, since each read would hand the interpreter to another thread, and wait for it.
    with (
        open(file, "rb") as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as shard,
    ):
        index = unsealed(shard[-16 * math.prod(layout.per_shard) - 4 :])
        places = np.frombuffer(index, "<u8").reshape(*layout.per_shard, 2)[box.slices]
        opened: Any = unsealed if layout.is_sealed else bytes
        return [
            None if offset == _NO_CHUNK else opened(shard[offset : offset + size])
            for offset, size in places.reshape(-1, 2).tolist()
        ]


def _decoded(file: str, layout: _Layout, box: Box) -> np.ndarray:
    """Return a box of a shard's chunks, which lie along the first three axes."""
    depth, *plane = layout.edges
    values = np.empty((*box.shape, *layout.leading, *plane, depth), layout.dtype)
    rows: Any = values.reshape(math.prod(box.shape), -1).view(np.uint8)
    for row, chunk in zip(rows, _chunks(file, layout, box), strict=True):
        if chunk is None:
            row[:] = 0
        else:
            imagecodecs.blosc_decode(chunk, numthreads=1, out=row)
    return values


def _picked(chunks: np.ndarray, spans: Sequence[slice]) -> np.ndarray:
    """Return the samples in (z, y, x) `spans` of the block that decoded chunks make up."""
    leading = range(3, chunks.ndim - 3)
    block: Array = chunks.transpose(*leading, 0, -1, 1, -3, 2, -2)
    # Joining chunks copies them, so as much as possible is picked before.
    before, after = [], []
    for edge, span in zip(block.shape[-5::2], spans, strict=True):
        first, last = span.start // edge, (span.stop - 1) // edge
        span = slice(span.start - first * edge, span.stop - first * edge, span.step)
        before += [slice(first, last + 1), span if first == last else slice(None)]
        after.append(slice(None) if first == last else span)
    block = block[(..., *before)]
    sizes = (a * b for a, b in zip(block.shape[-6::2], block.shape[-5::2], strict=True))
    return block.reshape(*block.shape[:-6], *sizes)[(..., *after)]
