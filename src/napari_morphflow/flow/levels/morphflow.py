"""MorphFlow: TV-L1 optical flow, coarse to fine, on the levels of a pyramid."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import check_cancelled, report
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.levels.tvl1 import LevelSolver
from napari_morphflow.flow.preparation.greys import match_greys, thinned
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.warp import warp
from napari_morphflow.multiscale.filters import SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.lattice import Lattice, green_gauss, lattice_of
from napari_morphflow.multiscale.lifting import fill
from napari_morphflow.multiscale.pyramid import Pyramid, shrink_array

_ATTACHMENT_TIMES_CONTRAST = 0.6
_GREY_COARSENING = 4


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
    for level in filter(pyramid.has, levels):
        report(2.0 ** (levels[-1] - level - 1))
        step, above = 2 ** (level // 3), level % 3
        first, second = (pyramid.between(image, above) for image in images[level - above])
        inside = specimen.inside(Box.whole(first.shape), step)
        if level != levels[0]:
            rest = _pass_on(rest, level, first.shape, pyramid, settings.stabilise)
        trend, lattice = uniform.sample(first.shape, step), lattice_of(level, pyramid.long_axis)
        rest = step * _solve_level(
            first, second, inside, trend / step, rest / step, lattice, settings, level
        )
        if above == 0:
            field = trend + rest
            yield step, field
            uniform = uniform_part(field, step)
            rest = field - uniform.sample(first.shape, step)


def _pass_on(
    field: np.ndarray, level: int, shape: tuple[int, ...], pyramid: Pyramid, unbiased: bool
) -> np.ndarray:
    """Carry a field to `level` from the level before it."""
    if not pyramid.operators:
        return resample(field, 0, 0.5, shape)
    if level % 3 == 2:
        coarse, field = field, np.zeros((3, *shape), np.float32)
        field[:, ::2, ::2, ::2] = coarse
    operators = (("mean",) * 3 if unbiased else pyramid.operators)[: level % 3 + 1]
    return np.stack([fill(component, operators, pyramid.long_axis) for component in field])


def _solve_level(
    reference: np.ndarray,
    deformed: np.ndarray,
    inside: np.ndarray,
    trend: np.ndarray,
    rest: np.ndarray,
    lattice: Lattice,
    settings: LevelSettings,
    level: int,
) -> np.ndarray:
    """Return `rest`, the part of the field beyond `trend`. Total variation acts on it alone."""
    if settings.stabilise:
        if level:  # lifting raises the noise
            reference, deformed = smooth(reference, SPLINE_TAPS), smooth(deformed, SPLINE_TAPS)
        reference = smooth(reference, SPLINE_TAPS)  # as the warp smooths the deformed scan
    splines = [deformed, *green_gauss(deformed, lattice)]
    if not settings.stabilise:
        splines = [_interpolating(image) for image in splines]
    own_gradient = green_gauss(reference, lattice)
    reference = np.where(inside, reference, np.nan)
    contrast = thinned(np.linalg.norm(own_gradient, axis=0) + 0 * reference)
    attachment = settings.attachment or _ATTACHMENT_TIMES_CONTRAST / max(
        float(contrast.sum()) / max(contrast.size, 1), 1e-6
    )
    solver = LevelSolver(reference.shape, lattice)
    gain, offset = np.float32(1), np.float32(0)
    for count in range(settings.warps):
        field = trend + rest
        warped, *slopes = (warp(spline, field) for spline in splines)
        if settings.grey_matching and count == 0:
            greys = match_greys(reference, warped, _GREY_COARSENING)
            gain, offset = resample(greys, 0, 1 / _GREY_COARSENING, reference.shape)
        gradient = gain * np.stack(slopes)
        if settings.stabilise:
            gradient = (gradient + own_gradient) / 2
        solver.linearise(rest, gradient, gain * warped + offset - reference)
        solver.iterate(settings.iterations, attachment, settings.tightness, settings.time_step)
        solver.read(rest)
        if settings.stabilise and lattice.period == 1 and level:
            rest = _median(rest)
    return rest


def _interpolating(image: np.ndarray) -> np.ndarray:
    """Return the coefficients of the B-spline that passes through the values."""
    missing = np.isnan(image)
    coefficients = np.where(missing, thinned(image).mean() if missing.any() else 0, image)
    for axis in range(3):
        check_cancelled()
        coefficients = ndi.spline_filter1d(coefficients, 3, axis, np.float32, "nearest")
    return np.where(missing, np.nan, coefficients)


def _median(field: np.ndarray) -> np.ndarray:
    """Take the median of three neighbours along each axis in turn."""
    for axis in (1, 2, 3):
        check_cancelled()
        rows = np.moveaxis(field, axis, 0)
        low, high = np.minimum(rows[:-2], rows[2:]), np.maximum(rows[:-2], rows[2:])
        np.clip(rows[1:-1], low, high, out=rows[1:-1])
    return field
