"""The coarse-to-fine driver: from two scans to the result of one stage."""

import math
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.analysis.diagnosis import Diagnosis
from napari_morphflow.core.blocks import Array, Box, read_box
from napari_morphflow.core.monitor import phase, silenced, wants_results
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.calibration import adapt, calibrate
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sharpness import measure_softer
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.disputes import misfit_warnings
from napari_morphflow.pipeline.engine.checkpoints import Arrays, Packed, kept, kept_plan
from napari_morphflow.pipeline.engine.cluster import connected
from napari_morphflow.pipeline.engine.diagnosing import diagnose, diagnose_levels, judge_warp
from napari_morphflow.pipeline.engine.faults.fault import Naming
from napari_morphflow.pipeline.engine.faults.inspection import faults_in_field
from napari_morphflow.pipeline.engine.matching import check_match, judge_match
from napari_morphflow.pipeline.engine.outset import set_out
from napari_morphflow.pipeline.engine.passes import Passes
from napari_morphflow.pipeline.engine.resources import Resources, plan_for, reviewed_block
from napari_morphflow.pipeline.engine.reviewing import Doubts
from napari_morphflow.pipeline.engine.sheets import with_sheets
from napari_morphflow.pipeline.engine.survey import Survey
from napari_morphflow.pipeline.engine.warm_up import ensure_compiled
from napari_morphflow.pipeline.levels import check_size, levels_to_solve, step_of
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import GreyMatch, Result
from napari_morphflow.pipeline.saved.growing import StageTarget
from napari_morphflow.pipeline.scans import check_mask

