"""Finding the dark sheets that cracks leave in the residual of the whole volume."""

from collections.abc import Sequence
from dataclasses import replace

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.monitor import silenced
from napari_morphflow.flow.finishing.false_sheets import stands_still
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.gaps import place_gaps
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.sheet_search import DarkPoints, find_points, sheets_of
from napari_morphflow.flow.finishing.small_cracks import fit_small_cracks, small_sheets
from napari_morphflow.pipeline.engine.passes import AT_ONCE, Passes

_SHEET_HALO = 16


def with_sheets(
    finisher: Finisher,
    grid: Grid,
    air: float,
    passes: Passes = AT_ONCE,
    boxes: Sequence[Box] | None = None,
) -> tuple[Finisher, float]:
    """Find the dark sheets, in `boxes` or everywhere. Returns the thinnest that would show, too."""
    pair = finisher.scaled_pair
    found: dict[Box, DarkPoints] = {}
    if boxes:
        found[grid.box] = find_points(pair, grid, air, boxes)
    else:
        passes.over(_points_of_tile, (finisher, air), grid, _SHEET_HALO, found.__setitem__)
    # In a fixed order, so that the result does not depend on the workers.
    sheets, thinnest = sheets_of(DarkPoints.joined([found.pop(tile) for tile in sorted(found)]))
    sheets = place_gaps(pair, grid, sheets)
    doubtful = stands_still(pair, grid, sheets)
    is_small = small_sheets(sheets)
    if is_small.any() and not (is_small | doubtful).all():
        # The first field ramps across the large cracks, which would spoil the fit of the small.
        large = replace(finisher, sheets=sheets.selected(~(is_small | doubtful)))
        with silenced():
            grid = passes.relax("large-cracks", large, grid, grid.cell)
    sheets = fit_small_cracks(pair, grid, sheets, doubtful, finisher.calibration.force_variance)
    return replace(finisher, sheets=sheets), thinnest


def _points_of_tile(shared: tuple[Finisher, float], tile: Box, grid: Grid) -> DarkPoints:
    finisher, air = shared
    if tile == finisher.domain:
        return find_points(finisher.scaled_pair, grid, air, [tile])
    finisher = finisher.in_memory(grid, grid.box) or finisher
    return find_points(finisher.scaled_pair, grid, air, [tile]).condensed(tile)
