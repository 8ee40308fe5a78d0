"""Uncompressed Zarr arrays: those of a stage under way, and the fields of format version 1.

The zarr library reads whole chunks, so one slice of a field would cost 64 slices, and a block
with a halo 27 blocks. Mapping the chunk files costs only the pages that are touched.
"""

import itertools
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import google_crc32c
import numpy as np
from dask.array.slicing import normalize_index
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import Shape, grid_shape
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.io.readers.checks import UnreadableFile
from napari_morphflow.io.readers.file_array import FileArray

CHUNK = 64

RAW_CODEC = {"name": "bytes", "configuration": {"endian": "little"}}
CHECKSUM_CODEC = {"name": "crc32c"}
_CHECKSUM_BYTES = 4
_Slices = tuple[slice, ...]


def write_node(folder: Path, node_type: str, **content: Any) -> None:
    """Write the metadata that makes a folder a Zarr group or array."""
    text = json.dumps({"zarr_format": 3, "node_type": node_type, **content}, indent=1)
    write_bytes(folder / "zarr.json", text.encode())


def write_array_node(
    folder: Path, shape: Shape, dtype: DTypeLike, chunks: Shape, codecs: list[dict[str, Any]]
) -> None:
    is_mask = np.dtype(dtype) == bool
    write_node(
        folder,
        "array",
        shape=[int(size) for size in shape],
        # OME-Zarr wants whole numbers in a label image.
        data_type="uint8" if is_mask else np.dtype(dtype).name,
        chunk_grid={"name": "regular", "configuration": {"chunk_shape": chunks}},
        chunk_key_encoding={"name": "default", "configuration": {"separator": "/"}},
        fill_value=0,
        codecs=codecs,
        dimension_names=[None, "c", "z", "y", "x"][-len(shape) :],
        attributes={"mask": bool(is_mask)},
    )


def check_codecs(path: str | os.PathLike[str], are_ours: bool) -> None:
    if not are_ours:
        raise ValueError(f"{path} was rewritten by another program. Use the original.")


class LostPart(UnreadableFile):
    """A file of a saved run does not hold what was written to it."""

    file: Path


def lost_part(file: Path | str) -> LostPart:
    error = LostPart(
        file,
        "this part of a saved run is missing or cut short, or its content has changed. If the run "
        "was moved or replaced, open it again. If it is a copy, copy it again. Otherwise, run it "
        "again to mend it, or open what is whole with partial=True.",
    )
    error.file = Path(file)
    return error


def sealed(content: bytes) -> bytes:
    """Append a checksum, as Zarr's codec `crc32c` does."""
    return content + int(google_crc32c.value(content)).to_bytes(_CHECKSUM_BYTES, "little")


def unsealed(stored: bytes) -> bytes:
    """Return what `sealed` was given."""
    content, checksum = stored[:-_CHECKSUM_BYTES], stored[-_CHECKSUM_BYTES:]
    if not content or google_crc32c.value(content) != int.from_bytes(checksum, "little"):
        raise ValueError("the checksum differs")
    return content


def bytes_on_disk(shape: Shape, dtype: DTypeLike) -> int:
    """Return the size of a stored array. Chunks at the far edges are stored whole."""
    chunk = math.prod(_chunk_shape(shape)) * np.dtype(dtype).itemsize + _CHECKSUM_BYTES
    return math.prod(grid_shape(shape[-3:], CHUNK)) * chunk


def _chunk_shape(shape: Shape) -> Shape:
    return (*shape[:-3], *(min(size, CHUNK) for size in shape[-3:]))


