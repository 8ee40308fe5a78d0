"""Zeiss Xradia .txm and .txrm: OLE containers with a stream per slice."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import olefile

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import (
    PROJECTIONS_NOTE,
    UnreadableFile,
    check_shape,
    describe_voxels,
)
from napari_morphflow.io.readers.planes import Plane, PlaneStack, RawPlane
from napari_morphflow.io.readers.units import Spacing, from_float32, to_spacing
from napari_morphflow.io.volume import Volume

_TYPES = {2: "i1", 3: "u1", 4: "<i2", 5: "<u2", 6: "<i4", 7: "<u4", 10: "<f4", 11: "<f8"}
_SLICES_PER_STORAGE = 100


class _Container(olefile.OleFileIO):
    fat: Any

    def loadfat_sect(self, sect: Any) -> int | None:
        # olefile copies the whole table for each sector of it: minutes, for a large scan.
        table, self.fat = self.fat, self.fat[:0]
        last: int | None = super().loadfat_sect(sect)
        table.extend(self.fat)
        self.fat = table
        return last


@dataclass(frozen=True)
class _ScatteredPlane:
    """A slice whose bytes lie in several runs, each given as (offset, length)."""

    path: Path
    runs: tuple[tuple[int, int], ...]
    shape: Shape
    stored: np.dtype

    def decode(self) -> np.ndarray:
        content = bytearray()
        with open(self.path, "rb") as file:
            for offset, length in self.runs:
                file.seek(offset)
                content += file.read(length)
        return np.frombuffer(content, self.stored).reshape(self.shape)


def read_zeiss(path: Path) -> Volume:
    with open(path, "rb") as file, _Container(file) as container:
        shape = tuple(
            int(_info(path, container, name, "<I"))
            for name in ("NoOfImages", "ImageHeight", "ImageWidth")
        )
        code = int(_info(path, container, "DataType", "<I"))
        if code not in _TYPES:
            raise UnreadableFile(path, f"its data type, {code}, is not known. Export it as TIFF.")
        stored = np.dtype(_TYPES[code])
        check_shape(path, shape, stored)
        streams = [_stream(path, container, z, shape, stored) for z in range(shape[0])]
        if streams[0].size < container.minisectorcutoff:  # Tiny streams are stored another way.
            contents = (container.openstream(_stream_name(z)).read() for z in range(shape[0]))
            whole = np.frombuffer(b"".join(contents), stored).reshape(shape)
            data: Any = whole.astype(stored.newbyteorder("="))
        else:
            data = PlaneStack(
                path, _planes(path, container, streams, shape[1:], stored), shape[1:], stored
            )
        if path.suffix.lower() == ".txrm":
            return Volume(data, notes=(PROJECTIONS_NOTE,))
        spacing = Spacing()
        if container.exists("ImageInfo/PixelSize"):
            size = from_float32(_info(path, container, "PixelSize", "<f"))
            spacing = to_spacing([size] * 3, "µm")
    return Volume(data, spacing.size, notes=spacing.notes)


def _info(path: Path, container: _Container, name: str, layout: str) -> float:
    if not container.exists(f"ImageInfo/{name}"):
        raise UnreadableFile(path, f"it lacks ImageInfo/{name}. Copy or export it again.")
    return float(struct.unpack_from(layout, container.openstream(f"ImageInfo/{name}").read())[0])


def _stream_name(z: int) -> list[str]:
    return [f"ImageData{z // _SLICES_PER_STORAGE + 1}", f"Image{z + 1}"]


def _stream(path: Path, container: _Container, z: int, shape: Shape, stored: np.dtype) -> Any:
    entry = container.root
    for name in _stream_name(z):
        entry = entry.kids_dict.get(name.lower())
        if entry is None:
            raise UnreadableFile(
                path, f"slice {z + 1} of {shape[0]} is missing. Copy or export it again."
            )
    if entry.size != shape[1] * shape[2] * stored.itemsize:
        raise UnreadableFile(
            path,
            f"slice {z + 1} has {entry.size:,} bytes, which does not fit "
            f"{describe_voxels(shape[1:], stored)} pixels. Copy or export it again.",
        )
    return entry


def _planes(
    path: Path, container: _Container, streams: list[Any], shape: Shape, stored: np.dtype
) -> list[Plane]:
    """Locate each slice in the file, so that reading it needs the container no more."""
    following = np.frombuffer(container.fat, np.uint32)
    run_ends = np.flatnonzero(following != np.arange(1, len(following) + 1))
    sector_bytes, file_bytes = container.sectorsize, path.stat().st_size
    planes: list[Plane] = []
    for stream in streams:
        runs, sector, left = [], int(stream.isectStart), int(stream.size)
        while left:
            place = np.searchsorted(run_ends, sector)
            last = int(run_ends[place]) if place < len(run_ends) else -1
            offset = (sector + 1) * sector_bytes
            length = min((last + 1 - sector) * sector_bytes, left)
            if length <= 0 or offset + length > file_bytes:
                raise UnreadableFile(
                    path, f"the file is too short: it ends within {stream.name}. Copy it again."
                )
            runs.append((offset, length))
            sector, left = int(following[last]), left - length
        if len(runs) == 1:
            planes.append(RawPlane(path, runs[0][0], stored))
        else:
            planes.append(_ScatteredPlane(path, tuple(runs), shape, stored))
    return planes
