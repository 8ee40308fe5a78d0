"""Finding the scanner's axis, from the patterns around it that both scans have in one place."""

from functools import lru_cache

import numpy as np
from scipy import fft

from napari_morphflow.core.lanes import WIDTH, load, store
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.core.sampling import for_kernel
from napari_morphflow.flow.affine import Affine
from napari_morphflow.flow.preparation.rings import Axis
from napari_morphflow.flow.robust import robust_spread

_COMPASS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
_MOST_SAMPLES = 2**20
_CLIP = 4.0  # standard deviations; so that a few pores do not outvote many faint rings
# Standard errors by which the true centre must beat wrong ones. It is more than for independent
# circles, since neighbours share their texture. Needless ring removal costs time and some texture.
_SIGNIFICANT = 12.0
# Standard errors by which a pattern must match better after the motion, to be the specimen's. In
# doubt it is the scanner's, since a shadow that is left in passes for a crack.
_MOVED = 3.0
_BROAD_PIXELS = 32  # across a slice, when a shadow is looked for
_CACHED_PIXELS = 2**14  # of a slice; larger spectra would hold too much memory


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
    images = for_kernel(reference), for_kernel(deformed), np.require(inside, bool, ["C", "W"])
    moved = Affine(motion.gradient, motion.shift / step)

    def best(direction: int) -> tuple[float, Axis]:
        still = _layers(*images, direction, Affine.still())
        for score, centre in sorted(_centres(still), reverse=True):
            if score < _SIGNIFICANT:
                break
            # A ribbed bar is round too, but it matches better where the specimen has moved.
            shared, error = _beyond_chance(still, centre)
            shared_if_moved, _ = _beyond_chance(_layers(*images, direction, moved), centre)
            if shared_if_moved < shared + _MOVED * error:
                return score, Axis(direction, (centre[0] * step, centre[1] * step))
        return 0.0, Axis(direction, (0.0, 0.0))

    score, axis = max(each(best, range(3)))
    return axis if score else None


