"""The finishing phase's data term: the greys of every voxel, summed into the nodes of a grid.

With the residual r = reference - warped scan and the mean g of both scans' gradients, a change δ of
the field leaves r - g · δ. The data term is Σ w (r - g · δ)² / 2, as in Lucas and Kanade (1981),
with r and g in standard deviations of the noise. The robust weight w is fixed for each pass.
"""

from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Box, read_box
from napari_morphflow.core.lanes import WIDTH, counting, load, store, where_less
from napari_morphflow.core.monitor import report
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.flow.finishing.scan_pair import ScanPair

# Channels: the tensor Σ w g gᵀ as zz, yy, xx, zy, zx, yx; the force Σ w g r; Σ p r; the voxels.
TENSOR, FORCE, RESIDUAL, COUNT, CHANNELS = slice(0, 6), slice(6, 9), 9, 10, 11
# Voxels. No edge is placed better than this, as the scans' blurs never quite agree. Less trusts
# pores and the surface more, and lets them bias the field.
EDGE_ERROR = 0.07
# A voxel with this misfit, in standard deviations, has half the weight. Less keeps a crack's flanks
# out better, but stalls where the field is still far off.
OUTLIER = 3.5
_BLOCK = (32, 64, 128)
_BATCH = 32


@inlined
def _add(sums: np.ndarray, i: int, below: int, share: float, terms: Any) -> None:
    width = below // CHANNELS
    for c in range(CHANNELS):
        at, lower = i + c * width, terms[c] * share
        store(sums, at, load(sums, at) + (terms[c] - lower))
        store(sums, at + below, load(sums, at + below) + lower)


@kernel
def _accumulate(
    reference: np.ndarray,
    warped: np.ndarray,
    columns: int,
    cell: int,
    noise: float,
    out: np.ndarray,
) -> None:
    """Add each voxel inside the rim to the eight nodes around it, with tent weights.

    With the gradients a and b of the two scans, its weight is w = p / (1 + m²), where
    p = 1 / (1 + EDGE_ERROR² |a|²) is the precision that an edge's uncertain place leaves, and
    m = p (r² + |a - b|²) / OUTLIER² is its squared misfit. The code holds 2a and 2b.
    """
    depth, rows, line = warped.shape
    plane, width = rows * line, columns + -columns % WIDTH
    below, scale = CHANNELS * width, 1.0 / noise
    # Sums along y for one plane, and along y and z for the two planes of nodes around it.
    sums = np.zeros(out.shape[2] * below, np.float32)
    front, back = np.zeros_like(sums), np.zeros_like(sums)
    for z in range(depth - 2):
        for y in range(rows - 2):
            node, rest = divmod(y, cell)
            for x in range(0, width, WIDTH):
                i = (z + 1) * plane + (y + 1) * line + x + 1
                r = (load(reference, i) - load(warped, i)) * scale
                az = (load(reference, i + plane) - load(reference, i - plane)) * scale
                ay = (load(reference, i + line) - load(reference, i - line)) * scale
                ax = (load(reference, i + 1) - load(reference, i - 1)) * scale
                bz = (load(warped, i + plane) - load(warped, i - plane)) * scale
                by = (load(warped, i + line) - load(warped, i - line)) * scale
                bx = (load(warped, i + 1) - load(warped, i - 1)) * scale
                unlike = (az - bz) * (az - bz) + (ay - by) * (ay - by) + (ax - bx) * (ax - bx)
                precision = 1.0 / (1.0 + (az * az + ay * ay + ax * ax) * (EDGE_ERROR**2 / 4))
                # Beside a new crack the greys may agree, but the gradients do not.
                misfit = (r * r + unlike * 0.25) * precision * (1 / OUTLIER**2)
                misfit = where_less(counting() + x, columns, misfit, np.nan)
                # NaN, outside the specimen or past the row's end, compares as false.
                known = where_less(misfit, np.inf, 1.0, 0.0)
                w = where_less(misfit, np.inf, precision / (1.0 + misfit * misfit), 0.0)
                r = where_less(misfit, np.inf, r, 0.0)
                gz = where_less(misfit, np.inf, (az + bz) * 0.25, 0.0)
                gy = where_less(misfit, np.inf, (ay + by) * 0.25, 0.0)
                gx = where_less(misfit, np.inf, (ax + bx) * 0.25, 0.0)
                wz, wy, wx = w * gz, w * gy, w * gx
                tensor = (wz * gz, wy * gy, wx * gx, wz * gy, wz * gx, wy * gx)
                residual = where_less(misfit, np.inf, r * precision, 0.0)
                terms = tensor + (wz * r, wy * r, wx * r, residual, known)  # noqa: RUF005
                _add(sums, node * below + x, below, rest / cell, terms)
        node, rest = divmod(z, cell)
        for i in range(0, len(sums), WIDTH):
            value = load(sums, i)
            store(front, i, load(front, i) + value * (1 - rest / cell))
            store(back, i, load(back, i) + value * (rest / cell))
            store(sums, i, value * 0.0)
        if rest == cell - 1:
            _reduce_rows(front, width, cell, out[:, node])
            front, back = back, front
    _reduce_rows(front, width, cell, out[:, -1])


