"""Measuring the noise and contrast of a pair, on a few blocks spread through the specimen."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.data_term import EDGE_ERROR
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.robust import robust_spread
from napari_morphflow.multiscale.filters import correlate

_EDGE = 24  # voxels, of a block
_MOST_PLACES = 2**20  # among which the blocks are chosen
_TENT_TAPS = np.array([1, 2, 1], np.float32) / 4
_WHITE_SCATTER = 0.5  # of cells of two voxels, for noise that is independent in each voxel
_SHARING_VOXELS = 4.0  # over how many voxels the warp's smoothing spreads such noise
_LEAST_JUMP = 0.17  # voxels, for gradients as large as the noise; from benchmarks/thinnest_crack.py
_CLEAR = 0.7  # an agreement that more smoothing would not improve on
_BLURS = (0.7, 1.1, 1.6)  # voxels; more steadies the gradients, and blunts the cracks
_MODEL_ERROR = 0.03  # voxels; even noise-free scans match no better than such a shift leaves


@dataclass(frozen=True)
class Calibration:
    """What the finishing phase must know of the scans as a whole.

    Attributes
    ----------
    noise
        The standard deviation of the residual, in greys.
    sharpness
        The typical gradient, in units of `noise` a voxel.
    scatter
        The spread of a node's mean residual, in `noise`, for cells of 1, 2, 4 and 8 voxels.
    agreement
        The share of the gradients' variance that both scans have in common.
    matches
        The correlation of the fine texture in each block.
    """

    noise: float
    sharpness: float
    scatter: tuple[float, ...]
    agreement: float
    matches: tuple[float, ...]

    @property
    def graininess(self) -> float:
        """How much less the noise averages out than white noise does. It is 1 for that."""
        return float(self.scatter[1] / _WHITE_SCATTER)

    @property
    def force_noise(self) -> float:
        """How hard noise pulls on the field. Grains g times as large pull g^1.5 times as hard."""
        return self.gradient * min(self.graininess, 2.0) ** 1.5

    @property
    def force_variance(self) -> float:
        """The variance of the data term's force, over its tensor."""
        return _SHARING_VOXELS * self.graininess**2

    @property
    def least_jump(self) -> float:
        """The jump in voxels whose pull on the field just overcomes the regulariser."""
        return _LEAST_JUMP * self.force_noise / (self.gradient**2 * max(self.agreement, 0.1))

    @property
    def gradient(self) -> float:
        """The typical gradient as the data term weighs it, in units of `noise` a voxel."""
        return self.sharpness / (1 + 3 * (EDGE_ERROR * self.sharpness) ** 2) ** 0.5


def sample_blocks(pair: ScanPair, grid: Grid, count: int) -> list[Box]:
    """Return about `count` blocks of whole cells, spread evenly through the specimen."""
    cell = step = grid.cell
    cells = max(_EDGE * pair.step // cell, 1)
    while math.prod(grid.box.sampled(step).shape) > _MOST_PLACES:
        step *= 2
    places = grid.box.sampled(step)
    inside = pair.specimen.inside(places, step)
    points = np.flatnonzero(inside) if inside.any() else np.zeros(1, int)
    wanted = min(count, max(len(points) * step**3 // (cells * cell) ** 3, 1))
    # Golden-ratio steps neither cluster nor fall in line with the rows.
    shares = (np.arange(wanted) + (np.arange(1, wanted + 1) * 0.618034) % 1) / wanted
    chosen = np.unravel_index(points[(shares * len(points)).astype(int)], inside.shape)
    centres = (np.transpose(chosen) + places.start) * step
    last = np.maximum(np.subtract(grid.box.stop, cells * cell), grid.box.start)
    starts = np.clip(centres - cells // 2 * cell, grid.box.start, last)
    boxes = [Box(tuple(s.tolist()), tuple((s + cells * cell).tolist())) for s in starts]
    return [box.overlap(grid.box) for box in boxes]


def calibrate(pair: ScanPair, grid: Grid, count: int = 12) -> Calibration:
    def compare(box: Box) -> np.ndarray:
        own = box.sampled(pair.step)
        first, second = pair.compare(grid, own)
        return np.stack([first + 0 * second, second + 0 * first])[..., : own.shape[2] + 2]

    blocks = np.stack(each(compare, sample_blocks(pair, grid, count)))
    unit = robust_spread(blocks[:, 0] - np.nan_to_num(blocks[:, 0, :1, :1, :1])) or 1.0
    blocks /= unit
    # Every other voxel is enough for statistics.
    inner: Any = (slice(1, -1, 2),) * 3
    slopes = np.stack(
        [
            blocks[..., *inner[:axis], slice(2, None, 2), *inner[axis + 1 :]]
            - blocks[..., *inner[:axis], slice(0, -2, 2), *inner[axis + 1 :]]
            for axis in range(3)
        ],
        axis=2,
    ).reshape(len(blocks), 2, -1)
    known = ~np.isnan(slopes[:, 0])
    slopes = np.where(known[:, None], slopes / 2, 0)
    # Pores and the surface would outweigh all else.
    limit = 4 * robust_spread(np.where(known, slopes[:, 0], np.nan))
    first, second = np.moveaxis(np.clip(slopes, -limit, limit) if limit else slopes, 1, 0)
    own = np.sqrt((first**2).sum(axis=1) * (second**2).sum(axis=1))
    shared = (first * second).sum(axis=1)
    seen = known.sum(axis=1) > 0.2 * max(known.sum(axis=1).max(), 1)
    contrast = float(np.sqrt(((first + second) ** 2).sum() / 4 / max(known.sum(), 1)))

    residuals = list(blocks[:, 0] - blocks[:, 1])
    noise = max(robust_spread(np.stack(residuals)), _MODEL_ERROR * contrast, 1e-6)
    scatter = [1.0]
    for _ in range(3):
        if min(residuals[0].shape) >= len(_TENT_TAPS):
            residuals = [correlate(block, _TENT_TAPS, 2) for block in residuals]
        scatter.append(max(robust_spread(np.stack(residuals)) / noise, scatter[-1] / 3))
    return Calibration(
        noise=noise * unit,
        sharpness=max(contrast / noise, 1e-3),
        scatter=tuple(scatter),
        agreement=float(shared.sum() / max(own.sum(), 1e-30)),
        matches=tuple((shared / np.maximum(own, 1e-30))[seen].tolist()),
    )


def adapt(pair: ScanPair, grid: Grid, count: int = 12) -> tuple[ScanPair, Calibration]:
    """Calibrate, and smooth the scans further for as long as noise drowns their gradients."""
    pair = replace(pair, blur=0.0)
    calibration = calibrate(pair, grid, count)
    for blur in _BLURS:
        if calibration.agreement > _CLEAR:
            break
        trial = calibrate(replace(pair, blur=blur), grid, count)
        if trial.agreement < 1.1 * calibration.agreement:
            break
        pair, calibration = replace(pair, blur=blur), trial
    return pair, calibration
