"""Dividing a layer between two bodies, each with a motion of its own.

A smooth field drags a bar along with its bed, and ramps across a slide. So each body is solved as a
specimen by itself, each voxel goes to the body whose field explains it better, and the two steps
alternate (Wang and Adelson, "Representing moving images with layers", 1994).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from napari_morphflow.flow.finishing.finisher import COARSEST_CELL, Finisher
from napari_morphflow.flow.finishing.grid import Grid, detached
from napari_morphflow.flow.finishing.misfit import NOTABLE
from napari_morphflow.flow.review.costs import costs_of
from napari_morphflow.flow.review.layer import CELL, Layer, confined
from napari_morphflow.flow.review.seeds import FEWEST, LEAST_JUMP, Seed
from napari_morphflow.flow.review.whole_motion import stiffly_fitted, uniformly_fitted
from napari_morphflow.flow.robust import quantiles, thinned
from napari_morphflow.multiscale.filters import resample
from napari_morphflow.multiscale.morphology import dilated, nearest_in
from napari_morphflow.multiscale.segmentation import divide

_ROUNDS, _STEADY = 6, 0.05  # and the share of the smaller body that may change sides in the last
# Log-likelihoods. A voxel's face on the border costs the first. A grey that is typical of one body
# counts as evidence too, but some twenty voxels share it.
_BORDER, _LOOKS = 0.6, 0.05
_EDGE = 4.0  # times the usual gradient: along such an edge the border costs half
_UNSEEN = 1.3  # times the usual cost: a voxel that leaves the view loses only to a good match
# Of its slip. Steel shows its motion only at its edge, whose contrast changes by about so much
# where air takes the place of concrete.
_EDGE_BIAS = 0.2
_HOPELESS = 2.0  # times the leeway: a rival that leads by more, and stays ahead, has won
_SMALL = 0.2  # of a layer
_MIXED = 2  # voxels from the border
_OVERLAP = 0.3  # the share of a body that may move into the other, which it crushes


class Rival(NamedTuple):
    """The costs of the field that two layers must beat, and by how much they may fall short.

    Theirs are reckoned with its `finisher`, so that the greys are matched alike for both.
    """

    finisher: Finisher
    costs: np.ndarray
    leeway: float

    def lead_over(self, costs: np.ndarray) -> float:
        return float(np.nansum(costs - self.costs))


def split(layer: Layer, seed: Seed, rival: Rival) -> list[Layer]:
    """Return the two layers that grow from a seed, or none if they are no better than one."""
    if seed.is_steel:
        return _with_steel(layer, seed, rival)
    if (grown := _grown(layer, seed, rival)) is None:
        return []
    grids, masks = grown.grids, grown.masks
    bodies = [_interior(layer, mask) for mask in masks]
    grids = _improved(layer, grids, masks)
    grids = [detached(body.relax(grid, CELL)) for body, grid in zip(bodies, grids, strict=True)]
    costs = np.where(masks[0], *(costs_of(rival.finisher, grid) for grid in grids))
    if rival.lead_over(costs) > rival.leeway or not _have_parted(grids, masks):
        return []
    return list(map(Layer, bodies, grids, _shared_out(layer, masks[1])))


def _with_steel(layer: Layer, seed: Seed, rival: Rival) -> list[Layer]:
    """Return a bed, and a stiff body whose outline is known."""
    steel = seed.masks[1]
    glow = dilated(steel, _MIXED)
    bed = _interior(layer, layer.solid & ~glow)
    body = confined(layer.finisher, layer.grid.box, steel)
    grids = [bed.relax(seed.grids[0], COARSEST_CELL), stiffly_fitted(body, seed.grids[1], steel)]
    if not _have_parted(grids, seed.masks):
        return []
    grids = [detached(bed.relax(grids[0], CELL)), grids[1].refined(CELL)]
    outer, inner = (costs_of(layer.finisher, grid) for grid in grids)
    # The scans' blur spreads steel's greys into its bed.
    costs = np.where(steel, inner, np.where(glow, np.fmin(outer, inner), outer))
    # A smooth bar fits about as well at any slip, and then it is taken to be bonded.
    gains = np.nan_to_num((outer - inner)[steel])
    by_chance = np.sqrt(body.calibration.force_variance * np.sum(gains**2))
    if rival.lead_over(costs) > 0 or not gains.sum() > NOTABLE * by_chance:
        return []
    owners, doubt = _shared_out(layer, steel), _EDGE_BIAS * _jump(grids, seed.masks)
    return [Layer(bed, grids[0], owners[0]), Layer(body, grids[1], owners[1], True, doubt)]


def _grown(layer: Layer, seed: Seed, rival: Rival) -> Seed | None:
    """Solve and divide in turns until the border stands still. None if there is but one body."""
    solid, grids, masks = layer.solid, seed.grids, seed.masks
    greys = np.nan_to_num(layer.greys)
    # A fracture runs straight, without regard to the edges that the reference shows.
    border = np.float32(2 * _BORDER) * solid if seed.has_broken else _border_costs(greys, solid)
    lead = np.inf
    for _ in range(_ROUNDS):
        if min(map(np.count_nonzero, masks)) < FEWEST / 4:
            return None
        grids = _improved(layer, grids, masks)
        costs = [costs_of(rival.finisher, grid) for grid in grids]
        second = divide(solid * (_looks(greys, masks) + _preference(costs, masks)), border) > 0.5
        before, masks = masks, [solid & ~second, solid & second]
        smaller = min(int(np.count_nonzero(mask)) for mask in masks)
        moved = np.count_nonzero(before[1] != masks[1]) / max(smaller, 1)
        lead, last_lead = rival.lead_over(np.where(second, costs[1], costs[0])), lead
        if smaller < FEWEST or not _have_parted(grids, masks):
            return None
        if lead > max(_HOPELESS * rival.leeway, last_lead / 4):
            return None
        if moved < _STEADY:
            return Seed(grids, masks)
    return None


def _improved(layer: Layer, grids: list[Grid], masks: list[np.ndarray]) -> list[Grid]:
    """Move each body as a whole, and then solve its inside. A small one is taken to be stiff."""
    improved = []
    for grid, mask in zip(grids, masks, strict=True):
        inside = _interior(layer, mask)
        if np.count_nonzero(mask) < _SMALL * np.count_nonzero(layer.solid):
            grid = stiffly_fitted(layer.finisher, grid, mask)
        else:
            grid = uniformly_fitted(inside, grid, mask)
        improved.append(inside.relax(grid, grid.cell))
    return improved


def _interior(layer: Layer, mask: np.ndarray) -> Finisher:
    """Return a finisher for a body without its border, where greys mix and false sheets lie."""
    box, border = layer.grid.box, dilated(layer.solid & ~mask, _MIXED)
    sheets = layer.finisher.sheets.within(box)
    places = ((sheets.position - box.start) // 2).astype(int)
    sheets = sheets.selected(~dilated(border[::2, ::2, ::2], 2)[*places.T])
    return replace(confined(layer.finisher, box, mask & ~border), sheets=sheets)


def _border_costs(greys: np.ndarray, solid: np.ndarray) -> np.ndarray:
    """Return what a face of the border costs: less where the reference shows an edge."""
    square = np.zeros_like(greys)
    for axis in range(3):
        square += np.gradient(greys, axis=axis) ** 2
    usual = _EDGE**2 * quantiles(thinned(square[solid]), 0.5)[0] + 1e-30
    return solid * np.float32(_BORDER) / (1 + square / np.float32(usual))


def _looks(greys: np.ndarray, masks: list[np.ndarray]) -> np.ndarray:
    """Return how much more typical of the first body each grey is, as in Rother et al. (2004)."""
    samples = [thinned(greys[mask]) for mask in masks]
    edges = np.unique([quantiles(sample, *np.linspace(0.02, 0.98, 12)) for sample in samples])
    counts = (np.bincount(np.searchsorted(edges, s), minlength=len(edges) + 1) + 1 for s in samples)
    one, other = (count / count.sum() for count in counts)
    middles = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
    return np.interp(greys, middles, _LOOKS * np.log(one / other)).astype(np.float32)


def _preference(costs: list[np.ndarray], masks: list[np.ndarray]) -> np.ndarray:
    """Return how much better the first body's field explains each voxel."""
    matched = np.concatenate([thinned(cost[mask]) for cost, mask in zip(costs, masks, strict=True)])
    unseen = np.float32(_UNSEEN * matched.sum() / max(matched.size, 1))
    first, second = (np.where(np.isnan(cost), unseen, cost) for cost in costs)
    return second - first


