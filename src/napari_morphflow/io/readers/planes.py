"""Volumes that are read slice by slice."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.io.readers.checks import (
    UnreadableFile,
    check_length,
    describe_voxels,
    reading,
)
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.readers.slice_cache import read_rows, slice_cache


class RawArray(FileArray):
    """Uncompressed voxels that lie one after the other in a file.

    It reads rows instead of mapping the file: mapped pages would count as the process's memory,
    and a network drive that drops out would crash it.
    """

    def __init__(self, path: Path, shape: Sequence[int], stored: np.dtype, offset: int) -> None:
        super().__init__(path, shape, stored)
        self.stored = stored
        self.offset = offset

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        depth, height, width = self.shape
        with open(self.path, "rb", buffering=0) as file:
            for plane, z in zip(out, range(depth)[box[0]], strict=True):
                start = self.offset + z * height * width * self.stored.itemsize
                plane[:] = read_rows(file, start, width, self.stored, box[1])[:, box[2]]


def open_raw(
    path: Path, shape: Sequence[int], stored: np.dtype, offset: int = 0, *, spare: int = 0
) -> RawArray:
    """Open raw voxels, having checked that the file is as long as they need."""
    array = RawArray(path, shape, stored, offset)
    if offset < 0:
        raise UnreadableFile(path, f"a header cannot have {offset} bytes. Correct its length.")
    layout = f"a volume of {describe_voxels(shape, stored)} voxels (z, y, x)"
    if offset:
        layout += f" after a header of {offset:,} bytes"
    check_length(path, offset + array.nbytes, layout, spare=spare)
    return array


class EncodedPlane(Protocol):
    """A slice that can only be read whole."""

    @property
    def path(self) -> Path: ...

    def decode(self) -> np.ndarray: ...


@dataclass(frozen=True)
class RawPlane:
    """An uncompressed slice, of which single rows can be read."""

    path: Path
    offset: int
    stored: np.dtype


Plane = RawPlane | EncodedPlane


class PlaneStack(FileArray):
    """Slices that lie apart from each other, in one file or in many."""

    def __init__(self, path: Path, planes: Sequence[Plane], shape: Shape, dtype: np.dtype) -> None:
        super().__init__(path, (len(planes), *shape), dtype)
        self.planes = planes

    def probe(self) -> None:
        """Read the middle slice, so that colour or an unknown compression is refused at once."""
        self[len(self) // 2]

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        wanted = list(zip(out, range(len(self))[box[0]], strict=True))
        # Threads on neighbouring blocks start at different slices, and so share the decoding.
        first = hash((box[1].start, box[2].start)) % len(wanted)
        for target, z in wanted[first:] + wanted[:first]:
            check_cancelled()
            plane = self.planes[z]
            with reading(plane.path):
                if isinstance(plane, RawPlane):
                    with open(plane.path, "rb", buffering=0) as file:
                        rows = read_rows(file, plane.offset, self.shape[2], plane.stored, box[1])
                else:
                    rows = self._decoded_rows(plane, z, box[1], target.shape == self.shape[1:])
            target[:] = rows[:, box[2]]

    def _decoded_rows(self, plane: EncodedPlane, z: int, rows: slice, whole: bool) -> np.ndarray:
        kept = slice_cache().get((self.token, z), self.shape[2], self.dtype, rows)
        if kept is not None:
            return kept
        decoded = np.ascontiguousarray(plane.decode(), self.dtype)
        if decoded.shape != self.shape[1:]:
            raise UnreadableFile(plane.path, "the file has changed. Open the scan again.")
        if not whole:  # The neighbouring blocks will ask for the rest.
            slice_cache().put((self.token, z), decoded)
        return decoded[rows]