SAME_DATA = (
    "The two scans are the same data, so the field is zero and tells nothing of the specimen. "
    "Check that each stage has its own file."
)
_FORCED_PLAN = (
    "To fit the memory limit, the specimen's outline, the greys and the large motion were found "
    "on coarser copies of the scans. Check the field at the surface, or allow more memory."
)
# Of the time, for the progress bar: what each part takes, and what it takes to reach each step.
_OUTSET, _EIGHTH, _SHEETS, _QUARTER, _HALF, _FULL = 1.2, 0.8, 0.5, 2.3, 2.5, 1.0
_SHARES = {8: _OUTSET + _EIGHTH, 4: _SHEETS + _QUARTER, 2: _HALF, 1: _FULL}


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
    naming: Naming | None = None,
) -> Result:
    """Measure the field, beginning from that of `start`. `on_result` gets the coarser ones."""
    resources = resources or Resources()
    shape = tuple(reference.data.shape)
    check_size(shape, parameters)
    check_size(tuple(deformed.data.shape), Parameters())
    if mask is not None:
        check_mask(mask.data, shape)
    plan = plan_for(shape, parameters, resources, target is not None)
    budget = resources.budget()
    plan = kept_plan(plan, target, budget)
    with connected(resources.scheduler) as client:
        ensure_compiled()
        arrays = [reference.data, deformed.data, mask and mask.data]
        passes, spare = Passes(plan, target, client), budget - plan.peak
        stage = _Stage(reference, deformed, parameters, passes, spare, on_result, naming)
        if not parameters.finishing:
            return stage.by_pyramid_alone(arrays, start)
        if not plan.tile:
            arrays = _in_memory(arrays, spare)
        return stage.with_finishing(arrays, start)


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
    """The steps that see the whole volume, and what they have found so far.

    `spare` is the memory in bytes that the plan leaves unused.
    """

    def __init__(
        self,
        reference: Volume,
        deformed: Volume,
        parameters: Parameters,
        passes: Passes,
        spare: float,
        on_result: Callable[[Result], None] | None,
        naming: Naming | None,
    ) -> None:
        self.worded, self.voxel_size = (naming or Naming()).worded, reference.voxel_size
        self.reference, self.deformed, self.parameters = reference, deformed, parameters
        self.passes, self.spare, self.on_result = passes, spare, on_result
        self.shape, self.step = tuple(reference.data.shape), step_of(parameters.end_level)
        self.coarser: list[Result] = []
        self.warnings: list[str] = []
        self.diagnosis: Diagnosis | None = None
        self.greys: GreyMatch | None = None
        self._done = 0.0
        self._work = sum(share for step, share in _SHARES.items() if step >= min(self.step, 8))

    def part(self, share: float, title: str = "") -> AbstractContextManager[None]:
        first, self._done = self._done, min(self._done + share / self._work, 1.0)
        return phase(first, self._done, title)

    def by_pyramid_alone(self, arrays: list[Array], start: Result | None) -> Result:
        levels = levels_to_solve(self.shape, self.parameters, 0)
        base = min(max(self.step // 2, 2), 8)
        with self.part(0.4, "Reading the scans"):
            survey = Survey(arrays, self.parameters, base, levels, self.passes.client)
        self.warnings += [SAME_DATA] * survey.same_data
        with self.part(0.1, "Finding the rigid motion"):
            guess = survey.first_guess(start, self.reference.voxel_size)
        with self.part(math.inf, "Solving the pyramid levels"):
            for step, field in survey.morphflow(guess):
                if step == self.step:
                    self._judge_pyramid(survey, field, step)
                mask = survey.pair().measured(field, Box.whole(field.shape[1:]), step)
                if step > self.step:
                    self._announce(field, mask, step)
        return self._result(field, mask, step)

    def _judge_pyramid(self, survey: Survey, field: np.ndarray, step: int) -> None:
        grid = survey.on_cells(field, step, max(survey.overview, step))
        survey.match_greys(grid, rounds=4)
        self._note_greys(survey.pair())
        # On cells too large to have fitted the noise of the smooth copies.
        coarse = survey.on_cells(field, step, 4 * survey.overview)
        pair, faults = survey.pair(survey.base), survey.faults(grid)
        self.warnings += judge_match(pair, coarse, calibrate(survey.pair(survey.overview), coarse))
        faults += faults_in_field(survey.pair(), grid, survey.air, self.voxel_size, faults, pair)
        self.warnings += self.worded(faults)
        self.warnings += judge_warp(pair, grid)
        self.diagnosis = diagnose_levels(pair, grid, field, step, survey.air)

    def with_finishing(self, arrays: list[Array], start: Result | None) -> Result:
        passes = self.passes
        with self.part(_OUTSET):
            outset = set_out(arrays, self.parameters, start, self.reference.voxel_size, passes)
        grid, air, faults = outset.grid, outset.air, outset.faults
        self._note_greys(outset.pair)
        finisher = Finisher(*adapt(outset.pair, grid, 8), self.parameters.smoothness, grid.box)
        self.warnings += [SAME_DATA] * outset.same_data + [_FORCED_PLAN] * passes.plan.is_forced
        self.warnings += check_match(finisher.pair, grid, finisher.calibration, self.worded(faults))
        del outset

        with self.part(_EIGHTH, "Resolution 1/8"):
            with phase(0, 0.8):
                grid = passes.relax("first", finisher, grid, COARSEST_CELL)
            self._judge("first", finisher, grid, air, None)
        if self.step < COARSEST_CELL:
            with self.part(_SHEETS, "Looking for dark sheets"):
                finisher, thinnest = self._with_sheets(finisher.recalibrated(grid), grid, air)
            with self.part(_QUARTER, "Resolution 1/4"):
                with phase(0, 0.8):
                    finisher, grid = self._on_cells_of_four(finisher, grid)
                self._judge("second", finisher, grid, air, thinnest)
        if self.step < 4 and not passes.plan.tile:
            with self.part(_HALF, "Resolution 1/2"):
                grid = finisher.relax(grid, 2)
            self._announce_grid(finisher, grid)
        self.warnings += judge_warp(finisher.pair, grid)
        faults = faults_in_field(finisher.pair, grid, air, self.voxel_size, faults)
        self.warnings += self.worded(faults)
        title = "Tiles" if passes.plan.tile else "Full resolution" * (self.step == 1)
        with self.part(math.inf, title):
            assert self.diagnosis is not None
            block = reviewed_block(self.spare / passes.plan.workers, self.shape)
            doubts = Doubts.of(self.diagnosis, air, block)
            samples, findings = passes.final_samples(finisher, grid, self.step, doubts)
        self.diagnosis = findings.applied_to(self.diagnosis)
        self.warnings += misfit_warnings(self.diagnosis)
        return self._result(*samples, self.step)

    def _on_cells_of_four(self, finisher: Finisher, first: Grid) -> tuple[Finisher, Grid]:
        # One round on cells of 8 is enough for a preview, but not for the slope.
        grid = self.passes.relax("second", finisher, first, COARSEST_CELL, 4)
        pair, softer = finisher.pair, finisher.pair.scanner.softer
        # A field that ramped across many cracks may have passed them off as a blur.
        if softer and abs(again := measure_softer(pair, grid)) < abs(softer) / 2:
            pair = replace(pair, scanner=pair.scanner._replace(softer=again))
            finisher = replace(finisher, pair=pair).recalibrated(grid)
            with silenced():
                grid = self.passes.relax("third", finisher, first, COARSEST_CELL, 4)
        return finisher, grid

    def _judge(
        self, name: str, finisher: Finisher, grid: Grid, air: float, thinnest: float | None
    ) -> None:
        """Judge the field, and announce it."""
        with phase(0.8, 0.97):
            self.diagnosis = kept(
                self.passes.folder,
                f"{name}-diagnosis",
                partial(diagnose, finisher, grid, air, thinnest, self.passes),
                Diagnosis.to_arrays,
                Diagnosis.from_arrays,
            )
        with phase(0.97, 1):
            self._announce_grid(finisher, grid)

    def _with_sheets(self, finisher: Finisher, grid: Grid, air: float) -> tuple[Finisher, float]:
        def pack(found: tuple[Finisher, float]) -> Packed:
            return found[0].sheets._asdict(), {"thinnest": found[1]}

        def unpack(arrays: Arrays, record: Mapping[str, Any]) -> tuple[Finisher, float]:
            return replace(finisher, sheets=DarkSheets(**arrays)), record["thinnest"]

        search = partial(with_sheets, finisher, grid, air, self.passes)
        return kept(self.passes.folder, "sheets", search, pack, unpack)

    def _result(self, field: Array, mask: Array, step: int) -> Result:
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

    def _announce_grid(self, finisher: Finisher, grid: Grid) -> None:
        if grid.cell > self.step:
            self._announce(*self.passes.coarse_samples(finisher, grid), grid.cell)

    def _announce(self, field: Array, mask: Array, step: int) -> None:
        result = replace(self._result(field, mask, step), coarser=())
        self.coarser.append(result)
        if not isinstance(field, np.ndarray) and wants_results():
            # It lies among the checkpoints, and a listener may keep it for longer than they last.
            if math.prod(field.shape) * field.dtype.itemsize > self.spare:
                return
            result = replace(result, displacement=np.asarray(field), mask=np.asarray(mask))
        if self.on_result is not None:
            self.on_result(result)

    def _note_greys(self, pair: ScanPair) -> None:
        if self.parameters.grey_matching:
            gain, offset = pair.greys
            offset = (
                offset + np.float32(pair.reference.centre) - gain * np.float32(pair.deformed.centre)
            )
            self.greys = GreyMatch(gain, offset, pair.greys_step)
