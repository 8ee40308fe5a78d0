"""How far an estimated field is from the truth."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.multiscale.filters import upsampled
from napari_morphflow.synthetic.scene import Truth


class Estimate(Protocol):
    @property
    def displacement(self) -> Array: ...
    @property
    def step(self) -> int: ...


class Score(NamedTuple):
    """Errors are lengths of error vectors, in voxels. A figure with nothing to measure is NaN.

    Attributes:
        near: The mean error 1 to 5 voxels from a crack, where it has 30% of its largest jump.
        far: The mean error more than 10 voxels from any crack.
        worst: The 99.9th percentile there.
        contrast: By how many of its standard deviations far from the crack the strain on the
            crack stands out, in the component that the crack's jump strains.
    """

    near: float
    far: float
    worst: float
    contrast: float


def score(truth: Truth, result: Estimate, *, box: Box | None = None, margin: int = 8) -> Score:
    """Score a result at every voxel more than `margin` voxels inside the specimen and the view.

    `truth` is a `Pair`, or `scene.truth(box)` together with that box.
    """
    field = upsampled(result.displacement, result.step, box or Box.whole(truth.mask.shape))
    error = np.linalg.norm(field - truth.displacement, axis=0)
    scored = ndimage.minimum_filter(truth.mask, 2 * margin + 1, mode="constant")
    jump = np.hypot(truth.opening, truth.sliding)
    beside = scored & (jump >= 0.3 * jump.max())
    near = error[beside & (truth.distance > 1) & (truth.distance <= 5)]
    far = scored & (truth.distance > 10)
    return Score(
        near=float(near.mean()) if near.size else np.nan,
        far=float(error[far].mean()) if far.any() else np.nan,
        worst=float(np.percentile(error[far], 99.9)) if far.any() else np.nan,
        contrast=_contrast(truth, field, beside & (truth.distance < 1), far),
    )


def _contrast(truth: Truth, field: np.ndarray, on_crack: np.ndarray, far: np.ndarray) -> float:
    if not (on_crack.any() and far.any()):
        return np.nan
    strain = np.zeros(far.shape, np.float32)
    for i, j in np.ndindex(3, 3):
        true = np.gradient(truth.displacement[i], axis=j)
        strain += (true[on_crack].mean() - true[far].mean()) * np.gradient(field[i], axis=j)
    return float((strain[on_crack].mean() - strain[far].mean()) / (strain[far].std() + 1e-12))
