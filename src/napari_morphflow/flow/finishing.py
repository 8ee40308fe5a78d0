"""The finishing phase: unknowns on a grid of cells, with the evidence of every voxel."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from napari_morphflow.blocks import Box
from napari_morphflow.flow.calibration import Calibration
from napari_morphflow.flow.evidence import TENSOR, Pair, gather_evidence
from napari_morphflow.flow.grid import Grid, node_shape
from napari_morphflow.flow.regulariser import EdgeRule, Regulariser
from napari_morphflow.flow.spikes import remove_spikes
from napari_morphflow.flow.tune import T
from napari_morphflow.monitor import phase, silenced
from napari_morphflow.parallel import each


class Round(NamedTuple):
    """The work on one grid: so many passes over the scans, each followed by iterations."""

    passes: int
    iterations: int
    tau: float
    stiffness: float  # noise moves a small cell more easily, so its edges must be firmer
    bends: bool  # whether the slope is solved for too


COARSEST_CELL = 8
_ROUNDS = {
    8: Round(2, 80, 0.07, 1.0, True),
    4: Round(3, 40, 0.06, 1.0, True),
    2: Round(3, 30, 0.05, 2.2, False),
    1: Round(2, 20, 0.02, 2.8, False),
}
_ON_SMALL_SCANS = Round(3, 40, 0.3, 1.0, True)
_PIN = 1e7
_VOXEL_BLOCK = 32
_SAMPLE_BLOCK = (32, 64, 256)


@dataclass(frozen=True)
class Finisher:
    """Solves any block of `domain`. All that is global comes with it, so blocks leave no seams."""

    pair: Pair
    calibration: Calibration
    smoothness: float
    domain: Box

    def relax(self, grid: Grid, cell: int) -> Grid:
        """Improve a field on cells of the given edge.

        Faces of the grid that lie inside the domain are held, as their surroundings would do.
        """
        pair, calibration = replace(self.pair, noise=self.calibration.noise), self.calibration
        own_cell = cell // pair.step
        key = cell if pair.step == 1 else "s"
        plan = _ROUNDS[min(cell, COARSEST_CELL)] if pair.step == 1 else _ON_SMALL_SCANS
        plan = Round(*(T(f"{n}{key}", v) for n, v in plan._asdict().items()))
        strength = T(f"alpha{key}", T("alpha", 0.7)) * self.smoothness * calibration.force_noise / pair.step**2.5
        rule = EdgeRule(
            plan.stiffness,
            calibration.scatter[min(own_cell.bit_length() - 1, 3)] * own_cell**1.5,
            T("quiet", 1.5), T(f"cue{key}", T("cue", 2.0)), T(f"jump{key}", T("jump", 0.07) if pair.step == 1 else 2.0), T("least", 0.05), T("air", 0.3), T(f"dis{key}", T("dis", 1.0) * (pair.step == 1)),
        )
        bending = T("beta", 3.5) / cell if plan.bends else 0.0
        solver = Regulariser(node_shape(grid.box, cell), plan.tau, bending)
        solved = Grid(grid.box, cell, solver.field, solver.slope, solver.stress)
        grid.carry_to(solved)
        for index in range(plan.passes):
            with phase(index / plan.passes, (index + 0.7) / plan.passes):
                gather_evidence(pair, solver.field, cell, grid.box, solver.sums)
            for axis in range(3):
                faces = np.moveaxis(solver.sums[TENSOR][:3], axis + 1, 0)
                faces[0] += _PIN * (grid.box.start[axis] > self.domain.start[axis])
                faces[-1] += _PIN * (grid.box.stop[axis] < self.domain.stop[axis])
            solver.solve(1 / (strength * cell**2), rule, plan.iterations)
            if plan.bends:
                remove_spikes(solver.slope, T(f'w{cell}', 4 if cell == 4 else 3), T(f'sp{cell}', T('sp', 0.005)) * cell)
        return solved

    def finish(self, grid: Grid, cell: int, box: Box, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Solve on cells from `cell` down to `step`, and return what `samples` returns."""
        while cell >= max(step, 2):
            grid = self.relax(grid, cell)
            cell //= 2
        return self.samples(grid, box, step, solve_voxels=step == 1)

    def samples(
        self, grid: Grid, box: Box, step: int, solve_voxels: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the field and its mask at every `step`th voxel of `box`.

        `solve_voxels` solves for single voxels wherever the field jumps. Elsewhere they would
        add only noise to the cells of two voxels.
        """
        wanted = box.sampled(step)
        field, mask = np.empty((3, *wanted.shape), np.float32), np.empty(wanted.shape, bool)

        def sample(block: Box) -> None:
            values = grid.sample(block, step)
            index = block.within(wanted).slices
            field[:, *index], mask[index] = values, self.pair.measured(values, block, step)

        def sharpen(block: Box) -> None:
            near = grid.crop(block)
            jumps = near.jumps(T("thr", 0.06))
            if jumps.sum() > T("few", 8):
                jumps &= self.pair.specimen.inside(Box(near.box.sampled(2).start, near.box.sampled(2).grown(1).stop), 2)
            if jumps.sum() <= T("few", 8):
                return
            nodes = np.argwhere(jumps)
            corners = (nodes.min(axis=0) - 1, nodes.max(axis=0) + 2)
            core = Box(*(tuple((2 * c + near.box.start).tolist()) for c in corners)).overlap(block)
            with silenced():
                solved = self.relax(grid.crop(core.grown(T("halo", 4))), 1)
            field[:, *core.within(wanted).slices] = solved.sample(core, 1)

        each(sample, wanted.split([max(edge // step, 8) for edge in _SAMPLE_BLOCK]))
        if solve_voxels:
            each(sharpen, wanted.split(_VOXEL_BLOCK), reporting=True)
        return field, mask
