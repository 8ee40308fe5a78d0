"""Testing whether two aligned scans share more texture than unrelated ones would by chance.

Two specimens of one size share their outline, and the solver makes the best of the rest. So only
the interior counts, and the bar rises with the freedom that the solver had.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import fft

from napari_morphflow.core.blocks import Box
from napari_morphflow.flow.finishing.calibration import sample_blocks
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.preparation.rigid import CONVINCING
from napari_morphflow.flow.robust import robust_spread
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, smooth
from napari_morphflow.multiscale.morphology import eroded

Align: TypeAlias = Callable[[Grid, Box], tuple[np.ndarray, np.ndarray]]

_BLOCK_VOXELS = 24**3
_BLOCKS = 12
_LEAST_INTERIOR = 0.1  # blocks; less says nothing either way
_SKIN = 6  # voxels under the surface that its blur reaches
_CLIP = 3.0  # standard deviations; one pore that falls on another must not decide
# What fitting adds to the squared score of unrelated scans. The best of M poses gains 2 ln M, and
# the field can shift each block along three axes, by up to two standard errors' worth each.
_SEARCH_GAIN, _BLOCK_GAIN = 2 * math.log(1e10), 3 * 2.0**2


class Evidence(NamedTuple):
    """The textures' correlation, its `score` in standard errors, and the volume in `blocks`."""

    correlation: float
    score: float
    blocks: float

    @property
    def could_be_chance(self) -> bool:
        # A coarse texture has too few features for a high score, however well they match.
        is_weak = self.score < _bar(self.blocks) and self.correlation < CONVINCING
        return bool(is_weak and self.blocks >= _LEAST_INTERIOR)


def weigh_match(pair: ScanPair, grid: Grid) -> Evidence:
    evidence = _weigh(pair, grid, pair.compare)
    if pair.scanner.axis is None or evidence.could_be_chance:
        return evidence
    # Rings are common to unrelated scans, and so is the trace of removing rings that are not there.
    return _weigh(pair, grid, pair.aligned)


def _bar(blocks: float) -> float:
    return math.sqrt(_SEARCH_GAIN + _BLOCK_GAIN * blocks)


def _weigh(pair: ScanPair, grid: Grid, align: Align) -> Evidence:
    evidence, sums = Evidence(0.0, 0.0, 0.0), np.zeros(4)
    skin = math.ceil(_SKIN / pair.step)
    for block in sample_blocks(pair, grid, _BLOCKS):
        box = block.sampled(pair.step)
        images = np.stack(align(grid, box))[..., : box.shape[2] + 2]
        deep = eroded(pair.specimen.inside(box.grown(1 + skin), pair.step), skin)
        known = deep[(slice(skin, -skin),) * 3] & ~np.isnan(images).any(axis=0)
        first, second = (_texture(np.where(known, image, np.nan)) for image in images)
        if not (first.any() and second.any()):
            continue
        # Bartlett's variance, for textures that are unrelated but each correlated with itself.
        powers = np.abs(fft.fftn(np.stack([first, second]), axes=(1, 2, 3))) ** 2
        variance = (powers[0] * powers[1]).mean() / known.sum()
        most = math.sqrt((first**2).sum() * (second**2).sum())
        sums += (first * second).sum(), most, variance, known.sum()
        evidence = Evidence(sums[0] / sums[1], sums[0] / sums[2] ** 0.5, sums[3] / _BLOCK_VOXELS)
        if evidence.score > _bar(_BLOCKS):
            break
    return evidence


def _texture(image: np.ndarray) -> np.ndarray:
    """Return the fine detail in units of its spread, with 0 where it is not known."""
    detail = image - smooth(image, BINOMIAL_TAPS)
    limit = _CLIP * robust_spread(detail) or np.abs(np.nan_to_num(detail)).max() or 1.0
    return np.nan_to_num(np.clip(detail / limit, -1, 1))
