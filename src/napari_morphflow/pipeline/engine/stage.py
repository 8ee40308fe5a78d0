"""The coarse-to-fine driver: from two scans to the result of one stage."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, grid_shape, read_box
from napari_morphflow.core.monitor import phase, silenced
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.calibration import Calibration, adapt, calibrate
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.io.volume import Volume
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.pipeline.engine.blend import relax_in_tiles
from napari_morphflow.pipeline.engine.cluster import connected
from napari_morphflow.pipeline.engine.resources import Plan, Resources, plan_for
from napari_morphflow.pipeline.engine.survey import Survey
from napari_morphflow.pipeline.engine.tiles import kept_plan, solve_in_tiles
from napari_morphflow.pipeline.engine.warm_up import ensure_compiled
from napari_morphflow.pipeline.levels import check_size, level_of, levels_to_solve, step_of
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import GreyMatch, Result
from napari_morphflow.pipeline.saved.growing import StageTarget
from napari_morphflow.pipeline.scans import check_mask

_NO_MATCH = 0.35  # unrelated scans agree less than this, even after their noise has been fitted
_POOR_MATCH = 0.55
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
        self.warnings: tuple[str, ...] = ()
        self.greys: GreyMatch | None = None
        self._done = 0.0
        self._work = 1 + 0.4 * (self.step < COARSEST_CELL)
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
        with self.part(0.1, "Finding the rigid motion"):
            self.guess = self.survey.first_guess(start, self.reference.voxel_size)

    def by_pyramid_alone(self) -> Result:
        survey = self.survey
        with self.part(math.inf, "Solving the pyramid levels"):
            for step, field in survey.morphflow(self.guess):
                if step == self.step:
                    self._match_greys(self._on_overview(field, step))
                    self._judge(self._pyramid_match(field, step))
                mask = survey.pair().measured(field, Box.whole(field.shape[1:]), step)
                if step > self.step:
                    self._announce(field, mask, step)
        return self.result(field, mask, step)

    def whole_volume(self, client: Any) -> tuple[Finisher, Grid]:
        """Run MorphFlow, then finish on the cells that are held for the whole volume."""
        survey, plan, smoothness = self.survey, self.plan, self.parameters.smoothness
        with self.part(0.2, "Solving the pyramid levels"):
            *_, (step, field) = survey.morphflow(self.guess)
        cell = plan.first_cell
        domain = whole_cells(Box.whole(self.shape), cell)
        uniform = Affine.of(field, step, survey.inside(step))
        grid = Grid.from_samples(field, step, uniform, domain, cell)
        overview = Box.whole(self.shape).sampled(survey.overview)
        with self.part(0.3, "Matching the greys"), silenced():
            survey.match_greys(grid.sample(overview, survey.overview), rounds=1)
            for step in sorted({survey.overview, survey.base}, reverse=True):
                pair = survey.pair(step)
                grid = Finisher(pair, calibrate(pair, grid, 4), smoothness, domain).relax(
                    grid, cell
                )
            self._match_greys(grid.sample(overview, survey.overview))
        pair = survey.pair()
        del self.survey, survey
        finisher = Finisher(*adapt(pair, grid, 8), smoothness, domain)
        self._judge(finisher.calibration)
        while cell >= plan.last_cell:
            if cell <= COARSEST_CELL:
                with self.part(_SHARES[cell], f"Resolution 1/{cell}"):
                    if plan.blend and cell == plan.last_cell:
                        grid = relax_in_tiles(finisher, grid, plan.tile, plan.workers, client)
                    else:
                        grid = finisher.relax(grid, cell)
            if cell > self.step:
                self._announce(*finisher.samples(grid, Box.whole(self.shape), cell), cell)
                if cell == plan.first_cell:
                    finisher = finisher.recalibrated(grid)
                if cell == COARSEST_CELL:
                    # One round is enough for a preview, but finer cells build on the slope too.
                    with self.part(0.4, "Resolution 1/4"):
                        grid = finisher.relax(grid, cell)
            cell //= 2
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
            warnings=self.warnings,
            coarser=tuple(self.coarser),
        )

    def _announce(self, field: np.ndarray, mask: np.ndarray, step: int) -> None:
        self.coarser.append(replace(self.result(field, mask, step), coarser=()))
        if self.on_result is not None:
            self.on_result(self.coarser[-1])

    def _on_overview(self, field: np.ndarray, step: int) -> np.ndarray:
        overview = self.survey.overview
        return resample(field, 0, overview / step, grid_shape(self.shape, overview))

    def _pyramid_match(self, field: np.ndarray, step: int) -> Calibration:
        """Compare the smooth copies, on cells too large to have fitted their noise."""
        survey = self.survey
        cell = 4 * survey.overview
        uniform = Affine.of(field, step, survey.inside(step))
        grid = Grid.from_samples(
            field, step, uniform, whole_cells(Box.whole(self.shape), cell), cell
        )
        return calibrate(survey.pair(survey.overview), grid)

    def _match_greys(self, field: np.ndarray) -> None:
        self.survey.match_greys(field, rounds=4)
        if self.parameters.grey_matching:
            pair = self.survey.pair()
            gain, offset = pair.greys
            offset = (
                offset + np.float32(pair.reference.centre) - gain * np.float32(pair.deformed.centre)
            )
            self.greys = GreyMatch(gain, offset, pair.greys_step)

    def _judge(self, calibration: Calibration) -> None:
        """Refuse scans that do not match, and warn where they match poorly."""
        agreement, matches = calibration.agreement, np.array(calibration.matches)
        if agreement < _NO_MATCH and self.parameters.finishing:
            raise ValueError(
                f"The scans do not match: once aligned, their textures correlate by only "
                f"{agreement:.2f}. Check that they show the same specimen the same way up, "
                "turned by no more than about 10° and shifted by no more than a quarter."
            )
        if agreement < _POOR_MATCH:
            verdict = "do not match" if agreement < _NO_MATCH else "match poorly"
            self.warnings = (
                f"The scans {verdict}: once aligned, their textures correlate by only "
                f"{agreement:.2f}. Do not trust the field before you have checked the residual.",
            )
        elif np.mean(matches < agreement / 3) > 0.2:
            self.warnings = (
                "Parts of the scans do not match. The residual shows where; do not trust the "
                "field there.",
            )
