"""Looking at what a field leaves in the residual: its uncertainty, and warnings."""

from dataclasses import replace

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.analysis.diagnosis import SURE_JUMP, Diagnosis
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import linear_at
from napari_morphflow.flow.finishing.bands import BAND_CELL, broad_ridges
from napari_morphflow.flow.finishing.calibration import calibrate
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.misfit import misfit_of
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.finishing.uncertainty import expected_error
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.pipeline.engine.passes import AT_ONCE, Passes

_WORSE = 1.05  # times the residual of the scans as they lie
_ROUGH = 3.0  # the error of a field that has fitted noise, over its roughness
_UNAIDED = 4.0  # a crack without a sheet is mostly smeared into the slope; see thinnest_crack.py
_BAND_JUMP = 3.0  # times a band's steps from node to node
_ERROR_HALO, _RIDGE_HALO = 24, 48  # voxels around a tile, over which its maps are smoothed


def _local_maps(shared: tuple[Finisher, bool], box: Box, grid: Grid) -> np.ndarray:
    """Return the expected error on a box, its misfit, and the steps in bands of smooth strain."""
    finisher, knows_sheets = shared
    step = finisher.pair.step
    edge, near = BOX * step, grid.crop(box.grown(_ERROR_HALO))
    if box != finisher.domain:
        finisher = finisher.in_memory(near, near.box) or finisher
    misfit, own = misfit_of(finisher, near), box.within(near.box).sampled(edge).slices
    if not knows_sheets:  # Then any crack leaves a large residual.
        misfit = misfit._replace(excess=0 * misfit.excess)
    maps = np.zeros((3, *box.sampled(edge).shape), np.float32)
    maps[0], maps[1] = expected_error(misfit, near, step)[own], misfit.size[own]
    if grid.cell == BAND_CELL:
        ridges = broad_ridges(grid, grid.inside(finisher.pair.specimen), finisher.least_jump)
        first = np.add(box.within(grid.box).start, (edge - step) / 2)
        maps[2] = resample(ridges, first / grid.cell, edge / grid.cell, maps.shape[1:])
    return maps


def diagnose(
    finisher: Finisher, grid: Grid, air: float, thinnest: float | None, passes: Passes = AT_ONCE
) -> Diagnosis:
    """Judge the field of the whole volume. `thinnest` is what `with_sheets` gave, if it has run."""
    pair = finisher.pair
    step = BOX * pair.step
    maps = np.empty((3, *grid.box.sampled(step).shape), np.float32)

    def take(box: Box, part: np.ndarray) -> None:
        maps[:, *box.sampled(step).slices] = part

    passes.over(_local_maps, (finisher, thinnest is not None), grid, _RIDGE_HALO, take)
    error, misfit, band_steps = maps
    inside = pair.specimen.inside(Box.whole(error.shape), step)
    typical = float(np.median(error[inside] if inside.any() else error))
    if thinnest is None:
        least_opening = _UNAIDED * max(finisher.least_jump, SURE_JUMP * typical)
    else:  # A dark sheet counts only if the field confirms it.
        least_opening = max(thinnest, SURE_JUMP * typical)
    origin = (step - pair.step) / 2
    axis = pair.scanner.axis
    return Diagnosis(
        error=error,
        least_jump=np.maximum(SURE_JUMP * error, _BAND_JUMP * band_steps),
        misfit=misfit,
        step=step,
        origin=(origin,) * 3,
        least_opening=min(least_opening, float(min(pair.reference.shape))),
        knows_sheets=thinnest is not None,
        sheets=finisher.sheets,
        softer=pair.scanner.softer,
        axis=axis and (axis.direction, *axis.centre),
        air=air + pair.reference.centre,
    )


def diagnose_levels(
    pair: ScanPair, grid: Grid, field: np.ndarray, step: int, air: float
) -> Diagnosis:
    """Judge a field of the pyramid alone, given also as a grid, on the smooth copies in `pair`."""
    diagnosis = diagnose(Finisher(pair, calibrate(pair, grid), 1.0, grid.box), grid, air, None)
    # Nothing keeps this field from fitting the noise, and then its residual looks good.
    width = 2 * max(diagnosis.step // step, 1) + 1
    square = sum((u - ndi.uniform_filter(u, 3, mode="nearest")) ** 2 for u in field)
    roughness = linear_at(ndi.uniform_filter(np.sqrt(square), width), diagnosis.voxels().T / step)
    error = np.hypot(diagnosis.error, _ROUGH * roughness.reshape(diagnosis.error.shape))
    least_opening = max(diagnosis.least_opening, _UNAIDED * SURE_JUMP * float(np.median(error)))
    return replace(diagnosis, error=error, least_opening=least_opening)


def judge_warp(pair: ScanPair, grid: Grid) -> list[str]:
    """Warn if the scans match better as they lie than after warping."""
    still = replace(grid, field=np.zeros(grid.field.shape, np.float32))
    before, after = (calibrate(pair, field, 4).noise for field in (still, grid))
    if not after > _WORSE * before:
        return []
    return [
        f"Warping made the match worse: the residual rose by {after / before - 1:.0%}. Do not "
        "trust the field. Go back to the default parameters."
    ]
