"""Taking a preview to full resolution, only where it matters."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Array, Box, Shape, grid_shape, read_box
from napari_morphflow.core.lazy import lazy_array
from napari_morphflow.core.monitor import Monitor, phase, silenced, watched_by
from napari_morphflow.core.parallel import thread_count
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.calibration import adapt
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.preparation.scanner import Scanner
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.flow.warp import UNMATCHED
from napari_morphflow.io.store.arrays import StoredArray
from napari_morphflow.io.store.folder import PathLike
from napari_morphflow.multiscale.filters import upsampled
from napari_morphflow.pipeline.absurd import plausible
from napari_morphflow.pipeline.cracks import find_cracks
from napari_morphflow.pipeline.disputes import with_misfit_warnings
from napari_morphflow.pipeline.engine.cluster import connected
from napari_morphflow.pipeline.engine.resources import (
    Resources,
    reviewed_block,
    tile_bytes,
    too_little_memory,
)
from napari_morphflow.pipeline.engine.reviewing import Doubts
from napari_morphflow.pipeline.engine.sheets import with_sheets
from napari_morphflow.pipeline.engine.tiles import Tile, receipt_for, solve_tiles
from napari_morphflow.pipeline.engine.warm_up import ensure_compiled
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.growing import GrowingRun, StageTarget
from napari_morphflow.pipeline.saved.origins import fingerprint

_CELL = COARSEST_CELL
_HALO = 8
_LARGEST_TILE = 128
_WORTH_SPLITTING = 0.9


def refine(
    preview: Result,
    regions: Iterable[Box] | None = None,
    *,
    output: PathLike | None = None,
    overwrite: bool = False,
    memory_limit: int | str | None = None,
    scheduler: str | None = None,
    monitor: Monitor | None = None,
) -> Result:
    """Solve a preview at full resolution around its cracks, or inside the given `regions`.

    Parameters
    ----------
    preview : Result
        A result at 1/2 resolution or coarser, with its scans.
    regions : iterable of Box, optional
        Each may also be a pair of corners (z, y, x), in voxels of the reference.
    output, overwrite, memory_limit, scheduler, monitor
        As for `estimate`.

    Returns
    -------
    Result
        At full resolution. Its `refined` lists the boxes that were solved; elsewhere it is the
        preview, interpolated.

    Examples
    --------
    >>> scans = mf.sample_series(48).scans
    >>> preview = mf.estimate(scans[0], scans[-1], mf.Parameters(end_level=6))
    >>> mf.refine(preview, [((16, 0, 0), (32, 48, 48))]).refined
    (Box(start=(16, 0, 0), stop=(32, 48, 48)),)
    """
    resources = Resources(memory_limit, scheduler)
    with watched_by(monitor):
        scans = _scans_of(preview)
        boxes = _regions(preview, regions)
        if output is None:
            return refine_stage(preview, boxes, resources=resources)
        identity = [
            fingerprint(np.asarray(preview.displacement[0])),
            [[*box.start, *box.stop] for box in boxes],
        ]
        with GrowingRun(
            output,
            scans,
            preview.parameters,
            overwrite=overwrite,
            refine=identity,
            scheduler=scheduler,
        ) as run:
            if not run.finished:
                with phase(0, 0.8):
                    result = refine_stage(preview, boxes, resources=resources, target=run.target())
                with phase(0.8, 1, "Saving"):
                    run.add(result)
            return run.complete()[0]


def refine_stage(
    preview: Result,
    regions: Iterable[Box] | None = None,
    *,
    resources: Resources,
    target: StageTarget | None = None,
) -> Result:
    _scans_of(preview)
    boxes = _cover(_regions(preview, regions), preview.shape)
    one_tile = tile_bytes(_LARGEST_TILE, _HALO, 1, preview.shape)
    held = 0 if target else 13 * sum(math.prod(box.shape) for box in boxes)
    held += 150 * math.prod(grid_shape(preview.shape, _CELL))
    workers = min(int((resources.budget() - held) // one_tile), thread_count())
    if workers < 1:
        remedy = "Refine a smaller region, give an output path, or allow more memory."
        raise too_little_memory(held + one_tile, resources, remedy)
    tiles, diagnosis = [], preview.diagnosis
    spare = (resources.budget() - held) / workers - one_tile
    with connected(resources.scheduler) as client, phase(0, 1, "Refining"):
        if boxes:
            ensure_compiled()
            finisher, grid = _resume_from(preview)
            if diagnosis is not None and diagnosis.knows_sheets:
                finisher = replace(finisher, sheets=diagnosis.sheets)
            elif diagnosis is not None and diagnosis.air is not None:
                with silenced():
                    air = diagnosis.air - finisher.pair.reference.centre
                    finisher, _ = with_sheets(finisher, grid, air, boxes=boxes)
                diagnosis = replace(diagnosis, sheets=finisher.sheets)
            doubts = None
            if diagnosis is not None and diagnosis.air is not None:
                air = diagnosis.air - finisher.pair.reference.centre
                doubts = Doubts(None, air, reviewed_block(spare, preview.shape))
            tiles = [replace(_tile(grid, box, target), doubts=doubts) for box in boxes]
            findings = solve_tiles(finisher, tiles, workers, client)
            diagnosis = diagnosis and findings.applied_to(diagnosis)
    fields, masks = ([(tile.box, tile.arrays[i]) for tile in tiles] for i in range(2))
    return replace(
        preview,
        displacement=lazy_array(
            partial(_patched, preview.displacement, preview.step, fields), (3, *preview.shape)
        ),
        mask=lazy_array(partial(_patched, preview.mask, preview.step, masks), preview.shape, bool),
        step=1,
        diagnosis=diagnosis,
        warnings=with_misfit_warnings(preview.warnings, diagnosis),
        parameters=preview.parameters.replace(end_level=0),
        coarser=(*preview.coarser, replace(preview, coarser=())),
        refined=tuple(boxes),
    )


def _scans_of(preview: Result) -> list[Any]:
    if not isinstance(preview, Result):
        raise ValueError(
            f"The preview is a {type(preview).__name__}. Give the result of one stage."
        )
    if preview.step == 1:
        raise ValueError("This result is at full resolution already. Refine a preview.")
    if preview.reference is None or preview.deformed is None:
        raise ValueError("Refining needs the scans. Load the run again, and say where they are.")
    return [preview.reference, preview.deformed]


def _regions(preview: Result, regions: Iterable[Any] | None) -> list[Box]:
    if regions is None:
        return list(find_cracks(preview).boxes())
    boxes = []
    for region in [regions] if isinstance(regions, Box) else regions:
        try:
            start, stop = np.array(region, float).reshape(2, 3)
            box = Box(tuple(map(math.floor, start)), tuple(map(math.ceil, stop)))
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"A region is {region!r}. Give two corners, as (z, y, x).") from None
        boxes.append(box.clipped(preview.shape))
        if 0 in boxes[-1].shape:
            raise ValueError(
                f"The region from {box.start} to {box.stop} holds none of the scan's "
                f"{preview.shape} voxels. Give its lower corner first, in voxels."
            )
    return boxes


def _cover(regions: Sequence[Box], shape: Shape) -> list[Box]:
    """Cover the regions with boxes of whole cells that do not overlap and are cheap to solve."""
    wanted = np.zeros(grid_shape(shape, _CELL), bool)
    for region in regions:
        wanted[whole_cells(region, _CELL).sampled(_CELL).slices] = True

    def cost(cells: Sequence[Box]) -> int:
        return sum(math.prod(box.grown(_HALO // _CELL).shape) for box in cells)

    def tight(box: Box) -> list[Box]:
        found = np.argwhere(wanted[box.slices]) + box.start
        return [Box.around(found)] if len(found) else []

    def cover(box: Box) -> list[Box]:
        halves = [-(-size // 2) if size > 4 else size for size in box.shape]
        parts = [part for half in box.split(halves) for part in tight(half)]
        if parts == [box]:
            return parts
        pieces = [piece for part in parts for piece in cover(part)]
        return pieces if cost(pieces) < _WORTH_SPLITTING * cost([box]) else [box]

    # Tiles begin where the regions do, so that a thin crack is not cut along its length.
    tiles = [t for box in tight(Box.whole(wanted.shape)) for t in box.split(_LARGEST_TILE // _CELL)]
    cells = [piece for tile in tiles for box in tight(tile) for piece in cover(box)]
    # The largest first, so that no core is left with a large one at the end.
    cells.sort(key=lambda box: -cost([box]))
    return [box.scaled(_CELL).clipped(shape) for box in cells]


def _resume_from(preview: Result) -> tuple[Finisher, Grid]:
    """Rebuild the finishing phase's state from what a result holds."""
    stride = max(_CELL // preview.step, 1)
    field = np.asarray(preview.displacement[:, ::stride, ::stride, ::stride])
    mask = np.asarray(preview.mask)
    step, domain = stride * preview.step, whole_cells(Box.whole(preview.shape), _CELL)
    uniform = Affine.of(field, step, mask[::stride, ::stride, ::stride])
    grid = Grid.from_samples(field, step, uniform, domain, _CELL)
    first, second = (
        replace(ScanWindow.of(plausible(scan.data)), has_gaps=scan.data.dtype.kind == "f")
        for scan in _scans_of(preview)
    )
    greys, greys_step = UNMATCHED.copy(), _CELL
    if preview.greys is not None:
        greys, greys_step = np.stack([preview.greys.gain, preview.greys.offset]), preview.greys.step
    greys[1] += greys[0] * second.centre - first.centre
    specimen = Specimen(depth=mask - np.float32(0.5), depth_step=preview.step)
    scanner = Scanner()
    if (known := preview.diagnosis) is not None:
        scanner = Scanner(known.softer, known.axis and Axis(known.axis[0], known.axis[1:]))
    pair = ScanPair(first, second, specimen, greys, greys_step, scanner=scanner)
    return Finisher(*adapt(pair, grid, 24), preview.parameters.smoothness, domain), grid


def _tile(grid: Grid, box: Box, target: StageTarget | None) -> Tile:
    near = grid.crop(box.grown(_HALO))
    slope = np.empty_like(near.slope)
    for axis in range(3):
        steps = np.diff(near.field, axis=axis + 1)
        # A median along the axis keeps the strain, and leaves out the jump at a crack.
        steps = ndi.median_filter(steps, 5, axes=[axis + 1], mode="mirror")
        slope[axis] = read_box(steps, Box.whole(near.field.shape[1:]))
    receipt = receipt_for(box, target)
    arrays = [
        StoredArray.create(receipt.with_name(f"{name}-{receipt.name}"), shape, dtype)
        if receipt
        else np.empty(shape, dtype)
        for name, shape, dtype in (("field", (3, *box.shape), "f4"), ("mask", box.shape, "?"))
    ]
    near = replace(near, slope=slope)
    return Tile(box, near, _CELL, 1, (arrays[0], arrays[1]), Box.whole(box.shape), receipt)


def _patched(coarse: Array, step: int, patches: list[tuple[Box, Array]], box: Box) -> np.ndarray:
    values = upsampled(coarse, step, box)
    values = values > 0.5 if coarse.dtype == bool else values
    for place, patch in patches:
        common = place.overlap(box)
        if 0 not in common.shape:
            values[..., *common.within(box).slices] = read_box(patch, common.within(place))
    return values
