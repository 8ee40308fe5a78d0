"""Finding how the specimen moved as a whole, on small copies of the scans."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from napari_morphflow.core.blocks import VoxelSize
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.robust import robust_spread
from napari_morphflow.flow.warp import warp
from napari_morphflow.multiscale.filters import SPLINE_TAPS, gaussian_taps, smooth

CONVINCING = 0.6  # a correlation that a wrong alignment does not reach
_ANGLE_STEP = np.radians(5.0)
_ANGLE_REACH = np.radians(12.5)
_LEAST_OVERLAP = 0.2
_CLEARLY_BETTER = 0.8  # of the squared residual; a free field gains some of that from noise alone
_STRAIN_POINTS = 2000  # on fewer samples, the fit would find a strain that is not there
_FIT_POINTS = 12_000


class Alignment(NamedTuple):
    motion: Affine
    correlation: float


def align(
    reference: np.ndarray,
    deformed: np.ndarray,
    inside: np.ndarray,
    step: int,
    voxel_size: VoxelSize,
    guess: np.ndarray,
) -> Alignment:
    """Find any shift, with a rotation of up to about 14° from the displacement gradient `guess`.

    The images are sampled at every `step`th voxel. The fit is affine, so it takes in a uniform
    strain too.
    """
    fixed, moving = _textures(reference, deformed, inside)
    search = _ShiftSearch(fixed, moving)
    best = _refine(fixed, moving, search.best_shift(guess).motion)
    if best.correlation < CONVINCING:
        edges = np.array(voxel_size)
        gradients = [
            (turn * edges / edges[:, None]) @ (np.eye(3) + guess) - np.eye(3) for turn in _turns()
        ]
        trials = sorted(each(search.best_shift, gradients), key=lambda trial: -trial.correlation)
        refined = [_refine(fixed, moving, trial.motion) for trial in trials[:3]]
        best = max(best, *refined, key=lambda trial: trial.correlation)
    return Alignment(Affine(best.motion.gradient, best.motion.shift * step), best.correlation)


def better_of(
    guess: np.ndarray,
    field: np.ndarray,
    reference: np.ndarray,
    deformed: np.ndarray,
    inside: np.ndarray,
    step: int,
) -> np.ndarray:
    """Return `field` where it matches the texture clearly better than `guess`, else the guess.

    Both are in voxels, and lie on the images, which are sampled at every `step`th voxel.
    """
    fixed, moving = _textures(reference, deformed, inside)
    excess = np.square(fixed - warp(moving, field / np.float32(step)))
    excess -= _CLEARLY_BETTER * np.square(fixed - warp(moving, guess / np.float32(step)))
    del fixed, moving
    excess[np.isnan(excess)] = 0
    return np.where(smooth(excess, gaussian_taps(2.0)) < 0, field, guess)


def _turns() -> np.ndarray:
    vectors = np.array(list(itertools.product(range(-2, 3), repeat=3))) * _ANGLE_STEP
    return Rotation.from_rotvec(vectors[np.linalg.norm(vectors, axis=1) < _ANGLE_REACH]).as_matrix()


def _textures(
    reference: np.ndarray, deformed: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the reference's texture as a warp would smooth it, and the deformed scan's."""
    fixed, moving = each(_texture, (reference, deformed))
    fixed = smooth(fixed, SPLINE_TAPS)
    fixed[~inside], moving[np.isnan(moving)] = np.nan, 0
    return fixed, moving


def _texture(image: np.ndarray) -> np.ndarray:
    """Remove shading, and tone the outline down: that of a cylinder fits at any rotation."""
    taps = gaussian_taps(1.5)
    detail = image - smooth(image, taps)
    detail /= np.nanmax(np.abs(detail), initial=0) + 1e-30
    strength = smooth(detail**2, taps)
    np.sqrt(strength, out=strength)
    detail /= np.maximum(strength, max(robust_spread(strength) / 1.4826, 1e-4), out=strength)
    return detail


