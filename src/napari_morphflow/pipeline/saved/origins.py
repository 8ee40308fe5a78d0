"""Where a run's scans came from, how to know them again, and how to find them once moved."""

import hashlib
import math
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any

import dask.array as da
import numpy as np

from napari_morphflow.core.blocks import Array, Box, VoxelSize, read_box
from napari_morphflow.core.monitor import silenced
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.io.read import read_volume
from napari_morphflow.io.readers.file_array import LazySeries
from napari_morphflow.io.store.folder import PathLike, Record, plain
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.engine.cluster import run_tasks
from napari_morphflow.pipeline.scans import as_volume, on_voxel_size

# Part of the saved format: the box at a scan's centre by which a loaded run knows the scan.
_PROBE = (2, 64, 64)

_CHECKED_BYTES = 2**30
_BLOCK_BYTES = 2**24


def fingerprint(data: Array, client: Any = None) -> str:
    """Return a checksum of a scan: of all of it up to 1 GiB, else of 1 GiB spread through it."""
    shape, dtype = tuple(int(size) for size in data.shape), np.dtype(data.dtype).newbyteorder("<")
    rows = min(shape[1], max(_BLOCK_BYTES // (shape[2] * dtype.itemsize), 1))
    depth = max(_BLOCK_BYTES // (rows * shape[2] * dtype.itemsize), 1)
    boxes = Box.whole(shape).split((depth, rows, shape[2]))
    share = min(_CHECKED_BYTES / (math.prod(shape) * dtype.itemsize), 1)
    picks = np.linspace(0, len(boxes) - 1, math.ceil(share * len(boxes))).round().astype(int)

    sums = [0] * len(picks)
    client = None if isinstance(data, np.ndarray) else client
    with silenced():
        tasks = [boxes[pick] for pick in picks]
        run_tasks(_checksum, data, tasks, sums.__setitem__, thread_count(), client)
    return hashlib.sha256(repr((shape, dtype.str, sums)).encode()).hexdigest()[:16]


def _checksum(data: Array, box: Box) -> int:
    dtype = np.dtype(data.dtype).newbyteorder("<")
    return zlib.crc32(np.ascontiguousarray(read_box(data, box), dtype).data)


def _probe(data: Array) -> str:
    start = tuple(max((size - edge) // 2, 0) for size, edge in zip(data.shape, _PROBE, strict=True))
    box = Box(start, tuple(a + edge for a, edge in zip(start, _PROBE, strict=True)))
    values = np.ascontiguousarray(read_box(data, box.clipped(data.shape)), "<f8")
    return hashlib.sha256(np.where(np.isfinite(values), values, 0).tobytes()).hexdigest()[:16]


def earlier_copies(scans: Sequence[Volume]) -> list[list[int]]:
    """Return for each scan the indices of those before it that hold the same data.

    Only scans with the same greys at their centre are read any further.
    """
    probes = [(tuple(scan.data.shape), _probe(scan.data)) for scan in scans]
    keys = [
        (probe, fingerprint(scan.data) if probes.count(probe) > 1 else None)
        for scan, probe in zip(scans, probes, strict=True)
    ]
    return [[other for other in range(own) if keys[other] == key] for own, key in enumerate(keys)]


def stage_of(series: Volume, index: int) -> Volume:
    """Return one scan of a 4D volume, without reading it."""
    data = series.data
    if not isinstance(data, np.ndarray | da.Array | LazySeries):
        data = da.from_array(
            data, (1, *(getattr(data, "chunks", None) or [64] * 4)[1:]), name=False
        )
    return replace(series, data=data[index], name=series.name and f"{series.name} [{index}]")


def describe_scan(scan: Volume | None, folder: Path) -> Record | None:
    """Return the record of a scan, for the run at `folder`."""
    if scan is None:
        return None
    probe = None
    # The fields are worth saving even if the scan's file has just gone.
    with suppress(OSError, ValueError):
        probe = _probe(scan.data)
    return plain(
        {
            "name": scan.name,
            "path": scan.source,
            "relative_path": scan.source and _relative(Path(scan.source), folder),
            "options": dict(scan.options),
            "shape": scan.data.shape,
            "probe": probe,
        }
    )


def is_scan_of(origin: Record, scan: Volume) -> bool:
    return tuple(origin["shape"]) == tuple(scan.data.shape) and origin["probe"] == _probe(scan.data)


def moved_origin(origin: Record | None, before: Path, folder: Path) -> Record | None:
    """Return the record of a scan in the run at `before`, for a copy of that run at `folder`."""
    if origin is None or not origin["relative_path"]:
        return origin
    return origin | {"relative_path": _relative(before / origin["relative_path"], folder)}


def _relative(path: Path, folder: Path) -> str | None:
    try:
        return PurePath(os.path.relpath(path.resolve(), folder)).as_posix()
    except ValueError:  # Windows has no way from one drive to another.
        return None


class ScanFinder:
    """Opens the scans of the run at `folder`, from wherever they are now.

    `scans` is a folder to look in first, or the scans themselves in order, with None for any
    that is to be looked for as usual.

    Attributes
    ----------
    missing : list of str
        A sentence for each scan that was not found.
    """

    def __init__(self, folder: Path, stages: int, scans: PathLike | Sequence[Any] | None) -> None:
        self.missing: list[str] = []
        self._folder = folder
        self._opened: dict[tuple[int, str], Volume | None] = {}
        self._look_in: Path | None = None
        self._given: Sequence[Any] = [None] * (stages + 1)
        if isinstance(scans, str | os.PathLike):
            self._look_in = Path(scans).expanduser()
            if not self._look_in.is_dir():
                raise NotADirectoryError(
                    f"{scans} is not a folder. Give the folder that holds the scans, or list them."
                )
        elif scans is not None:
            self._given = list(scans)
            if len(self._given) != stages + 1:
                raise ValueError(
                    f"The run has {stages + 1} scans, but {len(self._given)} were given. List the "
                    "reference, then each stage, with None for a scan that has not moved."
                )

    def find(self, index: int, origin: Record | None, size: VoxelSize | None) -> Volume | None:
        """Return scan `index`, of which 0 is the reference, on voxels of the given size."""
        key = (index, repr((origin, size)))
        if key not in self._opened:
            if self._given[index] is not None:
                self._opened[key] = _open(self._given[index], index, origin, size)
            else:
                self._opened[key] = self._search(index, origin, size)
        return self._opened[key]

    def _search(self, index: int, origin: Record | None, size: VoxelSize | None) -> Volume | None:
        if origin is None or not origin["path"]:
            self.missing.append(f"The {_role(index)} did not come from a file.")
            return None
        problem = f"The {_role(index)} was not found. It was at {origin['path']}."
        for path in self._candidates(origin):
            try:
                if path.exists():
                    return _open(path, index, origin, size)
            except (ValueError, OSError) as error:
                problem = str(error)
        self.missing.append(problem)
        return None

    def _candidates(self, origin: Record) -> Iterator[Path]:
        # A Windows path splits at either kind of slash, so this serves runs from any system.
        parts = PureWindowsPath(origin["path"]).parts[1:]
        if self._look_in:
            for count in range(1, len(parts) + 1):
                yield self._look_in.joinpath(*parts[-count:])
        for written in filter(None, (origin["relative_path"], origin["path"])):
            # Opening a colleague's run must not contact a computer that it names.
            if not PureWindowsPath(written).drive.startswith("\\\\"):
                yield Path(os.path.normpath(self._folder / written))
        yield self._folder.parent.joinpath(*parts[-1:])


def _role(index: int) -> str:
    return f"scan of stage {index}" if index else "reference"


def _open(scan: Any, index: int, origin: Record | None, size: VoxelSize | None) -> Volume:
    """Open a scan, and refuse it if it is not the one that the run was computed from."""
    if isinstance(scan, str | os.PathLike):
        same_kind = origin and Path(scan).suffix == PureWindowsPath(origin["path"] or "").suffix
        scan = read_volume(scan, **(origin["options"] if origin and same_kind else {}))
    if origin and isinstance(scan, Volume) and len(scan.data.shape) == 4:
        # One file for the whole series. Stages look alike, but their noise differs.
        stages = [stage_of(scan, number) for number in range(scan.data.shape[0])]
        likeliest_first = stages[index:] + stages[:index]
        scan = next((s for s in likeliest_first if _probe(s.data) == origin["probe"]), stages[0])
    volume = as_volume(scan, _role(index))
    if origin is not None:
        wanted, found = tuple(origin["shape"]), tuple(volume.data.shape)
        which = f"{volume.source or 'The array given'} is not the run's {_role(index)}"
        if found != wanted or origin["probe"] not in (None, _probe(volume.data)):
            # The run may have resampled it to the reference's voxels.
            resampled = on_voxel_size(volume, size)
            if resampled is volume or tuple(resampled.data.shape) != wanted:
                cause = f"shape is {found}, not {wanted}" if found != wanted else "greys differ"
                raise ValueError(f"{which}: its {cause}.")
            volume = resampled
    return replace(volume, voxel_size=size, name=(origin and origin["name"]) or volume.name)