def _have_parted(grids: list[Grid], masks: list[np.ndarray]) -> bool:
    return _jump(grids, masks) >= LEAST_JUMP and _overlap(grids, masks) <= _OVERLAP


def _jump(grids: list[Grid], masks: list[np.ndarray]) -> float:
    """Return how far the bodies have moved against each other, where their border slips most."""
    one, other = (mask[::2, ::2, ::2] for mask in masks)
    border = 2 * np.argwhere(dilated(one) & other) + grids[0].box.start
    if not len(border):
        return np.inf
    return quantiles(np.linalg.norm(grids[0].at(border) - grids[1].at(border), axis=1), 0.75)[0]


def _overlap(grids: list[Grid], masks: list[np.ndarray]) -> float:
    """Return the share of the smaller body that has moved to where the larger one is.

    Material that is lost, or darker, is matched best by a field that moves it onto its neighbours.
    """
    small, large = np.argsort([np.count_nonzero(mask) for mask in masks])
    voxels = np.argwhere(masks[small])
    voxels = voxels[:: len(voxels) // 2000 + 1]
    here = voxels + grids[0].box.start
    there = np.rint(voxels + grids[small].at(here) - grids[large].at(here)).astype(int)
    seen = ((there >= 0) & (there < masks[0].shape)).all(axis=1)
    return np.count_nonzero(masks[large][*there[seen].T]) / len(voxels)


def _shared_out(layer: Layer, second: np.ndarray) -> list[np.ndarray]:
    """Return what each of two bodies owns of a layer. Air goes to the one that is nearest."""
    solid = layer.solid
    if not solid.all():
        nearest = second[*(2 * nearest_in(solid[::2, ::2, ::2]))]
        second = np.where(solid, second, resample(nearest, 0, 0.5, solid.shape) > 0.5)
    return [layer.owns & ~second, layer.owns & second]
