"""What the greys around a step of the field say, slice by slice."""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.robust import median, thinned
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.pipeline.engine.faults.steps import Step

_HALF_WIDTH = 32  # voxels, of the patch of the plane that is read
_BIN = 3  # voxels within a slice, which average the noise out but not the texture
_SURE = 5.0  # standard errors
_LEAST_BREAK = 1.15  # times the change between the next slices; without noise it would be 2
_DARK = 0.03  # of the way to air; a rough crack of one voxel darkens some slice by more
_FLANK, _BLURRED = 8, 2  # slices to either side of a step: those fitted, and those left out
_WHOLE = 0.25  # voxels, by which a fitted step may miss a whole number
_MOST_SCATTER = 0.12  # voxels, of the slices on a flank


class Profile(NamedTuple):
    """For the slices of a patch, from `first` on: their motion, and how much air they have gained.

    Both are counted toward the longer scan, and `first` from the step's place.
    """

    first: int
    motion: np.ndarray
    darkness: np.ndarray

    @property
    def dark_slices(self) -> np.ndarray:
        return np.flatnonzero(self.darkness > _DARK) + self.first

    def whole_steps(self) -> list[int]:
        """Return the slices after which the motion steps sharply, by a whole number of voxels."""
        if len(self.motion) < 2 * _FLANK:
            return []
        windows, count = sliding_window_view(self.motion, 2 * _FLANK), _FLANK - _BLURRED
        flanks = np.stack([windows[:, :count], windows[:, -count:]])
        sizes = flanks[1].mean(axis=1) - flanks[0].mean(axis=1)
        is_whole = np.abs(sizes - np.maximum(np.rint(sizes), 1)) < _WHOLE
        # Strain or noise could give such a size too, but not with level flanks.
        is_level = flanks.var(axis=2).mean(axis=0) < _MOST_SCATTER**2
        slopes = np.diff(flanks).mean(axis=(0, 2))
        found = np.flatnonzero(is_whole & is_level & (slopes * (_FLANK + _BLURRED) < sizes / 2))
        runs = np.split(found, np.flatnonzero(np.diff(found) > _FLANK) + 1)
        return [self.first + _FLANK - 1 + round(run.mean()) for run in runs if len(run)]


def profile_of(step: Step, pair: ScanPair, grid: Grid, air: float) -> Profile:
    axis, sign = step.axis, 1 - 2 * step.scan
    voxels = whole_cells(_patch(step, 0, _FLANK), grid.cell).overlap(grid.box)
    box = voxels.sampled(pair.step)
    inner = box.within(box.grown(1)).slices
    reference, warped = (np.moveaxis(x[inner], axis, 0) for x in pair.aligned(grid, box))
    contrast = float(median(greys)) - air if (greys := thinned(reference, warped)).size else 0.0
    lost = (reference - warped)[1:-1]
    ours, theirs = ((image[2:] - image[:-2]) / 2 for image in (reference, warped))
    known = ~np.isnan(lost + ours + theirs)
    counts = known.sum(axis=(1, 2)).astype(float)
    counts[counts <= counts.max() / 4] = np.nan
    unit = np.float32(1 / contrast if contrast > 0 else 0)
    lost, ours, theirs = (np.where(known, x * unit, 0) for x in (lost, ours, theirs))
    # One step of Gauss–Newton for each slice. Noise adds nothing to the product of two scans.
    pull = np.einsum("kij,kij->k", lost, ours + theirs) / 2
    shared = np.einsum("kij,kij->k", ours, theirs)
    shared = np.convolve(np.pad(shared, 2, "edge"), np.ones(5) / 5, "valid")
    field = np.moveaxis(grid.sample(box, pair.step)[axis], axis, 0)[1:-1]
    motion = np.einsum("kij,kij->k", field, known) / counts
    motion += pair.step * pull / np.where(shared > 0, shared, np.nan)
    darkness = sign * lost.sum(axis=(1, 2)) / counts
    if (seen := darkness[~np.isnan(darkness)]).size:
        # The matching of greys takes up a part of the darkness, and brightens the slices around.
        darkness -= min(median(seen), 0)
    first = voxels.start[axis] + pair.step - int(step.places[0, axis])
    return Profile(first, *(np.repeat(x, pair.step) for x in (sign * motion, darkness)))


def seams_of(step: Step, scan: ScanWindow, number: int) -> list[int]:
    """Return the slices, from the step's place, that differ from their next far more than others.

    A scanner's blur spreads any change of the material itself over several slices.
    """
    box = _patch(step, number, 2).clipped(scan.shape)
    if min(box.shape) <= _BIN:
        return []
    block = np.moveaxis(scan.read(box), step.axis, 0)
    rows, columns = (size - size % _BIN for size in block.shape[1:])
    block = np.add.reduce([block[:, k:rows:_BIN] for k in range(_BIN)])
    block = np.add.reduce([block[:, :, k:columns:_BIN] for k in range(_BIN)])
    changes = np.diff(block, axis=0).reshape(len(block) - 1, -1)
    changes = changes[:, ~np.isnan(changes).any(axis=0)].astype(float)
    if not changes.size:
        return []
    changes = np.abs(changes - changes.mean(axis=1, keepdims=True))
    means, excess = changes.mean(axis=1), changes[1:-1] - (changes[:-2] + changes[2:]) / 2
    is_seam = means[1:-1] > _LEAST_BREAK * np.maximum(means[:-2], means[2:])
    is_seam &= excess.mean(axis=1) > _SURE * excess.std(axis=1) / math.sqrt(excess.shape[1])
    first = box.start[step.axis] + 1 - int(step.places[number, step.axis])
    return [first + int(seam) for seam in np.flatnonzero(is_seam)]


def _patch(step: Step, scan: int, margin: int) -> Box:
    half = np.where(np.arange(3) == step.axis, step.reach + margin, _HALF_WIDTH)
    place = step.places[scan]
    return Box(tuple((place - half).tolist()), tuple((place + half).tolist()))
