"""First guesses at two bodies in one layer: from its field, or from voxels that it cannot match."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi

from napari_morphflow.core.blocks import Box, shifted
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.finishing.finisher import COARSEST_CELL
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.misfit import CLEAR
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.review.costs import cost_of_squares, costs_of, precision_of
from napari_morphflow.flow.review.layer import CELL, Layer, confined
from napari_morphflow.flow.robust import quantiles, thinned
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, SPLINE_TAPS, resample, smooth
from napari_morphflow.multiscale.morphology import dilated, eroded, nearest_in

LEAST_JUMP = 0.25  # voxels; what parts less is left to the dark sheets and the solver
_REACH = 4  # voxels, of the search for a shift
_SHIFTS = np.array(list(itertools.product(range(-_REACH, _REACH + 1), repeat=3)))
_MOST_SPOTS = 4  # that are searched in a layer
_STRAY = 3.0  # times the usual cost: a voxel that is not matched
_EXPLAINED, _LEAST_GAIN = 0.6, 20.0  # a share of the spot's excess cost, and a log-likelihood
_MOST_VOXELS = 1000
FAR = 3.0  # voxels: a jump that the solver cannot place by itself
FEWEST = 100  # voxels of a body
_DENSE = 6.0  # interquartile ranges above the specimen's usual grey, which no aggregate is


class Seed(NamedTuple):
    """For each of two bodies, a field on the coarsest cells and some voxels that it holds.

    The second is the smaller. If it `is_steel`, the reference shows it, and the masks are final.
    """

    grids: list[Grid]
    masks: list[np.ndarray]
    is_steel: bool = False
    has_broken: bool = False  # whether they are pieces that have moved far


def beyond_trend(layer: Layer) -> np.ndarray:
    """Return the layer's field less its uniform part."""
    grid = layer.grid
    trend = Affine.of(grid.field, grid.cell, layer.inside)
    return grid.field - trend.sample(layer.inside.shape, grid.cell)


def from_motion(layer: Layer, motion: np.ndarray, witnesses: np.ndarray) -> Seed | None:
    """Return the two bodies that the motion at the witnessing nodes suggests, if it does.

    They are told apart along the direction of most spread, by Otsu's threshold.
    """
    if np.count_nonzero(witnesses) < 8:
        return None
    direction = np.linalg.eigh(np.cov(motion[:, witnesses]))[1][:, -1]
    along = np.einsum("c,c...->...", direction, motion)
    values = np.sort(along[witnesses])
    below = np.arange(1, len(values))
    between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * (len(values) - below))
    low, high = map(np.median, np.split(values, [int(between.argmax()) + 1]))
    sides = along < low + (high - low) / 4, along > high - (high - low) / 4
    cores = sorted((_core(side, layer.inside) for side in sides), key=np.count_nonzero)[::-1]
    # A smooth field has only a part of a small slip, and a rough idea of its direction.
    if high - low < LEAST_JUMP / 3 or not cores[1].any():
        return None
    bed, body = (_extended(layer, core) for core in cores)
    if high - low < FAR:
        body = _shifted(bed, np.median((body.field - bed.field)[:, _coarser(cores[1])], axis=1))
    return Seed(
        [bed, body], [_voxels(layer, core) for core in cores], has_broken=bool(high - low >= FAR)
    )


