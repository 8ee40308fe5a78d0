"""Solving one grid of the whole volume in tiles that fade into each other.

The solver's state is three times the size of its result, and is then never held whole.
"""

from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing.finisher import HALOS, Finisher
from napari_morphflow.flow.finishing.grid import Grid, node_shape
from napari_morphflow.pipeline.engine.cluster import run_tasks

_FADE = 16  # voxels on either side of a tile's border


def _solve(finisher: Finisher, task: tuple[Box, Grid]) -> Grid:
    box, grid = task
    finisher = finisher.in_memory(grid, grid.box) or finisher
    solved = finisher.relax(grid, grid.cell // 2).crop(box.grown(_FADE))
    arrays = (np.array(values) for values in (solved.field, solved.slope, solved.stress))
    return Grid(solved.box, solved.cell, *arrays)


def _shares(box: Box, solved: Grid, domain: Box) -> np.ndarray:
    """Return a tile's weight at its nodes. Those of all tiles add up to one."""
    shares = np.ones((1, 1, 1), np.float32)
    for axis, nodes in enumerate(np.ix_(*map(np.arange, solved.field.shape[1:]))):
        voxels = solved.box.start[axis] + solved.cell * nodes
        rise, fall = (np.clip(0.5 + (voxels - end[axis]) / (2 * _FADE), 0, 1) for end in box)
        shares = shares * (
            (rise if box.start[axis] > domain.start[axis] else 1)
            - (fall if box.stop[axis] < domain.stop[axis] else 0)
        )
    return shares.astype(np.float32)


def relax_in_tiles(finisher: Finisher, grid: Grid, edge: int, workers: int, client: Any) -> Grid:
    """Return the field on cells of half the edge."""
    cell = grid.cell // 2
    shape = node_shape(grid.box, cell)
    field, slope, stress = (np.zeros((*n, *shape), np.float32) for n in ((3,), (3, 3), (3, 3)))
    whole = Grid(grid.box, cell, field, slope, stress)
    # These cells take less memory than the finer ones, so a tile can be larger.
    boxes = grid.box.split(max(edge, 2 * edge - 128))
    arrived: dict[int, Grid] = {}
    added = 0

    def take(index: int, solved: Grid) -> None:
        nonlocal added
        arrived[index] = solved
        # Added in a fixed order, so that the result does not depend on the workers.
        while added in arrived:
            part = arrived.pop(added)
            shares, nodes = _shares(boxes[added], part, grid.box), whole.nodes(part.box).slices
            field[..., *nodes] += shares * part.field
            slope[..., *nodes] += shares * part.slope
            stress[..., *nodes] += shares * part.stress
            added += 1

    tasks = [(box, grid.crop(box.grown(HALOS[cell]))) for box in boxes]
    run_tasks(_solve, finisher, tasks, take, workers, client)
    return whole
