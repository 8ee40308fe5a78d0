"""Cubic B-spline warping, for the solvers.

    warped(x) = Σ_k c(k) β³(x + u(x) - k)

where c are the coefficients and β³ is the cubic B-spline along each axis (Unser, "Splines: a
perfect fit for signal and image processing", 1999).

`core.sampling.cubic_at` sums the same 4³ voxels, for another job: any points of any array, in any
cubic basis, with the edge repeated. This is the solvers' inner loop. It works on eight voxels of a
row at once, never holds their positions in memory, and marks with NaN what has left the scan.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, read_box, slabs_of
from napari_morphflow.core.lanes import (
    WIDTH,
    counting,
    first_less,
    flags,
    floor,
    lane,
    load,
    splat,
    store,
    where_less,
)
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.core.sampling import for_kernel, inside, linear_at, positions
from napari_morphflow.flow.node_rows import EVERYWHERE, NodeRows, node_rows

UNMATCHED = np.array([1, 0], np.float32).reshape(2, 1, 1, 1)  # a gain and an offset
_FAR_APART = 128  # voxels between the nodes of values that are the same everywhere
_SLAB = 2**17  # voxels in a task: fewer share out better, more cost less to hand over


@inlined
def _spline_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    """6 β³ at the four voxels around a point that lies t beyond the second."""
    s = 1.0 - t
    return s * s * s, t * t * (t * 3.0 - 6.0) + 4.0, s * s * (s * 3.0 - 6.0) + 4.0, t * t * t


@inlined
def _between_planes(nodes: NodeRows, z: int, out: np.ndarray) -> None:
    """Interpolate each channel at a plane of the nodes' box."""
    channels, depth, height, width = nodes.values.shape
    node, rest = divmod(z + nodes.past[0], nodes.step)
    area, share = height * width, np.float32(rest / nodes.step)
    for c in range(channels):
        for i in range(0, area, WIDTH):
            at = (c * depth + node) * area + i
            store(out, c * area + i, _between_rows(nodes.values, at, area if rest else 0, share))


@inlined
def _row_of(nodes: NodeRows, y: int) -> tuple[int, int, int, Any]:
    """Return where a row lies in what `_between_planes` gives, and the length of a channel."""
    height, width = nodes.values.shape[2:]
    node, rest = divmod(y + nodes.past[1], nodes.step)
    return node * width, height * width, width if rest else 0, np.float32(rest / nodes.step)


@inlined
def _between_rows(rows: np.ndarray, i: int, down: int, share: float) -> Any:
    upper = load(rows, i)
    return upper + (load(rows, i + down) - upper) * share


@inlined
def _spoilt_outside(position: Any, low: float, high: float, value: Any) -> Any:
    value = where_less(position, np.inf, value, np.nan)
    return where_less(position, low, np.nan, where_less(high, position, np.nan, value))


@inlined
def _row_sum(image: np.ndarray, i: int, w: Any) -> Any:
    total = load(image, i) * w[0] + load(image, i + 1) * w[1]
    return total + load(image, i + 2) * w[2] + load(image, i + 3) * w[3]


@inlined
def _plane_sum(image: np.ndarray, i: int, line: int, wy: Any, wx: Any) -> Any:
    total = _row_sum(image, i, wx) * wy[0] + _row_sum(image, i + line, wx) * wy[1]
    total += _row_sum(image, i + 2 * line, wx) * wy[2]
    return total + _row_sum(image, i + 3 * line, wx) * wy[3]


@inlined
def _cube_sum(image: np.ndarray, at: int, tz: Any, ty: Any, tx: Any) -> Any:
    """Sum the 4³ voxels from the flat index `at` on, and in each further lane from one later."""
    line = image.shape[2]
    plane = image.shape[1] * line
    wz, wy, wx = _spline_weights(tz), _spline_weights(ty), _spline_weights(tx)
    total = _plane_sum(image, at, line, wy, wx) * wz[0]
    total += _plane_sum(image, at + plane, line, wy, wx) * wz[1]
    total += _plane_sum(image, at + 2 * plane, line, wy, wx) * wz[2]
    return total + _plane_sum(image, at + 3 * plane, line, wy, wx) * wz[3]


