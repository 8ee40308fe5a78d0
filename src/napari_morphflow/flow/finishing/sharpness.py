"""Measuring which of two roughly aligned scans is the sharper, and by how much.

A blur of variance v changes an image by v/2 times its Laplacian, so the residual is regressed on
that. Each block fits its own shift, gain and offset too.
"""

import math
from dataclasses import replace

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.calibration import sample_blocks
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.flow.robust import median, robust_spread
from napari_morphflow.multiscale.filters import correlate, gaussian_taps

_WIDE_TAPS = gaussian_taps(2.0)  # less smoothing would let the noisier scan pass for the sharper
_ALIKE = 20  # samples, two voxels apart, that share their noise after that smoothing
_OUTLIER = 3.0  # standard deviations; a new crack would pass for sharpness too
_LEAST, _MOST = 0.15, 9.0  # voxels²
_SIGNIFICANT = 3.0  # standard errors
_BLOCKS = 12


def measure_softer(pair: ScanPair, grid: Grid) -> float:
    """Return by how much the variance of the deformed scan's blur exceeds the reference's.

    It is the weighted median of some blocks, or zero if that is not significant or is no blur.
    """
    boxes: list[Box] = []
    for block in sample_blocks(pair, grid, _BLOCKS):
        box = block.grown(grid.cell).overlap(grid.box)
        if all(math.prod(box.overlap(b).shape) < math.prod(box.shape) / 4 for b in boxes):
            boxes.append(box)

    def blocks(softer: float) -> list[tuple[np.ndarray, np.ndarray]]:
        trial = replace(pair, scanner=pair.scanner._replace(softer=softer))
        return each(lambda box: trial.aligned(grid, box), boxes)

    def measure(blocks: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
        changes, errors = np.transpose(each(lambda block: _softer_in(*block, share), blocks))
        weights = errors**-2
        if not weights.any():
            return 0.0, np.inf
        middle = np.quantile(changes, 0.5, weights=weights, method="inverted_cdf")
        return float(middle), float(1.25 / np.sqrt(weights.sum()))

    unmatched = blocks(0.0)
    # In this mixture of the scans, their noises bias the regression equally and oppositely.
    own, other = np.sum(each(lambda both: list(map(_fine_variance, both)), unmatched), axis=0)
    share = float(other / (own + other)) if own + other > 0 else 0.5
    softer, error = measure(unmatched)
    if abs(softer) < max(_LEAST, _SIGNIFICANT * error):
        return 0.0
    # The expansion holds for small differences, so what is left is measured again.
    softer = float(np.clip(softer, -_MOST, _MOST))
    left = measure(blocks(softer))[0]
    # A wide crack that fills the blocks looks like a blur too, but blurring does not take it away.
    return float(np.clip(softer + left, -_MOST, _MOST)) if abs(left) < abs(softer) / 2 else 0.0


def _fine_variance(image: np.ndarray) -> float:
    """Return a measure of the noise: the variance of what changes along all three axes at once."""
    return robust_spread(np.diff(np.diff(np.diff(image[:16], axis=0), axis=1), axis=2)) ** 2


def _softer_in(reference: np.ndarray, warped: np.ndarray, share: float) -> tuple[float, float]:
    """Return the difference in the variance of the blur, and its standard error."""
    if min(reference.shape) < len(_WIDE_TAPS) + 4:
        return 0.0, np.inf
    first, second = (correlate(image, _WIDE_TAPS) for image in (reference, warped))
    mixed = np.float32(share) * first + np.float32(1 - share) * second
    inner = (slice(1, -1, 2),) * 3
    ahead, behind = (
        [mixed[*inner[:axis], part, *inner[axis + 1 :]] for axis in range(3)]
        for part in (slice(2, None, 2), slice(0, -2, 2))
    )
    half_laplacian = (sum(ahead) + sum(behind)) / 2 - 3 * mixed[inner]
    terms = half_laplacian, mixed[inner], *np.subtract(ahead, behind), (second - first)[inner]
    samples = np.reshape(terms, (6, -1))
    samples = samples.compress(~np.isnan(samples.sum(axis=0)), axis=1).astype(float)
    if samples.shape[1] < 4 * _ALIKE:
        return 0.0, np.inf
    error = samples[-1] - median(samples[-1])
    for _ in range(3):
        weights = 1 / (1 + np.square(np.square(error / (_OUTLIER * robust_spread(error) + 1e-30))))
        samples -= (samples @ weights / weights.sum())[:, None]
        products = (samples * weights) @ samples.T
        normal = products[:-1, :-1]
        # A faint ridge, for blocks that are plain along an axis.
        inverse = np.linalg.inv(normal + np.diag(1e-9 * normal.diagonal() + 1e-100))
        fit = inverse @ products[:-1, -1]
        error = samples[-1] - fit @ samples[:-1]
    variance = inverse[0, 0] * (error**2 @ weights) / weights.sum() * _ALIKE
    return float(fit[0]), float(np.sqrt(variance)) if variance > 0 else np.inf
