"""One stage's result as a record and parts in a saved run, and back again."""

import hashlib
import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape
from napari_morphflow.core.monitor import phase
from napari_morphflow.io.store.folder import Record, new_part, plain, program_version
from napari_morphflow.io.store.parts import (
    describe_field,
    field_bytes,
    open_field,
    part_holding,
    read_arrays,
    write_arrays,
)
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.packed_mask import PackedMask
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import GreyMatch, Result
from napari_morphflow.pipeline.saved.load_log import with_log, write_log
from napari_morphflow.pipeline.saved.origins import describe_scan
from napari_morphflow.pipeline.saved.writing import write_field
from napari_morphflow.pipeline.window import ShiftedArray, stored_field


def run_record(stages: list[Record]) -> Record:
    return {"program_version": program_version(), "stages": stages, "scanlines": [], "state": {}}


def held_stages(run: Record) -> list[Record]:
    """Return a run's finished stages, then those from the first that is to be solved again."""
    return [*run["stages"], *run.get("later", ())]


def holding(run: Record, stages: list[Record]) -> Record:
    """Return the run with these stages, of which some may be marked with `redo`."""
    done = next((index for index, stage in enumerate(stages) if stage.get("redo")), len(stages))
    return run | {"stages": stages[:done], "later": stages[done:]}


def saved_part(result: Result, folder: Path) -> Path | None:
    """Return the finished part of the run at `folder` that holds this result's field, if any."""
    part = part_holding(*stored_field(result))
    return part if part and part.parent == folder else None


def bytes_to_write(result: Result, folder: Path) -> int:
    fields = (one for one in (result, *result.coarser) if not saved_part(one, folder))
    return sum(field_bytes(stored_field(one)[1].shape) for one in fields)


def mask_checksum(mask: Array) -> str:
    arrays = PackedMask.of(mask).to_arrays().values()
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]


def write_stage(
    result: Result, folder: Path, stage: int, part: str | None = None, client: Any = None
) -> Record:
    """Write a stage's parts, and return its record.

    `part` names the folder for its field. The workers of `client` write the fields that are lazy.
    """
    written: dict[int, str] = {}  # The coarser results mostly share their small arrays.

    def small_part(owner: object, arrays: Record) -> str:
        if id(owner) not in written:
            written[id(owner)] = new_part("greys", stage)
            write_arrays(folder / written[id(owner)], arrays)
        return written[id(owner)]

    with phase(0, 0.85 if result.coarser else 1):
        name = part or new_part("stage", stage)
        record = _write_result(result, folder / name, small_part, client)
    record["coarser"] = []
    for index, coarse in enumerate(result.coarser):
        first, last = (0.85 + 0.15 * (index + end) / len(result.coarser) for end in (0, 1))
        with phase(first, last):
            name = new_part("coarse", stage)
            record["coarser"].append(
                _write_result(coarse, folder / name, small_part, client, is_coarser=True)
            )
    return record | {
        "label": str(result.label),
        "load": plain(result.load),
        "load_unit": str(result.load_unit),
        "load_log": write_log(result.load_log, result.log_rows, folder),
        "given_mask": _write_mask(result.given_mask, folder / record["field"]),
        "reference": describe_scan(result.reference, folder),
        "deformed": describe_scan(result.deformed, folder),
        "cracks": None,
    }


def _write_mask(mask: Volume | None, part: Path) -> Record | None:
    if mask is None:
        return None
    packed = PackedMask.of(mask.data)
    name = f"given-{mask_checksum(packed)}"
    try:
        read_arrays(part / name)
    except (OSError, ValueError, KeyError):  # It is not there yet, or a kill has left half of it.
        shutil.rmtree(part / name, ignore_errors=True)
        write_arrays(part / name, packed.to_arrays())
    return {"group": name, "name": mask.name}


def read_mask(record: Record, folder: Path) -> Volume | None:
    if not (saved := record.get("given_mask")):
        return None
    arrays = read_arrays(part_path(part_path(folder, record["field"]), saved["group"]))
    return Volume(PackedMask.from_arrays(tuple(record["shape"]), arrays), name=saved["name"])


