"""Going over the whole volume: at once, or in tiles that are Dask tasks, as the plan says."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.memory import release_freed_memory
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, HALOS, Finisher
from napari_morphflow.flow.finishing.grid import Grid, detached, node_shape
from napari_morphflow.pipeline.engine.blend import Mosaic, part_for_task
from napari_morphflow.pipeline.engine.checkpoints import (
    checkpoint_folder,
    kept,
    pack_grid,
    unpack_grid,
)
from napari_morphflow.pipeline.engine.cluster import run_tasks
from napari_morphflow.pipeline.engine.resources import Plan
from napari_morphflow.pipeline.engine.reviewing import Doubts, Findings, Samples, last_samples
from napari_morphflow.pipeline.engine.tiles import solve_in_tiles
from napari_morphflow.pipeline.saved.growing import StageTarget

# Takes what all tiles share, a tile, and the grid on that tile and its halo.
Work = Callable[[Any, Box, Grid], Any]


@dataclass(frozen=True)
class Passes:
    """A pass that has a name is kept beside a tiled run's `target`, and is done only once."""

    plan: Plan
    target: StageTarget | None = None
    client: Any = None

    @property
    def folder(self) -> Path | None:
        return checkpoint_folder(self.plan, self.target)

    def over(
        self, work: Work, shared: Any, grid: Grid, halo: int, take: Callable[[Box, Any], None]
    ) -> None:
        """Hand `take` each tile, with what `work` makes of it. The only tile may be the whole."""
        if grid.cell > self.plan.blended:
            take(grid.box, work(shared, grid.box, grid))
        else:
            self._run(work, shared, grid, grid.box.split(self.plan.tile), halo, take)

    def relax(self, name: str, finisher: Finisher, grid: Grid, *cells: int) -> Grid:
        """Improve the field on each of these cells in turn."""
        for index, cell in enumerate(cells):
            if cell <= self.plan.blended:
                rest = cells[index:]
                return self.blend(name, _relax_tile, (finisher, rest), grid, grid.box, rest)
            relax = partial(finisher.relax, grid, cell)
            grid = kept(self.folder, f"{name}-{cell}", relax, pack_grid, unpack_grid)
            grid = detached(grid) if self.plan.tile else grid
        return grid

    def blend(
        self, name: str, work: Work, shared: Any, grid: Grid, domain: Box, cells: tuple[int, ...]
    ) -> Grid:
        """Join the grids on the tiles of `domain`, which `work` has solved on these cells."""
        mosaic = Mosaic(domain, cells[-1], self.plan.tile, self.folder and self.folder / name)
        tiles, halo = domain.split(mosaic.edge), HALOS[cells[0]]
        share = partial(_share_of_tile, work, mosaic)
        if mosaic.folder is not None:
            missing = [tile for tile in tiles if not Path(str(mosaic.path(tile))).exists()]
            self._run(share, shared, grid, missing, halo, lambda *_: None)
            return mosaic.grid()
        total, arrived, waiting = mosaic.empty(), dict[Box, np.ndarray](), tiles[::-1]

        def take(tile: Box, values: np.ndarray) -> None:
            arrived[tile] = values
            # Added in a fixed order, so that the result does not depend on the workers.
            while waiting and waiting[-1] in arrived:
                tile = waiting.pop()
                mosaic.add(total, Box.whole(total.shape[-3:]), tile, arrived.pop(tile))

        self._run(share, shared, grid, tiles, halo, take)
        return mosaic.grid(total)

    def coarse_samples(self, finisher: Finisher, grid: Grid) -> Samples:
        """Return the field and the mask at the grid's nodes, for a result on the way."""
        target = StageTarget(self.folder / f"step-{grid.cell}") if self.folder else None
        return self._samples(finisher, grid, grid.cell, None, target)[0]

    def final_samples(
        self, finisher: Finisher, grid: Grid, step: int, doubts: Doubts
    ) -> tuple[Samples, Findings]:
        """Solve the cells that are left, and return what `last_samples` returns for `step`."""
        return self._samples(finisher, grid, step, doubts, self.target)

    def _samples(
        self,
        finisher: Finisher,
        grid: Grid,
        step: int,
        doubts: Doubts | None,
        target: StageTarget | None,
    ) -> tuple[Samples, Findings]:
        if isinstance(grid.field, np.ndarray) and grid.cell <= max(step, 2):
            whole = Box.whole(finisher.pair.reference.shape)
            return last_samples(finisher, grid, whole, step, doubts)
        return solve_in_tiles(finisher, grid, step, doubts, self.plan, target, self.client)

    def _run(
        self,
        work: Work,
        shared: Any,
        grid: Grid,
        tiles: list[Box],
        halo: int,
        take: Callable[[Box, Any], None],
    ) -> None:
        tasks = [(tile, part_for_task(grid, tile.grown(halo))) for tile in tiles]
        release_freed_memory()
        run_tasks(
            partial(_on_tile, work, halo),
            shared,
            tasks,
            lambda index, value: take(tiles[index], value),
            self.plan.workers,
            self.client,
        )


AT_ONCE = Passes(Plan(COARSEST_CELL, blended=0, tile=0, workers=1, peak=0))


def _on_tile(work: Work, halo: int, shared: Any, task: tuple[Box, Grid]) -> Any:
    tile, grid = task
    return work(shared, tile, grid.crop(tile.grown(halo)))


def _share_of_tile(
    work: Work, mosaic: Mosaic, shared: Any, tile: Box, grid: Grid
) -> np.ndarray | None:
    return mosaic.share_of(tile, work(shared, tile, grid))


def _relax_tile(shared: tuple[Finisher, tuple[int, ...]], tile: Box, grid: Grid) -> Grid:
    finisher, cells = shared
    if (local := finisher.in_memory(grid, grid.box)) is None:
        return unsolved(grid, cells[-1])
    for cell in cells:
        grid = grid.crop(tile.grown(HALOS[cell]))
        # The faces are left free: held at the last pass's field, they would pull on the tile.
        grid = replace(local, domain=grid.box).relax(grid, cell)
    return grid


def unsolved(grid: Grid, cell: int) -> Grid:
    """Return a tile of air on smaller cells."""
    field = np.empty((3, *node_shape(grid.box, cell)), np.float32)
    carried = Grid(grid.box, cell, field, *np.empty((2, 3, *field.shape), np.float32))
    grid.carry_to(carried)
    return carried
