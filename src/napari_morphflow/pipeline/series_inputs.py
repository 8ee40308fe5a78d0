"""Checking the inputs of a series, before any stage is measured."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.io.holds import Span
from napari_morphflow.io.load_log import LoadLog, Loads
from napari_morphflow.io.loads import Load, in_one_unit, parse_load
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.levels import check_size
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.saved.origins import earlier_copies, stage_of
from napari_morphflow.pipeline.scans import as_volume, on_voxel_size


def check_contents(scans: Sequence[Volume]) -> None:
    """Refuse now what the engine would refuse only on reaching that stage."""
    for number, scan in enumerate(scans[2:], 2):
        check_size(tuple(scan.data.shape), Parameters())
        if _is_blank(scan.data):
            raise ValueError(
                f"The scan of stage {number} is blank: its voxels are all alike, or are not "
                "finite. Check that it is the right file and that it was read whole."
            )


def repeat_warnings(
    scans: Sequence[Volume], labels: Sequence[str], chain: bool
) -> list[tuple[str, ...]]:
    """Return for each stage a warning if its scan repeats an earlier one.

    The scan that a stage is measured against is left to the engine, which compares the two.
    """
    if len(scans) < 3:
        return [()]
    names = ["the reference", *labels]
    warnings: list[tuple[str, ...]] = []
    for number, copies in enumerate(earlier_copies(scans)[1:], 1):
        others = [copy for copy in copies if copy != (number - 1 if chain else 0)]
        warnings.append(
            tuple(
                f"The scans of {names[number]} and {names[copy]} are the same data, so the later "
                "one shows nothing new. Check that no file was copied or chosen twice."
                for copy in others[:1]
            )
        )
    return warnings


def _split(scans: Any) -> list[Any]:
    """Return the scans of a list or of a 4D array, none of them read."""
    data = scans.data if isinstance(scans, Volume) else scans
    if not hasattr(data, "shape"):
        if isinstance(data, str | bytes) or not isinstance(data, Iterable):
            raise ValueError(
                f"The scans are a {type(data).__name__}. Give a list of scans or one 4D array; "
                "read_volume opens a file."
            )
        return list(data)
    if len(data.shape) != 4 or (data.shape[-1] in (3, 4) and data.shape[0] > 4):
        raise ValueError(
            f"The scans are one array of shape {tuple(data.shape)}. Give a list of grey 3D scans, "
            "or one 4D array as (stage, z, y, x)."
        )
    whole = scans if isinstance(scans, Volume) else Volume(data)
    return [stage_of(whole, index) for index in range(data.shape[0])]


def checked_scans(scans: Any) -> list[Volume]:
    listed = _split(scans)
    if len(listed) < 2:
        raise ValueError(
            f"A run needs the reference and at least one deformed scan, but got {len(listed)}."
        )
    reference = as_volume(listed[0], "reference")
    volumes = [reference]
    for number, scan in enumerate(listed[1:], 1):
        role = f"scan of stage {number}" if len(listed) > 2 else "deformed scan"
        volumes.append(on_voxel_size(as_volume(scan, role), reference.voxel_size))
    return volumes


def _is_blank(data: Array) -> bool:
    """Read from the middle outwards, so that the first slices settle it for a real scan."""
    depth, *plane = data.shape
    slabs = Box.whole(data.shape).split((8, 256, plane[1]))
    seen = np.empty(0, data.dtype)
    for slab in sorted(slabs, key=lambda slab: abs(slab.start[0] - depth // 2)):
        check_cancelled()
        block = read_box(data, slab)
        if (values := block[np.isfinite(block)]).size:
            seen = np.union1d(seen, [values.min(), values.max()])
        if seen.size > 1:
            return False
    return True


def per_stage(values: Iterable[Any] | None, stages: int, name: str) -> Sequence[Any]:
    if values is None:
        return [None] * stages
    single = isinstance(values, str) or not isinstance(values, Iterable)
    listed = [values] if single else list(values)
    if len(listed) != stages:
        raise ValueError(
            f"There are {len(listed)} {name} for {stages} stage(s). Give one for each deformed "
            "scan, and none for the reference."
        )
    return listed


def checked_loads(loads: Sequence[Any]) -> tuple[list[float | None], str]:
    """Return loads that are numbers, texts such as "10 kN" or None as numbers, and their unit."""
    return in_one_unit([_checked_load(load) for load in loads])


def log_with(loads: Any, stages: int) -> tuple[LoadLog | None, list[Span | None]]:
    """Return the log that came with the loads, if any, and the rows of each stage in it."""
    if isinstance(loads, Loads) and len(loads.rows) == stages:
        return loads.log, loads.rows
    return None, [None] * stages


def _checked_load(load: Any) -> Load | None:
    if isinstance(load, str):
        return parse_load(load) if load.strip() else None
    if load is None:
        return None
    try:
        if math.isfinite(number := float(load)):
            return Load(number)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"A load is {load!r}. Give a number, a text such as '10 kN', or None.")
