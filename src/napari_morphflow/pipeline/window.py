"""Solving in a window of the scans, and placing the result back on the whole reference."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape
from napari_morphflow.core.lazy import read
from napari_morphflow.io.readers.file_array import FileArray
from napari_morphflow.io.volume import Volume
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.pipeline.disputes import with_misfit_warnings
from napari_morphflow.pipeline.result import GreyMatch, Result

_FIRST_MARGIN = 24  # voxels around the mask: room for its material to move
_REACH = 8  # voxels that the solver reads around a place
_ALIGNMENT = 32  # a window starts on a sample of every resolution
_WORTH_CROPPING = 0.5  # of the scan's voxels
_MOST_GREY_SAMPLES = 128**3
_MOST_MOTION_SAMPLES = 128**3


class ShiftedArray(FileArray):
    """An array on another grid, on which it starts at sample `start`. Nothing is copied.

    Beyond the array lies `fill` or, without one, the nearest value on its edge.
    """

    def __init__(self, inner: Array, start: Shape, grid: Shape, fill: float | None = None) -> None:
        path = Path(getattr(inner, "path", None) or "The region")
        super().__init__(path, (*inner.shape[:-3], *grid), np.dtype(inner.dtype))
        self.inner, self.start, self.fill = inner, tuple(start), fill

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        wanted = [
            np.arange(part.start, part.stop, part.step) - first
            for part, first in zip(box[-3:], self.start, strict=True)
        ]
        nearest = [
            np.clip(indices, 0, size - 1)
            for indices, size in zip(wanted, self.inner.shape[-3:], strict=True)
        ]
        beyond = [a != b for a, b in zip(wanted, nearest, strict=True)]
        if self.fill is not None and any(part.all() for part in beyond):
            out[...] = self.fill
            return
        span = Box(tuple(int(n[0]) for n in nearest), tuple(int(n[-1]) + 1 for n in nearest))
        values = read(self.inner, span)[box[:-3]]
        for axis, indices in enumerate(nearest, -3):
            if len(indices) != values.shape[axis] or beyond[axis].any():
                values = values.take(indices - indices[0], axis)
        out[...] = values
        if self.fill is not None:
            for axis, part in enumerate(beyond, -3):
                np.moveaxis(out, axis, 0)[part] = self.fill


def windows_around(bounds: Box, shape: Shape, step: int) -> Iterator[tuple[Box, float]]:
    """Yield ever larger windows, each with the largest motion that it has room for.

    The last is the whole scan.
    """
    margin, alignment = _FIRST_MARGIN, max(_ALIGNMENT, step)
    while True:
        start, stop = bounds.grown(margin).clipped(shape)
        window = Box(tuple(first - first % alignment for first in start), stop)
        if math.prod(window.shape) > _WORTH_CROPPING * math.prod(shape):
            break
        yield window, margin - _REACH
        margin *= 3
    yield Box.whole(shape), math.inf


def largest_motion(result: Result) -> float:
    coarsest = result.coarser[0] if result.coarser else result
    stride = math.ceil((math.prod(coarsest.mask.shape) / _MOST_MOTION_SAMPLES) ** (1 / 3))
    thinned = (..., *[slice(None, None, stride)] * 3)
    measured = np.asarray(coarsest.displacement[thinned])[:, np.asarray(coarsest.mask[thinned])]
    return float(np.abs(measured).max()) if measured.size else math.inf


def window_of(result: Result) -> Box | None:
    """Return the voxels for which a result has a field of its own, unless that is all."""
    field = result.displacement
    if not isinstance(field, ShiftedArray):
        return None
    stop = tuple(map(sum, zip(field.start, field.inner.shape[-3:], strict=True)))
    return Box(field.start, stop).scaled(result.step).clipped(result.shape)


def stored_field(result: Result) -> tuple[Array, Array]:
    """Return the displacement and the mask as they are saved: of a region, only its window."""
    arrays = result.displacement, result.mask
    if all(isinstance(array, ShiftedArray) for array in arrays):
        return arrays[0].inner, arrays[1].inner
    return arrays


def crop_scan(scan: Volume, window: Box) -> Volume:
    return replace(scan, data=_cropped(scan.data, window.clipped(scan.data.shape)), source=None)


def crop_result(result: Result, window: Box) -> Result:
    """Return the result as if the scans had been only `window`."""
    samples = window.sampled(result.step)
    return replace(
        result,
        displacement=_cropped(result.displacement, samples),
        mask=_cropped(result.mask, samples),
        shape=window.shape,
        reference=result.reference and crop_scan(result.reference, window),
        deformed=result.deformed and crop_scan(result.deformed, window),
        greys=result.greys and _moved_greys(result.greys, np.array(window.start), window.shape),
        diagnosis=result.diagnosis and result.diagnosis.moved(-np.array(window.start)),
        coarser=(),
    )


def place_result(result: Result, window: Box, reference: Volume, deformed: Volume) -> Result:
    """Return the result of a window on the whole scans. Nothing outside it counts as measured."""
    shape = tuple(reference.data.shape)
    start, grid = window.sampled(result.step).start, grid_shape(shape, result.step)
    whole = Box.whole(shape).within(window)
    diagnosis = result.diagnosis and result.diagnosis.moved(np.array(window.start))
    return replace(
        result,
        displacement=ShiftedArray(result.displacement, start, grid),
        mask=ShiftedArray(result.mask, start, grid, fill=0),
        shape=shape,
        reference=reference,
        deformed=deformed,
        greys=result.greys and _moved_greys(result.greys, np.array(whole.start), shape),
        diagnosis=diagnosis,
        warnings=with_misfit_warnings(result.warnings, diagnosis),
        coarser=tuple(
            place_result(coarse, window, reference, deformed)
            for coarse in result.coarser
            if is_aligned(window, coarse.step)
        ),
        refined=result.refined and tuple(box.within(whole) for box in result.refined),
    )


def is_aligned(window: Box, step: int) -> bool:
    return not any(first % step for first in window.start)


def _cropped(array: Array, box: Box) -> Array:
    if isinstance(array, np.ndarray):
        return array[(..., *box.slices)]
    if isinstance(array, ShiftedArray) and (array.start, array.inner.shape[-3:]) == (
        box.start,
        box.shape,
    ):
        return array.inner
    return ShiftedArray(array, tuple(-first for first in box.start), box.shape)


def _moved_greys(greys: GreyMatch, origin: np.ndarray, shape: Shape) -> GreyMatch:
    """Return the maps for a scan of `shape` that starts at `origin`. They are held in memory."""
    step = greys.step
    while math.prod(grid_shape(shape, step)) > _MOST_GREY_SAMPLES:
        step *= 2
    gain, offset = (
        resample(values, origin / greys.step, step / greys.step, grid_shape(shape, step))
        for values in (greys.gain, greys.offset)
    )
    return replace(greys, gain=gain, offset=offset, step=step)
