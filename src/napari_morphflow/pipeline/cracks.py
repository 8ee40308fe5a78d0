"""Finding the cracks of a result, and following them through the stages."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real

import dask.array as da
import numpy as np

from napari_morphflow.analysis.cracks.find import find_points
from napari_morphflow.analysis.cracks.model import Cracks, jump_limit
from napari_morphflow.analysis.cracks.searched_field import SearchedField, on_all_cores
from napari_morphflow.analysis.cracks.table import CrackRow
from napari_morphflow.analysis.cracks.tracking import numbered
from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.monitor import Monitor, phase, watched_by
from napari_morphflow.pipeline.engine.cluster import connected, map_tasks
from napari_morphflow.pipeline.result import Result

__all__ = ["CrackRow", "Cracks", "find_cracks", "track_cracks"]

SENSITIVITY_RANGE = (0.1, 10.0)
_FEWEST_SAMPLES = 9  # across the specimen; among fewer, a jump passes for a stretch


def find_cracks(
    result: Result,
    *,
    sensitivity: float = 1.0,
    monitor: Monitor | None = None,
    scheduler: str | None = None,
) -> Cracks:
    """Find the cracks that the load opened, closed or slid, numbered from the largest.

    A crack is a sheet across which the field jumps. Most have darkened the deformed scan too, and
    the run has kept where, so this needs no scans.

    Parameters
    ----------
    result : Result
        The field of one stage, at any resolution. It is read block by block. Of a refined
        preview, only the refined boxes are searched.
    sensitivity : float
        From 0.1 to 10. The threshold that the field's noise sets is divided by it, so 2 finds
        jumps half as large, and more false ones. Below 1, small dark sheets are left out too.
    monitor : Monitor, optional
        Follows the progress, and can cancel.
    scheduler : str, optional
        The address of a Dask scheduler. Its workers then read and search a saved result, which
        they must see at the same path. The cracks are the same. One in memory is searched here.

    Returns
    -------
    Cracks
        The cracks as maps, as a table and in words.

    Examples
    --------
    >>> scans = mf.sample_series(48).scans
    >>> cracks = mf.find_cracks(mf.estimate(scans[0], scans[-1]))
    >>> cracks.table[0].witnesses
    ('jump', 'dark sheet')
    """
    if not isinstance(result, Result):
        raise ValueError(
            f"find_cracks takes the result of one stage, not a {type(result).__name__}. "
            "For a series of results, use track_cracks."
        )
    least, most = SENSITIVITY_RANGE
    if not isinstance(sensitivity, Real) or not least <= float(sensitivity) <= most:
        raise ValueError(
            f"The sensitivity is {sensitivity!r}. Give a number from {least:g} to {most:g}."
        )
    mask = _RefinedPart(result.mask, result.refined) if result.refined else result.mask
    field = SearchedField(result.displacement, mask, result.step)
    is_saved = not any(
        isinstance(array, np.ndarray | da.Array) for array in (result.displacement, result.mask)
    )
    with watched_by(monitor), connected(scheduler) as client, phase(0, 1, "Finding cracks"):
        spread = (
            partial(map_tasks, workers=1, client=client) if client and is_saved else on_all_cores
        )
        points, threshold, searched = find_points(
            field, result.voxel_size, float(sensitivity), result.diagnosis, spread
        )
    # The threshold is in voxels, so the longest edge decides what is sure to be found.
    edges, diagnosis = result.voxel_size or (1.0, 1.0, 1.0), result.diagnosis
    limit = jump_limit(threshold * max(edges), result.voxel_size)
    if diagnosis is not None:
        opening = diagnosis.least_opening * max(edges) / min(float(sensitivity), 1)
        limit = opening if diagnosis.knows_sheets else max(opening, limit)
    if searched ** (1 / 3) < _FEWEST_SAMPLES * result.step and not result.refined:
        limit = math.inf
    return Cracks(
        _points=points,
        _first_stages=dict.fromkeys(np.unique(points.number).tolist(), result.label),
        step=int(result.step),
        shape=tuple(map(int, result.shape)),
        voxel_size=result.voxel_size,
        threshold=threshold * float(max(edges)),
        limit=float(limit),
        searched_volume=searched * math.prod(edges),
        searched_share=_searched_share(result, searched),
        sensitivity=float(sensitivity),
        label=result.label,
        load=result.load,
        load_unit=result.load_unit,
    )


class _RefinedPart:
    """A mask within some boxes. Outside them a refined preview has a crack as a mere ramp."""

    def __init__(self, mask: Array, boxes: Sequence[Box]) -> None:
        self.shape, self._mask, self._corners = tuple(mask.shape), mask, np.array(boxes, int)

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        box = Box(*zip(*((span.start, span.stop) for span in index[-3:]), strict=True))
        meets = (self._corners[:, 0] < box.stop) & (self._corners[:, 1] > box.start)
        inside = np.zeros(box.shape, bool)
        for start, stop in self._corners[meets.all(axis=1)].tolist():
            inside[Box(start, stop).overlap(box).within(box).slices] = True
        return inside & lazy.read(self._mask, box) if inside.any() else inside


def _searched_share(result: Result, searched: float) -> float:
    if not result.refined:
        return 1.0
    preview = result.coarser[0] if result.coarser else result
    specimen = np.mean(np.asarray(preview.mask)) * math.prod(result.shape)
    return min(searched / max(float(specimen), 1.0), 1.0)


def track_cracks(
    results: Sequence[Result],
    *,
    sensitivity: float = 1.0,
    monitor: Monitor | None = None,
    scheduler: str | None = None,
) -> list[Cracks]:
    """Find the cracks of every stage of a series. A crack keeps its number across the stages.

    Parameters
    ----------
    results : sequence of Result
        The stages of one reference scan, in the order of loading.
    sensitivity, monitor, scheduler
        As for `find_cracks`.

    Returns
    -------
    list of Cracks
        One for each stage. Cracks that grow together take the lowest of their numbers, and list
        the others as their `parents`.
    """
    results = [results] if isinstance(results, Result) else list(results)
    if not all(isinstance(result, Result) for result in results):
        raise ValueError("track_cracks takes results. Pass what estimate_series or load returned.")
    if len({(tuple(result.shape), result.voxel_size) for result in results}) > 1:
        raise ValueError(
            "The stages differ in shape or voxel size. Pass the results of one reference scan."
        )
    stages = []
    with watched_by(monitor):
        for index, result in enumerate(results):
            label = result.label or f"Stage {index + 1}"
            with phase(index / len(results), (index + 1) / len(results), label):
                cracks = find_cracks(result, sensitivity=sensitivity, scheduler=scheduler)
            stages.append(replace(cracks, label=label))
        return numbered(stages)


def crack_stages(cracks: Cracks | Sequence[Cracks]) -> list[Cracks]:
    """Return the cracks of one or more stages as a list, checked for an export."""
    stages = [cracks] if isinstance(cracks, Cracks) else list(cracks)
    if not stages or not all(isinstance(stage, Cracks) for stage in stages):
        raise ValueError("These are no cracks. Pass what find_cracks or track_cracks returned.")
    if len({stage.unit for stage in stages}) > 1:
        raise ValueError("Some stages are in µm and some in voxels. Export them separately.")
    return stages
