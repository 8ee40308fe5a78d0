"""The finishing phase: the field on ever smaller cells, fitted to the greys of every voxel."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Box, bounds_of, shifted
from napari_morphflow.core.monitor import phase, silenced
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.bands import BAND_CELL, find_bands, remove_steps
from napari_morphflow.flow.finishing.calibration import Calibration, adapt
from napari_morphflow.flow.finishing.data_term import KeptDataTerm, gather_data_term
from napari_morphflow.flow.finishing.gaps import reset_faces
from napari_morphflow.flow.finishing.grid import Grid, node_shape, whole_cells
from napari_morphflow.flow.finishing.guidance import Guidance
from napari_morphflow.flow.finishing.local_weights import local_weights
from napari_morphflow.flow.finishing.regulariser import EdgeRule, Regulariser
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.small_cracks import open_small_cracks
from napari_morphflow.flow.finishing.spikes import remove_spikes
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.multiscale.morphology import dilated


class Round(NamedTuple):
    """The work on one grid.

    Attributes
    ----------
    passes
        How often the deformed scan is warped, and the data term linearised anew.
    iterations
        Of the primal-dual solver, after each pass.
    tau
        Its primal step. A larger one moves a field that is far off faster; a smaller one lets the
        dual variable settle, and so sharpens jumps sooner.
    spike_width
        If not zero, the slope is solved for too, and cleared of sheets thinner than so many nodes.
        Otherwise it stays as the coarser grid left it.
    edges
        How the cost of a jump falls where there are signs of a crack.
    damping
        Ties each pass to the field that it starts from, which calms the iteration's overshoot.
    least_change
        A node that moves by fewer voxels has only followed the noise, and is put back. Where the
        coarser field is straight to within as much, the nodes are not solved for at all.
    keeps_warps
        Whether later passes warp anew only where the field bends or has moved on.
    """

    passes: int
    iterations: int
    tau: float
    spike_width: int
    edges: EdgeRule
    damping: float = 0.0
    least_change: float = 0.0
    keeps_warps: bool = False


COARSEST_CELL = 8
HALOS = {8: 48, 4: 40, 2: 16}  # voxels around a block that its solve on such cells needs
# A coarse field may still carry a corner out of the scan, and only its neighbours bring it back.
_IN_AIR_AT_FIRST = 0.3
_LEAST_BEND = 0.015  # voxels by which noise alone may move a node off the line of its neighbours
_LINEAR = 0.05  # voxels; a move that is small against the blur of the scans
# Noise moves a small cell more easily than a large one, so its edges must be stiffer.
_ROUNDS = {
    8: Round(1, 56, 0.07, 3, EdgeRule(in_air=_IN_AIR_AT_FIRST)),
    4: Round(3, 33, 0.037, 4, EdgeRule(), keeps_warps=True),
    2: Round(2, 26, 0.065, 0, EdgeRule(stiffness=2.2), least_change=_LEAST_BEND),
    1: Round(1, 26, 0.055, 0, EdgeRule(stiffness=3.0, residual_scale=3.0, jump_scale=0.3), 0.08),
}
# The field may still be voxels off here, so neither its jumps nor its residual say much yet.
_ON_SMALL_COPIES = Round(
    3, 20, 0.3, 3, EdgeRule(jump_scale=2.0, distrust=0.0, in_air=_IN_AIR_AT_FIRST)
)
# The regulariser's weight for each voxel of an edge's face, over the noise of the data term's
# force. More calms the field, and loses thin cracks that leave no dark sheet.
_STRENGTH = 0.7
# Voxels: a change of strain costs as much as a jump of that strain over this length. Less follows
# waves more closely, and lets noise in and cracks smear.
BENDING = 3.5
_LEAST_SPIKE = 0.005  # strain; a lower sheet in the slope may be noise, or a real wave
_LEAST_JUMP, _FEWEST_JUMPS = 0.08, 12  # voxels, and nodes in a block, that call for single voxels
_VOXEL_BLOCK, _VOXEL_HALO = 32, 2
_MOST_VOXELS = 44**3  # in one solve; a flat crack fits in so many across two blocks
_SAMPLE_BLOCK = (16, 128, 256)


@dataclass(frozen=True)
class Finisher:
    """Solves any block of `domain`. All that is global comes with it, so blocks leave no seams."""

    pair: ScanPair
    calibration: Calibration
    smoothness: float
    domain: Box
    sheets: DarkSheets = field(default_factory=DarkSheets.joined)

    @property
    def scaled_pair(self) -> ScanPair:
        """The pair, with the noise that the data term counts its residuals in."""
        noise = self.calibration.noise
        return self.pair if self.pair.noise == noise else replace(self.pair, noise=noise)

    @property
    def least_jump(self) -> float:
        """The smallest jump in voxels that the regulariser leaves, without a dark sheet's help."""
        return self.calibration.least_jump * self.smoothness

    def data_weight(self, cell: int) -> float:
        """Return the weight of a node's data term against that of an edge."""
        # On a copy, the force has a gradient per full voxel (1 / step), and its noise is summed
        # over step³ times fewer samples (1 / step^1.5).
        strength = _STRENGTH * self.smoothness * self.calibration.force_noise / self.pair.step**2.5
        return float(1 / (strength * cell**2))

    def relax(self, grid: Grid, cell: int, free: np.ndarray | None = None) -> Grid:
        """Improve a field on cells of the given edge.

        Faces of the grid that lie inside the domain are held, as their surroundings would do.
        If `free` is given, only those nodes move; on cells of two, those near bends and sheets.
        """
        pair, calibration = self.scaled_pair, self.calibration
        own_cell = cell // pair.step
        plan = _ROUNDS[min(cell, COARSEST_CELL)] if pair.step == 1 else _ON_SMALL_COPIES
        scatter = calibration.scatter[min(own_cell.bit_length() - 1, 3)] * own_cell**1.5
        weight, gradient = self.data_weight(cell), calibration.gradient / pair.step
        bending = BENDING / cell if plan.spike_width else 0.0
        solver = Regulariser(node_shape(grid.box, cell), plan.tau, bending, plan.damping)
        solved = Grid(grid.box, cell, solver.field, solver.slope, solver.stress)
        grid.carry_to(solved)
        reset_faces(solved, self.sheets, grid.cell)
        if cell == 2:
            open_small_cracks(solved, self.sheets)
        start = solved.field.copy() if plan.least_change else None
        guidance = Guidance(solved, self.sheets, pair.sheet_reach)
        if free is None and plan.least_change:
            free = self._near_bends(grid, solved, plan.least_change) | guidance.beside
        solver.set_mobile(self._mobile(solved, free))
        kept: KeptDataTerm | None = None
        for index in range(plan.passes):
            if cell == BAND_CELL and index == plan.passes - 1:
                candidates = solved.inside(pair.specimen) & ~guidance.beside
                guidance.bands = find_bands(solved, candidates, self.least_jump)
                remove_steps(solved, guidance.bands)
            with phase(index / plan.passes, (index + 0.7) / plan.passes):
                wanted = free if kept is None else self._outdated(solved, kept) | guidance.beside
                gather_data_term(pair, solver.field, cell, grid.box, solver.sums, wanted)
            if kept is not None and wanted is not None:
                kept.complete(solver.sums, solver.field, wanted)
            elif plan.keeps_warps:
                kept = KeptDataTerm(solver.sums, solver.field)
            guidance.weigh(solver.sums, solver.trust)
            if plan.spike_width:
                solver.trust[...] *= local_weights(solver.sums, cell, gradient)
            solver.solve(weight, scatter, plan.edges, plan.iterations, guidance.set_limits)
            if plan.spike_width:
                remove_spikes(solver.slope, plan.spike_width, _LEAST_SPIKE * cell, guidance.bands)
        if start is not None:
            _undo_small_changes(solved.field, start, plan.least_change)
        return solved

    def _outdated(self, grid: Grid, kept: KeptDataTerm) -> np.ndarray:
        """Return the nodes in the specimen whose data term needs a new warp."""
        stale = grid.bends(_LEAST_BEND) | kept.moved(grid.field, _LINEAR)
        return stale & grid.inside(self.pair.specimen)

    def _near_bends(self, coarse: Grid, fine: Grid, least: float) -> np.ndarray:
        """Return the fine nodes within a coarse cell of where the coarse field is not straight.

        What larger cells cannot follow, a jump or a short wave, still bends their field.
        """
        bends = dilated(coarse.bends(least) & coarse.inside(self.pair.specimen), 1)
        return resample(bends, 0, fine.cell / coarse.cell, fine.field.shape[1:]) == 1

    def _mobile(self, grid: Grid, free: np.ndarray | None) -> np.ndarray:
        mobile = np.ones(grid.field.shape[1:], bool) if free is None else free.copy()
        for axis in range(3):
            faces = mobile.swapaxes(0, axis)
            if grid.box.start[axis] > self.domain.start[axis]:
                faces[0] = False
            if grid.box.stop[axis] < self.domain.stop[axis]:
                faces[-1] = False
        return mobile

    def recalibrated(self, grid: Grid) -> "Finisher":
        """Measure the noise again, now that less of the residual is misalignment."""
        pair, calibration = adapt(self.pair, grid, 24)
        return replace(self, pair=pair, calibration=calibration)

    def in_memory(self, grid: Grid, tile: Box) -> "Finisher | None":
        """Read what solving a tile on `grid` needs, or return None if it holds only air."""
        if not self.pair.specimen.touches(tile.sampled(2).grown(1), 2):
            return None
        sheets, rows = self.sheets, self.sheets.rows_within(grid.box.grown(HALOS[4]))
        # A small crack is opened as a whole.
        near = (sheets.opening > 0) & np.isin(sheets.number, sheets.number[rows])
        near[rows] = True
        pair = self.pair.window(grid.box, grid.field)
        return replace(self, pair=pair, sheets=sheets.selected(near))

    def relaxed_around(self, box: Box, grid: Grid, cell: int, step: int) -> Grid:
        """Solve `box` and its halo on cells from `cell` down to `step`, or to two."""
        while cell >= max(step, 2):
            grid = self.relax(grid.crop(box.grown(HALOS[cell])), cell)
            cell //= 2
        return grid

    def samples(
        self, grid: Grid, box: Box, step: int, solve_voxels: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the field and its mask at every `step`th voxel of `box`.

        `solve_voxels` solves for single voxels wherever the field jumps. Elsewhere they would
        add only noise to the cells of two voxels.
        """
        wanted, pair = box.sampled(step), self.scaled_pair
        field, mask = np.empty((3, *wanted.shape), np.float32), np.empty(wanted.shape, bool)

        def sample(block: Box) -> None:
            values = grid.sample(block, step)
            index = block.within(wanted).slices
            field[:, *index], mask[index] = values, self.pair.measured(values, block, step)

        def sharpen(block: Box) -> None:
            around = grid.crop(block.grown(_VOXEL_HALO + 2))
            zone = around.jumps(_LEAST_JUMP) & around.inside(self.pair.specimen)
            cores = _boxes_of_jumps(around, zone, block)
            if not cores:
                return
            reach = _VOXEL_HALO + math.ceil(self.pair.sheet_reach) + 4
            local = replace(self, pair=pair, sheets=self.sheets.within(block.grown(reach)))
            for core in cores:
                near = around.crop(core.grown(_VOXEL_HALO))
                shape = node_shape(near.box, 1)
                free = resample(zone[around.nodes(near.box).slices], 0, 0.5, shape) > 0
                with silenced():
                    solved = local.relax(near, 1, free)
                field[:, *core.within(wanted).slices] = solved.field[
                    :, *core.within(near.box).slices
                ]

        each(sample, wanted.split(_SAMPLE_BLOCK))
        if solve_voxels:
            each(sharpen, wanted.split(2 * _VOXEL_BLOCK), reporting=True)
        return field, mask


def _boxes_of_jumps(grid: Grid, zone: np.ndarray, block: Box) -> list[Box]:
    """Return small boxes of voxels that hold the block's part of `zone`, less a few stray nodes."""
    if np.count_nonzero(zone[grid.nodes(grid.crop(block.grown(4)).box).slices]) < _FEWEST_JUMPS:
        return []
    cells = whole_cells(block, 2)
    nodes = bounds_of(zone[grid.nodes(cells).slices])
    if 0 in nodes.shape:
        return []
    core = shifted(nodes.grown(1).scaled(2), cells.start).overlap(block)
    if math.prod(core.grown(_VOXEL_HALO).shape) <= _MOST_VOXELS:
        return [core]
    return [box for part in block.split(_VOXEL_BLOCK) for box in _boxes_of_jumps(grid, zone, part)]


def _undo_small_changes(field: np.ndarray, start: np.ndarray, least: float) -> None:
    """Put back the nodes that moved by under `least`, and partly those under three times that."""

    def undo(planes: Box) -> None:
        change = field[:, *planes.slices] - start[:, *planes.slices]
        if change.any():
            size = np.sqrt(np.einsum("c...,c...->...", change, change)) / least
            field[:, *planes.slices] -= change * np.clip(1.5 - size / 2, 0, 1)

    each(undo, Box.whole(start.shape[1:]).split((8, *start.shape[2:])))
