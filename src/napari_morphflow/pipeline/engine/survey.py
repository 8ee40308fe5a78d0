"""All that follows from the small copies of the scans."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, VoxelSize, grid_shape
from napari_morphflow.core.monitor import phase
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.grey_samples import measure_greys
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sharpness import measure_softer
from napari_morphflow.flow.levels.morphflow import LevelSettings, descend, first_field
from napari_morphflow.flow.levels.pieces import Matcher
from napari_morphflow.flow.preparation.axis import find_axis
from napari_morphflow.flow.preparation.rigid import CONVINCING, align, better_of
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.preparation.scanner import Scanner
from napari_morphflow.flow.preparation.specimen import Specimen, find_specimen
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.flow.warp import UNMATCHED
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.multiscale.morphology import dilated, eroded
from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.faults.inspection import faults_in_scans
from napari_morphflow.pipeline.engine.reading import read_once
from napari_morphflow.pipeline.engine.resources import LARGEST_OUTLINE
from napari_morphflow.pipeline.levels import pyramid_of, step_of
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result

_SEARCH_VOXELS = 2**17  # the size at which the rigid motion is sought
_FIT_SAMPLES = 2000  # in the specimen; with fewer, a finer copy is used
_RING_BLOCK = 56  # voxels
_FEWEST_SAMPLES = 10  # along an axis, for a small copy to be of use
_GREY_COARSENING = 2


class Survey:
    """Reads each scan once. `base` is the step of the finest smooth copy that is kept.

    `arrays` are the reference, the deformed scan, and the user's mask or None.
    """

    def __init__(
        self,
        arrays: Sequence[Array],
        parameters: Parameters,
        base: int,
        levels: range,
        client: Any = None,
    ) -> None:
        self.parameters, self.base, self.levels = parameters, base, levels
        reference, deformed, mask = arrays
        level = pyramid_of(parameters), step_of(levels[-1])
        with phase(0, 0.5):
            self.reference = read_once(reference, "reference", base, level, client)
        with phase(0.5, 1):
            self.deformed = read_once(deformed, "deformed scan", base, level, client)
        self.shape = self.reference.scan.shape
        # The copies on which the air is found and the greys are matched.
        self.overview = 2 * base if self.has_copy(2 * base) else base
        self.specimen = Specimen(mask)
        if mask is None and parameters.air_mask:
            step = self._outline_step()
            self.specimen = find_specimen(self.reference.copy(step), step)
        if not self.inside(self.overview).any():
            raise ValueError("The mask is too small to measure in. Mark a larger region.")
        self.scanner, self.greys = Scanner(), UNMATCHED.copy()
        self.greys[1] = self.deformed.scan.centre - self.reference.scan.centre

    def _outline_step(self) -> int:
        """On copies of 1/8 a tube may merge with the specimen, so a finer one is preferred."""
        fits = math.prod(grid_shape(self.shape, self.base)) <= LARGEST_OUTLINE
        return self.base if self.parameters.finishing and self.base > 2 and fits else self.overview

    def has_copy(self, step: int) -> bool:
        return min(*self.shape, *self.deformed.scan.shape) >= _FEWEST_SAMPLES * step

    @property
    def air(self) -> float:
        """The reference's grey of air: that around the specimen, or else that of its pores."""
        if self.specimen.air is not None:
            return self.specimen.air
        # Noise makes the darkest voxel too dark, and smoothing makes the darkest sample too bright.
        return (self.reference.low + float(np.nanmin(self.reference.copy(self.base)))) / 2

    @property
    def same_data(self) -> bool:
        first, second = (each.copy(self.base) for each in (self.reference, self.deformed))
        # Plane by plane, since NumPy copies what it compares.
        planes = map(partial(np.array_equal, equal_nan=True), first, second)
        return first.shape == second.shape and all(planes)

    def faults(self, grid: Grid) -> list[Fault]:
        return faults_in_scans((self.reference, self.deformed), self.specimen, grid)

    def inside(self, step: int) -> np.ndarray:
        return self.specimen.inside(Box.whole(self.shape).sampled(step), step)

    def pair(self, step: int = 1) -> ScanPair:
        """Return the scans, or their copies at the given step, as they are now understood."""
        first, second = (
            each.scan if step == 1 else ScanWindow.of(each.copy(step))
            for each in (self.reference, self.deformed)
        )
        greys_step = self.overview * _GREY_COARSENING
        return ScanPair(first, second, self.specimen, self.greys, greys_step, step, self.scanner)

    def on_cells(self, field: np.ndarray, step: int, cell: int) -> Grid:
        """Return a field that is sampled every `step`th voxel as a grid of the whole volume."""
        uniform = Affine.of(field, step, self.inside(step))
        domain = whole_cells(Box.whole(self.shape), cell)
        return Grid.from_samples(field, step, uniform, domain, cell)

    def match_greys(self, grid: Grid, rounds: int) -> None:
        """Match the greys, given the field."""
        if self.parameters.grey_matching:
            # The step from the specimen to the air tells the gain far better than its texture.
            around = dilated(self.inside(self.overview), 2) - np.float32(0.5)
            pair = replace(self.pair(self.base), specimen=Specimen(None, around, self.overview))
            self.greys = measure_greys(pair, grid, self.overview // self.base, rounds)

    def match_sharpness(self, grid: Grid) -> None:
        """Find out which scan is the sharper, given the field."""
        self.scanner = self.scanner._replace(softer=measure_softer(self.pair(), grid))

    def find_axis(self, guess: np.ndarray) -> Axis | None:
        """Look for patterns around the scanner's axis, given what `first_guess` returned."""
        step = step_of(self.levels[0])
        motion = Affine.of(guess, step, self.inside(step))
        copies = self.reference.copy(self.base), self.deformed.copy(self.base)
        # The surface of a cylinder circles the axis too.
        core = eroded(self.inside(self.base), 2)
        return find_axis(*copies, core, motion, self.base) or self._axis_of_fine_rings(motion)

    def _axis_of_fine_rings(self, motion: Affine) -> Axis | None:
        """Look for rings that the copies have smoothed away, in the middle, where most axes are."""
        middle = tuple(size // 2 for size in self.shape)
        box = Box(middle, middle).grown(_RING_BLOCK // 2).clipped(self.shape)
        blocks = self.reference.scan.read(box), self.deformed.scan.read(box)
        core = eroded(self.specimen.inside(box), 4)
        moved = Affine(motion.gradient, motion.shift + motion.gradient @ box.start)
        axis = find_axis(*blocks, core, moved, 1)
        if axis is None or not all(0 <= place < _RING_BLOCK for place in axis.centre):
            return None
        first, second = (np.delete(box.start, axis.direction) + axis.centre).tolist()
        return Axis(axis.direction, (first, second))

    def first_guess(self, before: Result | None, voxel_size: VoxelSize | None) -> np.ndarray:
        """Return a field on the coarsest level: that of the stage before, moved as a whole."""
        step = step_of(self.levels[0])
        shape = grid_shape(self.shape, step)
        field = np.zeros((3, *shape), np.float32)
        if before is not None:
            stride = max(step // before.step, 1)
            samples = np.asarray(before.displacement[:, ::stride, ::stride, ::stride])
            field = resample(samples, 0, step / (stride * before.step), shape)
        if not self.parameters.rigid:
            return field
        uniform = Affine.of(field, step, self.inside(step))
        found = self._align(uniform.gradient, voxel_size or (1, 1, 1))
        if found is None:
            return field
        return field - uniform.sample(shape, step) + found.sample(shape, step)

    def handed_over(self, guess: np.ndarray, field: np.ndarray, step: int) -> np.ndarray:
        """Return MorphFlow's field on the overview, or the first guess where that is no worse.

        Lifted levels alias. On a specimen with little texture they can lose a good guess.
        """
        overview, first_step = self.overview, step_of(self.levels[0])
        images = self.reference.copy(overview), self.deformed.copy(overview)

        def on_overview(samples: np.ndarray, step: int) -> np.ndarray:
            uniform = Affine.of(samples, step, self.inside(step))
            return uniform.resampled(samples, step, images[0].shape, overview)

        fields = on_overview(guess, first_step), on_overview(field, step)
        return better_of(*fields, *images, self.inside(overview), overview)

    def _align(self, guess: np.ndarray, voxel_size: VoxelSize) -> Affine | None:
        step = self.base
        while math.prod(self.shape) / step**3 > _SEARCH_VOXELS and self.has_copy(2 * step):
            step *= 2
        while step > self.base and self.inside(step).sum() < _FIT_SAMPLES:
            step //= 2
        trials = []
        # A fine-grained specimen may show too little on the smallest copies.
        for step in [step, step // 2][: 1 + (step > self.base)]:  # noqa: B020
            images = self.reference.copy(step), self.deformed.copy(step)
            trials.append(align(*images, self.inside(step), step, voxel_size, guess))
            if trials[-1].correlation >= CONVINCING:
                break
        best = max(trials, key=lambda trial: trial.correlation)
        return best.motion if best.correlation > 0 else None

    def morphflow(self, start: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Run MorphFlow on the pyramid, and yield the step and field of each cubic level.

        Before finishing, only the last is wanted.
        """
        parameters, scans = self.parameters, (self.reference, self.deformed)
        if parameters.grey_matching:
            ranges = [(scan.low, scan.high) for scan in scans]
        else:
            low = min(scan.low + scan.scan.centre for scan in scans)
            high = max(scan.high + scan.scan.centre for scan in scans)
            ranges = [(low - scan.scan.centre, high - scan.scan.centre) for scan in scans]
        first, second = (
            (scan.level - low) / (high - low)
            for scan, (low, high) in zip(scans, ranges, strict=True)
        )
        settings = LevelSettings(
            **parameters.model_dump(include=set(LevelSettings.__annotations__))
        )
        pyramid = pyramid_of(parameters)
        solve = partial(descend, first, second, self.levels, pyramid, self.specimen, start)
        last = step_of(self.levels[-1])
        if not (parameters.finishing and last > self.base):
            return solve(settings)
        copies = self.reference.copy(last // 2), self.deformed.copy(last // 2)
        matcher = Matcher(*copies, self.inside(last // 2), last)
        return iter([(last, first_field(solve, settings, matcher))])
