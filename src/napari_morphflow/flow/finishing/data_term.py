"""The finishing phase's data term: the greys of every voxel, summed into the nodes of a grid.

With the residual r = reference - warped scan and the mean g of both scans' gradients, a change δ of
the field leaves r - g · δ. The data term is Σ w (r - g · δ)² / 2, as in Lucas and Kanade (1981),
with r and g in standard deviations of the noise. The robust weight w is fixed for each pass.
"""

import math
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, bounds_of, shifted, slabs_of
from napari_morphflow.core.lanes import WIDTH, counting, first_less, load, splat, store, where_less
from napari_morphflow.core.monitor import report
from napari_morphflow.core.parallel import each, free_threads, inlined, kernel
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.finishing.scan_pair import ScanPair
from napari_morphflow.multiscale.morphology import dilated

# Channels: the tensor Σ w g gᵀ as zz, yy, xx, zy, zx, yx; the force Σ w g r; Σ p r; the voxels.
TENSOR, FORCE, RESIDUAL, COUNT, CHANNELS = slice(0, 6), slice(6, 9), 9, 10, 11
MATRIX = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])  # the tensor's channels, by row and column
# Voxels. No edge is placed better than this, as the scans' blurs never quite agree. Less trusts
# pores and the surface more, and lets them bias the field.
EDGE_ERROR = 0.07
# A voxel with this misfit, in standard deviations, has half the weight. Less keeps a crack's flanks
# out better, but stalls where the field is still far off.
OUTLIER = 3.5
# Small blocks share out better among the threads; large ones spend less of their time in Python.
_BLOCK, _LARGE_BLOCK = (32, 64, 128), (32, 128, 128)
_SLAB = 2**19  # values in a task that only copies or fills
_BATCH = 8  # blocks for each thread, whose sums are held at once


@inlined
def _add(sums: np.ndarray, i: int, share: float, term: Any) -> None:
    store(sums, i, load(sums, i) + term)
    store(sums, i + WIDTH, load(sums, i + WIDTH) + term * share)


@inlined
def _add_three(sums: np.ndarray, i: int, share: float, a: Any, b: Any, c: Any) -> None:
    _add(sums, i, share, a)
    _add(sums, i + 2 * WIDTH, share, b)
    _add(sums, i + 4 * WIDTH, share, c)


@inlined
def _add_row(
    reference: np.ndarray, warped: np.ndarray, first: int, noise: float, share: float, sums: Any
) -> None:
    """Add the terms of a row of voxels to `sums`, each plain and times `share`."""
    line, plane = warped.shape[2], warped.shape[1] * warped.shape[2]
    scale, half = np.float32(1 / noise), np.float32(0.5 / noise)
    for vector in range(len(sums)):
        i, at = first + vector * WIDTH, vector * 2 * CHANNELS * WIDTH
        if first_less(load(warped, i), np.inf) == WIDTH:
            continue
        r = (load(reference, i) - load(warped, i)) * scale
        az = (load(reference, i + plane) - load(reference, i - plane)) * half
        ay = (load(reference, i + line) - load(reference, i - line)) * half
        ax = (load(reference, i + 1) - load(reference, i - 1)) * half
        dz = (load(warped, i + plane) - load(warped, i - plane)) * half - az
        dy = (load(warped, i + line) - load(warped, i - line)) * half - ay
        dx = (load(warped, i + 1) - load(warped, i - 1)) * half - ax
        precision = 1.0 / (1.0 + (az * az + ay * ay + ax * ax) * EDGE_ERROR**2)
        # Beside a new crack the greys may agree, but the gradients do not.
        misfit = (r * r + dz * dz + dy * dy + dx * dx) * (1 / OUTLIER**2) * precision
        # NaN, outside the specimen or past the row's end, compares as false.
        w = where_less(misfit, np.inf, precision / (1.0 + misfit * misfit), 0.0)
        gz = where_less(misfit, np.inf, az + dz * 0.5, 0.0)
        gy = where_less(misfit, np.inf, ay + dy * 0.5, 0.0)
        gx = where_less(misfit, np.inf, ax + dx * 0.5, 0.0)
        _add(sums, at + 2 * WIDTH * RESIDUAL, share, where_less(misfit, np.inf, r * precision, 0.0))
        _add(sums, at + 2 * WIDTH * COUNT, share, where_less(misfit, np.inf, 1.0, 0.0))
        r, wz, wy, wx = where_less(misfit, np.inf, r, 0.0), w * gz, w * gy, w * gx
        _add_three(sums, at, share, wz * gz, wy * gy, wx * gx)
        _add_three(sums, at + 6 * WIDTH, share, wz * gy, wz * gx, wy * gx)
        _add_three(sums, at + 12 * WIDTH, share, wz * r, wy * r, wx * r)


