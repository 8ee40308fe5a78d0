"""The filters of the search for dark sheets: crests, their normals, and means over discs."""

from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, read_box
from napari_morphflow.core.lanes import WIDTH, floor, gather, load, splat, sqrt, store, where_less
from napari_morphflow.core.parallel import inlined, kernel

_SHARPENING = 0.2  # across a sheet, so that it parts from a wider neighbour


def crests(
    image: np.ndarray, smoothed: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, 3) places near `chosen` samples where `image` peaks, and their normals.

    A normal is the direction in which `smoothed` curves down most. The peak is sought along the
    axis that lies nearest to it.
    """
    wider = Box.whole(image.shape).grown(1)
    samples = np.flatnonzero(chosen)
    points, normals = np.empty((2, len(samples), 3), np.float32)
    count = _crests(read_box(image, wider), read_box(smoothed, wider), samples, points, normals)
    return points[:count], normals[:count]


@inlined
def _around(flat: np.ndarray, i: int, stride: int) -> float:
    return float(flat[np.uintp(i - stride)]) + float(flat[np.uintp(i + stride)])


@inlined
def _lowest_direction(flat: np.ndarray, i: int, plane: int, line: int) -> Any:
    """Return the eigenvector of the Hessian H with the lowest eigenvalue λ, or NaN.

    λ is the trigonometric root of the cubic (Smith, 1961). The adjugate of H - λ I is then a
    multiple of v vᵀ, whose column with the largest diagonal is the most precise.
    """
    zz, yy, xx = _around(flat, i, plane), _around(flat, i, line), _around(flat, i, 1)
    zy = (_around(flat, i, plane + line) - _around(flat, i, plane - line)) / 4
    zx = (_around(flat, i, plane + 1) - _around(flat, i, plane - 1)) / 4
    yx = (_around(flat, i, line + 1) - _around(flat, i, line - 1)) / 4
    # A multiple of I changes no eigenvector, so the trace goes, and the middle sample with it.
    mean = (zz + yy + xx) / 3
    zz, yy, xx = zz - mean, yy - mean, xx - mean
    size = np.sqrt((zz * zz + yy * yy + xx * xx + 2 * (zy * zy + zx * zx + yx * yx)) / 6)
    volume = zz * (yy * xx - yx * yx) + zy * (zx * yx - zy * xx) + zx * (zy * yx - zx * yy)
    cosine = min(max(volume / (2 * size * size * size), -1.0), 1.0)
    lowest = 2 * size * np.cos((np.arccos(cosine) + 2 * np.pi) / 3)
    zz, yy, xx = zz - lowest, yy - lowest, xx - lowest
    a, b, c = yy * xx - yx * yx, zz * xx - zx * zx, zz * yy - zy * zy
    d, e, f = zx * yx - zy * xx, zy * yx - zx * yy, zy * zx - zz * yx
    z, y, x = (a, d, e) if a >= max(b, c) else (d, b, f) if b >= c else (e, f, c)
    length = np.sqrt(z * z + y * y + x * x)
    return z / length, y / length, x / length


@inlined
def _sharpened(flat: np.ndarray, i: int, along: int, one: int, other: int) -> float:
    """Smooth only across the axis, so that cracks close to each other stay apart."""
    total = 0.0
    for k in range(-1, 2):
        at = i + k * along
        layer = 4 * flat[np.uintp(at)] + 2 * (_around(flat, at, one) + _around(flat, at, other))
        layer += _around(flat, at, one + other) + _around(flat, at, one - other)
        total += layer * (-_SHARPENING if k else 1 + 2 * _SHARPENING)
    return total


@kernel
def _crests(
    image: np.ndarray,
    smoothed: np.ndarray,
    samples: np.ndarray,
    points: np.ndarray,
    normals: np.ndarray,
) -> int:
    """Fill in the crests and return their count. The images have a rim, which `samples` omit."""
    depth, rows, line = image.shape
    flat, curved, strides, count = (
        image.reshape(-1),
        smoothed.reshape(-1),
        (rows * line, line, 1),
        0,
    )
    for sample in samples:
        row, x = divmod(sample, line - 2)
        z, y = divmod(row, rows - 2)
        i = ((z + 1) * rows + y + 1) * line + x + 1
        normal = _lowest_direction(curved, i, rows * line, line)
        nz, ny, nx = abs(normal[0]), abs(normal[1]), abs(normal[2])
        axis = 0 if nz >= max(ny, nx) else 1 if ny >= nx else 2
        place, last = (z, y, x)[axis], (depth, rows, line)[axis] - 3
        if place == 0 or np.isnan(nz):
            continue
        along, one, other = strides[axis], strides[(axis + 1) % 3], strides[(axis + 2) % 3]
        here = _sharpened(flat, i, along, one, other)
        rise = here - _sharpened(flat, i - along, along, one, other)
        fall = here - _sharpened(flat, i + along, along, one, other) if place < last else 0.0
        if rise > 0 and fall >= 0:
            for k in range(3):
                points[count, k], normals[count, k] = (z, y, x)[k], normal[k]
            points[count, axis] += 0.49 * (rise - fall) / (rise + fall)
            count += 1
    return count


def disc_means(
    image: np.ndarray, points: np.ndarray, normals: np.ndarray, disc: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means over five parallel discs, and the scatter on the calmer of the outer two.

    The discs lie one sample apart, across the (n, 3) normals; `disc` holds their (m, 2) points. One
    that lies mostly on NaN or outside the image gives NaN.
    """
    count = len(points)
    frames = np.zeros((6, count + -count % WIDTH), np.float32)
    frames[:3, :count], frames[3:, :count] = points.T, normals.T
    out = np.full(frames.shape, np.nan, np.float32)
    if min(image.shape) > 1:
        _disc_means(image, frames, disc, out)
    return out[:5, :count].T, out[5, :count]


