"""Solving the fine cells tile by tile."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape
from napari_morphflow.core.memory import release_freed_memory
from napari_morphflow.flow.finishing.finisher import HALOS, Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.io.store.arrays import CHUNK
from napari_morphflow.pipeline.engine.blend import part_for_task
from napari_morphflow.pipeline.engine.cluster import run_tasks
from napari_morphflow.pipeline.engine.compact import CompactField, CompactMask
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.pipeline.engine.reviewing import Doubts, Findings, Samples, last_samples
from napari_morphflow.pipeline.saved.growing import StageTarget


@dataclass(frozen=True)
class Tile:
    """The voxels of `box`, to be solved from `grid` (which has the halo) on cells from `cell` on.

    Its samples go to the field and mask `arrays`, at `place`. If those are on disk, then the
    file `receipt` says that they are there, and holds the findings of their review. Without
    `doubts` there is none.
    """

    box: Box
    grid: Grid
    cell: int
    step: int
    arrays: tuple[Array, Array]
    place: Box
    receipt: Path | None
    doubts: Doubts | None = None

    def write(self, field: np.ndarray, mask: np.ndarray) -> None:
        self.arrays[0][:, *self.place.slices] = field
        self.arrays[1][self.place.slices] = mask


def receipt_for(box: Box, target: StageTarget | None) -> Path | None:
    name = "-".join(map(str, ("tile", *box.start, *box.stop)))
    return None if target is None else target.scratch / name


def solve_tile(finisher: Finisher, tile: Tile) -> tuple[Samples, Findings] | None:
    """Return the tile's field and mask and its findings, unless it writes them to disk itself."""
    grid, samples = tile.grid.crop(tile.box.grown(HALOS[tile.cell])), tile.box.sampled(tile.step)
    findings = Findings.joined()
    if tile.cell < tile.step:
        solved = finisher.samples(grid, tile.box, tile.step)
    elif (local := finisher.in_memory(grid, tile.box)) is not None:
        grid = local.relaxed_around(tile.box, grid, tile.cell, tile.step)
        solved, findings = last_samples(local, grid, tile.box, tile.step, tile.doubts)
    else:
        solved = grid.sample(samples, tile.step), np.zeros(samples.shape, bool)
    if tile.receipt is None:
        return solved, findings
    tile.write(*solved)
    findings.write(tile.receipt)
    return None


def solve_tiles(finisher: Finisher, tiles: list[Tile], workers: int, client: Any) -> Findings:
    """Solve the tiles that an earlier run has not finished, and return the findings of all."""
    left = [tile for tile in tiles if tile.receipt is None or not tile.receipt.exists()]
    # Arrays in this process's memory are of no use to a worker.
    sent = [tile if tile.receipt else replace(tile, arrays=(None, None)) for tile in left]
    found = []

    def take(index: int, solved: tuple[Samples, Findings] | None) -> None:
        if solved is not None:
            left[index].write(*solved[0])
            found.append(solved[1])

    release_freed_memory()
    run_tasks(solve_tile, finisher, sent, take, workers, client)
    return Findings.joined(found + [Findings.read(tile.receipt) for tile in tiles if tile.receipt])


def _arrays_for(
    samples: Shape, step: int, plan: Plan, target: StageTarget | None
) -> tuple[Array, Array]:
    if target is None:
        return np.empty((3, *samples), np.float32), np.empty(samples, bool)
    if step > 1:
        return target.arrays(samples)
    return (
        CompactField(target.folder / "displacement", samples, plan.tile),
        CompactMask(target.folder / "mask", samples, plan.tile),
    )


def solve_in_tiles(
    finisher: Finisher,
    grid: Grid,
    step: int,
    doubts: Doubts | None,
    plan: Plan,
    target: StageTarget | None,
    client: Any,
) -> tuple[Samples, Findings]:
    """Take the field of the whole volume to `step`, and return what `last_samples` returns."""
    shape = finisher.pair.reference.shape
    arrays = _arrays_for(grid_shape(shape, step), step, plan, target)
    cell = grid.cell // 2
    tiles = [
        Tile(
            box,
            part_for_task(grid, box.grown(HALOS[cell])),
            cell,
            step,
            arrays,
            box.sampled(step),
            receipt_for(box, target),
            doubts and doubts.within(box),
        )
        # Where nothing is left to solve, a tile is one chunk of the saved run.
        for box in Box.whole(shape).split(plan.tile if cell >= step else CHUNK * step)
    ]
    return arrays, solve_tiles(finisher, tiles, plan.workers, client)
