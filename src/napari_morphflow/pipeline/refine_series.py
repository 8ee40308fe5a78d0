"""Refining all stages of a series in the same boxes."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import Monitor, phase, watched_by
from napari_morphflow.io.store.folder import PathLike
from napari_morphflow.pipeline.cracks import Cracks, track_cracks
from napari_morphflow.pipeline.engine.resources import Resources
from napari_morphflow.pipeline.masks import with_context
from napari_morphflow.pipeline.packed_mask import PackedMask
from napari_morphflow.pipeline.refine import refine_stage
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.growing import GrowingRun, StageTarget
from napari_morphflow.pipeline.saved.origins import fingerprint
from napari_morphflow.pipeline.saved.records import stored_field
from napari_morphflow.pipeline.window import crop_result, place_result, window_of

_THIN = "In so thin a region, refining reads a crack's opening too low. Run it at Full instead."


def refine_series(
    stages: Sequence[Result],
    regions: Iterable[Box] | None = None,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    monitor: Monitor | None = None,
) -> list[Result]:
    """Take the previews of a series to full resolution, all in the same boxes.

    So a crack's place is sharp at the stages before it shows in a preview, too.

    Parameters
    ----------
    stages : sequence of Result
        Previews of one reference. Stages that were refined before keep their boxes as well.
    regions : iterable of Box, optional
        Boxes, or pairs of corners (z, y, x), in voxels of the reference. Unless given, the
        surroundings of the cracks of every stage.
    output, overwrite, memory_limit, scheduler, monitor
        As in `estimate`.

    Returns
    -------
    list of Result
        The stages at full resolution. Outside the boxes in their `refined`, they are the
        previews, interpolated.

    Raises
    ------
    ValueError
        The stages are no previews, their scans are missing, or a region lies outside the scan.

    Examples
    --------
    >>> previews = mf.estimate_series(mf.sample_series(48).scans[:3], mf.Parameters(end_level=6))
    >>> stages = mf.refine_series(previews, [mf.Box((16, 16, 16), (32, 32, 32))])
    >>> [stage.step for stage in stages]
    [1, 1]
    """
    resources = Resources(memory_limit, scheduler)
    previews = previews_of(stages)
    with watched_by(monitor):
        with phase(0, 0.1):
            given = boxes_around(track_cracks(previews)) if regions is None else regions
        boxes = [_as_box(box) for box in ([given] if isinstance(given, Box) else given)]
        boxes += dict.fromkeys(box for stage in stages for box in stage.refined or ())
        with phase(0.1, 1):
            if output is None:
                return refine_stages(previews, boxes, resources, None)
            scans = [previews[0].reference, *(preview.deformed for preview in previews)]
            identity = [boxes, [fingerprint(np.asarray(stored_field(p)[0][0])) for p in previews]]
            with GrowingRun(
                output,
                list(filter(None, scans)),
                previews[0].parameters,
                overwrite=overwrite,
                scheduler=scheduler,
                refine=identity,
                window=window_of(previews[-1]),
            ) as run:
                refine_stages(previews, boxes, resources, run)
                return run.complete()


def refine_stages(
    previews: Sequence[Result], boxes: Sequence[Box], resources: Resources, run: GrowingRun | None
) -> list[Result]:
    """Refine each preview, but for those that `run` holds already, and add it to `run`."""
    refined = run.finished if run else []
    while (index := len(refined)) < len(previews):
        preview = previews[index]
        title = preview.label if len(previews) > 1 else ""
        with phase(index / len(previews), (index + 1) / len(previews), title):
            with phase(0, 0.8 if run else 1):
                target = run.target() if run else None
                result = _refined(preview, boxes, resources, target)
            if _is_thin(preview):
                result = replace(result, warnings=(*result.warnings, _THIN))
            if run is None:
                refined.append(result)
            else:
                with phase(0.8, 1, "Saving"):
                    run.add(result)
    return refined


def _refined(
    preview: Result, boxes: Sequence[Box], resources: Resources, target: StageTarget | None
) -> Result:
    """Refine a preview; that of a region inside its own window, at that window's cost."""
    window = window_of(preview)
    if window is None or preview.reference is None or preview.deformed is None:
        return refine_stage(preview, boxes, resources=resources, target=target)
    inside = [part.within(window) for box in boxes if all((part := box.overlap(window)).shape)]
    if boxes and not inside:
        raise ValueError("The boxes lie outside the region that was measured. Draw one on it.")
    result = refine_stage(crop_result(preview, window), inside, resources=resources, target=target)
    result = place_result(replace(result, coarser=()), window, preview.reference, preview.deformed)
    coarser = (*preview.coarser, replace(preview, coarser=()))
    return replace(result, greys=preview.greys, coarser=coarser)


def _is_thin(preview: Result) -> bool:
    """Refining sees only the mask, and not the surroundings with which a thin region is solved."""
    if preview.given_mask is None:
        return False
    bounds = PackedMask.of(preview.given_mask.data).bounds()
    return with_context(bounds, preview.shape) != bounds


def boxes_around(cracks: Sequence[Cracks]) -> list[Box]:
    return list(dict.fromkeys(box for stage in cracks for box in stage.boxes()))


def _as_box(corners: Any) -> Box:
    try:
        start, stop = np.array(corners, float).reshape(2, 3)
        return Box(tuple(map(math.floor, start)), tuple(map(math.ceil, stop)))
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"A region is {corners!r}. Give two corners, as (z, y, x).") from None


def previews_of(stages: Sequence[Result]) -> list[Result]:
    """Return each stage or, if it is refined, the preview that it was refined from."""
    if not (isinstance(stages, Sequence) and stages and all(isinstance(s, Result) for s in stages)):
        raise ValueError("Give a list of previews, as estimate_series returns it.")
    if len({tuple(stage.shape) for stage in stages}) > 1:
        raise ValueError("The stages differ in shape. Give the previews of one reference scan.")
    if any(stage.reference is None or stage.deformed is None for stage in stages):
        raise ValueError("Refining needs the scans. Load the run again, and say where they are.")
    return [
        replace(stage.coarser[-1], coarser=stage.coarser[:-1])
        if stage.refined is not None and stage.coarser
        else stage
        for stage in stages
    ]
