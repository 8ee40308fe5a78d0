"""Cubic B-spline warping, for the solvers.

    warped(x) = Σ_k c(k) β³(x + u(x) - k)

where c are the coefficients and β³ is the cubic B-spline along each axis (Unser, "Splines: a
perfect fit for signal and image processing", 1999).

`core.sampling.cubic_at` sums the same 4³ voxels, for another job: any points of any array, in any
cubic basis, with the edge repeated. This is the solvers' inner loop. It works on eight voxels of a
row at once, never holds their positions in memory, and marks with NaN what has left the scan.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box
from napari_morphflow.core.lanes import (
    WIDTH,
    counting,
    floor,
    gather,
    load,
    splat,
    store,
    uniform,
    where_less,
    whole_numbers,
)
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.core.sampling import inside, linear_at, positions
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
def _between_rows(rows: np.ndarray, i: int, down: int, deep: int, ty: float, tz: float) -> Any:
    """Interpolate bilinearly between four rows of nodes."""
    front, back = load(rows, i), load(rows, i + deep)
    front += (load(rows, i + down) - front) * ty
    back += (load(rows, i + deep + down) - back) * ty
    return front + (back - front) * tz


@inlined
def _confine(position: Any, low: float, high: float, value: Any) -> tuple[Any, Any]:
    """Keep a position within its bounds, and spoil `value` where it was outside."""
    value = where_less(position, low, np.nan, where_less(high, position, np.nan, value))
    position = where_less(low, position, position, low)
    return where_less(position, high, position, high), value


@kernel
def _warp(
    image: np.ndarray, rows: np.ndarray, step: int, frame: np.ndarray, out: np.ndarray
) -> None:
    """out(x) = gain(x) Σ image(k) β³(x + u(x) - k) + offset(x).

    `rows` holds u, and maybe a gain and an offset, at every x but every `step`th z and y.

    The rows of `frame` are: the first voxel of `out` counted from the first of `rows`, the same
    counted from the first of `image`, and the lowest and highest valid position in `image`.
    """
    channels, depth, height, width = rows.shape
    channel, line = depth * height * width, image.shape[2]
    plane = image.shape[1] * line
    for z in range(out.shape[0]):
        node_z, rest_z = divmod(z + frame[0, 0], step)
        deep, tz = (height * width if rest_z else 0), rest_z / step
        for y in range(out.shape[1]):
            node_y, rest_y = divmod(y + frame[0, 1], step)
            down, ty = (width if rest_y else 0), rest_y / step
            for x in range(0, width, WIDTH):
                i = (node_z * height + node_y) * width + x
                pz = _between_rows(rows, i, down, deep, ty, tz) + (z + frame[1, 0])
                py = _between_rows(rows, i + channel, down, deep, ty, tz) + (y + frame[1, 1])
                px = _between_rows(rows, i + 2 * channel, down, deep, ty, tz) + (x + frame[1, 2])
                pz, value = _confine(pz, frame[2, 0], frame[3, 0], splat(0.0))
                py, value = _confine(py, frame[2, 1], frame[3, 1], value)
                px, value = _confine(px + counting(), frame[2, 2], frame[3, 2], value)
                kz, ky, kx = floor(pz), floor(py), floor(px)
                wz, wy = _spline_weights(pz - kz), _spline_weights(py - ky)
                wx = _spline_weights(px - kx)
                at = whole_numbers(kz - 1.0, ky - 1.0, kx - 1.0, plane, line)
                # In a smooth field, neighbours mostly draw on neighbouring voxels.
                in_a_row = uniform(kz) & uniform(ky) & uniform(kx - counting())
                for k in range(4):
                    layer = splat(0.0)
                    for j in range(4):
                        first = k * plane + j * line
                        if in_a_row:
                            first += at[0]
                            a, b = load(image, first), load(image, first + 1)
                            c, d = load(image, first + 2), load(image, first + 3)
                        else:
                            a, b = gather(image, first, at), gather(image, first + 1, at)
                            c, d = gather(image, first + 2, at), gather(image, first + 3, at)
                        layer += (a * wx[0] + b * wx[1] + c * wx[2] + d * wx[3]) * wy[j]
                    value += layer * wz[k]
                if channels > 3:
                    value *= _between_rows(rows, i + 3 * channel, down, deep, ty, tz)
                    value += _between_rows(rows, i + 4 * channel, down, deep, ty, tz)
                store(out, (z * out.shape[1] + y) * width + x, value)


def reached(nodes: np.ndarray, box: Box) -> Box:
    """Return the voxels that warping `box` by a field with these node values draws on."""
    motion = nodes[:3].reshape(3, -1)
    start = np.floor(motion.min(axis=1)).astype(int) + box.start
    stop = np.ceil(motion.max(axis=1)).astype(int) + box.stop
    return Box(tuple(start.tolist()), tuple(stop.tolist())).grown(SUPPORT)


def warp_block(
    block: np.ndarray,
    block_start: Sequence[int],
    valid: Box,
    nodes: np.ndarray,
    nodes_start: Sequence[int],
    step: int,
    box: Box,
) -> np.ndarray:
    """Sample the B-spline whose coefficients are `block` at x + u(x), for the voxels of `box`.

    `nodes` holds u at every `step`th voxel from `nodes_start` on, and must cover `box`. A fourth
    and fifth channel are a gain and an offset. Positions outside `valid` give NaN. Rows are
    padded to whole vectors. Without a prefilter the spline smooths, like a Gaussian of σ 0.58.
    """
    depth, rows, columns = box.shape
    out = np.empty((depth, rows, columns + -columns % WIDTH), np.float32)
    first = np.subtract(box.start, nodes_start)
    low = np.maximum(np.subtract(valid.start, block_start), 1)
    high = np.minimum(np.subtract(valid.stop, block_start) - 1, np.subtract(block.shape, 3))
    if (low > high).any():
        out[...] = np.nan
        return out
    along_x = resample(
        nodes, (0, 0, first[2] / step), (1, 1, 1 / step), (*nodes.shape[1:3], out.shape[2])
    )
    frame = np.array([first, np.subtract(box.start, block_start), low, high], np.intp)
    _warp(np.require(block, np.float32, ["C", "W"]), along_x, step, frame, out)
    return out


def warp(image: np.ndarray, field: np.ndarray) -> np.ndarray:
    """Sample the B-spline of a whole image at x + u(x), with u given at every voxel."""
    padded, valid = np.pad(image, 2, mode="edge"), Box.whole(image.shape)
    out: np.ndarray = np.empty(field.shape[1:], np.float32)

    def warp_slab(box: Box) -> None:
        slab = warp_block(padded, (-2, -2, -2), valid, field[:, *box.slices], box.start, 1, box)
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