@inlined
def _lone_sum(image: np.ndarray, at: int, tz: Any, ty: Any, tx: Any) -> Any:
    """Sum the 4³ voxels from the flat index `at` on, in every lane."""
    line = image.shape[2]
    plane, flat = image.shape[1] * line, image.reshape(-1)
    wz, wy, wx = _spline_weights(tz), _spline_weights(ty), _spline_weights(tx)
    total = splat(0.0)
    for n in range(64):
        a, b, c = n // 16, n // 4 % 4, n % 4
        total += wz[a] * wy[b] * wx[c] * flat[at + a * plane + b * line + c]
    return total


@inlined
def _first_cube(image: np.ndarray, kz: Any, ky: Any, kx: Any) -> tuple[int, int, Any]:
    """Return the first lane with a value, its flat index for `_cube_sum`, and who shares that.

    Lanes share it if they moved by the same whole voxels. The last value is 0 for these.
    """
    first = first_less(kz, np.inf)
    k, j, i = lane(kz, first % WIDTH), lane(ky, first % WIDTH), lane(kx, first % WIDTH)
    apart = (kz - k) * (kz - k) + (ky - j) * (ky - j) + (kx - i) * (kx - i)
    if first == WIDTH:
        return first, 0, apart
    return first, ((int(k) - 1) * image.shape[1] + int(j) - 1) * image.shape[2] + int(i) - 1, apart


