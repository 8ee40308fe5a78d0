"""Keeping the outcome of each step of a tiled stage, so that a resumed run need not repeat it."""

import io
import json
import shutil
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.io.atomic import write_bytes
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.pipeline.saved.growing import StageTarget

Value = TypeVar("Value")
Arrays: TypeAlias = Mapping[str, np.ndarray]
Packed: TypeAlias = tuple[dict[str, np.ndarray], dict[str, Any]]  # the second goes into JSON


def kept(
    folder: Path | None,
    name: str,
    compute: Callable[[], Value],
    pack: Callable[[Value], Packed],
    unpack: Callable[[Arrays, Mapping[str, Any]], Value],
) -> Value:
    """Return what an earlier call has left in `folder`, or else compute it and leave it there."""
    if folder is None:
        return compute()
    path = folder / f"{name}.npz"
    if path.exists():
        return unpack(*read_packed(path))
    value = compute()
    write_packed(path, pack(value))
    return value


def write_packed(path: Path, packed: Packed) -> None:
    arrays, record = packed
    entries: dict[str, Any] = arrays | {"record": np.array(json.dumps(record, default=float))}
    content = io.BytesIO()
    np.savez(content, **entries)
    write_bytes(path, content.getbuffer())


def read_packed(path: Path) -> Packed:
    # Not a pickle, which would run any code that someone has put into a run's folder.
    with np.load(path) as file:
        arrays = dict(file)
    return arrays, json.loads(str(arrays.pop("record")))


def pack_grid(grid: Grid) -> Packed:
    arrays = {"field": grid.field, "slope": grid.slope, "stress": grid.stress}
    return arrays, {"box": grid.box, "cell": grid.cell}


def unpack_grid(arrays: Arrays, record: Mapping[str, Any]) -> Grid:
    box = Box(*map(tuple, record["box"]))
    return Grid(box, record["cell"], arrays["field"], arrays["slope"], arrays["stress"])


def checkpoint_folder(plan: Plan, target: StageTarget | None) -> Path | None:
    return target.scratch / "checkpoints" if target and plan.tile else None


def kept_plan(plan: Plan, target: StageTarget | None, budget: float) -> Plan:
    """Return the plan of an interrupted run, whose work would not fit another, or keep this one."""
    if target is None:
        return plan
    path = target.scratch / "plan.json"
    if path.exists():
        before = Plan(**json.loads(path.read_text("utf-8")))
        # A run that ended for lack of memory must be free to take a smaller plan.
        if any(target.scratch.glob("tile-*")) or (before.tile and before.peak <= budget):
            return replace(before, workers=min(plan.workers, before.workers))
        if (folder := checkpoint_folder(before, target)) and folder.exists():
            shutil.rmtree(folder)
    write_bytes(path, json.dumps(asdict(plan)).encode())
    return plan