def from_steel(layer: Layer, disputed: np.ndarray) -> Iterator[Seed]:
    """Yield a bed and a body for each very dense bar or fibre that reaches a disputed box.

    Its edges are so sharp that only a search along its axis finds a slip.
    """
    if not disputed.any():
        return
    greys, solid = layer.greys, layer.solid
    low, usual, high = quantiles(thinned(greys[solid]), 0.25, 0.5, 0.75)
    labels, _ = ndi.label(solid & (greys > usual + _DENSE * (high - low)))
    sizes = np.bincount(labels[::2, ::2, ::2][_finer(disputed, BOX // 2)], minlength=1)
    sizes[0] = 0
    for number in np.argsort(-sizes)[: min(np.count_nonzero(sizes), _MOST_SPOTS)]:
        glow = labels == number
        outline = glow & (greys > (usual + quantiles(thinned(greys[glow]), 0.9)[0]) / 2)
        near = dilated(outline, 2)[::CELL, ::CELL, ::CELL]
        core = layer.inside & ~dilated(np.pad(near, (0, 1), "edge"))
        if np.count_nonzero(outline) < FEWEST or not core.any():
            continue
        bed, own = _extended(layer, core), confined(layer.finisher, layer.grid.box, outline)
        axis = _flattest_direction(greys, outline)
        trials = [_shifted(bed, slip * axis) for slip in range(-_REACH, _REACH + 1)]
        costs = np.array([costs_of(own, trial)[outline] for trial in trials])
        totals = costs[:, np.isfinite(costs).all(axis=0)].sum(axis=1)
        yield Seed([bed, trials[totals.argmin()]], [solid & ~outline, outline], is_steel=True)


def from_spots(layer: Layer, excess: np.ndarray) -> Iterator[Seed]:
    """Yield a bed and a body for the worst spots of the residual that a shift would explain.

    `excess` is that of `Misfit`. Too far a slip does not pull, but it still leaves such spots.
    """
    boxes = excess > CLEAR
    core = layer.inside & ~layer.nodes_in(dilated(boxes))
    if not (boxes.any() and core.any()):
        return
    bed, tried = _extended(layer, core), list[np.ndarray]()
    peaks = np.argwhere(boxes & (excess == ndi.maximum_filter(excess, 3)))
    for peak in peaks[np.argsort(-excess[*peaks.T])][:_MOST_SPOTS]:
        around = shifted(Box.around(peak[None]).scaled(BOX).grown(BOX // 2), bed.box.start)
        found = _shift_of_spot(layer, bed, around.overlap(bed.box))
        if found is None or any(np.abs(found[0] - other).max() <= 1 for other in tried):
            continue
        shift, voxels = found
        tried.append(shift)
        body = np.zeros(bed.box.shape, bool)
        body[*(voxels - bed.box.start).T] = True
        yield Seed([bed, _shifted(bed, shift)], [_voxels(layer, core) & ~body, body])


def _shift_of_spot(layer: Layer, bed: Grid, box: Box) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the shift against the bed that matches the stray voxels of a box, and those voxels."""
    finisher, wide = layer.finisher, box.grown(_REACH)
    pair = finisher.scaled_pair
    # A body's voxels may move to where its bed has none.
    free = replace(pair, specimen=Specimen())
    reference, warped = (x[..., : wide.shape[2] + 2] for x in free.aligned(bed, wide))
    precision, own = precision_of(reference, pair.noise), box.within(wide.grown(1)).slices
    costs = cost_of_squares(finisher, (precision * (reference - warped) ** 2)[own])
    usual = float(cost_of_squares(finisher, np.ones(())))
    solid = pair.specimen.inside(box) & np.isfinite(costs)
    stray = smooth(np.where(solid, costs, 0), BINOMIAL_TAPS) > _STRAY * usual
    voxels = np.argwhere(dilated(stray) & solid)
    if not len(voxels):
        return None
    every = len(voxels) // _MOST_VOXELS + 1
    here = np.ravel_multi_index((voxels[::every] + _REACH + 1).T, warped.shape)
    there = here + (_SHIFTS @ np.array([warped[0].size, warped.shape[2], 1]))[:, None]
    squares = precision.take(here) * (reference.take(here) - warped.take(there)) ** 2
    totals = every * np.nan_to_num(cost_of_squares(finisher, squares), nan=_STRAY * usual).sum(1)
    still, best = totals[len(_SHIFTS) // 2], int(totals.argmin())
    if still - totals[best] < max(_EXPLAINED * (still - usual * len(voxels)), _LEAST_GAIN):
        return None
    return _SHIFTS[best], voxels + box.start


def _flattest_direction(greys: np.ndarray, body: np.ndarray) -> np.ndarray:
    """Return the direction along which the greys of a body change least: the axis of a bar."""
    slopes = np.array([np.nan_to_num(np.gradient(greys, axis=axis)[body]) for axis in range(3)])
    weights = np.ones(slopes.shape[1], np.float32)
    for _ in range(4):  # Its ends would tilt a plain fit.
        axis = np.linalg.eigh((slopes * weights) @ slopes.T)[1][:, 0]
        along = (axis @ slopes) ** 2
        weights = 1 / (1 + along / (along.mean() + 1e-30)) ** 2
    return axis


def _shifted(grid: Grid, shift: np.ndarray) -> Grid:
    return replace(grid, field=grid.field + shift.astype(np.float32)[:, None, None, None])


def _coarser(nodes: np.ndarray) -> np.ndarray:
    return dilated(nodes)[::2, ::2, ::2]


def _finer(boxes: np.ndarray, ratio: int) -> np.ndarray:
    return boxes.repeat(ratio, 0).repeat(ratio, 1).repeat(ratio, 2)


def _core(side: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Leave out the nodes beside the other side, where the field ramps, if enough remain."""
    whole, inner = side & inside, eroded(side | ~inside) & inside
    return inner if 8 * np.count_nonzero(inner) > np.count_nonzero(whole) else whole


def _voxels(layer: Layer, nodes: np.ndarray) -> np.ndarray:
    return layer.solid & (resample(nodes, 0, 1 / layer.grid.cell, layer.solid.shape) > 0.5)


def _extended(layer: Layer, core: np.ndarray) -> Grid:
    """Return the motion of these nodes, carried on everywhere, on the coarsest cells."""
    grid = layer.grid
    trend = Affine.of(grid.field, grid.cell, layer.inside)
    rest = grid.field - trend.sample(core.shape, grid.cell)
    nearest = nearest_in(core)
    coarse = np.array([smooth(part[*nearest], SPLINE_TAPS, 2) for part in rest])
    field = trend.added_to(coarse, COARSEST_CELL)
    return Grid.from_samples(field, COARSEST_CELL, trend, grid.box, COARSEST_CELL)
