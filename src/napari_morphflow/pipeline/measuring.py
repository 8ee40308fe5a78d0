"""Measuring the stages of a series: from the reference or in a chain, and near the mask only."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import read
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.compose import compose
from napari_morphflow.pipeline.engine.faults.fault import Naming
from napari_morphflow.pipeline.engine.resources import Resources, check_memory
from napari_morphflow.pipeline.engine.stage import solve_stage
from napari_morphflow.pipeline.levels import check_size, step_of
from napari_morphflow.pipeline.maps import carry_to_deformed
from napari_morphflow.pipeline.masks import RunMasks
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.growing import StageTarget
from napari_morphflow.pipeline.window import (
    ShiftedArray,
    crop_result,
    crop_scan,
    largest_motion,
    place_result,
    window_of,
    windows_around,
)

Announce = Callable[[Result], None]


class Measuring:
    """Solves in a window around the mask. If the material has moved out of it, the window grows."""

    def __init__(
        self,
        scans: Sequence[Volume],
        parameters: Parameters,
        masks: RunMasks,
        resources: Resources,
    ) -> None:
        self.scans, self.parameters, self.resources = scans, parameters, resources
        self.mask, self._solved = masks
        shape = tuple(scans[0].data.shape)
        bounds = masks.solved.data.bounds() if masks.solved else None
        self._windows = windows_for(bounds, shape, parameters)

    @property
    def window(self) -> Box:
        return self._windows[0][0]

    def stage(
        self, stage: int, before: Result | None, target: StageTarget | None, announce: Announce
    ) -> Result:
        if self.mask is None or self.mask is self._solved:
            return self._followed(stage, before, target, announce)
        limited = partial(_limited_to, self.mask.data)
        return limited(self._followed(stage, before, target, lambda c: announce(limited(c))))

    def _followed(
        self, stage: int, before: Result | None, target: StageTarget | None, announce: Announce
    ) -> Result:
        while len(self._windows) > 1:
            (window, room), (larger, _) = self._windows[:2]
            try:
                return self._in_window(window, room, stage, before, target, announce)
            except ValueError as mismatch:
                try:
                    check_memory(larger.shape, self.parameters, 1, self.resources, bool(target))
                except ValueError:
                    raise mismatch from None
            del self._windows[0]
        return self._solve(self.scans, self._solved, (0, 0, 0), stage, before, target, announce)

    def _in_window(
        self,
        window: Box,
        room: float,
        stage: int,
        before: Result | None,
        target: StageTarget | None,
        announce: Announce,
    ) -> Result:
        place = partial(
            place_result, window=window, reference=self.scans[0], deformed=self.scans[stage + 1]
        )

        def checked(result: Result) -> Result:
            if largest_motion(result) > room:
                raise ValueError(
                    "The region has moved too far to be followed in the memory that there is. "
                    "Choose a coarser resolution, or allow more memory."
                )
            return place(result)

        result = self._solve(
            [crop_scan(scan, window) for scan in self.scans],
            self._solved and crop_scan(self._solved, window),
            window.start,
            stage,
            before and crop_result(before, window),
            target and target.aside(f"window-{room:g}"),
            lambda coarse: announce(checked(coarse)),
        )
        return checked(result)

    def _solve(
        self,
        scans: Sequence[Volume],
        mask: Volume | None,
        start: Shape,
        stage: int,
        before: Result | None,
        target: StageTarget | None,
        announce: Announce,
    ) -> Result:
        if before is None or not self.parameters.chain:
            return solve_stage(
                scans[0],
                scans[stage + 1],
                self.parameters,
                mask,
                start=before,
                resources=self.resources,
                target=target,
                on_result=announce,
                naming=Naming((self._name(0), self._name(stage + 1)), start),
            )
        step = solve_stage(
            scans[stage],
            scans[stage + 1],
            self.parameters,
            mask and Volume(carry_to_deformed(mask.data, before)),
            resources=self.resources,
            target=target and target.aside("increment"),
            naming=Naming((self._name(stage), self._name(stage + 1)), start),
        )
        return compose(before, step)

    def _name(self, scan: int) -> str:
        return f"the scan of stage {scan}" if scan and len(self.scans) > 2 else Naming().scans[scan]


def _limited_to(mask: Array, result: Result) -> Result:
    """Count only the samples inside `mask` as measured."""
    samples = (window_of(result) or Box.whole(result.shape)).sampled(result.step)
    voxels = (slice(a, b, result.step) for a, b in zip(*samples.scaled(result.step), strict=True))
    measured: Array = read(result.mask, samples) & mask[tuple(voxels)]
    if window_of(result) is not None:
        measured = ShiftedArray(measured, samples.start, result.mask.shape, fill=0)
    coarser = tuple(_limited_to(mask, coarse) for coarse in result.coarser)
    return replace(result, mask=measured, coarser=coarser)


def windows_for(
    bounds: Box | None, shape: tuple[int, ...], parameters: Parameters
) -> list[tuple[Box, float]]:
    """Return the windows to try for a mask within `bounds`, each with its room for motion."""
    # Only finishing refuses scans that do not match, which is how a window proves too small.
    bounds = bounds if bounds and parameters.finishing else Box.whole(shape)
    *windows, whole = windows_around(bounds, shape, step_of(parameters.end_level))
    return [*(pair for pair in windows if _is_large_enough(pair[0], parameters)), whole]


def _is_large_enough(window: Box, parameters: Parameters) -> bool:
    try:
        check_size(window.shape, parameters)
    except ValueError:
        return False
    return True
