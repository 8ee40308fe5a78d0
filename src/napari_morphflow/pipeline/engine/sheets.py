"""Finding the dark sheets that cracks leave in the residual of the whole volume.

All that reads the scans or the field is a task. This process only links and judges the points.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, groups_of
from napari_morphflow.core.monitor import phase, silenced
from napari_morphflow.core.parallel import each
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.flow.finishing.false_sheets import stands_still, still_signs
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.gaps import place_gaps
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.sheet_search import DarkPoints, find_points, sheets_of
from napari_morphflow.flow.finishing.small_cracks import (
    fit_small_crack,
    small_groups,
    small_sheets,
    with_openings,
)
from napari_morphflow.pipeline.engine.checkpoints import read_packed, write_packed
from napari_morphflow.pipeline.engine.cluster import map_tasks
from napari_morphflow.pipeline.engine.passes import AT_ONCE, Passes

_SHEET_HALO = 16
_NOISE_REACH = 32  # voxels past a tile, within which nearly all of its clusters of noise end
_BLOCK = 192  # voxels; the points in such a block read the scans together


def with_sheets(
    finisher: Finisher,
    grid: Grid,
    air: float,
    passes: Passes = AT_ONCE,
    boxes: Sequence[Box] | None = None,
) -> tuple[Finisher, float]:
    """Find the dark sheets, in `boxes` or everywhere. Returns the thinnest that would show, too."""
    pair = finisher.scaled_pair
    sheets, thinnest = sheets_of(
        find_points(pair, grid, air, boxes) if boxes else _all_points(finisher, grid, air, passes)
    )
    # Sending a field that is in memory takes longer than working on it here.
    client = None if isinstance(grid.field, np.ndarray) else passes.client
    sheets, doubtful = _placed_and_judged(pair, grid, sheets, client)
    is_small = small_sheets(sheets)
    if is_small.any() and not (is_small | doubtful).all():
        # The first field ramps across the large cracks, which would spoil the fit of the small.
        large = replace(finisher, sheets=sheets.selected(~(is_small | doubtful)))
        with silenced():
            grid = passes.relax("large-cracks", large, grid, grid.cell)
    fit = partial(fit_small_crack, pair, grid, finisher.calibration.force_variance)
    fits = _spread(fit, [sheets.selected(members) for members in small_groups(sheets)], client)
    sheets = with_openings(sheets, fits, doubtful, knows_air=pair.specimen.air is not None)
    return replace(finisher, sheets=sheets), thinnest


def _spread(work: Callable[[Any], Any], items: list[Any], client: Any) -> list[Any]:
    if client is None:
        return each(work, items)
    with silenced():
        return map_tasks(operator.call, work, items, 1, client)


def _all_points(finisher: Finisher, grid: Grid, air: float, passes: Passes) -> DarkPoints:
    if isinstance(grid.field, np.ndarray) or passes.folder is None:
        found: dict[Box, DarkPoints] = {}
        passes.over(_points_of_tile, (finisher, air), grid, _SHEET_HALO, found.__setitem__)
        # In a fixed order, so that the result does not depend on the workers.
        return DarkPoints.joined([found[tile] for tile in sorted(found)])
    # The noise that tiles must keep at their faces grows with the volume, so it stays on disk.
    folder, edge = passes.folder / "points", passes.plan.tile
    with phase(0, 0.95):
        passes.over(_save_points, (finisher, air, folder), grid, _SHEET_HALO, lambda *_: None)
    weeded = partial(_weeded_points, folder, grid.box, edge)
    return DarkPoints.joined(_spread(weeded, grid.box.split(edge), passes.client))


def _points_of_tile(shared: tuple[Finisher, float], tile: Box, grid: Grid) -> DarkPoints:
    finisher, air = shared
    if tile == finisher.domain:
        return find_points(finisher.scaled_pair, grid, air, [tile])
    finisher = finisher.in_memory(grid, grid.box) or finisher
    return find_points(finisher.scaled_pair, grid, air, [tile]).condensed(tile)


def _file_of(folder: Path, tile: Box) -> Path:
    return folder / ("-".join(map(str, tile.start)) + ".npz")


def _save_points(shared: tuple[Finisher, float, Path], tile: Box, grid: Grid) -> None:
    finisher, air, folder = shared
    dark, bright, limits = _points_of_tile((finisher, air), tile, grid)
    arrays = {f"dark {name}": values for name, values in dark._asdict().items()}
    arrays |= {f"bright {name}": values for name, values in bright._asdict().items()}
    write_packed(_file_of(folder, tile), (arrays | {"limits": limits}, {}))


def _saved_points(folder: Path, tile: Box, within: Box) -> DarkPoints:
    arrays, _ = read_packed(_file_of(folder, tile))
    dark, bright = (
        DarkSheets(*(arrays[f"{kind} {name}"] for name in DarkSheets._fields)).within(within)
        for kind in ("dark", "bright")
    )
    return DarkPoints(dark, bright, arrays["limits"])


def _weeded_points(folder: Path, domain: Box, edge: int, tile: Box) -> DarkPoints:
    """Return a tile's saved points, less those that its neighbours' show to be noise."""
    around = tile.grown(_NOISE_REACH)
    neighbours = whole_cells(around, edge).overlap(domain).split(edge)
    parts = {other: _saved_points(folder, other, around) for other in neighbours}
    dark, bright, _ = DarkPoints.joined(list(parts.values())).condensed(around)
    return DarkPoints(dark.within(tile), bright.within(tile), parts[tile].limits)


def _placed_and_judged(
    pair: ScanPair, grid: Grid, sheets: DarkSheets, client: Any
) -> tuple[DarkSheets, np.ndarray]:
    """Return the sheets with their gaps placed, and which points may be the scanner's."""
    if not len(sheets.width):
        return sheets, np.zeros(0, bool)
    blocks = (sheets.position // _BLOCK).astype(np.intp).T
    groups = groups_of(np.ravel_multi_index(blocks, blocks.max(axis=1) + 1))
    parts = [sheets.selected(members) for members in groups]
    placed, signs = zip(*_spread(partial(_looked_at, pair, grid), parts, client), strict=True)
    back = np.argsort(np.concatenate(groups))
    sheets = DarkSheets.joined(placed).selected(back)
    return sheets, stands_still(sheets, np.hstack(signs)[:, back], pair.scanner.axis)


def _looked_at(pair: ScanPair, grid: Grid, sheets: DarkSheets) -> tuple[DarkSheets, np.ndarray]:
    placed = place_gaps(pair, grid, sheets)
    return placed, still_signs(pair, grid, placed)
