"""How well the warped scan matches the reference."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from napari_morphflow.analysis.comparison import Comparison
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.parallel import each

_WINDOW = 7  # voxels along the edge of SSIM's window, as in scikit-image
# The first three scales of Wang, Simoncelli and Bovik (2003). Five would need a halo of 48.
_WEIGHTS = np.array([0.0448, 0.2856, 0.3001])
_HALO = _WINDOW // 2 * 2 ** (len(_WEIGHTS) - 1)
_BLOCK = 64
_SURVEY = 27  # blocks in a quick estimate: more are nearer to the whole scan's figure, but slower


@dataclass(frozen=True)
class Quality:
    """The match of the scans inside the mask and after grey matching, before and after warping.

    `Result.quality` returns it. The figures are NaN where there is nothing to compare.

    Attributes
    ----------
    initial_rmse, rmse : float
        The root mean square difference before and after warping, in the reference's greys.
    initial_ssim, ssim : float
        The structural similarity [1]_ before and after warping; 1 for equal scans.
    initial_multilevel_ssim, multilevel_ssim : float
        The same over three scales [2]_.
    decay : float
        The share of the initial RMSE that warping removed.
    summary : str
        All of these in one line.

    References
    ----------
    .. [1] Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility
       to structural similarity", 2004.
    .. [2] Wang, Simoncelli and Bovik, "Multiscale structural similarity for image quality
       assessment", 2003.
    """

    initial_rmse: float
    rmse: float
    initial_ssim: float
    ssim: float
    initial_multilevel_ssim: float
    multilevel_ssim: float

    @property
    def decay(self) -> float:
        """The share of the initial RMSE that warping removed."""
        return 1 - self.rmse / self.initial_rmse if self.initial_rmse else 0.0

    @property
    def summary(self) -> str:
        """The figures in one line."""
        if math.isnan(self.rmse):
            return "Nothing to compare: no voxel of the mask is in view of both scans."
        return (
            f"RMSE {_figure(self.initial_rmse)} to {_figure(self.rmse)} (decay {self.decay:.0%}), "
            f"SSIM {self.initial_ssim:.2f} to {self.ssim:.2f}, multi-level SSIM "
            f"{self.initial_multilevel_ssim:.2f} to {self.multilevel_ssim:.2f}"
        )


def measure_quality(comparison: Comparison, *, complete: bool = False) -> Quality:
    """Compare the scans voxel by voxel: all of them if `complete`, else in at most 27 blocks."""
    blocks = comparison.field.survey(_BLOCK, None if complete else _SURVEY, step=1)
    parts = each(partial(_block_sums, comparison, comparison.grey_range), blocks)
    sums = sum(parts, np.zeros((2, len(_WEIGHTS), 4)))
    with np.errstate(invalid="ignore"):
        square, ssim, structure = np.moveaxis(sums[..., 1:] / sums[..., :1], -1, 0)
    factors = np.maximum(np.column_stack([structure[:, :-1], ssim[:, -1]]), 0)
    multilevel = np.prod(factors ** (_WEIGHTS / _WEIGHTS.sum()), axis=1)
    rmse = np.sqrt(square[:, 0]) * comparison.grey_range
    return Quality(*rmse.tolist(), *ssim[:, 0].tolist(), *multilevel.tolist())


def _block_sums(comparison: Comparison, grey_range: float, block: Box) -> np.ndarray:
    """Return the sums of `_level_sums` for each scale, before warping and after."""
    outer = block.grown(_HALO).clipped(comparison.field.shape)
    fixed = comparison.fixed(outer, 1) / grey_range
    measured = comparison.field.measured(outer, 1) & np.isfinite(fixed)
    sums = np.zeros((2, len(_WEIGHTS), 4))
    for row, scan in zip(sums, (comparison.unwarped, comparison.warped), strict=True):
        other = scan(outer, 1) / grey_range
        usable = measured & np.isfinite(other)
        level = np.where(usable, np.stack([np.ones_like(fixed), fixed, other]), 0)
        for scale in range(len(_WEIGHTS)):
            row[scale] = _level_sums(level, block.within(outer).sampled(2**scale))
            level = _halved(level)
    return sums


def _level_sums(level: np.ndarray, core: Box) -> list[float]:
    """Sum 1, the squared difference, SSIM, and SSIM without its luminance term, over the core.

    `level` holds each sample's share in the mask, and both scans multiplied by it.
    """
    needed = core.grown(_WINDOW // 2).clipped(level.shape[1:])
    weight, *scans = (values[needed.slices] for values in level)
    inner = core.within(needed).slices
    if not weight[inner].any():
        return [0.0] * 4
    a, b = (scan / np.maximum(weight, 1e-6) for scan in scans)
    # About their mean, the variances keep their digits in float32 whatever the scans' offset.
    base = float(scans[0].sum() / weight.sum())
    a, b = a - base, b - base
    counted = weight[inner] > 0

    def windowed(values: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(values, _WINDOW, mode="constant")[inner][counted]

    cover = windowed(weight)
    mean_a, mean_b, squares, product = (
        windowed(weight * values) / cover for values in (a, b, a * a + b * b, a * b)
    )
    c1, c2 = 0.01**2, 0.03**2
    structure = (2 * (product - mean_a * mean_b) + c2) / (squares - mean_a**2 - mean_b**2 + c2)
    luminance = 1 - (mean_a - mean_b) ** 2 / ((mean_a + base) ** 2 + (mean_b + base) ** 2 + c1)
    terms = (1, (a - b)[inner][counted] ** 2, luminance * structure, structure)
    return [float(np.sum(weight[inner][counted] * term, dtype=float)) for term in terms]


def _halved(level: np.ndarray) -> np.ndarray:
    level = np.pad(level, [(0, 0), *((0, size % 2) for size in level.shape[1:])])
    level = level[:, ::2] + level[:, 1::2]
    level = level[:, :, ::2] + level[:, :, 1::2]
    return (level[..., ::2] + level[..., 1::2]) / 8


def _figure(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
