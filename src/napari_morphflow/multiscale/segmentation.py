"""Dividing a volume in two, at the least cost for its samples and for the border between them.

The shares θ in [0, 1] minimise Σ cost θ + Σ border |∇θ|. That is convex, and its minimum, cut at a
half, is the best of all divisions (Chan, Esedoglu and Nikolova, SIAM J. Appl. Math. 66, 2006).
The iteration is that of Chambolle and Pock (2011).
"""

import numpy as np

from napari_morphflow.core.lanes import WIDTH, load, sqrt, store, where_less
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import kernel
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, resample, smooth

_SHARE, _AHEAD, _COST, _BORDER, _DUAL, _CHANNELS = 0, 1, 2, 3, 4, 7
_TAU, _SIGMA = 0.25, 0.33  # their product is under 1 / 12
_ITERATIONS = 50
_SMALL = 24**3  # samples, across which so many iterations carry the evidence


def divide(cost: np.ndarray, border: np.ndarray) -> np.ndarray:
    """Return each sample's share in the part whose samples `cost` that much more than the other's.

    `border` is the cost of a sample's face where the parts meet. Where both are zero, the share
    means nothing.
    """
    if cost.size > _SMALL:
        # A coarse sample holds eight, and its face four.
        halved = (factor * smooth(x, BINOMIAL_TAPS, 2) for factor, x in ((8, cost), (4, border)))
        start = resample(divide(*halved), 0, 0.5, cost.shape)
    else:
        start = np.full(cost.shape, 0.5, np.float32)
    # A rim without a border keeps the rows and planes apart.
    shape = np.add(cost.shape, 1)
    count, margin = int(shape.prod()), int(shape[1] * shape[2]) + WIDTH
    state = np.zeros((_CHANNELS, count + 2 * margin), np.float32)
    own = state[:, margin:-margin].reshape(_CHANNELS, *shape)[:, :-1, :-1, :-1]
    unit = float(border.max()) or 1.0
    own[_SHARE] = own[_AHEAD] = start
    own[_COST], own[_BORDER] = cost / unit, border / unit
    for _ in range(_ITERATIONS):
        check_cancelled()
        _iterate(state, margin, count, int(shape[1] * shape[2]), int(shape[2]))
    return own[_SHARE].copy()


@kernel
def _iterate(state: np.ndarray, first: int, count: int, plane: int, line: int) -> None:
    """p ← project(p + σ ∇θ̄) onto |p| ≤ border; θ ← clip(θ + τ (div p - cost)); θ̄ = 2 θ - old θ."""
    n = state.shape[1]
    for i in range(first, first + count, WIDTH):
        ahead, p = _AHEAD * n + i, _DUAL * n + i
        here, border = load(state, ahead), load(state, _BORDER * n + i)
        z = load(state, p) + (load(state, ahead + plane) - here) * _SIGMA
        y = load(state, p + n) + (load(state, ahead + line) - here) * _SIGMA
        x = load(state, p + 2 * n) + (load(state, ahead + 1) - here) * _SIGMA
        length = sqrt(z * z + y * y + x * x)
        shrink = where_less(border, length, border / length, 1.0)
        store(state, p, z * shrink)
        store(state, p + n, y * shrink)
        store(state, p + 2 * n, x * shrink)
    for i in range(first, first + count, WIDTH):
        p, old = _DUAL * n + i, load(state, i)
        push = load(state, p) - load(state, p - plane) - load(state, _COST * n + i)
        push += load(state, p + n) - load(state, p + n - line)
        push += load(state, p + 2 * n) - load(state, p + 2 * n - 1)
        new = old + push * _TAU
        new = where_less(new, 0.0, 0.0, where_less(1.0, new, 1.0, new))
        store(state, i, new)
        store(state, _AHEAD * n + i, new + new - old)
