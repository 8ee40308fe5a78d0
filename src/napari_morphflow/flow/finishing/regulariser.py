"""The finishing phase's primal-dual solver.

It minimises, over the field u and a smooth slope w, at the nodes of a cubic grid,

    data(u) + Σ over edges  limit · |Δu - w|  +  bending · Σ over nodes |Δw|

where Δ is the difference between neighbouring nodes. This is total generalised variation (Bredies,
Kunisch and Pock, 2010): a uniform strain is free, a smooth one is cheap, and u may jump where an
edge's limit is low. The iteration is that of Chambolle and Pock (2011), with a dual variable p for
each edge and q for each change of slope. A bar marks the extrapolation 2 · new - old.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.lanes import WIDTH, load, splat, sqrt, store, where_less
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.flow.finishing.data_term import CHANNELS, COUNT, FORCE, RESIDUAL
from napari_morphflow.flow.packed import Packed, slabs

# Channels. Those of edges are ordered by (axis, component), and q by (axis, axis, component).
_U, _U_BAR, _P, _W, _LIMIT, _INVERSE = 0, 3, 6, 15, 24, 27
_PULL, _RESIDUAL, _COUNT = _INVERSE + FORCE.start, _INVERSE + RESIDUAL, _INVERSE + COUNT
_FIXED_SLOPE = _W_BAR = _INVERSE + CHANNELS
_Q, _FREE_SLOPE = _W_BAR + 9, _W_BAR + 36
_CHUNK = 256  # nodes whose channels stay in the cache from the dual to the primal step
_QUIET = 1.5  # standard deviations of the residual that are no sign of a crack; less lets noise in
_LEAST_LIMIT = 0.05  # the share of an edge's limit that no residual takes away
_LIMIT_IN_AIR = 0.3  # the share between nodes without data; more would tie a notch's faces together
_SLOPE_SCALE = 0.2  # how far the slope moves in an iteration, against the field; more smears jumps


@inlined
def _projection(square: Any, limit: Any) -> Any:
    return where_less(limit * limit, square, limit / sqrt(square), 1.0)


@kernel
def _dual_step(
    state: np.ndarray, start: int, stop: int, strides: tuple[int, int, int], steps: np.ndarray
) -> None:
    """p ← project(p + σ (Δū - w̄)) onto |p| ≤ limit; q ← project(q + σ Δw̄) onto |q| ≤ bending."""
    n, free = state.shape[1], len(state) == _FREE_SLOPE
    _, sigma, _, sigma_q, bending = steps
    slope = _W_BAR if free else _W
    for i in range(start, stop, WIDTH):
        u = load(state, _U_BAR * n + i), load(state, (_U_BAR + 1) * n + i)
        here = (u[0], u[1], load(state, (_U_BAR + 2) * n + i))
        for k in range(3):
            ahead, w, p = _U_BAR * n + i + strides[k], (slope + 3 * k) * n + i, (_P + 3 * k) * n + i
            a = load(state, p) + (load(state, ahead) - here[0] - load(state, w)) * sigma
            b = load(state, p + n) + (load(state, ahead + n) - here[1] - load(state, w + n)) * sigma
            c = load(state, ahead + 2 * n) - here[2] - load(state, w + 2 * n)
            c = load(state, p + 2 * n) + c * sigma
            shrink = _projection(a * a + b * b + c * c, load(state, (_LIMIT + k) * n + i))
            store(state, p, a * shrink)
            store(state, p + n, b * shrink)
            store(state, p + 2 * n, c * shrink)
        if not free:
            continue
        for component in range(3):
            square = splat(0.0)
            for axis in range(3):
                rate = where_less(0.0, load(state, (_LIMIT + axis) * n + i), sigma_q, 0.0)
                for edge in range(component, 9, 3):
                    w, at = (_W_BAR + edge) * n + i, (_Q + 9 * axis + edge) * n + i
                    q = load(state, at) + (load(state, w + strides[axis]) - load(state, w)) * rate
                    store(state, at, q)
                    square += q * q
            shrink = _projection(square, splat(bending))
            for channel in range(_Q + component, _Q + 27, 3):
                store(state, channel * n + i, load(state, channel * n + i) * shrink)


@inlined
def _divergence(state: np.ndarray, i: int, gap: int, strides: tuple[int, int, int]) -> Any:
    total = splat(0.0)
    for k in range(3):
        total += load(state, i + k * gap) - load(state, i + k * gap - strides[k])
    return total


@inlined
def _advance(state: np.ndarray, at: int, extrapolated: int, value: Any) -> None:
    store(state, extrapolated, value + value - load(state, at))
    store(state, at, value)


@kernel
def _primal_step(
    state: np.ndarray, start: int, stop: int, strides: tuple[int, int, int], steps: np.ndarray
) -> None:
    """u ← inverse @ (u + τ div p) + pull, the data term's proximal step; w ← w + τ (p + div q)."""
    n, free = state.shape[1], len(state) == _FREE_SLOPE
    tau, _, tau_w, _, _ = steps
    for i in range(start, stop, WIDTH):
        p, pull, m = _P * n + i, _PULL * n + i, _INVERSE * n + i
        a = load(state, i) + _divergence(state, p, 3 * n, strides) * tau
        b = load(state, n + i) + _divergence(state, p + n, 3 * n, strides) * tau
        c = load(state, 2 * n + i) + _divergence(state, p + 2 * n, 3 * n, strides) * tau
        zy, zx, yx = load(state, m + 3 * n), load(state, m + 4 * n), load(state, m + 5 * n)
        z = load(state, pull) + load(state, m) * a + zy * b + zx * c
        y = load(state, pull + n) + zy * a + load(state, m + n) * b + yx * c
        x = load(state, pull + 2 * n) + zx * a + yx * b + load(state, m + 2 * n) * c
        _advance(state, i, _U_BAR * n + i, z)
        _advance(state, n + i, (_U_BAR + 1) * n + i, y)
        _advance(state, 2 * n + i, (_U_BAR + 2) * n + i, x)
        if not free:
            continue
        for edge in range(9):
            at = (_W + edge) * n + i
            push = load(state, p + edge * n)
            push += _divergence(state, (_Q + edge) * n + i, 9 * n, strides)
            _advance(state, at, (_W_BAR + edge) * n + i, load(state, at) + push * tau_w)