@kernel
def _warp(
    image: np.ndarray,
    start: Shape,
    valid: Box,
    motion: NodeRows,
    greys: NodeRows,
    box: Box,
    usable: Box,
    wanted: np.ndarray,
) -> np.ndarray:
    """out(x) = gain(x) Σ image(k) β³(x + u(x) - k) + offset(x), as `warp_block` explains."""
    (z0, y0, x0), (z1, y1, x1) = box
    depth, height, width = z1 - z0, y1 - y0, motion.values.shape[3]
    out = np.empty((depth, height, width), np.float32)
    last = image.size - 3 * (image.shape[1] * image.shape[2] + image.shape[2] + 1) - WIDTH
    low, top = np.empty(3, np.float32), np.empty(3, np.float32)
    for axis in range(3):
        low[axis] = max(valid.start[axis] - start[axis], 1)
        top[axis] = min(valid.stop[axis] - start[axis], image.shape[axis] - 2) - 1
    (low_z, low_y, low_x), (top_z, top_y, top_x) = low, top
    first_x, last_x = usable.start[2], min(usable.stop[2], x1) - 1
    moves, matches = motion.values[:, 0].copy(), greys.values[:, 0].copy()
    # Of one row: the positions, and for each vector the index at which one sum does for all lanes.
    pending, places = np.empty(3 * width, np.float32), np.empty(width // WIDTH, np.intp)
    for z in range(depth):
        _between_planes(motion, z, moves)
        _between_planes(greys, z, matches)
        for y in range(height):
            here = (z * height + y) * width
            if not (usable.start[0] <= z0 + z < usable.stop[0]) or not (
                usable.start[1] <= y0 + y < usable.stop[1]
            ):
                out[z, y] = np.nan
                continue
            row, area, down, share = _row_of(motion, y)
            for x in range(0, width, WIDTH):
                pz = _between_rows(moves, row + x, down, share) + (z0 + z - start[0])
                py = _between_rows(moves, row + x + area, down, share) + (y0 + y - start[1])
                px = _between_rows(moves, row + x + 2 * area, down, share) + (x0 + x - start[2])
                pz = _spoilt_outside(pz, low_z, top_z, _spoilt_outside(py, low_y, top_y, pz))
                pz = _spoilt_outside(px + counting(), low_x, top_x, pz)
                pz = _spoilt_outside(counting() + (x0 + x), first_x, last_x, pz)
                if wanted.size:
                    pz = where_less(0.0, flags(wanted, here + x), pz, np.nan)
                store(pending, x, pz)
                store(pending, width + x, py)
                store(pending, 2 * width + x, px)
            for x in range(0, width, WIDTH):
                kz, ky = floor(load(pending, x)), floor(load(pending, width + x))
                first, at, apart = _first_cube(image, kz, ky, floor(load(pending, 2 * width + x)))
                is_plain = first < WIDTH and first_less(0.5, apart) == WIDTH and at <= last
                places[np.uintp(x // WIDTH)] = at if is_plain else -1
            row, area, down, share = _row_of(greys, y)
            for x in range(0, width, WIDTH):
                pz, py = load(pending, x), load(pending, width + x)
                px = load(pending, 2 * width + x)
                kz, ky, kx = floor(pz), floor(py), floor(px)
                tz, ty, tx, at = pz - kz, py - ky, px - kx, places[np.uintp(x // WIDTH)]
                # In a smooth field, the lanes mostly draw on voxels in a row.
                value = _cube_sum(image, at, tz, ty, tx) if at >= 0 else splat(np.nan)
                while at < 0 and first_less(kz, np.inf) < WIDTH:
                    first, index, apart = _first_cube(image, kz, ky, kx)
                    if 0 <= index <= last:
                        total = _cube_sum(image, index, tz, ty, tx)
                    else:  # The row would leave the array.
                        total = _lone_sum(image, index + first, tz, ty, tx)
                        apart = (counting() - first) * (counting() - first)
                    value = where_less(apart, 0.5, total, value)
                    kz = where_less(apart, 0.5, np.nan, kz)
                value *= _between_rows(matches, row + x, down, share) * (1 / 6**3)
                store(out, here + x, value + _between_rows(matches, row + x + area, down, share))
    return out


def warp_block(
    block: np.ndarray,
    start: Shape,
    valid: Box,
    motion: NodeRows,
    box: Box,
    greys: NodeRows | None = None,
    usable: Box | None = None,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """Sample the B-spline whose coefficients are `block` at x + u(x), for the voxels of `box`.

    The block begins at the voxel `start`. `motion` is u, and `greys` are a gain and an offset.
    Positions outside `valid` give NaN, and so does a u of NaN. The rows of the result are padded
    to whole vectors, as are those of the mask `wanted`. Outside that and outside `usable`, it is
    NaN too. Without a prefilter the spline smooths, like a Gaussian of σ 0.58.
    """
    wanted = EVERYWHERE if wanted is None else wanted
    greys = greys or _unmatched(box)
    return _warp(block, start, valid, motion, greys, box, usable or box, wanted)


def _unmatched(box: Box) -> NodeRows:
    return node_rows(UNMATCHED, (0, 0, 0), _FAR_APART, box)


def warper(images: Sequence[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that samples the B-splines of whole images at x + u(x), as a stack.

    It takes u at every voxel.
    """
    valid = Box.whole(images[0].shape)
    wider = [read_box(image, valid.grown(2), np.float32) for image in images]

    def warp_all(field: np.ndarray) -> np.ndarray:
        out, field = np.empty((len(wider), *field.shape[1:]), np.float32), for_kernel(field)

        def warp_slab(box: Box) -> None:
            motion, greys = node_rows(field, (0, 0, 0), 1, box), _unmatched(box)
            for image, warped in zip(wider, out, strict=True):
                slab = warp_block(image, (-2, -2, -2), valid, motion, box, greys)
                warped[box.slices] = slab[..., : out.shape[3]]

        each(warp_slab, slabs_of(out.shape[1:], _SLAB))
        return out

    return warp_all


def warp(image: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Sample the B-spline of a whole image at x + u(x), with u given at every voxel."""
    return warper([image])(field)[0]


def warp_linearly(images: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Interpolate each of a stack of images linearly at x + u(x); NaN outside them."""
    out = np.empty((len(images), *field.shape[1:]), np.float32)

    def warp_slab(box: Box) -> None:
        points = positions(box) + field[:, *box.slices]
        seen = inside(points, images.shape[1:])
        out[:, *box.slices] = np.where(seen, linear_at(images, points), np.nan)

    each(warp_slab, slabs_of(field.shape[1:], _SLAB))
    return out
