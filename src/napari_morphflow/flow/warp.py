"""Cubic B-spline warping, for the solvers.

    warped(x) = Σ_k c(k) β³(x + u(x) - k)

where c are the coefficients and β³ is the cubic B-spline along each axis (Unser, "Splines: a
perfect fit for signal and image processing", 1999).

`core.sampling.cubic_at` sums the same 4³ voxels, for another job: any points of any array, in any
cubic basis, with the edge repeated. This is the solvers' inner loop. It works on eight voxels of a
row at once, never holds their positions in memory, and marks with NaN what has left the scan.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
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
from napari_morphflow.multiscale.filters import resample

SUPPORT = 3  # voxels that a block needs beyond the positions sampled in it
_SLAB = 2**17  # voxels in a task: fewer share out better, more cost less to hand over


@inlined
def _spline_weights(t: Any) -> tuple[Any, Any, Any, Any]:
    """β³ at the four voxels around a point that lies t beyond the second: `sampling.B_SPLINE`."""
    s = 1.0 - t
    return (
        s * s * s * (1 / 6),
        t * t * (t * 0.5 - 1.0) + 2 / 3,
        s * s * (s * 0.5 - 1.0) + 2 / 3,
        t * t * t * (1 / 6),
    )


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


@kernel
def _warp(
    image: np.ndarray,
    nodes: np.ndarray,
    step: int,
    frame: np.ndarray,
    wanted: np.ndarray,
    out: np.ndarray,
) -> None:
    """out(x) = gain(x) Σ image(k) β³(x + u(x) - k) + offset(x), or NaN where not `wanted`.

    `nodes` holds u, and maybe a gain and an offset, at every x but every `step`th z and y.

    The rows of `frame` are: the first voxel of `out` counted from the first of `nodes`, the same
    counted from the first of `image`, and the lowest and highest valid position in `image`.
    """
    channels, depth, height, width = nodes.shape
    area, line = height * width, image.shape[2]
    plane, flat = image.shape[1] * line, image.reshape(-1)
    last = image.size - 3 * (plane + line + 1) - WIDTH
    low_z, low_y, low_x = np.float32(frame[2, 0]), np.float32(frame[2, 1]), np.float32(frame[2, 2])
    top_z, top_y, top_x = np.float32(frame[3, 0]), np.float32(frame[3, 1]), np.float32(frame[3, 2])
    rows, pending = np.empty(channels * area, np.float32), np.empty(3 * width, np.float32)
    for z in range(out.shape[0]):
        node, rest = divmod(z + frame[0, 0], step)
        deep, share = (area if rest else 0), np.float32(rest / step)
        for c in range(channels):
            for i in range(0, area, WIDTH):
                at = (c * depth + node) * area + i
                store(rows, c * area + i, _between_rows(nodes, at, deep, share))
        for y in range(out.shape[1]):
            node, rest = divmod(y + frame[0, 1], step)
            down, share = (width if rest else 0), np.float32(rest / step)
            row, start = node * width, (z * out.shape[1] + y) * width
            for x in range(0, width, WIDTH):
                pz = _between_rows(rows, row + x, down, share) + (z + frame[1, 0])
                py = _between_rows(rows, row + x + area, down, share) + (y + frame[1, 1])
                px = _between_rows(rows, row + x + 2 * area, down, share) + (x + frame[1, 2])
                pz = _spoilt_outside(pz, low_z, top_z, _spoilt_outside(py, low_y, top_y, pz))
                pz = _spoilt_outside(px + counting(), low_x, top_x, pz)
                store(pending, x, where_less(0.0, flags(wanted, start + x), pz, np.nan))
                store(pending, width + x, py)
                store(pending, 2 * width + x, px)
            for x in range(0, width, WIDTH):
                pz, py = load(pending, x), load(pending, width + x)
                px = load(pending, 2 * width + x)
                kz, ky, kx = floor(pz), floor(py), floor(px)
                value, first = splat(np.nan), first_less(kz, np.inf)
                # Lanes that moved by the same whole voxels draw on voxels in a row. In a smooth
                # field that is mostly all of them, and one round does.
                while first < WIDTH:
                    k, j, i = lane(kz, first), lane(ky, first), lane(kx, first)
                    at = (int(k) - 1) * plane + (int(j) - 1) * line + int(i) - 1
                    wz, wy = _spline_weights(pz - kz), _spline_weights(py - ky)
                    wx = _spline_weights(px - kx)
                    apart = (kz - k) * (kz - k) + (ky - j) * (ky - j) + (kx - i) * (kx - i)
                    if 0 <= at <= last:
                        total = _plane_sum(image, at, line, wy, wx) * wz[0]
                        total += _plane_sum(image, at + plane, line, wy, wx) * wz[1]
                        total += _plane_sum(image, at + 2 * plane, line, wy, wx) * wz[2]
                        total += _plane_sum(image, at + 3 * plane, line, wy, wx) * wz[3]
                    else:  # The row would leave the array, so this lane is summed alone.
                        total, apart = splat(0.0), (counting() - first) * (counting() - first)
                        for n in range(64):
                            a, b, c = n // 16, n // 4 % 4, n % 4
                            grey = flat[at + first + a * plane + b * line + c]
                            total += wz[a] * wy[b] * wx[c] * grey
                    value = where_less(apart, 0.5, total, value)
                    kz = where_less(apart, 0.5, np.nan, kz)
                    first = first_less(kz, np.inf)
                if channels > 3:
                    value *= _between_rows(rows, row + x + 3 * area, down, share)
                    value += _between_rows(rows, row + x + 4 * area, down, share)
                store(out, start + x, value)


def reached(nodes: np.ndarray, box: Box) -> Box:
    """Return the voxels that warping `box` by a field with these node values draws on."""
    motion = nodes[:3].reshape(3, -1)
    least, most = (x.reduce(motion, axis=1).tolist() for x in (np.fmin, np.fmax))
    start = tuple(math.floor(u) + first for u, first in zip(least, box.start, strict=True))
    stop = tuple(math.ceil(u) + last for u, last in zip(most, box.stop, strict=True))
    return Box(start, stop).grown(SUPPORT)


def padded(box: Box) -> Box:
    """Return the box with its rows lengthened to whole vectors."""
    z, y, x = box.stop
    return Box(box.start, (z, y, x + (box.start[2] - x) % WIDTH))


def warp_block(
    block: np.ndarray,
    block_start: Sequence[int],
    valid: Box,
    nodes: np.ndarray,
    nodes_start: Sequence[int],
    step: int,
    box: Box,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """Sample the B-spline whose coefficients are `block` at x + u(x), for the voxels of `box`.

    `nodes` holds u at every `step`th voxel from `nodes_start` on, and must cover `box`. A fourth
    and fifth channel are a gain and an offset. Positions outside `valid` give NaN, and so do nodes
    that are NaN. The result covers `padded(box)`, as does the mask `wanted`, outside which it is
    NaN too. Without a prefilter the spline smooths, like a Gaussian of σ 0.58.
    """
    out = np.empty(padded(box).shape, np.float32)
    first = [a - b for a, b in zip(box.start, nodes_start, strict=True)]
    held = Box(tuple(block_start), tuple(block_start))
    low, stop = valid.within(held).overlap(Box((1, 1, 1), tuple(n - 2 for n in block.shape)))
    along_x = resample(
        nodes, (0, 0, first[2] / step), (1, 1, 1 / step), (*nodes.shape[1:3], out.shape[2])
    )
    frame = np.array([first, box.within(held).start, low, [n - 1 for n in stop]], np.intp)
    wanted = np.ones(out.shape, bool) if wanted is None else wanted
    _warp(for_kernel(block), along_x, step, frame, wanted, out)
    return out


def warp(image: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Sample the B-spline of a whole image at x + u(x), with u given at every voxel."""
    wider, valid = np.pad(image, 2, mode="edge"), Box.whole(image.shape)
    out: np.ndarray = np.empty(field.shape[1:], np.float32)

    def warp_slab(box: Box) -> None:
        slab = warp_block(wider, (-2, -2, -2), valid, field[:, *box.slices], box.start, 1, box)
        out[box.slices] = slab[..., : out.shape[2]]

    each(warp_slab, _slabs(out.shape))
    return out


def warp_linearly(images: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Interpolate each of a stack of images linearly at x + u(x); NaN outside them."""
    out = np.empty((len(images), *field.shape[1:]), np.float32)

    def warp_slab(box: Box) -> None:
        points = positions(box) + field[:, *box.slices]
        seen = inside(points, images.shape[1:])
        out[:, *box.slices] = np.where(seen, linear_at(images, points), np.nan)

    each(warp_slab, _slabs(field.shape[1:]))
    return out


def _slabs(shape: Sequence[int]) -> list[Box]:
    return Box.whole(shape).split((max(_SLAB // (shape[1] * shape[2]), 1), *shape[1:]))