@kernel
def _accumulate(
    reference: np.ndarray,
    warped: np.ndarray,
    cell: int,
    noise: float,
    out: np.ndarray,
) -> None:
    """Add each voxel inside the rim to the eight nodes around it, with tent weights.

    With the gradients a and b of the two scans, its weight is w = p / (1 + m²), where
    p = 1 / (1 + EDGE_ERROR² |a|²) is the precision that an edge's uncertain place leaves, and
    m = p (r² + |a - b|²) / OUTLIER² is its squared misfit.
    """
    depth, rows, line = warped.shape
    columns = (out.shape[3] - 1) * cell
    vectors = -(-columns // WIDTH)
    # The sums of one row of cells in one plane, and those along y and z for two planes of nodes.
    sums = np.zeros((vectors, CHANNELS, 2, WIDTH), np.float32)
    width = vectors * WIDTH
    front = np.zeros(out.shape[2] * CHANNELS * width, np.float32)
    back = np.zeros_like(front)
    for z in range(depth - 2):
        deeper = np.float32(z % cell / cell)
        for node in range(out.shape[2] - 1):
            for rest in range(cell):
                first = ((z + 1) * rows + node * cell + rest + 1) * line + 1
                _add_row(reference, warped, first, noise, np.float32(rest / cell), sums)
            for vector in range(vectors):
                if first_less(0.0, load(sums, (vector * CHANNELS + COUNT) * 2 * WIDTH)) == WIDTH:
                    continue
                for c in range(CHANNELS):
                    i = (vector * CHANNELS + c) * 2 * WIDTH
                    at = (node * CHANNELS + c) * width + vector * WIDTH
                    lower = load(sums, i + WIDTH)
                    _share_out(front, back, at, deeper, load(sums, i) - lower)
                    _share_out(front, back, at + CHANNELS * width, deeper, lower)
                    store(sums, i, splat(0.0))
                    store(sums, i + WIDTH, splat(0.0))
        if z % cell == cell - 1:
            _reduce_rows(front, width, cell, out, z // cell)
            front, back = back, front
    _reduce_rows(front, width, cell, out, out.shape[1] - 1)


@inlined
def _share_out(front: np.ndarray, back: np.ndarray, i: int, share: float, value: Any) -> None:
    store(front, i, load(front, i) + value * (np.float32(1) - share))
    store(back, i, load(back, i) + value * share)


@kernel
def _reduce_rows(sums: np.ndarray, width: int, cell: int, out: np.ndarray, plane: int) -> None:
    """Sum along x with tent weights into a plane of `out`, and clear `sums`."""
    columns = (out.shape[3] - 1) * cell
    row, tented = (
        np.zeros(width + 2 * (cell + WIDTH), np.float32),
        np.empty(width + WIDTH, np.float32),
    )
    tent = np.empty(2 * cell, np.float32)
    for k in range(2 * cell):
        tent[k] = 1 - abs(k - cell) / cell
    for y in range(out.shape[2]):
        for c in range(CHANNELS):
            first = (y * CHANNELS + c) * width
            for x in range(0, width, WIDTH):
                store(
                    row, cell + x, where_less(counting(), columns - x, load(sums, first + x), 0.0)
                )
                store(sums, first + x, splat(0.0))
            for x in range(0, columns + 1, max(cell, WIDTH)):
                total = splat(0.0)
                for k in range(1, 2 * cell):
                    total += load(row, x + k) * tent[k]
                store(tented, x, total)
            for node in range(out.shape[3]):
                out[c, np.uintp(plane), y, node] = tented[np.uintp(node * cell)]


def _block_sums(pair: ScanPair, grid: Grid, box: Box, needed: np.ndarray | None) -> np.ndarray:
    """Return the sums of one block, in full voxels. For the arguments see `ScanPair.compare`."""
    cell = grid.cell // pair.step
    reference, warped = pair.compare(grid, box, needed)
    sums = np.empty((CHANNELS, *(size // cell + 1 for size in box.shape)), np.float32)
    _accumulate(reference, warped, cell, pair.noise, sums)
    if pair.step > 1:
        sums[TENSOR] /= pair.step**2
        sums[FORCE] /= pair.step
    return sums


def blocks_of(box: Box, cell: int) -> list[Box]:
    """Cut a box into blocks of whole cells, of about equal size: a sliver costs almost as much."""
    edges = _BLOCK if math.prod(box.shape) < 16 * math.prod(_LARGE_BLOCK) else _LARGE_BLOCK
    counts = [max(round(size / edge), 1) for size, edge in zip(box.shape, edges, strict=True)]
    cells = zip(box.sampled(cell).shape, counts, strict=True)
    return box.split([-(-size // count) * cell for size, count in cells])


def gather_data_term(
    pair: ScanPair,
    field: np.ndarray,
    cell: int,
    box: Box,
    sums: np.ndarray,
    wanted: np.ndarray | None = None,
) -> None:
    """Set `sums` to the robust data term around `field`, made quadratic, at the nodes of `box`.

    The nodes lie every `cell` full voxels, from the start of `box` to its stop inclusive. Moving
    a node by δ changes the term by δᵀ TENSOR δ / 2 - δᵀ FORCE. If only some nodes are `wanted`,
    the others may get only a part of their sums.
    """
    grid = Grid.of_field(box, cell, field)
    own_cell, own_box = cell // pair.step, box.sampled(pair.step)
    # A node's voxels lie in the cells around it, and their gradients reach into the next ones.
    # Rings are measured on whole blocks, so then all of a block is needed.
    needed = None if wanted is None or pair.scanner.axis is not None else dilated(wanted, 2)

    def nodes_of(block: Box) -> Box:
        cells = block.within(own_box).sampled(own_cell)
        return Box(cells.start, tuple(stop + 1 for stop in cells.stop))

    def trimmed(block: Box) -> Box | None:
        if wanted is None:
            nodes = block.scaled(pair.step).sampled(cell).grown(1)
            return block if pair.specimen.touches(nodes, cell) else None
        nodes = bounds_of(wanted[nodes_of(block).slices])
        if 0 in nodes.shape:
            return None
        cells = Box(nodes.grown(1).start, nodes.stop).scaled(own_cell)
        return block if needed is None else shifted(cells, block.start).overlap(block)

    blocks = list(filter(None, map(trimmed, blocks_of(own_box, own_cell))))
    each(lambda planes: sums[:, planes].fill(0), _planes(sums))
    batch = _BATCH * free_threads()
    for first in range(0, len(blocks), batch):
        report(first / len(blocks))
        some = blocks[first : first + batch]
        parts = each(lambda block: _block_sums(pair, grid, block, needed), some)
        # Added in a fixed order, so that the result does not depend on the threads.
        for block, part in zip(some, parts, strict=True):
            sums[:, *nodes_of(block).slices] += part


def _planes(sums: np.ndarray) -> list[slice]:
    return [slab.slices[0] for slab in slabs_of(sums.shape[1:], _SLAB // CHANNELS)]


class KeptDataTerm:
    """The data term as each node's last warp left it, so that a later pass can skip that warp.

    While a node moves little, and together with its neighbours, its quadratic term still holds:
    after a change δ the force is FORCE - TENSOR δ.
    """

    def __init__(self, sums: np.ndarray, field: np.ndarray) -> None:
        self._sums, self._field = sums.copy(), field.copy()

    def moved(self, field: np.ndarray, least: float) -> np.ndarray:
        """Return the nodes that have moved by over `least` since their last warp."""
        change = field - self._field
        return np.asarray(np.einsum("c...,c...->...", change, change) > least**2)

    def complete(self, sums: np.ndarray, field: np.ndarray, fresh: np.ndarray) -> None:
        """Keep the `fresh` nodes of `sums`, and fill in the others for `field`."""

        def fill(planes: slice) -> None:
            kept, start = self._sums[:, planes], self._field[:, planes]
            np.copyto(kept, sums[:, planes], where=fresh[planes])
            np.copyto(start, field[:, planes], where=fresh[planes])
            sums[:, planes] = kept
            change = field[:, planes] - start
            sums[FORCE, planes] -= np.einsum("ij...,j...->i...", kept[MATRIX], change)

        each(fill, _planes(sums))
