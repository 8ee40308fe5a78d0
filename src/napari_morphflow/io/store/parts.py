"""The parts of a saved run: fields as OME-Zarr images, and groups of small arrays."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from napari_morphflow.core.blocks import Array, Shape, VoxelSize, grid_shape
from napari_morphflow.io.atomic import flush, naming_failure
from napari_morphflow.io.store.arrays import (
    CHUNK,
    StoredArray,
    bytes_on_disk,
    lost_part,
    write_node,
)
from napari_morphflow.io.store.folder import Record
from napari_morphflow.io.store.shards import ShardedArray

_OME_VERSION = "0.5"
_MASK = "labels/mask"
_BYTES_A_SAMPLE = 6  # with mask and levels, in a specimen that has turned by a few degrees


def level_shapes(grid: Shape) -> list[Shape]:
    """Return the grid of each multiscale level. Each holds every other sample of the last."""
    shapes = [tuple(grid)]
    while max(shapes[-1]) > CHUNK:
        shapes.append(grid_shape(shapes[-1], 2))
    return shapes


def levels_in(part: Path) -> list[int]:
    """Return the numbers of the levels that a part has. Any but the first may be left out."""
    levels = range(len(level_shapes(open_field(part)[1].shape)))
    return [level for level in levels if not level or (part / str(level)).exists()]


def described_levels(part: Path) -> list[int]:
    """Return the numbers of the levels that a part was saved with."""
    ome = json.loads((part / "zarr.json").read_bytes())["attributes"]["ome"]
    return [int(dataset["path"]) for dataset in ome["multiscales"][0]["datasets"]]


def field_bytes(grid: Shape) -> int:
    """Estimate the size of a finished field. How well it compresses is not known beforehand."""
    return _BYTES_A_SAMPLE * math.prod(grid)


def growing_bytes(grid: Shape) -> int:
    return bytes_on_disk((3, *grid), np.float32) + bytes_on_disk(grid, bool)


def growing_field(folder: Path, grid: Shape) -> tuple[StoredArray, StoredArray]:
    """Return a displacement and a mask that can be written in any pieces, and keep every digit."""
    return (
        StoredArray.create(folder / "0", (3, *grid), np.float32),
        StoredArray.create(folder / _MASK / "0", grid, bool),
    )


def create_field(part: Path, grid: Shape, level: int) -> tuple[ShardedArray, ShardedArray]:
    """Return the displacement and the mask of a level, for writing."""
    return (
        ShardedArray.create(part / str(level), (3, *grid), np.float32),
        ShardedArray.create(part / _MASK / str(level), grid, bool),
    )


def open_field(part: Path, level: int = 0) -> tuple[Array, Array]:
    return _open_array(part / str(level)), _open_array(part / _MASK / str(level))


def _open_array(path: Path) -> Array:
    is_of_version_1 = json.loads((path / "zarr.json").read_bytes())["codecs"][0]["name"] == "bytes"
    return StoredArray(path) if is_of_version_1 else ShardedArray(path)


def part_holding(displacement: Array, mask: Array) -> Path | None:
    """Return the finished part of which these two arrays are the finest level, if there is one."""
    if not (_is_finished(displacement) and _is_finished(mask)):
        return None
    part: Path = displacement.path.parent
    return part if (displacement.path, mask.path) == (part / "0", part / _MASK / "0") else None


def _is_finished(array: Array) -> bool:
    return isinstance(array, ShardedArray) or (isinstance(array, StoredArray) and not array.growing)


def describe_field(
    part: Path, step: int, voxel_size: VoxelSize | None, start: Shape | None = None
) -> Record:
    """Write a field's OME-Zarr metadata. Return the same, as the run's root would state it.

    `start` is the sample at which the field of a region begins.
    """
    levels = levels_in(part)
    spacing = step * np.array(voxel_size or (1, 1, 1), float)

    def image(name: str, prefix: str = "") -> Record:
        channel = name == "displacement"
        unit = {"unit": "micrometer"} if voxel_size else {}
        axes = [{"name": "c", "type": "channel"}] * channel
        axes += [{"name": axis, "type": "space", **unit} for axis in "zyx"]
        datasets = []
        for level in levels:
            moves = [{"type": "scale", "scale": [1.0] * channel + (spacing * 2**level).tolist()}]
            if start is not None:
                corner = [0.0] * channel + (spacing * start).tolist()
                moves.append({"type": "translation", "translation": corner})
            datasets.append({"path": f"{prefix}{level}", "coordinateTransformations": moves})
        multiscale = {"name": name, "axes": axes, "datasets": datasets, "type": "subsample"}
        return {"version": _OME_VERSION, "multiscales": [multiscale]}

    label = {"colors": [{"label-value": 1, "rgba": [255, 255, 255, 64]}]}
    groups = {
        part: image("displacement"),
        part / "labels": {"version": _OME_VERSION, "labels": ["mask"]},
        part / _MASK: image("mask") | {"image-label": label},
    }
    for folder, ome in groups.items():
        write_node(folder, "group", attributes={"ome": ome})
    return image("displacement", f"{part.name}/")


def write_arrays(part: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write arrays that are always read whole: compressed, and each with a checksum."""
    write_node(part, "group", attributes={"arrays": list(arrays)})
    with naming_failure(part):
        for name, array in arrays.items():
            zarr.create_array(
                part / name,
                data=np.ascontiguousarray(array),
                chunks=_one_chunk(array.shape),
                compressors=[ZstdCodec(), Crc32cCodec()],
                config={"write_empty_chunks": True},
            )
        for path in (*part.rglob("*"), part):  # Zarr leaves its files in the system's cache
            flush(path)


def read_arrays(part: Path) -> dict[str, np.ndarray]:
    arrays, place = {}, part
    try:
        for name in json.loads((part / "zarr.json").read_bytes())["attributes"]["arrays"]:
            array = zarr.open_array(place := part / name, mode="r")
            # Zarr would read a lost chunk as zeros, and as much of one as a damaged shape says.
            is_lost = array.size and not place.joinpath("c", *"0" * array.ndim).exists()
            if is_lost or array.chunks != _one_chunk(array.shape):
                raise ValueError("it has no data, or not of its shape")
            arrays[name] = np.asarray(array[...])
    except Exception as error:  # Each codec has errors of its own.
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and not _is_gone(error)):
            raise
        raise lost_part(place) from error
    return arrays


def _one_chunk(shape: Shape) -> Shape:
    return tuple(max(size, 1) for size in shape)


def _is_gone(error: OSError) -> bool:
    return isinstance(error, FileNotFoundError | NotADirectoryError)