def _layers(
    reference: np.ndarray, deformed: np.ndarray, inside: np.ndarray, direction: int, motion: Affine
) -> np.ndarray:
    """Return the second differences along `direction`, in which the scanner's patterns stand out.

    They are given on some slices across that direction, as (3, row, column, slice): those of both
    images in standard deviations, and 1 where they are known; elsewhere all three are 0. The
    deformed image is moved back by whole samples, as interpolation would weaken the patterns.
    """
    slices = np.arange(1, reference.shape[direction] - 1, reference.size // _MOST_SAMPLES + 1)
    order = [*(axis for axis in range(3) if axis != direction), direction]
    mask = inside.transpose(order)
    layers = np.empty((3, *mask.shape[:2], len(slices) + -len(slices) % WIDTH), np.float32)
    layers[..., len(slices) :] = np.nan
    matrix = np.column_stack([motion.gradient[order][:, order], motion.shift[order]])
    for image, moved, out in (reference, 0 * matrix, layers[0]), (deformed, matrix, layers[1]):
        turned = image.transpose(order)
        grids = np.array([turned.shape, np.floor_divide(turned.strides, 4), mask.strides], np.intp)
        _second_differences(image.reshape(-1), inside.reshape(-1), grids, slices, moved, out)
    spreads = [np.float32(robust_spread(layer) or np.inf) for layer in layers[:2]]
    _standardise(layers.reshape(3, -1), *spreads)
    return layers


@kernel
def _second_differences(
    image: np.ndarray,
    inside: np.ndarray,
    grids: np.ndarray,
    slices: np.ndarray,
    motion: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = 2 f(p) - f(p - e) - f(p + e), with p = round(x + motion (x, 1)); NaN if not inside.

    `grids` holds the shape and the strides of the flat image, and the strides of the mask.
    """
    size, gaps, mask_gaps = grids[0], grids[1], grids[2]
    along, has_moved = gaps[2], motion.any()
    places = np.empty(out.shape[1], np.intp)
    for x in range(out.shape[1]):
        places[x] = min(max(x, 1), size[1] - 2) * gaps[1]
    for y in range(out.shape[0]):
        for k, z in enumerate(slices):
            row = min(max(y, 1), size[0] - 2) * gaps[0] + min(z, size[2] - 2) * along
            mask_row = y * mask_gaps[0] + z * mask_gaps[2]
            for x in range(out.shape[1] if has_moved else 0):
                places[x] = -row
                for i in range(3):
                    u = motion[i, 0] * y + motion[i, 1] * x + motion[i, 2] * z + motion[i, 3]
                    places[x] += min(max(round((y, x, z)[i] + u), 1), size[i] - 2) * gaps[i]
            for x in range(out.shape[1]):
                at = row + places[x]
                here = image[np.uintp(at)]
                fine = here + here - image[np.uintp(at - along)] - image[np.uintp(at + along)]
                known = inside[np.uintp(mask_row + x * mask_gaps[1])]
                out[y, x, np.uintp(k)] = fine if known else np.float32(np.nan)


@kernel
def _standardise(layers: np.ndarray, one_spread: float, other_spread: float) -> None:
    limit, zero = np.float32(_CLIP), np.float32(0)
    for i in range(layers.shape[1]):
        a, b = layers[0, i] / one_spread, layers[1, i] / other_spread
        known = not np.isnan(a + b)
        layers[0, i] = min(max(a, -limit), limit) if known else zero
        layers[1, i] = min(max(b, -limit), limit) if known else zero
        layers[2, i] = np.float32(1) if known else zero


def _centres(layers: np.ndarray) -> list[tuple[float, tuple[float, ...]]]:
    """Return likely centres, each after the standard errors by which it beats wrong ones."""

    def shared(centre: np.ndarray) -> tuple[float, tuple[float, ...]]:
        return _shared_on_circles(layers, *centre)[0], tuple(centre.tolist())

    # Rings show in single pixels. The edge of a shadow is broad, and there the texture hides it.
    broad = max(max(layers.shape[1:3]) // _BROAD_PIXELS, 2)
    starts = [_where_gradients_point(layers, pixels) for pixels in (1, broad)]
    middle = (np.array(layers.shape[1:3]) - 1) / 2
    usual, usual_error = _by_chance(layers, middle)
    found: list[tuple[float, tuple[float, ...]]] = []
    for start in *starts, middle:
        if any(np.abs(start - centre).max() <= 1 for _, centre in found):
            continue
        best, centre = shared(start)
        if not best - usual > _SIGNIFICANT / 4 * usual_error:
            continue
        chance, error = (usual, usual_error) if start is middle else _by_chance(layers, start)
        if not best - chance > _SIGNIFICANT / 4 * error:
            continue
        for stride in (4.0, 2.0, 1.0, 0.5, 0.25, 0.125):
            while (trial := max(map(shared, centre + stride * _COMPASS)))[0] > best:
                best, centre = trial
        found.append(((best - chance) / error, centre))
    return found


def _by_chance(layers: np.ndarray, centre: np.ndarray) -> tuple[float, float]:
    """Return what is shared around wrong centres near this one, and its standard error.

    Layers of the specimen, and texture that has hardly moved, are shared around any centre.
    """
    wrong = centre + max(layers.shape[1:3]) / 3 * _COMPASS
    chance, error = np.mean([_shared_on_circles(layers, *c) for c in wrong], axis=0)
    return chance, error


def _beyond_chance(layers: np.ndarray, centre: tuple[float, ...]) -> tuple[float, float]:
    shared, error = _shared_on_circles(layers, *centre)
    return shared - _by_chance(layers, np.array(centre))[0], error


def _where_gradients_point(layers: np.ndarray, pixels: int) -> np.ndarray:
    """Return the c that maximises Σ |g|² cos 2(angle of g - angle of (x - c)), a convolution.

    The gradients g are those of the means of `pixels` × `pixels`.
    """
    doubled = _gradient_products(_binned(layers, pixels) if pixels > 1 else layers)
    rows, columns = doubled.shape
    is_small = doubled.size <= _CACHED_PIXELS
    radial = (_radial_spectrum if is_small else _radial_spectrum.__wrapped__)(rows, columns)
    # One axis at a time, so that the rows of padding are not transformed.
    spectrum = fft.fft(fft.fft(doubled, radial.shape[0], axis=0), radial.shape[1]) * radial
    votes = fft.ifft2(spectrum, overwrite_x=True).real
    peak = np.array(np.unravel_index(votes.argmax(), votes.shape)) - np.array([rows, columns]) + 1
    return peak * pixels + (pixels - 1) / 2


@lru_cache(8)
def _radial_spectrum(rows: int, columns: int) -> np.ndarray:
    y, x = (np.arange(-size, size + 1, dtype=np.float32) for size in (rows, columns))
    square = np.add.outer(y * y, x * x + 1)
    # The extra power weighs near pixels more: rings fade with the distance from the axis.
    radial = np.square(x - 1j * y[:, None]) * (1 / (square * np.sqrt(np.sqrt(square))))
    return fft.fft2(radial, [fft.next_fast_len(3 * size, real=True) for size in (rows, columns)])


@kernel
def _binned(layers: np.ndarray, pixels: int) -> np.ndarray:
    _, rows, columns, depth = layers.shape
    out = np.zeros((3, -(-rows // pixels), -(-columns // pixels), depth), np.float32)
    for c in range(3):
        for y in range(rows):
            for x in range(columns):
                i = ((c * rows + y) * columns + x) * depth
                j = ((c * out.shape[1] + y // pixels) * out.shape[2] + x // pixels) * depth
                for z in range(0, depth, WIDTH):
                    store(out, j + z, load(out, j + z) + load(layers, i + z) * (1 / pixels**2))
    return out


@kernel
def _gradient_products(layers: np.ndarray) -> np.ndarray:
    """Return Σ g h over the slices, for both images' gradients as complex numbers x + i y."""
    a, b, known = layers[0], layers[1], layers[2]
    out = np.zeros((max(a.shape[0] - 2, 1), max(a.shape[1] - 2, 1)), np.complex64)
    for y in range(a.shape[0] - 2):
        for x in range(a.shape[1] - 2):
            real, imaginary = np.float32(0), np.float32(0)
            for z in range(a.shape[2]):
                gx, gy = a[y + 1, x + 2, z] - a[y + 1, x, z], a[y + 2, x + 1, z] - a[y, x + 1, z]
                hx, hy = b[y + 1, x + 2, z] - b[y + 1, x, z], b[y + 2, x + 1, z] - b[y, x + 1, z]
                weight = known[y + 1, x + 2, z] * known[y + 1, x, z]
                weight *= known[y + 2, x + 1, z] * known[y, x + 1, z]
                real += weight * (gx * hx - gy * hy)
                imaginary += weight * (gx * hy + gy * hx)
            out[y, x] = complex(real, imaginary)
    return out


@kernel
def _shared_on_circles(layers: np.ndarray, centre_y: float, centre_x: float) -> tuple[float, float]:
    """Return the mean of Σa Σb / n over all circles of n pixels, and its standard error."""
    _, rows, columns, depth = layers.shape
    furthest = np.hypot(
        abs(centre_y - rows / 2) + rows / 2, abs(centre_x - columns / 2) + columns / 2
    )
    sums = np.zeros((3, (int(furthest) + 2) * depth), np.float32)
    circles = np.empty(columns, np.int32)
    for y in range(rows):
        for x in range(columns):
            circles[x] = np.sqrt((y - centre_y) ** 2 + (x - centre_x) ** 2)
        for x in range(columns):
            for c in range(3):
                i, j = (
                    ((c * rows + y) * columns + x) * depth,
                    c * sums.shape[1] + circles[x] * depth,
                )
                for z in range(0, depth, WIDTH):
                    store(sums, j + z, load(sums, j + z) + load(layers, i + z))
    total, square, count = 0.0, 0.0, 1e-9
    for i in range(sums.shape[1]):
        product = sums[0, i] * sums[1, i] / max(sums[2, i], np.float32(1))
        total, square, count = total + product, square + product**2, count + (sums[2, i] > 0)
    return total / count, (square + 1e-9) ** 0.5 / count