def _write_result(
    result: Result,
    new: Path,
    small_part: Callable[[object, Record], str],
    client: Any,
    is_coarser: bool = False,
) -> Record:
    _check_grid(result.displacement, result.mask, result.shape, result.step)
    part = saved_part(result, new.parent)
    if part is None:
        write_field(part := new, result, client, is_coarser)
    start = None if stored_field(result)[1] is result.mask else result.mask.start
    describe_field(part, result.step, result.voxel_size, start)
    greys = None
    if result.greys is not None:
        arrays = {"gain": result.greys.gain, "offset": result.greys.offset}
        greys = {"part": small_part(result.greys, arrays), "step": result.greys.step}
    diagnosis = None
    if result.diagnosis is not None:
        arrays, diagnosis = result.diagnosis.to_arrays()
        diagnosis["part"] = small_part(result.diagnosis, arrays)
    return plain(
        {
            "field": part.name,
            "start": start,
            "step": result.step,
            "shape": result.shape,
            "voxel_size": result.voxel_size,
            "parameters": result.parameters.model_dump(),
            "greys": greys,
            "diagnosis": diagnosis,
            "warnings": result.warnings,
            "refined": result.refined,
        }
    )


def root_image(folder: Path, stage: Record) -> Record:
    """Return the OME-Zarr metadata that makes a stage's displacement the run's own image."""
    return describe_field(
        folder / stage["field"], stage["step"], stage["voxel_size"], stage.get("start")
    )


def read_stage(record: Record, folder: Path) -> Result:
    """Return a saved stage, without its scans."""
    names = {
        "label": record["label"],
        "load": record["load"],
        "load_unit": record.get("load_unit", ""),
        "given_mask": read_mask(record, folder),
    }
    shared: dict[str, Any] = {}  # Results that were saved with one part share it again.
    *coarser, stage = (
        replace(_read_result(one, folder, shared), **names) for one in (*record["coarser"], record)
    )
    return with_log(replace(stage, coarser=tuple(coarser)), record.get("load_log"), folder)


def write_cracks(arrays: Mapping[str, Any], details: Record, folder: Path, stage: int) -> Record:
    name = new_part("cracks", stage)
    write_arrays(folder / name, arrays)
    return {"part": name, "details": plain(details)}


def read_cracks(record: Record, folder: Path) -> Cracks | None:
    """Return the cracks of a saved stage, if any were looked for."""
    if not (saved := record["cracks"]):
        return None
    return Cracks.from_arrays(read_arrays(part_path(folder, saved["part"])), saved["details"])


def with_scans(result: Result, reference: Volume | None, deformed: Volume | None) -> Result:
    coarser = tuple(with_scans(coarse, reference, deformed) for coarse in result.coarser)
    return replace(result, reference=reference, deformed=deformed, coarser=coarser)


def part_path(folder: Path, name: str) -> Path:
    if (folder / name).parent != folder or name == "..":
        raise ValueError(f"the part {name!r} lies outside it")
    return folder / name


def _check_grid(displacement: Array, mask: Array, shape: Shape, step: int) -> None:
    grid = grid_shape(shape, step)
    if (tuple(displacement.shape), tuple(mask.shape)) != ((3, *grid), grid):
        raise ValueError(f"The field does not have the shape {grid} that a step of {step} gives.")


def _read_result(record: Record, folder: Path, shared: dict[str, Any]) -> Result:
    def small_part(saved: Record | None, make: Callable[[Record, Record], Any]) -> Any:
        if saved and saved["part"] not in shared:
            shared[saved["part"]] = make(read_arrays(part_path(folder, saved["part"])), saved)
        return shared[saved["part"]] if saved else None

    displacement: Array
    mask: Array
    displacement, mask = open_field(part_path(folder, record["field"]))
    if start := record.get("start"):
        grid = grid_shape(record["shape"], record["step"])
        displacement = ShiftedArray(displacement, start, grid)
        mask = ShiftedArray(mask, start, grid, fill=0)
    _check_grid(displacement, mask, record["shape"], record["step"])
    greys = small_part(
        record["greys"], lambda maps, saved: GreyMatch(maps["gain"], maps["offset"], saved["step"])
    )
    diagnosis = small_part(record.get("diagnosis"), Diagnosis.from_arrays)
    refined = record["refined"]
    # Settings come and go between releases. They only describe the run, so it opens all the same.
    settings = {k: v for k, v in record["parameters"].items() if k in Parameters.model_fields}
    return Result(
        displacement=displacement,
        mask=mask,
        step=record["step"],
        shape=tuple(record["shape"]),
        voxel_size=record["voxel_size"] and tuple(record["voxel_size"]),
        parameters=Parameters(**settings),
        greys=greys,
        diagnosis=diagnosis,
        warnings=tuple(record["warnings"]),
        refined=None if refined is None else tuple(Box(tuple(a), tuple(b)) for a, b in refined),
    )