@kernel
def _sweep(
    state: np.ndarray,
    start: int,
    seam: int,
    stop: int,
    strides: tuple[int, int, int],
    steps: np.ndarray,
) -> None:
    """One iteration, in chunks that stay in the cache. From `seam` on, the dual step is done."""
    for i in range(start, stop, _CHUNK):
        _dual_step(state, i, min(i + _CHUNK, seam), strides, steps)
        _primal_step(state, i, min(i + _CHUNK, stop), strides, steps)


@inlined
def _excess(total: Any, count: Any, rule: np.ndarray) -> Any:
    """Return how far a summed residual stands out, in the terms of `EdgeRule`."""
    _, residual_scale, _, _, scatter = rule
    excess = sqrt(total * total / (count + 1e-6)) / scatter - _QUIET
    return where_less(excess, 0.0, 0.0, excess) / residual_scale


@kernel
def _set_data(state: np.ndarray, start: int, stop: int, factor: float, rule: np.ndarray) -> None:
    """Turn the tensor T and the force F around the field u₀ into the data term's proximal step.

    That is u ↦ inverse @ u + pull, with inverse = (I + τ T)⁻¹ and pull = u₀ + inverse @ (τ F - u₀).
    """
    n = state.shape[1]
    for i in range(start, stop, WIDTH):
        m, pull = _INVERSE * n + i, _PULL * n + i
        excess = _excess(load(state, _RESIDUAL * n + i), load(state, _COUNT * n + i), rule)
        weight = factor / (1.0 + excess * rule[3])
        zz, yy = load(state, m) * weight + 1.0, load(state, m + n) * weight + 1.0
        xx, zy = load(state, m + 2 * n) * weight + 1.0, load(state, m + 3 * n) * weight
        zx, yx = load(state, m + 4 * n) * weight, load(state, m + 5 * n) * weight
        a, d, e = yy * xx - yx * yx, zx * yx - zy * xx, zy * yx - zx * yy
        b, c, f = zz * xx - zx * zx, zz * yy - zy * zy, zy * zx - zz * yx
        determinant = zz * a + zy * d + zx * e
        scale = 1.0 / where_less(determinant, 1.0, 1.0, determinant)
        for channel, minor in enumerate((a, b, c, d, e, f)):
            store(state, m + channel * n, minor * scale)
        uz, uy, ux = load(state, i), load(state, n + i), load(state, 2 * n + i)
        rz, ry = load(state, pull) * weight - uz, load(state, pull + n) * weight - uy
        rx = load(state, pull + 2 * n) * weight - ux
        store(state, pull, uz + (a * rz + d * ry + e * rx) * scale)
        store(state, pull + n, uy + (d * rz + b * ry + f * rx) * scale)
        store(state, pull + 2 * n, ux + (e * rz + f * ry + c * rx) * scale)


