"""Solving on with less smoothing wherever the greys still pull, until they do not.

The weight of the data is doubled where the force left in a window is more than noise, as in Dong,
Hintermüller and Rincon-Camacho, J. Math. Imaging Vis. 40 (2011). The field stays smooth: a jump is
for `splitting` to find.
"""

from dataclasses import replace

import numpy as np

from napari_morphflow.flow.finishing.bands import remove_steps
from napari_morphflow.flow.finishing.data_term import (
    COUNT,
    RESIDUAL,
    gather_data_term,
)
from napari_morphflow.flow.finishing.finisher import BENDING
from napari_morphflow.flow.finishing.grid import Grid, detached, node_shape
from napari_morphflow.flow.finishing.guidance import Guidance
from napari_morphflow.flow.finishing.local_weights import local_weights
from napari_morphflow.flow.finishing.misfit import NOTABLE, misfit_of
from napari_morphflow.flow.finishing.regulariser import EdgeRule, Regulariser
from napari_morphflow.flow.review.layer import CELL, Layer
from napari_morphflow.multiscale.filters import gaussian_taps, resample, smooth

_PASSES, _ITERATIONS, _TAU = 8, 60, 0.07
_NO_JUMPS = EdgeRule(stiffness=20.0, jump_scale=1e3, distrust=0.0)
_CLOSE = gaussian_taps(1.0)
_MOST_BOOST = 16.0


def settle(layer: Layer, zone: np.ndarray) -> Layer:
    """Return the layer with the nodes of `zone` solved anew, and with a finer grey match."""
    finisher, grid = layer.finisher, layer.grid
    calibration, pair = finisher.calibration, finisher.scaled_pair
    shape, first = node_shape(grid.box, CELL), grid.box.sampled(CELL).start
    ratio = CELL / pair.greys_step
    greys = resample(pair.greys, np.multiply(first, ratio) - pair.greys_start, ratio, shape)
    pair = replace(pair, greys=greys, greys_step=CELL, greys_start=first)

    finisher = replace(finisher, pair=pair)
    solver = Regulariser(shape, _TAU, BENDING / CELL)
    solved = Grid(grid.box, CELL, solver.field, solver.slope, solver.stress)
    grid.carry_to(solved)
    guidance = Guidance(solved, finisher.sheets, pair.sheet_reach)
    clear = zone & ~guidance.beside
    remove_steps(solved, clear.astype(np.float32))
    solver.set_mobile(zone)
    sums, boost = solver.sums, np.ones(shape, np.float32)
    for _ in range(_PASSES):
        gather_data_term(pair, solver.field, CELL, grid.box, sums, zone)
        guidance.weigh(sums, solver.trust)
        _, middle, wide = misfit_of(finisher, solved).windows
        pulls = layer.nodes_in(np.maximum(middle.pull, wide.pull) > NOTABLE)
        boost = np.minimum(boost * 2 ** smooth(pulls, _CLOSE), _MOST_BOOST)
        solver.trust[...] *= boost * local_weights(sums, CELL, calibration.gradient)
        # Material that is squeezed gets denser, which would pass for motion.
        left, count = (smooth(sums[channel] * clear, _CLOSE) for channel in (RESIDUAL, COUNT))
        greys[1] += pair.noise * zone * left / (count + 1)
        sums[RESIDUAL] = 0
        solver.solve(finisher.data_weight(CELL), 1.0, _NO_JUMPS, _ITERATIONS, guidance.set_limits)
    return Layer(finisher, detached(solved), layer.owns, loosened=boost > 2)
