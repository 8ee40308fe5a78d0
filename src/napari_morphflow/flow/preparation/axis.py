"""Finding the scanner's axis, from the patterns around it that both scans have in one place."""

import numpy as np

from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.robust import robust_spread

_COMPASS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
_MOST_SAMPLES = 2**20
_CLIP = 4.0  # standard deviations; so that a few pores do not outvote many faint rings
# Standard errors by which the true centre must beat wrong ones. It is more than for independent
# circles, since neighbours share their texture. Needless ring removal costs time and some texture.
_SIGNIFICANT = 12.0


def find_axis(
    reference: np.ndarray, deformed: np.ndarray, inside: np.ndarray, motion: Affine, step: int
) -> Axis | None:
    """Return the axis that rings or a shadow circle, or None if the scans show neither.

    The images are sampled at every `step`th voxel, and are not aligned. `inside` marks the samples
    well within the specimen, and `motion` is its motion as a whole. The axis may lie outside the
    images, by up to their width.
    """
    if min(*reference.shape, *deformed.shape) < 12:
        return None
    moved = Affine(motion.gradient, motion.shift / step)

    def best(direction: int) -> tuple[float, Axis]:
        slices = np.arange(1, reference.shape[direction] - 1, reference.size // _MOST_SAMPLES + 1)

        def layers(image: np.ndarray, motion: Affine | None = None) -> np.ndarray:
            return _second_differences(image, inside, direction, slices, motion)

        first, second = layers(reference), layers(deformed)
        for score, centre in sorted(_centres(first, second), reverse=True):
            # A ribbed bar is round too, but it matches better where the specimen has moved.
            if score > _SIGNIFICANT and (
                _shared_on_circles(first, second, *centre)[0]
                >= _shared_on_circles(first, layers(deformed, moved), *centre)[0]
            ):
                return score, Axis(direction, (centre[0] * step, centre[1] * step))
        return 0.0, Axis(direction, (0.0, 0.0))

    score, axis = max(each(best, range(3)))
    return axis if score else None


def _second_differences(
    image: np.ndarray, inside: np.ndarray, direction: int, slices: np.ndarray, motion: Affine | None
) -> np.ndarray:
    """Return the second difference along `direction`, in which the scanner's patterns stand out.

    It is given on some `slices` across that direction, in standard deviations. The image is moved
    back by whole samples, as interpolation would weaken the patterns.
    """
    points: list[np.ndarray] = list(np.indices(inside.shape, sparse=True))
    points[direction] = points[direction].take(slices, direction)
    if motion is not None:
        rows = zip(points, motion.gradient, motion.shift, strict=True)
        points = [np.rint(p + sum(map(np.multiply, g, points)) + s).astype(int) for p, g, s in rows]
    points = [np.clip(p, 1, size - 2) for p, size in zip(points, image.shape, strict=True)]

    def beside(by: int) -> np.ndarray:
        return image[*(p + by * (axis == direction) for axis, p in enumerate(points))]

    fine = np.where(inside.take(slices, direction), 2 * beside(0) - beside(-1) - beside(1), np.nan)
    fine = np.clip(fine / (robust_spread(fine) or np.inf), -_CLIP, _CLIP)
    return np.ascontiguousarray(np.moveaxis(fine, direction, 0), np.float32)


def _centres(first: np.ndarray, second: np.ndarray) -> list[tuple[float, tuple[float, ...]]]:
    """Return likely centres, each after the standard errors by which it beats wrong ones."""

    def shared(centre: np.ndarray) -> tuple[float, tuple[float, ...]]:
        return _shared_on_circles(first, second, *centre)[0], tuple(centre.tolist())

    found = []
    for start in _where_gradients_point(first, second), (np.array(first.shape[1:]) - 1) / 2:
        # Layers of the specimen, and texture that has hardly moved, are shared around any centre.
        wrong = start + max(first.shape[1:]) / 3 * _COMPASS
        chance, error = np.mean([_shared_on_circles(first, second, *c) for c in wrong], axis=0)
        best, centre = shared(start)
        if not best - chance > _SIGNIFICANT / 4 * error:
            continue
        for stride in (4.0, 2.0, 1.0, 0.5, 0.25, 0.125):
            while (trial := max(map(shared, centre + stride * _COMPASS)))[0] > best:
                best, centre = trial
        found.append(((best - chance) / error, centre))
    return found


def _where_gradients_point(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the c that maximises Σ |g|² cos 2(angle of g - angle of (x - c)), a convolution."""
    from scipy import signal  # slow to import

    one, other = (
        np.nan_to_num(s[:, 1:-1, 2:] - s[:, 1:-1, :-2] + 1j * (s[:, 2:, 1:-1] - s[:, :-2, 1:-1]))
        for s in (first, second)
    )
    doubled = np.einsum("zyx,zyx->yx", one, other)
    rows, columns = doubled.shape
    y, x = np.ogrid[-rows : rows + 1, -columns : columns + 1]
    # The extra power weighs near pixels more: rings fade with the distance from the axis.
    radial = (x - 1j * y) ** 2 / (x * x + y * y + 1.0) ** 1.25
    votes = signal.fftconvolve(doubled, radial).real
    return np.array(np.unravel_index(votes.argmax(), votes.shape)) - np.array([rows, columns]) + 1.0


@kernel
def _shared_on_circles(
    a: np.ndarray, b: np.ndarray, centre_y: float, centre_x: float
) -> tuple[float, float]:
    """Return the mean of Σa Σb / n over all circles of n pixels, and its standard error."""
    depth, rows, columns = a.shape
    circles = np.empty((rows, columns), np.uint32)
    for y in range(rows):
        for x in range(columns):
            circles[y, x] = np.sqrt((y - centre_y) ** 2 + (x - centre_x) ** 2)
    sums = np.empty((circles.max() + 1, 3), np.float32)
    total, square, count = 0.0, 0.0, 1e-9
    for z in range(depth):
        sums[:] = 0
        for y in range(rows):
            for x in range(columns):
                if not np.isnan(a[z, y, x] + b[z, y, x]):
                    sums[circles[y, x], 0] += a[z, y, x]
                    sums[circles[y, x], 1] += b[z, y, x]
                    sums[circles[y, x], 2] += 1
        for circle in range(len(sums)):
            if sums[circle, 2]:
                product = sums[circle, 0] * sums[circle, 1] / sums[circle, 2]
                total, square, count = total + product, square + product**2, count + 1
    return total / count, (square + 1e-9) ** 0.5 / count