@inlined
def _along_row(image: np.ndarray, i: int, at: Any, share: Any) -> Any:
    low = gather(image, i, at)
    return low + (gather(image, i + 1, at) - low) * share


@inlined
def _within(whole: Any, size: int, at: Any) -> Any:
    return where_less(-0.5, whole, where_less(whole, size - 1.5, at, -1.0), -1.0)


@inlined
def _linear(image: np.ndarray, z: Any, y: Any, x: Any) -> Any:
    depth, rows, line = image.shape
    k, j, i = floor(z), floor(y), floor(x)
    index = _within(k, depth, _within(j, rows, _within(i, line, (k * rows + j) * line + i)))
    at, plane = where_less(index, 0.0, 0.0, index), rows * line
    front, back = _along_row(image, 0, at, x - i), _along_row(image, plane, at, x - i)
    front += (_along_row(image, line, at, x - i) - front) * (y - j)
    back += (_along_row(image, plane + line, at, x - i) - back) * (y - j)
    return where_less(index, 0.0, np.nan, front + (back - front) * (z - k))


@kernel
def _disc_means(image: np.ndarray, frames: np.ndarray, disc: np.ndarray, out: np.ndarray) -> None:
    """The rows of `frames` are points and normals; those of `out` the means and the scatter."""
    n = frames.shape[1]
    for i in range(0, n, WIDTH):
        nz, ny, nx = load(frames, 3 * n + i), load(frames, 4 * n + i), load(frames, 5 * n + i)
        # Two directions in the plane.
        az, ay = where_less(nx * nx, 0.49, 0.0 - ny, 0.0), where_less(nx * nx, 0.49, nz, 0.0 - nx)
        ax = where_less(nx * nx, 0.49, 0.0, ny)
        length = sqrt(az * az + ay * ay + ax * ax)
        az, ay, ax = az / length, ay / length, ax / length
        bz, by, bx = ny * ax - nx * ay, nx * az - nz * ax, nz * ay - ny * az
        calmest = splat(np.inf)
        for layer in range(5):
            z, y = load(frames, i) + nz * (layer - 2), load(frames, n + i) + ny * (layer - 2)
            x = load(frames, 2 * n + i) + nx * (layer - 2)
            total, square, count = splat(0.0), splat(0.0), splat(0.0)
            for s in range(len(disc)):
                u, v = disc[s, 0], disc[s, 1]
                value = _linear(
                    image, z + az * u + bz * v, y + ay * u + by * v, x + ax * u + bx * v
                )
                count += where_less(value, np.inf, 1.0, 0.0)
                value = where_less(value, np.inf, value, 0.0)
                total, square = total + value, square + value * value
            mean = where_less(len(disc) / 3, count, total / count, np.nan)
            store(out, layer * n + i, mean)
            if layer in (0, 4):
                variance = square / count - mean * mean
                calmest = where_less(variance, calmest, variance, calmest)
        store(out, 5 * n + i, sqrt(where_less(calmest, 0.0, 0.0, calmest)))
