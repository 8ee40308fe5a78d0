"""The coarse-to-fine driver: from two scans to the result of one stage."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.core.monitor import phase, silenced
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.bands import BAND_CELL
from napari_morphflow.flow.finishing.calibration import adapt, calibrate
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.engine.blend import relax_in_tiles
from napari_morphflow.pipeline.engine.cluster import connected
from napari_morphflow.pipeline.engine.diagnosing import (
    diagnose,
    diagnose_levels,
    judge_match,
    judge_warp,
    with_sheets,
)
from napari_morphflow.pipeline.engine.resources import Plan, Resources, plan_for
from napari_morphflow.pipeline.engine.survey import Survey
from napari_morphflow.pipeline.engine.tiles import kept_plan, solve_in_tiles
from napari_morphflow.pipeline.engine.warm_up import ensure_compiled
from napari_morphflow.pipeline.levels import check_size, level_of, levels_to_solve, step_of
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import GreyMatch, Result
from napari_morphflow.pipeline.saved.growing import StageTarget
from napari_morphflow.pipeline.scans import check_mask

SAME_DATA = (
    "The two scans are the same data, so the field is zero and tells nothing of the specimen. "
    "Check that each stage has its own file."
)
_FORCED_PLAN = (
    "To fit the memory limit, the tiles were solved from coarser cells. Strain is noisier at their "
    "borders. Allow more memory for the best result."
)
_SHARES = {8: 0.6, 4: 1.5, 2: 2.5, 1: 1.5}  # of the time, for the progress bar


def solve_stage(
    reference: Volume,
    deformed: Volume,
    parameters: Parameters,
    mask: Volume | None = None,
    *,
    start: Result | None = None,
    resources: Resources | None = None,
    target: StageTarget | None = None,
    on_result: Callable[[Result], None] | None = None,
) -> Result:
    """Measure the field, beginning from that of `start`. `on_result` gets the coarser ones."""
    resources = resources or Resources()
    shape = tuple(reference.data.shape)
    check_size(shape, parameters)
    check_size(tuple(deformed.data.shape), Parameters())
    if mask is not None:
        check_mask(mask.data, shape)
    plan = kept_plan(plan_for(shape, parameters, resources, target is not None), target)
    with connected(resources.scheduler) as client:
        ensure_compiled()
        arrays = [reference.data, deformed.data, mask and mask.data]
        if parameters.finishing and not plan.tile:
            arrays = _in_memory(arrays, resources.budget() - plan.peak)
        stage = _Stage(reference, deformed, parameters, plan, on_result)
        stage.read(arrays, start)
        if not parameters.finishing:
            return stage.by_pyramid_alone()
        finisher, grid = stage.whole_volume(client)
        if not plan.tile:
            with stage.part(_SHARES[1] if stage.step == 1 else 0, "Full resolution"):
                samples = finisher.samples(grid, Box.whole(shape), stage.step, stage.step == 1)
        else:
            with stage.part(math.inf, "Tiles"):
                samples = solve_in_tiles(finisher, grid, stage.step, plan, target, client)
        return stage.result(*samples, stage.step)


def _in_memory(arrays: list[Array], spare: float) -> list[Array]:
    """Read lazy scans whole if there is room, since finishing goes over them many times."""

    def load(array: Array) -> np.ndarray:
        loaded = np.empty(array.shape, array.dtype)

        def load_slab(box: Box) -> None:
            loaded[box.slices] = read_box(array, box)

        each(load_slab, Box.whole(array.shape).split((64, 256, array.shape[2])))
        return loaded

    lazy = [a is not None and not isinstance(a, np.ndarray) for a in arrays]
    pairs = list(zip(arrays, lazy, strict=True))
    if sum(math.prod(a.shape) * a.dtype.itemsize for a, is_lazy in pairs if is_lazy) > spare / 2:
        return arrays
    return [load(array) if is_lazy else array for array, is_lazy in pairs]


class _Stage:
    """The steps that see the whole volume, and what they have found so far."""

    def __init__(
        self,
        reference: Volume,
        deformed: Volume,
        parameters: Parameters,
        plan: Plan,
        on_result: Callable[[Result], None] | None,
    ) -> None:
        self.reference, self.deformed, self.parameters = reference, deformed, parameters
        self.plan, self.on_result = plan, on_result
        self.shape, self.step = tuple(reference.data.shape), step_of(parameters.end_level)
        self.coarser: list[Result] = []
        self.warnings: list[str] = []
        self.diagnosis: Diagnosis | None = None
        self.greys: GreyMatch | None = None
        self._done = 0.0
        self._work = 1 + 0.9 * (self.step < COARSEST_CELL)
        self._work += sum(share for cell, share in _SHARES.items() if cell >= min(self.step, 8))

    def part(self, share: float, title: str) -> AbstractContextManager[None]:
        first, self._done = self._done, min(self._done + share / self._work, 1.0)
        return phase(first, self._done, title)

    def read(self, arrays: list[Array], start: Result | None) -> None:
        cell = self.plan.first_cell
        levels = levels_to_solve(self.shape, self.parameters, level_of(cell or 1))
        base = cell // 4 if cell else min(max(self.step // 2, 2), 8)
        with self.part(0.4, "Reading the scans"):
            self.survey = Survey(arrays[0], arrays[1], arrays[2], self.parameters, base, levels)
        if self.survey.same_data:
            self.warnings.append(SAME_DATA)
        if self.plan.is_forced:
            self.warnings.append(_FORCED_PLAN)
        with self.part(0.1, "Finding the rigid motion"):
            self.guess = self.survey.first_guess(start, self.reference.voxel_size)

    def by_pyramid_alone(self) -> Result:
        survey = self.survey
        with self.part(math.inf, "Solving the pyramid levels"):
            for step, field in survey.morphflow(self.guess):
                if step == self.step:
                    self._judge_pyramid(field, step)
                mask = survey.pair().measured(field, Box.whole(field.shape[1:]), step)
                if step > self.step:
                    self._announce(field, mask, step)
        return self.result(field, mask, step)

    def _judge_pyramid(self, field: np.ndarray, step: int) -> None:
        survey = self.survey
        grid = self._on_cells(field, step, max(survey.overview, step))
        self._match_greys(grid)
        # On cells too large to have fitted the noise of the smooth copies.
        coarse = self._on_cells(field, step, 4 * survey.overview)
        self.warnings += judge_match(calibrate(survey.pair(survey.overview), coarse), refuse=False)
        pair = survey.pair(survey.base)
        self.warnings += judge_warp(pair, grid)
        self.diagnosis = diagnose_levels(pair, grid, field, step, survey.air)

    def whole_volume(self, client: Any) -> tuple[Finisher, Grid]:
        """Run MorphFlow, then finish on the cells that are held for the whole volume."""
        survey, plan, smoothness = self.survey, self.plan, self.parameters.smoothness
        with self.part(0.2, "Solving the pyramid levels"):
            *_, (step, field) = survey.morphflow(self.guess)
        cell = plan.first_cell
        grid = self._on_cells(survey.handed_over(self.guess, field, step), survey.overview, cell)
        domain = grid.box
        with self.part(0.3, "Matching the scans"), silenced():
            survey.find_axis(self.guess)
            survey.match_greys(grid, rounds=2)
            for step in sorted({survey.overview, survey.base}, reverse=True):
                pair = survey.pair(step)
                finisher = Finisher(pair, calibrate(pair, grid, 4), smoothness, domain)
                grid = finisher.relax(grid, cell)
            survey.match_sharpness(grid)
            self._match_greys(grid)
        pair, air = survey.pair(), survey.air
        del self.survey, survey
        finisher = Finisher(*adapt(pair, grid, 8), smoothness, domain)
        self.warnings += judge_match(finisher.calibration, refuse=True)
        return self._finish(finisher, grid, air, client)

    def _finish(
        self, finisher: Finisher, grid: Grid, air: float, client: Any
    ) -> tuple[Finisher, Grid]:
        plan, cell, thinnest = self.plan, self.plan.first_cell, None
        while cell >= plan.last_cell:
            if cell <= COARSEST_CELL:
                with self.part(_SHARES[cell], f"Resolution 1/{cell}"):
                    if plan.blend and cell == plan.last_cell:
                        grid = relax_in_tiles(finisher, grid, plan.tile, plan.workers, client)
                    else:
                        grid = finisher.relax(grid, cell)
            if cell >= BAND_CELL:  # Smaller cells hardly change what is judged here.
                with silenced():
                    self.diagnosis = diagnose(finisher, grid, air, thinnest)
            if cell > self.step:
                self._announce(*finisher.samples(grid, Box.whole(self.shape), cell), cell)
                if cell == plan.first_cell:
                    with self.part(0.5, "Looking for dark sheets"):
                        finisher, thinnest = with_sheets(finisher.recalibrated(grid), grid, air)
                if cell == COARSEST_CELL:
                    # One round is enough for a preview, but finer cells build on the slope too.
                    with self.part(0.4, "Resolution 1/4"):
                        grid = finisher.relax(grid, cell)
            cell //= 2
        if thinnest is not None and grid.cell >= COARSEST_CELL:
            self.diagnosis = diagnose(finisher, grid, air, thinnest)
        self.warnings += judge_warp(finisher.pair, grid)
        return finisher, grid

    def result(self, field: Array, mask: Array, step: int) -> Result:
        return Result(
            displacement=field,
            step=step,
            mask=mask,
            shape=self.shape,
            voxel_size=self.reference.voxel_size or self.deformed.voxel_size,
            parameters=self.parameters,
            reference=self.reference,
            deformed=self.deformed,
            greys=self.greys,
            diagnosis=self.diagnosis,
            warnings=tuple(self.warnings),
            coarser=tuple(self.coarser),
        )

    def _announce(self, field: np.ndarray, mask: np.ndarray, step: int) -> None:
        self.coarser.append(replace(self.result(field, mask, step), coarser=()))
        if self.on_result is not None:
            self.on_result(self.coarser[-1])

    def _on_cells(self, field: np.ndarray, step: int, cell: int) -> Grid:
        uniform = Affine.of(field, step, self.survey.inside(step))
        domain = whole_cells(Box.whole(self.shape), cell)
        return Grid.from_samples(field, step, uniform, domain, cell)

    def _match_greys(self, grid: Grid) -> None:
        self.survey.match_greys(grid, rounds=4)
        if self.parameters.grey_matching:
            pair = self.survey.pair()
            gain, offset = pair.greys
            offset = (
                offset + np.float32(pair.reference.centre) - gain * np.float32(pair.deformed.centre)
            )
            self.greys = GreyMatch(gain, offset, pair.greys_step)