@kernel
def _set_limits(
    state: np.ndarray, start: int, stop: int, strides: tuple[int, int, int], rule: np.ndarray
) -> None:
    """limit = stiffness / ((1 + excess) √(1 + |Δu - w| / jump_scale)), as `EdgeRule` explains.

    `rule` holds its numbers, and then the scatter.
    """
    n = state.shape[1]
    stiffness, _, jump_scale, _, _ = rule
    for i in range(start, stop, WIDTH):
        for k in range(3):
            ahead = i + strides[k]
            count = load(state, _COUNT * n + i) + load(state, _COUNT * n + ahead)
            total = load(state, _RESIDUAL * n + i) + load(state, _RESIDUAL * n + ahead)
            square = splat(0.0)
            for c in range(3):
                jump = load(state, c * n + ahead) - load(state, c * n + i)
                jump -= load(state, (_W + 3 * k + c) * n + i)
                square += jump * jump
            limit = 1.0 / (1.0 + _excess(total * 0.5, count * 0.5, rule))
            limit = where_less(limit, _LEAST_LIMIT, _LEAST_LIMIT, limit)
            limit = limit / sqrt(1.0 + sqrt(square) / jump_scale)
            limit *= where_less(0.0, count, stiffness, stiffness * _LIMIT_IN_AIR)
            store(state, (_LIMIT + k) * n + i, limit)


class EdgeRule(NamedTuple):
    """How an edge's limit falls where there are signs of a crack.

    A crack that opens leaves a dark sheet in the residual even where it is too thin to see, and
    one that has been found should not be shrunk by the penalty on its jump.

    Attributes:
        stiffness: The limit where there is no such sign.
        residual_scale: A residual this many standard deviations above `_QUIET` halves it.
        jump_scale: A jump of three times this many voxels halves it too.
        distrust: How much that residual also lowers the data term, which a dark sheet biases.
    """

    stiffness: float = 1.0
    residual_scale: float = 2.0
    jump_scale: float = 0.07
    distrust: float = 1.0


class Regulariser:
    """The solver's state on one grid. Without `bending`, the slope stays as it is set.

    Attributes:
        field: (3, z, y, x).
        slope: (axis, component, z, y, x): the smooth part of the step to the next node.
        stress: Likewise: the dual variable of the edge to the next node.
        sums: The data term around the present field, as `gather_data_term` gives it. It must be
            set anew before each solve.
    """

    def __init__(self, shape: Shape, tau: float, bending: float = 0.0) -> None:
        self._strides = (shape[1] * shape[2], shape[2], 1)
        self._packed = Packed(_FREE_SLOPE if bending else _FIXED_SLOPE, shape, self._strides[0])
        self.field, self.sums = self._packed.view(_U, 3), self._packed.view(_INVERSE, CHANNELS)
        self.slope, self.stress = self._packed.view(_W, 3, 3), self._packed.view(_P, 3, 3)
        # Diagonal preconditioning after Pock and Chambolle, with w on a smaller scale than u.
        slope_scale = _SLOPE_SCALE * 6 * tau if bending else 0.0
        sigma = 1 / (12 * tau + slope_scale)
        sigma_q = 1 / (2 * slope_scale) if bending else 0.0
        self.steps = np.array([tau, sigma, slope_scale / 7, sigma_q, bending], np.float32)

    def solve(
        self,
        weight: float,
        scatter: float,
        rule: EdgeRule,
        iterations: int,
        adjust: Callable[[np.ndarray], None] | None = None,
    ) -> None:
        """Iterate, with the data term multiplied by `weight`.

        `scatter` is the noise of a node's summed residual, over the root of its count. `adjust`
        may change the limits that `rule` gave.
        """
        packed, strides, steps = self._packed, self._strides, self.steps
        state, first = packed.rows, packed.first
        # A slab's last plane looks at the next slab, so its dual step is made before either moves.
        reach = strides[0] + -strides[0] % WIDTH
        spans = [
            (first + start, first + max(stop - reach, start), first + stop)
            for start, stop in slabs(packed.count)
        ]
        numbers = np.array([*rule, scatter], np.float32)
        each(lambda span: _set_limits(state, span[0], span[2], strides, numbers), spans)
        each(
            lambda span: _set_data(state, span[0], span[2], weight * float(steps[0]), numbers),
            spans,
        )
        if adjust is not None:
            adjust(packed.view(_LIMIT, 3))
        state[_LIMIT : _LIMIT + 3, first + packed.count :] = 0
        for axis, limits in enumerate(packed.view(_LIMIT, 3)):
            np.moveaxis(limits, axis, 0)[-1] = 0
        packed.view(_U_BAR, 3)[...] = self.field
        if len(state) == _FREE_SLOPE:
            packed.view(_W_BAR, 3, 3)[...] = self.slope
        for _ in range(iterations):
            for _, seam, stop in spans:
                _dual_step(state, seam, stop, strides, steps)
            each(lambda span: _sweep(state, *span, strides, steps), spans)