@kernel
def _reduce_rows(sums: np.ndarray, width: int, cell: int, out: np.ndarray) -> None:
    """Sum along x with tent weights, and clear `sums`."""
    share = np.float32(1 / cell)
    for y in range(out.shape[1]):
        for c in range(CHANNELS):
            i, carried = np.uintp((y * CHANNELS + c) * width), np.float32(0)
            for node in range(out.shape[2] - 1):
                total, further, part = np.float32(0), np.float32(0), np.float32(0)
                while part < 0.999:
                    total += sums[i]
                    further += sums[i] * part
                    part += share
                    i += np.uintp(1)
                out[c, y, node] = carried + total - further
                carried = further
            out[c, y, -1] = carried
    sums[:] = 0


def _block_sums(pair: ScanPair, field: np.ndarray, cell: int, box: Box) -> np.ndarray:
    """Return the sums of one block, in full voxels. For the arguments see `ScanPair.compare`."""
    reference, warped = pair.compare(field, cell, box)
    sums = np.empty((CHANNELS, *(size // cell + 1 for size in box.shape)), np.float32)
    _accumulate(reference, warped, box.shape[2], cell, pair.noise, sums)
    if pair.step > 1:
        sums[TENSOR] /= pair.step**2
        sums[FORCE] /= pair.step
    return sums


def gather_data_term(
    pair: ScanPair, field: np.ndarray, cell: int, box: Box, sums: np.ndarray
) -> None:
    """Set `sums` to the robust data term around `field`, made quadratic, at the nodes of `box`.

    The nodes lie every `cell` full voxels, from the start of `box` to its stop inclusive. Moving
    a node by δ changes the term by δᵀ TENSOR δ / 2 - δᵀ FORCE.
    """
    sums[...] = 0
    own_cell = cell // pair.step
    own_box = box.sampled(pair.step)

    def nodes_of(block: Box) -> Box:
        cells = block.within(own_box).sampled(own_cell)
        return Box(cells.start, tuple(stop + 1 for stop in cells.stop))

    def sum_block(block: Box) -> np.ndarray | None:
        coarse = block.scaled(pair.step).sampled(cell).grown(1)
        if not pair.specimen.inside(coarse, cell).any():
            return None
        return _block_sums(pair, read_box(field, nodes_of(block).grown(1)), own_cell, block)

    # Blocks of about equal size: a sliver costs almost as much as a whole one.
    counts = np.maximum(np.rint(np.divide(own_box.shape, _BLOCK)), 1)
    edges = np.ceil(own_box.shape / counts / own_cell).astype(int) * own_cell
    blocks = own_box.split(edges.tolist())
    for first in range(0, len(blocks), _BATCH):
        report(first / len(blocks))
        batch = blocks[first : first + _BATCH]
        # Added in a fixed order, so that the result does not depend on the threads.
        for block, part in zip(batch, each(sum_block, batch), strict=True):
            if part is not None:
                sums[:, *nodes_of(block).slices] += part
