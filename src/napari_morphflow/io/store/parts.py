"""The parts of a saved run: fields as OME-Zarr images, and groups of small arrays."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import zarr

from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, grid_shape
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import phase, report
from napari_morphflow.core.parallel import each, thread_count
from napari_morphflow.io.atomic import DRAFT_PATTERN, flush
from napari_morphflow.io.store.arrays import CHUNK, StoredArray, bytes_on_disk, write_node
from napari_morphflow.io.store.folder import Record

_OME_VERSION = "0.5"
_MASK = "labels/mask"


def level_shapes(grid: Shape) -> list[Shape]:
    """Return the grid of each multiscale level. Each holds every other sample of the last."""
    shapes = [tuple(grid)]
    while max(shapes[-1]) > CHUNK:
        shapes.append(grid_shape(shapes[-1], 2))
    return shapes


def field_bytes(grid: Shape) -> int:
    return sum(
        bytes_on_disk((3, *shape), np.float32) + bytes_on_disk(shape, bool)
        for shape in level_shapes(grid)
    )


def create_field(part: Path, grid: Shape, level: int = 0) -> tuple[StoredArray, StoredArray]:
    """Return the displacement and the mask of a level, for writing."""
    return (
        StoredArray.create(part / str(level), (3, *grid), np.float32),
        StoredArray.create(part / _MASK / str(level), grid, bool),
    )


def open_field(part: Path, level: int = 0) -> tuple[StoredArray, StoredArray]:
    return StoredArray(part / str(level)), StoredArray(part / _MASK / str(level))


def part_holding(displacement: Array, mask: Array) -> Path | None:
    """Return the part of which these two arrays are the finest level, if there is one."""
    if not (isinstance(displacement, StoredArray) and isinstance(mask, StoredArray)):
        return None
    part = displacement.path.parent
    return part if (displacement.path, mask.path) == (part / "0", part / _MASK / "0") else None


def write_field(part: Path, displacement: Array, mask: Array) -> None:
    """Write a field and its levels block by block. An array that is in place already stays."""
    shapes = level_shapes(mask.shape)
    finer = create_field(part, shapes[0])
    for left_by_a_kill in list(part.rglob(DRAFT_PATTERN)):
        left_by_a_kill.unlink(missing_ok=True)
    with phase(0, 0.7):
        pairs = []
        for source, target in zip((displacement, mask), finer, strict=True):
            if isinstance(source, StoredArray) and source.path == target.path:
                target.fill_gaps()
            else:
                pairs.append((source, target))
        _copy(pairs, shapes[0], stride=1)
    for level, shape in enumerate(shapes[1:], 1):
        with phase(1 - 0.3 / 8 ** (level - 1), 1 - 0.3 / 8**level):
            coarser = create_field(part, shape, level)
            _copy(list(zip(finer, coarser, strict=True)), shape, stride=2)
            finer = coarser


def _copy(pairs: list[tuple[Array, StoredArray]], grid: Shape, stride: int) -> None:
    def copy_box(box: Box) -> None:
        picked = (slice(span.start, span.stop, stride) for span in box.scaled(stride).slices)
        key = (..., *picked)
        for source, target in pairs:
            target[(..., *box.slices)] = read(source, box) if stride == 1 else source[key]

    boxes = Box.whole(grid).split(2 * CHUNK // stride) if pairs else []
    batch = 4 * thread_count()
    for first in range(0, len(boxes), batch):
        report(first / len(boxes))
        each(copy_box, boxes[first : first + batch])


def describe_field(part: Path, step: int, voxel_size: VoxelSize | None) -> Record:
    """Write a field's OME-Zarr metadata. Return the same, as the run's root would state it."""
    levels = len(level_shapes(open_field(part)[1].shape))

    def image(name: str, prefix: str = "") -> Record:
        channel = name == "displacement"
        unit = {"unit": "micrometer"} if voxel_size else {}
        axes = [{"name": "c", "type": "channel"}] * channel
        axes += [{"name": axis, "type": "space", **unit} for axis in "zyx"]
        datasets = []
        for level in range(levels):
            edges = [float(edge * step * 2**level) for edge in voxel_size or (1, 1, 1)]
            scale = {"type": "scale", "scale": [1.0] * channel + edges}
            datasets.append({"path": f"{prefix}{level}", "coordinateTransformations": [scale]})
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
    """Write arrays that are always read whole, compressed."""
    write_node(part, "group", attributes={"arrays": list(arrays)})
    for name, array in arrays.items():
        zarr.create_array(
            part / name,
            data=np.ascontiguousarray(array),
            chunks=tuple(max(size, 1) for size in array.shape),
            config={"write_empty_chunks": True},
        )
    for path in (*part.rglob("*"), part):  # Zarr leaves its files in the system's cache
        flush(path)


def read_arrays(part: Path) -> dict[str, np.ndarray]:
    group = zarr.open_group(part, mode="r")
    arrays = {}
    for name in group.metadata.attributes["arrays"]:
        array = zarr.open_array(part / name, mode="r")
        # Zarr would read a lost chunk as zeros.
        if array.size and not array.nchunks_initialized:
            raise FileNotFoundError(f"{part / name} has no data")
        arrays[name] = np.asarray(array[...])
    return arrays
