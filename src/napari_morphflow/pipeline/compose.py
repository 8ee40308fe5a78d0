"""Joining two stages into one, and taking one from another."""

from dataclasses import replace

import numpy as np

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lazy import lazy_array, read
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sampling import inside, times
from napari_morphflow.pipeline.result import Result, field_of


def compose(first: Result, second: Result) -> Result:
    """Return the motion of `first` followed by that of `second`, on the grid of `first`.

    Parameters
    ----------
    first, second : Result
        The reference of `second` is the deformed scan of `first`.

    Returns
    -------
    Result
        u02(x) = u01(x) + u12(x + u01(x)). The field is held in memory if that of `first` is, and
        is lazy otherwise. Its cracks are found by their jumps alone.
    """
    one, two = field_of(first), field_of(second)
    if first.voxel_size and second.voxel_size and not np.allclose(one.spacing, two.spacing, 1e-3):
        raise ValueError(
            f"The stages have voxels of {first.voxel_size} and {second.voxel_size} µm. Resample "
            "the scans to one voxel size."
        )

    def displacement(box: Box) -> np.ndarray:
        return read(one.displacement, box) + two.at(one.moved(box, one.step))

    def mask(box: Box) -> np.ndarray:
        between = one.moved(box, one.step)
        return one.measured(box) & inside(between, two.shape) & two.measured_at(between)

    arrays: list[Array] = [
        lazy_array(displacement, (3, *one.grid)),
        lazy_array(mask, one.grid, bool),
    ]
    if isinstance(first.displacement, np.ndarray):
        arrays = [_computed(array) for array in arrays]
    diagnosis = None
    if first.diagnosis is not None and second.diagnosis is not None:
        voxels = first.diagnosis.voxels()
        diagnosis = first.diagnosis.with_error_of(second.diagnosis, voxels + one.at(voxels.T).T)
    return replace(
        first,
        diagnosis=diagnosis,
        displacement=arrays[0],
        mask=arrays[1],
        deformed=second.deformed,
        greys=None,
        label=second.label,
        load=second.load,
        warnings=tuple(dict.fromkeys(first.warnings + second.warnings)),
        coarser=(),
    )


def increment(before: Result, after: Result) -> Result:
    """Return the change from one stage to a later one, lazily and on their common reference.

    Parameters
    ----------
    before, after : Result
        Two stages of one reference, at one resolution.

    Returns
    -------
    Result
        The difference of the fields, in axes that turn with the specimen up to `before`, so that
        turning between the stages is not read as strain. It holds no deformed scan.
    """
    one, two = field_of(before), field_of(after)
    if (one.step, one.grid) != (two.step, two.grid):
        raise ValueError(
            f"The stages lie on different grids: {one.grid} with step {one.step}, and {two.grid} "
            f"with step {two.step}. Measure both from one reference, at one resolution."
        )

    def displacement(box: Box) -> np.ndarray:
        change = read(two.displacement, box) - read(one.displacement, box)
        return times(np.linalg.inv(one.rigid.matrix), change)

    diagnosis = None
    if before.diagnosis is not None and after.diagnosis is not None:
        diagnosis = after.diagnosis.with_error_of(before.diagnosis, after.diagnosis.voxels())
    return replace(
        after,
        diagnosis=diagnosis,
        displacement=lazy_array(displacement, (3, *one.grid)),
        mask=lazy_array(lambda box: one.measured(box) & two.measured(box), one.grid, bool),
        deformed=None,
        greys=None,
        warnings=tuple(dict.fromkeys(before.warnings + after.warnings)),
        coarser=(),
    )


def _computed(array: Array) -> np.ndarray:
    values = np.empty(array.shape, array.dtype)

    def fill(box: Box) -> None:
        values[(slice(None),) * (values.ndim - 3) + box.slices] = read(array, box)

    each(fill, Box.whole(array.shape[-3:]).split(64))
    return values
