"""MorphFlow: TV-L1 optical flow, coarse to fine, on the levels of a pyramid.

The source is Nogatz, Redenbach and Schladitz, "MorphFlow: Estimating Motion in In Situ Tests of
Concrete" (arXiv:2310.11109), and for the scheme "authors" their public MATLAB program.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import check_cancelled, report, silenced
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.levels.median import axis_medians, cube_median
from napari_morphflow.flow.levels.pieces import Matcher
from napari_morphflow.flow.levels.tvl1 import LevelSolver
from napari_morphflow.flow.preparation.greys import match_greys
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.robust import thinned
from napari_morphflow.flow.warp import warp_linearly, warper
from napari_morphflow.multiscale.filters import SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.lattice import Lattice, five_point, green_gauss, lattice_of
from napari_morphflow.multiscale.lifting import fill
from napari_morphflow.multiscale.pyramid import Pyramid, shrink_array

# λ times the level's mean gradient, which weighs the data term alike on every level. More follows
# smaller pieces, but also the noise and the aliasing of lifted levels.
_ATTACHMENT_TIMES_CONTRAST = 0.6
# Samples between the nodes of the grey match. Fewer follow cupping better, but absorb texture.
_GREY_COARSENING = 4
# The edge of the median's window, by the lattice's period: the authors' sizes. A larger window
# removes more noise, and also any piece that is under half as thick.
_MEDIAN_EDGES = {1: 5, 2: 3}
# Shares of the specimen. Below the first, the levels are solved again, for longer. That also fits
# more of their aliasing, so the new field is kept only if it matches more by the second.
_ENOUGH_MATCHED = 0.9
_CLEARLY_MORE = 0.05
_LONGER = 4  # times the warps, and times θ, which limits how far one iteration moves


@dataclass(frozen=True)
class LevelSettings:
    """The settings of the same names in `Parameters`."""

    attachment: float | None
    tightness: float
    time_step: float
    warps: int
    iterations: int
    grey_matching: bool
    stabilise: bool
    scheme: str
    dual_step: str
    median: bool

    @property
    def by_authors(self) -> bool:
        return self.scheme == "authors"


def descend(
    reference: np.ndarray,
    deformed: np.ndarray,
    levels: range,
    pyramid: Pyramid,
    specimen: Specimen,
    start: np.ndarray,
    settings: LevelSettings,
) -> Iterator[tuple[int, np.ndarray]]:
    """Solve the `levels`, coarsest first, and yield the step and the field of each cubic one.

    The images are those of the finest level, and `start` is a field on the coarsest. Fields are
    in voxels of the scans.
    """
    images = {levels[-1]: (reference, deformed)}
    for level in range(levels[-1], levels[0], 3):
        first, second = (shrink_array(image, pyramid) for image in images[level])
        images[level + 3] = first, second

    def uniform_part(field: np.ndarray, step: int) -> Affine:
        inside = specimen.inside(Box.whole(field.shape[1:]), step)
        return Affine.of(field, step, inside) if settings.stabilise else Affine.still()

    step = 2 ** (levels[0] // 3)
    uniform = uniform_part(start, step)
    rest = start - uniform.sample(start.shape[1:], step)
    flux = None
    for level in filter(pyramid.has, levels):
        report(2.0 ** (levels[-1] - level - 1))
        step, above = 2 ** (level // 3), level % 3
        first, second = each(partial(pyramid.between, steps=above), images[level - above])
        inside = specimen.inside(Box.whole(first.shape), step)
        if level != levels[0]:
            rest = _pass_on(rest, level, first.shape, pyramid, settings.stabilise)
        trend, lattice = uniform.sample(first.shape, step), lattice_of(level, pyramid.long_axis)
        solver = LevelSolver(first.shape, lattice, settings.dual_step)
        if flux is not None:
            solver.set_flux(_pass_on(part, level, first.shape, pyramid, True) for part in flux)
            flux = None
        rest /= step
        _solve_level(solver, first, second, inside, trend / step, rest, lattice, settings, level)
        rest *= step
        if settings.by_authors and level != levels[-1]:
            flux = solver.flux()
        del solver
        if above == 0:
            field = trend + rest
            yield step, field
            uniform = uniform_part(field, step)
            rest = field - uniform.sample(first.shape, step)


def first_field(
    solve: Callable[[LevelSettings], Iterable[tuple[int, np.ndarray]]],
    settings: LevelSettings,
    matcher: Matcher,
) -> np.ndarray:
    """Return the field from which finishing starts. `solve` runs `descend` with given settings.

    A few warps do for most scans. Large strain needs more, and loose pieces need a search.
    """

    def attempt(settings: LevelSettings) -> tuple[np.ndarray, float]:
        *_, (_, field) = solve(settings)
        field = matcher.with_lost_pieces(field)
        return field, matcher.matched_share(field)

    field, matched = attempt(settings)
    if matched >= _ENOUGH_MATCHED:
        return field
    warps, tightness = _LONGER * settings.warps, _LONGER * settings.tightness
    with silenced():
        second, now_matched = attempt(replace(settings, warps=warps, tightness=tightness))
    return second if now_matched > matched + _CLEARLY_MORE else field


def _pass_on(
    field: np.ndarray, level: int, shape: tuple[int, ...], pyramid: Pyramid, unbiased: bool
) -> np.ndarray:
    """Carry a field to `level` from the level before it, by the inverse step with zero detail.

    That predicts a new point by the least of its neighbours; `unbiased` takes their mean.
    """
    if not pyramid.operators:
        return resample(field, 0, 0.5, shape)
    if level % 3 == 2:
        coarse, field = field, np.zeros((3, *shape), np.float32)
        field[:, ::2, ::2, ::2] = coarse
    operators = (("mean",) * 3 if unbiased else pyramid.operators)[: level % 3 + 1]
    return np.stack(each(lambda component: fill(component, operators, pyramid.long_axis), field))


def _solve_level(
    solver: LevelSolver,
    reference: np.ndarray,
    deformed: np.ndarray,
    inside: np.ndarray,
    trend: np.ndarray,
    rest: np.ndarray,
    lattice: Lattice,
    settings: LevelSettings,
    level: int,
) -> None:
    """Improve `rest`, the part of the field beyond `trend`. Total variation acts on it alone."""
    if settings.stabilise:
        if level:  # lifting raises the noise
            reference, deformed = smooth(reference, SPLINE_TAPS), smooth(deformed, SPLINE_TAPS)
        if not settings.by_authors:  # as the B-spline warp smooths the deformed scan
            reference = smooth(reference, SPLINE_TAPS)
    warp_deformed = _warper(deformed, lattice, settings)
    own_gradient = _gradient(reference, lattice, settings)
    reference = np.where(inside, reference, np.nan)
    contrast = thinned(np.linalg.norm(own_gradient, axis=0) + 0 * reference)
    attachment = settings.attachment or _ATTACHMENT_TIMES_CONTRAST / max(
        float(contrast.sum()) / max(contrast.size, 1), 1e-6
    )
    gain, offset = np.float32(1), np.float32(0)
    for count in range(settings.warps):
        warped, *slopes = warp_deformed(trend + rest)
        if settings.grey_matching and count == 0:
            greys = match_greys(reference, warped, _GREY_COARSENING)
            gain, offset = resample(greys, 0, 1 / _GREY_COARSENING, reference.shape)
        gradient = gain * np.stack(slopes)
        if settings.stabilise or settings.by_authors:
            gradient = (gradient + own_gradient) / 2
        solver.linearise(rest, gradient, gain * warped + offset - reference)
        solver.iterate(settings.iterations, attachment, settings.tightness, settings.time_step)
        solver.read(rest)
        if settings.stabilise and lattice.period == 1 and level:
            axis_medians(rest)
        if settings.median:
            _filter(rest, lattice)


def _gradient(image: np.ndarray, lattice: Lattice, settings: LevelSettings) -> np.ndarray:
    if settings.by_authors and lattice.period == 1:
        return five_point(image)
    return green_gauss(image, lattice)


def _warper(
    image: np.ndarray, lattice: Lattice, settings: LevelSettings
) -> Callable[[np.ndarray], Iterable[np.ndarray]]:
    """Return a function that warps an image and the three parts of its gradient by a field."""
    images = [image, *_gradient(image, lattice, settings)]
    if settings.by_authors:
        return partial(warp_linearly, np.stack(images))
    if not settings.stabilise:
        images = [_interpolating(image) for image in images]
    return warper(images)


def _filter(field: np.ndarray, lattice: Lattice) -> None:
    """Filter the points of each parity with a median among themselves."""
    for point in lattice.points:
        for samples in field[:, *(slice(odd, None, lattice.period) for odd in point)]:
            samples[...] = cube_median(samples, _MEDIAN_EDGES[lattice.period])


def _interpolating(image: np.ndarray) -> np.ndarray:
    """Return the coefficients of the B-spline that passes through the values."""
    missing = np.isnan(image)
    coefficients = np.where(missing, thinned(image).mean() if missing.any() else 0, image)
    for axis in range(3):
        check_cancelled()
        coefficients = ndi.spline_filter1d(coefficients, 3, axis, np.float32, "nearest")
    return np.where(missing, np.nan, coefficients)
