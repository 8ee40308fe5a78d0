"""A mask that is compressed in memory, so that a run can keep its own copy of any size."""

import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.store.arrays import pieces_of

_EDGE = 64  # part of the saved format
_FULL = zlib.compress(b"\xff" * (_EDGE**3 // 8))  # most blocks of a large mask; never unpacked


class PackedMask(FileArray):
    """Holds the blocks that are not empty, each under its first voxel, at a bit a voxel."""

    def __init__(self, shape: Shape, blocks: Mapping[Shape, bytes]) -> None:
        super().__init__(Path("The mask"), shape, np.dtype(bool))
        self._blocks = dict(blocks)

    @classmethod
    def of(cls, mask: Array, within: Box | None = None) -> Self:
        """Pack the voxels that are neither 0 nor NaN. All of them lie `within` a box, if given."""
        if isinstance(mask, cls):
            return mask
        whole = Box.whole(mask.shape)
        start, stop = within or whole
        aligned = Box(tuple(a - a % _EDGE for a in start), tuple(b + -b % _EDGE for b in stop))
        blocks = {}
        for slab in aligned.overlap(whole).split((_EDGE, 4 * _EDGE, 64 * _EDGE)):
            check_cancelled()
            values = read(mask, slab)
            if values.dtype != bool:
                values = (values != 0) & (values == values)
            for block in slab.split(_EDGE):
                bits = values[block.within(slab).slices]
                if bits.size == _EDGE**3 and bits.all():
                    blocks[block.start] = _FULL
                elif bits.any():
                    blocks[block.start] = zlib.compress(np.packbits(bits).tobytes())
        return cls(tuple(mask.shape), blocks)

    def occupied(self) -> list[np.ndarray]:
        """Return, for each axis, the numbers of the slices that are not empty."""
        flags = [np.zeros(size, bool) for size in self.shape]
        for start, content in self._blocks.items():
            block, bits = self._unpacked(start)
            for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
                flags[axis][block.slices[axis]] |= content == _FULL or bits.any(axis=others)
        return [np.flatnonzero(each) for each in flags]

    def bounds(self) -> Box:
        """Return the box around the mask, which must not be empty."""
        return Box.around(np.array([(slices[0], slices[-1]) for slices in self.occupied()]).T)

    def is_empty(self) -> bool:
        return not self._blocks

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        out[...] = False
        spans = [range(part.start, part.stop, part.step) for part in box]
        for numbers, taken, placed in pieces_of(spans, [_EDGE] * 3):
            start = tuple([number * _EDGE for number in numbers])
            if (content := self._blocks.get(start)) is not None:
                out[placed] = content == _FULL or self._unpacked(start)[1][taken]

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {
            "starts": np.array(list(self._blocks), np.int32).reshape(-1, 3),
            "lengths": np.array([len(block) for block in self._blocks.values()], np.int64),
            "bytes": np.frombuffer(b"".join(self._blocks.values()), np.uint8),
        }

    @classmethod
    def from_arrays(cls, shape: Shape, arrays: Mapping[str, np.ndarray]) -> Self:
        pieces = np.split(arrays["bytes"], np.cumsum(arrays["lengths"]))[:-1]
        pairs = zip(arrays["starts"].tolist(), pieces, strict=True)
        return cls(shape, {tuple(start): piece.tobytes() for start, piece in pairs})

    def _unpacked(self, start: Shape) -> tuple[Box, np.ndarray]:
        block = Box(start, tuple(first + _EDGE for first in start)).clipped(self.shape)
        if self._blocks[start] == _FULL:
            return block, np.broadcast_to(True, block.shape)
        content = zlib.decompressobj().decompress(self._blocks[start], _EDGE**3 // 8)
        bits = np.unpackbits(np.frombuffer(content, np.uint8))[: np.prod(block.shape)]
        return block, bits.view(bool).reshape(block.shape)