class StoredArray(FileArray):
    """An uncompressed array, with (z, y, x) as its last axes."""

    def __init__(self, path: str | os.PathLike[str], *, growing: bool = False) -> None:
        """Open an array. Only a growing one can be written, and may lack chunks, which read 0."""
        metadata = json.loads(Path(path, "zarr.json").read_bytes())
        codecs = [codec["name"] for codec in metadata["codecs"]]
        check_codecs(path, codecs in (["bytes"], ["bytes", "crc32c"]))
        dtype = np.dtype("bool" if metadata["attributes"]["mask"] else metadata["data_type"])
        super().__init__(Path(path).absolute(), metadata["shape"], dtype)
        self.chunks: Shape = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.growing = growing

    @classmethod
    def create(cls, path: str | os.PathLike[str], shape: Shape, dtype: DTypeLike) -> Self:
        """Make a growing array, or reopen the one at `path` with the chunks that it has."""
        shape = tuple(int(size) for size in shape)
        if not Path(path, "zarr.json").exists():
            codecs: list[dict[str, Any]] = [RAW_CODEC, CHECKSUM_CODEC]
            write_array_node(Path(path), shape, dtype, _chunk_shape(shape), codecs)
        array = cls(path, growing=True)
        if (array.shape, array.dtype) != (shape, np.dtype(dtype)):
            raise ValueError(f"{path} holds an array of {array.shape}, not one of {shape}.")
        return array

    def read_into(self, out: np.ndarray, box: _Slices) -> None:
        spans = [range(size)[span] for size, span in zip(self.shape, box, strict=True)]
        for file, in_chunk, in_block in self._pieces(spans):
            out[in_block] = self._chunk(file)[in_chunk]

    def __setitem__(self, key: Any, value: Any) -> None:
        """Write by numbers and forward slices, each chunk atomically.

        Two writers must not share a chunk.
        """
        if not self.growing:
            raise ValueError("A saved run is read-only. Change a copy, made with numpy.array.")
        index = normalize_index(key, self.shape)
        picked = [range(size)[entry] for size, entry in zip(self.shape, index, strict=True)]
        spans = [span if isinstance(span, range) else range(span, span + 1) for span in picked]
        if any(span.step < 0 for span in spans):
            raise IndexError("A stored array is written by forward slices only.")
        block = np.broadcast_to(value, [len(span) for span in picked if isinstance(span, range)])
        block = block.reshape([len(span) for span in spans])
        for file, in_chunk, in_block in self._pieces(spans):
            piece = block[in_block]
            if piece.shape == self.chunks:
                chunk = np.ascontiguousarray(piece, self._stored_type)
            else:
                chunk = np.array(self._chunk(file), order="C")
                chunk[in_chunk] = piece
            write_bytes(file, sealed(chunk.tobytes()))

    def check(self, place: Shape) -> None:
        """Raise unless the chunk at `place` has its length. Version 1 has no checksums."""
        self._chunk(self.path.joinpath("c", *["0"] * (len(self.shape) - 3), *map(str, place)))

    @property
    def _stored_type(self) -> np.dtype:
        return self.dtype.newbyteorder("<")

    def _chunk(self, file: Path) -> np.ndarray:
        try:
            # A plain str: for a Path, NumPy spends time resolving links.
            return np.memmap(str(file), self._stored_type, "r", shape=self.chunks)
        except (FileNotFoundError, ValueError) as error:
            if self.growing and isinstance(error, FileNotFoundError):
                return np.broadcast_to(np.zeros((), self._stored_type), self.chunks)
            raise lost_part(file) from None

    def _pieces(self, spans: list[range]) -> Iterator[tuple[Path, _Slices, _Slices]]:
        """Yield each chunk's file, with the selected part in the chunk and in the selection."""
        for numbers, in_chunk, in_block in pieces_of(spans, self.chunks):
            yield self.path.joinpath("c", *map(str, numbers)), in_chunk, in_block


def pieces_of(
    spans: Sequence[range], edges: Sequence[int]
) -> Iterator[tuple[Shape, _Slices, _Slices]]:
    """Yield each chunk's numbers, with the selected part in the chunk and in the selection."""
    along_axes = [_cut(span, edge) for span, edge in zip(spans, edges, strict=True)]
    for piece in itertools.product(*along_axes):
        numbers, in_chunk, in_block = zip(*piece, strict=True)
        yield numbers, in_chunk, in_block


def _cut(span: range, edge: int) -> list[tuple[int, slice, slice]]:
    pieces = []
    done = 0
    while done < len(span):
        number, first = divmod(span[done], edge)
        count = min(len(range(first, edge, span.step)), len(span) - done)
        in_chunk = slice(first, first + (count - 1) * span.step + 1, span.step)
        pieces.append((number, in_chunk, slice(done, done + count)))
        done += count
    return pieces