class _ShiftSearch:
    """Correlates over all shifts at once, for one displacement gradient after another."""

    def __init__(self, fixed: np.ndarray, moving: np.ndarray) -> None:
        self.moving = moving
        sizes = np.maximum(fixed.shape, moving.shape) + np.minimum(fixed.shape, moving.shape) // 2
        self.size = [fft.next_fast_len(int(size), real=True) for size in sizes]
        values = np.nan_to_num(fixed)
        self.spectrum = fft.rfftn(values, self.size).conj()
        seen = fft.rfftn(np.ones_like(moving), self.size)
        energy = fft.irfftn(fft.rfftn(values**2, self.size).conj() * seen, self.size)
        # Dividing by the root of the overlap makes the scores of all shifts equally noisy.
        enough = energy > _LEAST_OVERLAP * energy.max()
        self.weight = enough / np.sqrt(np.maximum(energy, 1e-6))

    def best_shift(self, gradient: np.ndarray) -> Alignment:
        shape = np.array(self.moving.shape)
        turn = Affine(gradient, -gradient @ (shape - 1) / 2)
        turned = np.nan_to_num(warp(self.moving, turn.sample(self.moving.shape, 1)))
        scores = fft.irfftn(self.spectrum * fft.rfftn(turned, self.size), self.size) * self.weight
        peak = np.array(np.unravel_index(scores.argmax(), scores.shape))
        shift = np.where(peak > shape * 3 // 4, peak - self.size, peak)
        motion = Affine(gradient, turn.shift + shift + gradient @ shift)
        return Alignment(motion, float(scores.max()))


def _rigid_motions() -> np.ndarray:
    """Return three shifts and three small rotations, as rows of the twelve affine parameters."""
    motions = np.zeros((6, 3, 4))
    for axis in range(3):
        one, other = (axis + 1) % 3, (axis + 2) % 3
        motions[axis, axis, 3] = motions[3 + axis, one, other] = 1
        motions[3 + axis, other, one] = -1
    return motions.reshape(6, 12)


def _refine(fixed: np.ndarray, moving: np.ndarray, motion: Affine) -> Alignment:
    """Fit the twelve affine parameters by robust Gauss–Newton steps."""
    slopes = np.array(np.gradient(fixed))
    chosen = np.flatnonzero(~np.isnan(slopes.sum(axis=0) + fixed))
    chosen = chosen[:: len(chosen) // _FIT_POINTS | 1]
    points = np.array(np.unravel_index(chosen, fixed.shape))
    if not points.size:
        return Alignment(motion, 0.0)
    # About the specimen's own middle, or a small one would take its shift for a stretch.
    centre, radius = points.mean(axis=1), np.ptp(points, axis=1).max() / 2 + 1
    basis = np.vstack([(points - centre[:, None]) / radius, np.ones(points.shape[1])])
    slopes = slopes.reshape(3, -1).take(chosen, axis=1)
    jacobian = (slopes[:, None] * basis.astype(np.float32)).reshape(12, -1)
    free = np.eye(12) if points.shape[1] >= _STRAIN_POINTS else _rigid_motions()
    target, correlation = fixed.take(chosen), 0.0
    for _ in range(20):
        check_cancelled()
        values = warp(moving, motion.sample(fixed.shape, 1)).take(chosen)
        seen = ~np.isnan(values)
        if np.count_nonzero(seen) < 50:
            return Alignment(motion, 0.0)
        ours, theirs = (x - x.mean() for x in (target[seen], values[seen]))
        if not (norms := np.sqrt(float((ours * ours).sum()) * float((theirs * theirs).sum()))) > 0:
            return Alignment(motion, 0.0)
        correlation = float((ours * theirs).sum() / norms)
        error = np.where(seen, target - values, 0)
        weight = seen / (1 + (error / np.float32(2 * robust_spread(error[seen]) + 1e-3)) ** 2)
        weighted = jacobian * weight
        normal = np.einsum("ip,jp->ij", weighted, jacobian).astype(float)
        normal += np.eye(12) * (1e-3 * np.trace(normal) / 12 + 1e-12)
        force = np.einsum("ip,p->i", weighted, error)
        change = (free.T @ np.linalg.solve(free @ normal @ free.T, free @ force)).reshape(3, 4)
        # Noise in the slopes shortens the step by about the correlation.
        change = (np.eye(3) + motion.gradient) @ change / max(correlation, 0.5)
        gradient = change[:, :3] / radius
        motion = Affine(motion.gradient + gradient, motion.shift + change[:, 3] - gradient @ centre)
        if np.abs(change).max() < 0.02:
            break
    plausible = np.abs(np.linalg.svd(np.eye(3) + motion.gradient)[1] - 1).max() < 0.5
    return Alignment(motion, correlation if plausible else 0.0)
