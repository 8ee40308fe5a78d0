"""From the scans to the field on cells of eight voxels from which finishing sets out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Array, Box, VoxelSize, grid_shape, shifted
from napari_morphflow.core.monitor import phase, silenced
from napari_morphflow.core.parallel import beside
from napari_morphflow.flow.finishing.calibration import calibrate
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid, detached, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sharpness import measure_softer
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.preparation.scanner import Scanner
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.multiscale.pyramid import GAUSSIAN, shrink, shrink_array
from napari_morphflow.pipeline.absurd import plausible
from napari_morphflow.pipeline.engine.checkpoints import (
    Arrays,
    Packed,
    kept,
    pack_grid,
    unpack_grid,
)
from napari_morphflow.pipeline.engine.faults.fault import Fault
from napari_morphflow.pipeline.engine.passes import Passes, unsolved
from napari_morphflow.pipeline.engine.survey import Survey
from napari_morphflow.pipeline.levels import level_of, levels_to_solve
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result


@dataclass(frozen=True)
class Outset:
    """All that the small copies have told. `air` is the reference's grey of air."""

    pair: ScanPair
    grid: Grid
    air: float
    same_data: bool
    faults: list[Fault]


def set_out(
    arrays: list[Array],
    parameters: Parameters,
    start: Result | None,
    voxel_size: VoxelSize | None,
    passes: Passes,
) -> Outset:
    """Survey the reference, the deformed scan and the mask, and solve on their small copies."""
    in_tiles = passes.plan.first_cell > COARSEST_CELL
    solve = partial(_on_whole_copies, arrays, parameters, start, voxel_size, passes)
    with phase(0, 0.5 if in_tiles else 1):
        outset = kept(passes.folder, "outset", solve, _pack, partial(_unpack, arrays))
    if not in_tiles:
        return outset
    with phase(0.5, 1, "Matching the scans"):
        pair, shared = outset.pair, (outset.pair, parameters.smoothness)
        domain = whole_cells(Box.whole(pair.reference.shape), COARSEST_CELL)
        cells = (COARSEST_CELL,)
        grid = passes.blend("copies", _on_copies_of_tile, shared, outset.grid, domain, cells)
        # What the coarser field left unaligned would pass for blur.
        pair = replace(pair, scanner=pair.scanner._replace(softer=measure_softer(pair, grid)))
    return replace(outset, pair=pair, grid=grid)


def _on_whole_copies(
    arrays: list[Array],
    parameters: Parameters,
    start: Result | None,
    voxel_size: VoxelSize | None,
    passes: Passes,
) -> Outset:
    cell = passes.plan.first_cell
    levels = levels_to_solve(tuple(arrays[0].shape), parameters, level_of(cell))
    with phase(0, 0.4, "Reading the scans"):
        survey = Survey(arrays, parameters, cell // 4, levels, passes.client)
    with phase(0.4, 0.5, "Finding the rigid motion"):
        guess = survey.first_guess(start, voxel_size)
    # The steps up to the first round keep only one core busy, and need no axis.
    axis = beside(partial(survey.find_axis, guess))
    air, same_data = survey.air, survey.same_data
    if passes.folder is not None and survey.overview > survey.base:
        axis.result()
        survey.reference.move_to_disk(passes.folder / "reference.npy")
        survey.deformed.move_to_disk(passes.folder / "deformed.npy")
    with phase(0.5, 0.7, "Solving the pyramid levels"):
        *_, (step, field) = survey.morphflow(guess)
    grid = survey.on_cells(survey.handed_over(guess, field, step), survey.overview, cell)
    del field
    with phase(0.7, 1, "Matching the scans"), silenced():
        survey.match_greys(grid, rounds=2)
        survey.scanner = Scanner(axis=axis.result())
        for step in sorted({survey.overview, survey.base}, reverse=True):
            grid = _relax(survey.pair(step), parameters.smoothness, grid, cell)
        survey.match_sharpness(grid)
        survey.match_greys(grid, rounds=4)
    return Outset(survey.pair(), grid, air, same_data, survey.faults(grid))


def _relax(copies: ScanPair, smoothness: float, grid: Grid, cell: int) -> Grid:
    finisher = Finisher(copies, calibrate(copies, grid, 4), smoothness, grid.box)
    return detached(finisher.relax(grid, cell))


def _on_copies_of_tile(shared: tuple[ScanPair, float], _: Box, grid: Grid) -> Grid:
    """Go on with the copies that were too large to be held for the whole volume."""
    pair, smoothness = shared
    if not grid.inside(pair.specimen).any():
        return unsolved(grid, COARSEST_CELL)
    pair, coarsest = pair.window(grid.box, grid.field), grid.cell // 4
    firsts, seconds = (_copies(scan, coarsest) for scan in (pair.reference, pair.deformed))
    for step in sorted(firsts, reverse=True):
        copies = replace(pair, reference=firsts[step], deformed=seconds[step], step=step)
        grid = _relax(copies, smoothness, grid, max(2 * step, COARSEST_CELL))
    return grid


def _copies(window: ScanWindow, coarsest: int) -> dict[int, ScanWindow]:
    """Return the smooth copies of a window by their steps, from 2 to `coarsest`."""
    box = whole_cells(window.box, coarsest).clipped(window.shape)

    def read(block: Box) -> np.ndarray:
        return window.read(shifted(block, box.start))

    (copy,), copies = shrink(read, box.shape, [(GAUSSIAN, 2)]), {}
    for step in (2**octave for octave in range(1, coarsest.bit_length())):
        copy = shrink_array(copy, GAUSSIAN) if step > 2 else copy
        copies[step] = ScanWindow(copy, grid_shape(window.shape, step), box.sampled(step).start)
    return copies


def _pack(outset: Outset) -> Packed:
    pair, specimen = outset.pair, outset.pair.specimen
    arrays, record = pack_grid(outset.grid)
    arrays |= {"greys": pair.greys} | ({} if specimen.depth is None else {"depth": specimen.depth})
    return arrays, record | {
        "has gaps": [bool(pair.reference.has_gaps), bool(pair.deformed.has_gaps)],
        "specimen": [specimen.depth_step, specimen.air],
        "greys step": pair.greys_step,
        "scanner": pair.scanner,
        "air": outset.air,
        "same data": bool(outset.same_data),
        "faults": outset.faults,
    }


def _unpack(inputs: list[Array], arrays: Arrays, record: Mapping[str, Any]) -> Outset:
    first, second = (
        replace(ScanWindow.of(plausible(scan) if has_gaps else scan), has_gaps=has_gaps)
        for scan, has_gaps in zip(inputs[:2], record["has gaps"], strict=True)
    )
    specimen = Specimen(inputs[2], arrays.get("depth"), *record["specimen"])
    softer, axis = record["scanner"]
    scanner = Scanner(softer, axis and Axis(int(axis[0]), tuple(axis[1])))
    pair = ScanPair(first, second, specimen, arrays["greys"], record["greys step"], 1, scanner)
    faults = [Fault(*fault) for fault in record.get("faults", ())]
    return Outset(pair, unpack_grid(arrays, record), record["air"], record["same data"], faults)
