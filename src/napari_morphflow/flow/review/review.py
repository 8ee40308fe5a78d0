"""Letting the greys have the last word on one block of a finished field.

Where they dispute it, the block is first tried as two bodies, and each of those again. What no
division explains is solved on with less smoothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage as ndi
from scipy.spatial import KDTree

from napari_morphflow.core.sheets import SHEET_STEP
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.misfit import CLEAR, NOTABLE, misfit_of
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.flow.finishing.sheet_search import find_points, sheets_of
from napari_morphflow.flow.finishing.uncertainty import expected_error
from napari_morphflow.flow.review.costs import costs_of
from napari_morphflow.flow.review.layer import CELL, Layer
from napari_morphflow.flow.review.seeds import (
    FAR,
    Seed,
    beyond_trend,
    from_motion,
    from_spots,
    from_steel,
)
from napari_morphflow.flow.review.settling import settle
from napari_morphflow.flow.review.splitting import Rival, split
from napari_morphflow.multiscale.filters import gaussian_taps, resample, smooth
from napari_morphflow.multiscale.morphology import dilated

_MOST_LAYERS = 6
_FEWEST_FAR = 30  # nodes
# The log-likelihood that a settled field gains from noise alone, for each node: it has three
# components and a grey offset, and about four nodes along each axis share them.
_FREEDOM = 4 / 4**3
_WINDOW = gaussian_taps(3.0)
_CLEARLY = 8.0 * float(np.sum(_WINDOW**2)) ** 3  # a log-likelihood of 8, as a mean in that window
_FADE = gaussian_taps(0.7)


class Revision(NamedTuple):
    """A block's maps at every box, its field at every voxel, and the points of its false sheets.

    The field is None if the old one stands.
    """

    error: np.ndarray
    misfit: np.ndarray
    field: np.ndarray | None = None
    false_sheets: np.ndarray = np.empty((0, 3), np.float32)


def far_jumps(grid: Grid, inside: np.ndarray) -> np.ndarray:
    """Return the nodes at jumps of several voxels, unless there are only a few."""
    ends = grid.jumps(FAR) & inside
    return ends & (np.count_nonzero(ends) >= _FEWEST_FAR)


def review(finisher: Finisher, grid: Grid, air: float) -> Revision:
    """Solve anew what the greys dispute of a field on cells of two."""
    waiting, done = [Layer.whole(finisher, grid)], list[Layer]()
    while waiting:
        hearing = _Hearing(waiting.pop())
        if len(waiting) + len(done) + 1 < _MOST_LAYERS and (bodies := hearing.bodies()):
            waiting += bodies
        elif (settled := hearing.settled_layer(air)) or waiting or done:
            done.append(settled or hearing.layer)
        else:
            misfit = hearing.misfit
            return Revision(expected_error(misfit, hearing.layer.grid, 1), misfit.size)
    return _joined(done, finisher)


class _Hearing:
    """What the greys say of one layer. Each step is taken only if it is needed."""

    def __init__(self, layer: Layer) -> None:
        self.layer, self.misfit = layer, misfit_of(layer.finisher, layer.fine)
        self.far = far_jumps(layer.grid, layer.inside)
        pull = self.misfit.pull * ~dilated(self.misfit.lost)
        boxes = dilated(ndi.binary_propagation(pull > CLEAR, mask=pull > NOTABLE))
        self.zone = layer.nodes_in(boxes) & ~layer.nodes_in(self.misfit.lost) & (not layer.is_stiff)

    @cached_property
    def present(self) -> Rival:
        return Rival(self.layer.finisher, costs_of(self.layer.finisher, self.layer.finished), 0.0)

    @cached_property
    def settled(self) -> Layer:
        return settle(self.layer, self.zone)

    @cached_property
    def best(self) -> Rival:
        """The present field, or the settled one if that gains more than chance would."""
        if self.zone.any():
            finisher = self.settled.finisher
            costs = costs_of(finisher, self.settled.grid)
            by_chance = _FREEDOM * np.count_nonzero(self.zone & self.layer.inside)
            if np.nansum(self.present.costs - costs) > by_chance:
                return Rival(finisher, costs, by_chance)
        return self.present

    def bodies(self) -> list[Layer]:
        """Return the two layers that explain the greys better than this one, if there are any."""
        if self.layer.is_stiff or not self.layer.inside.any():
            return []
        return next(filter(None, (split(self.layer, *trial) for trial in self._trials())), [])

    def _trials(self) -> Iterator[tuple[Seed, Rival]]:
        layer, far = self.layer, self.far
        if far.any():
            witnesses = dilated(far, 3) & ~far & layer.inside
            if seed := from_motion(layer, beyond_trend(layer), witnesses):
                yield seed, self.best
        # A smooth field could not follow steel, and its finer grey match would hide the slip.
        for seed in from_steel(layer, self.misfit.size > CLEAR):
            yield seed, self.present
        for seed in from_spots(layer, self.misfit.excess):
            yield seed, self.best
        if self.zone.any():
            settled, witnesses = self.settled, self.zone & layer.inside
            seed = from_motion(settled, settled.grid.field - layer.grid.field, witnesses)
            if seed := seed or from_motion(settled, beyond_trend(settled), witnesses):
                yield seed, self.best

    def settled_layer(self, air: float) -> Layer | None:
        """Return the layer with its zone settled, but for where it was clearly better before."""
        if not self.zone.any():
            return None
        new, old = _without_false_sheets(self.settled, self.zone, air), self.layer.finished
        loss = np.nan_to_num(costs_of(new.finisher, new.finished) - costs_of(new.finisher, old))
        worse = np.pad(smooth(loss, _WINDOW, CELL) > _CLEARLY, (0, 1), "edge")
        # Greys that it still cannot match are not those of moved material, and have misled it.
        worse |= new.nodes_in(dilated(misfit_of(new.finisher, new.grid).excess > CLEAR))
        share = resample(smooth(self.zone & ~dilated(worse), _FADE), 0, 1 / CELL, loss.shape)
        if not (share * loss).sum() < 0:
            return None
        for before, after in zip(old.field, new.finished.field, strict=True):
            after += (1 - share) * (before - after)
        return new


def _without_false_sheets(layer: Layer, zone: np.ndarray, air: float) -> Layer:
    """Drop the sheets in the zone that were only misalignment, and settle it again without them."""
    finisher, box = layer.finisher, layer.grid.box
    sheets = finisher.sheets.within(box)
    doubted = zone[*np.rint((sheets.position - box.start) / CELL).astype(int).T]
    if not doubted.any():
        return layer
    found, _ = sheets_of(find_points(finisher.scaled_pair, layer.grid, air, [box]))
    gone = doubted & (KDTree(found.position).query(sheets.position)[0] > 1.5 * SHEET_STEP)
    if not gone.any():
        return layer
    return settle(replace(layer, finisher=replace(finisher, sheets=sheets.selected(~gone))), zone)


def _joined(layers: list[Layer], finisher: Finisher) -> Revision:
    """Give each voxel the field of its layer, and each box the worst that its layers leave."""
    box = layers[0].grid.box
    field = np.empty((3, *box.shape), np.float32)
    error, misfit = np.zeros((2, *box.sampled(BOX).shape), np.float32)
    in_boxes = [size for count in error.shape for size in (count, BOX)]
    for layer in layers:
        np.copyto(field, layer.finished.field, where=layer.owns)
        test = misfit_of(layer.finisher, layer.finished, layer.grid)
        share = layer.owns.reshape(in_boxes).mean(axis=(1, 3, 5), dtype=np.float32)
        loose = None if layer.loosened is None else dilated(layer.loosened)[1::2, 1::2, 1::2]
        error += share * (expected_error(test, layer.grid, 1, loose) ** 2 + layer.doubt**2)
        np.maximum(misfit, test.size, out=misfit)
    points = finisher.sheets.within(box).position
    kept = KDTree(np.concatenate([layer.finisher.sheets.position for layer in layers]))
    return Revision(np.sqrt(error), misfit, field, points[kept.query(points)[0] > 0])
