"""The passes over a stage that saving makes, as tasks that read and write the store themselves."""

import math
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, grid_shape
from napari_morphflow.core.lazy import read
from napari_morphflow.core.monitor import Monitor, check_cancelled, phase, watched_by
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.io.store.arrays import CHUNK
from napari_morphflow.io.store.parts import create_field, level_shapes
from napari_morphflow.io.store.rounding import HALO, quanta_for, rounded
from napari_morphflow.io.store.shards import ShardedArray
from napari_morphflow.pipeline.engine.cluster import run_tasks
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.window import stored_field

# Each task costs the client time and memory, so a larger field gets longer tasks, not more.
_MOST_TASKS = 1024
_SHARDS_A_REMOTE_TASK = 16
_SHOWN_WHOLE = 256**3  # samples; a coarser result gets levels only down to this size
_LEVELS_SHARE = 0.25  # of the time


@dataclass(frozen=True)
class _Level:
    """A field and mask, of which every `stride`th sample goes to `targets`."""

    sources: tuple[Array, Array]
    targets: tuple[ShardedArray, ShardedArray]
    stride: int
    step: int
    quanta: np.ndarray


def write_field(part: Path, result: Result, client: Any, is_coarser: bool = False) -> None:
    """Write a field and its multiscale levels: here if it is in memory, else on any workers."""
    sources, last, done = stored_field(result), 0, 0.0
    if isinstance(sources[0], np.ndarray):
        client = None
    remove_chunks(part, client)  # of a save that was interrupted
    shutil.rmtree(part, ignore_errors=True)
    for number, grid in enumerate(level_shapes(sources[1].shape)):
        if number and is_coarser and math.prod(sources[1].shape) <= _SHOWN_WHOLE:
            break
        if number == 1 and result.step == 1 and any(one.step == 2 for one in result.coarser):
            continue  # The run holds nearly the same as its result at half resolution.
        targets, step = create_field(part, grid, number), result.step << number
        quanta = quanta_for(step, result.voxel_size)
        level = _Level(sources, targets, 2 ** (number - last), step, quanta)
        shards = math.prod(grid_shape(grid, CHUNK))
        length = max(-(-shards // _MOST_TASKS), 1 if client is None else _SHARDS_A_REMOTE_TASK)
        tasks = [range(first, min(first + length, shards)) for first in range(0, shards, length)]
        with phase(done, done := 1 - _LEVELS_SHARE / 8**number):
            run_tasks(_write_shards, level, tasks, lambda *_: None, thread_count(), client)
        sources, last = targets, number


def _write_shards(level: _Level, numbers: range) -> None:
    grid = level.targets[1].shape
    for number in numbers:
        check_cancelled()
        place = tuple(map(int, np.unravel_index(number, grid_shape(grid, CHUNK))))
        box = Box(place, tuple(i + 1 for i in place)).scaled(CHUNK).clipped(grid)
        around = box.grown(HALO)
        known = around.clipped(grid)
        field, mask = np.zeros((3, *around.shape), np.float32), np.zeros(around.shape, bool)
        for values, source in zip((field, mask), level.sources, strict=True):
            values[..., *known.within(around).slices] = _samples(source, known, level.stride)
        level.targets[0].write_shard(box.start, rounded(field, mask, level.step, level.quanta))
        level.targets[1].write_shard(box.start, mask[box.within(around).slices])


def _samples(source: Array, box: Box, stride: int) -> np.ndarray:
    if stride == 1:
        return read(source, box)
    picked = (slice(span.start, span.stop, stride) for span in box.scaled(stride).slices)
    return np.asarray(source[(..., *picked)])


def remove_chunks(folder: Path, client: Any) -> None:
    """Delete the chunks of all arrays below `folder`. What is left there goes when it is unused."""
    layers: list[Path] = []
    for parent, names, files in os.walk(folder):
        if "zarr.json" in files and "c" in names:
            names.remove("c")
            # A field has one chunk along its first axis, so its layers along z lie deeper.
            entries = list(Path(parent, "c").iterdir())
            is_single = len(entries) == 1 and entries[0].is_dir()
            layers += entries[0].iterdir() if is_single else entries
    count = min(len(layers), _MOST_TASKS)
    tasks = [layers[first::count] for first in range(count)]
    # With a monitor of its own, since a stage that is saved must not count as cancelled.
    with watched_by(Monitor()), suppress(OSError):
        run_tasks(_remove, None, tasks, lambda *_: None, thread_count(), client)


def _remove(_: None, entries: list[Path]) -> None:
    for entry in entries:
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink(missing_ok=True)
