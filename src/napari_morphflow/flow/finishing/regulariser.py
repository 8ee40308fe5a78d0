"""The finishing phase's primal-dual solver.

It minimises, over the field u and a smooth slope w, at the nodes of a cubic grid,

    data(u) + Σ over edges  limit · |Δu - w|  +  bending · Σ over nodes |Δw|

where Δ is the difference between neighbouring nodes. This is total generalised variation (Bredies,
Kunisch and Pock, 2010): a uniform strain is free, a smooth one is cheap, and u may jump where an
edge's limit is low. The iteration is that of Chambolle and Pock (2011), with a dual variable p for
each edge and q for each change of slope. A bar marks the extrapolation 2 · new - old.
Every variable then moves ρ times as far as that step would take it, which does the work of ρ plain
iterations (Condat, "A primal-dual splitting method for convex optimization", 2013).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Shape
from napari_morphflow.core.lanes import WIDTH, load, splat, sqrt, store, where_less
from napari_morphflow.core.parallel import each, inlined, kernel
from napari_morphflow.flow.finishing.data_term import CHANNELS, COUNT, FORCE, RESIDUAL
from napari_morphflow.flow.finishing.diamonds import diamonds
from napari_morphflow.flow.packed import Packed, slabs

# Channels. Those of edges are ordered by (axis, component), and q by (axis, axis, component).
_U, _U_BAR, _P, _W, _LIMIT, _INVERSE = 0, 3, 6, 15, 24, 27
_PULL, _RESIDUAL, _COUNT = _INVERSE + FORCE.start, _INVERSE + RESIDUAL, _INVERSE + COUNT
_TRUST, _MOBILE = _INVERSE + CHANNELS, _INVERSE + CHANNELS + 1
_FIXED_SLOPE = _W_BAR = _MOBILE + 1
_Q, _FREE_SLOPE = _W_BAR + 9, _W_BAR + 36
_RELAXATION = 1.9  # the largest ρ; the iteration converges below 2
_CALMING = 12  # iterations over which it falls at the end
_CHUNK = 512  # nodes whose channels stay in the cache from the dual to the primal step
_QUIET = 1.5  # standard deviations of the residual that are no sign of a crack; less lets noise in
_LEAST_LIMIT = 0.05  # the share of an edge's limit that no residual takes away
_SLOPE_SCALE = 0.2  # how far the slope moves in an iteration, against the field; more smears jumps


@inlined
def _projection(square: Any, limit: Any) -> Any:
    return where_less(limit * limit, square, limit / sqrt(square), 1.0)


@inlined
def _sleeps(awake: np.ndarray, i: int) -> bool:
    return not awake[np.uintp(i) // np.uintp(WIDTH)]


@inlined
def _relax(state: np.ndarray, at: int, value: Any, relaxation: float) -> None:
    old = load(state, at)
    store(state, at, old + (value - old) * relaxation)


@inlined
def _difference(state: np.ndarray, at: int, stride: int) -> Any:
    return load(state, at + stride) - load(state, at)


@inlined
def _raised(state: np.ndarray, q: int, w: int, gap: int, stride: int, rate: Any) -> Any:
    """Return q + σ Δw̄ for one component's three slopes, which lie `gap` apart."""
    a = load(state, q) + _difference(state, w, stride) * rate
    b = load(state, q + gap) + _difference(state, w + gap, stride) * rate
    c = load(state, q + 2 * gap) + _difference(state, w + 2 * gap, stride) * rate
    return a, b, c


@inlined
def _square(v: Any) -> Any:
    return v[0] * v[0] + v[1] * v[1] + v[2] * v[2]


@inlined
def _relax_three(state: np.ndarray, at: int, gap: int, v: Any, scale: Any, rho: float) -> None:
    _relax(state, at, v[0] * scale, rho)
    _relax(state, at + gap, v[1] * scale, rho)
    _relax(state, at + 2 * gap, v[2] * scale, rho)


@inlined
def _dual_step(
    state: np.ndarray,
    awake: np.ndarray,
    start: int,
    stop: int,
    strides: tuple[int, int, int],
    steps: np.ndarray,
    rho: float,
) -> None:
    """p ← project(p + σ (Δū - w̄)) onto |p| ≤ limit; q ← project(q + σ Δw̄) onto |q| ≤ bending."""
    n, free = state.shape[1], len(state) == _FREE_SLOPE
    sigma, sigma_q, bending = steps[1], steps[3], steps[4]
    slope = _W_BAR if free else _W
    for k in range(3):
        stride = strides[k]
        for i in range(start, stop, WIDTH):
            if _sleeps(awake, i):
                continue
            u, w, p = _U_BAR * n + i, (slope + 3 * k) * n + i, (_P + 3 * k) * n + i
            a = _difference(state, u, stride) - load(state, w)
            b = _difference(state, u + n, stride) - load(state, w + n)
            c = _difference(state, u + 2 * n, stride) - load(state, w + 2 * n)
            v = (
                load(state, p) + a * sigma,
                load(state, p + n) + b * sigma,
                load(state, p + 2 * n) + c * sigma,
            )
            shrink = _projection(_square(v), load(state, (_LIMIT + k) * n + i))
            _relax_three(state, p, n, v, shrink, rho)
    for component in range(3 if free else 0):
        for i in range(start, stop, WIDTH):
            if _sleeps(awake, i):
                continue
            q, w, limit = (_Q + component) * n + i, (_W_BAR + component) * n + i, _LIMIT * n + i
            rate = where_less(0.0, load(state, limit), sigma_q, 0.0)
            z = _raised(state, q, w, 3 * n, strides[0], rate)
            rate = where_less(0.0, load(state, limit + n), sigma_q, 0.0)
            y = _raised(state, q + 9 * n, w, 3 * n, strides[1], rate)
            rate = where_less(0.0, load(state, limit + 2 * n), sigma_q, 0.0)
            x = _raised(state, q + 18 * n, w, 3 * n, 1, rate)
            shrink = _projection(_square(z) + _square(y) + _square(x), splat(bending))
            _relax_three(state, q, 3 * n, z, shrink, rho)
            _relax_three(state, q + 9 * n, 3 * n, y, shrink, rho)
            _relax_three(state, q + 18 * n, 3 * n, x, shrink, rho)


@inlined
def _divergence(state: np.ndarray, i: int, gap: int, strides: tuple[int, int, int]) -> Any:
    z = load(state, i) - load(state, i - strides[0])
    y = load(state, i + gap) - load(state, i + gap - strides[1])
    return z + y + (load(state, i + 2 * gap) - load(state, i + 2 * gap - 1))


@inlined
def _advance(state: np.ndarray, at: int, extrapolated: int, value: Any, rho: float) -> None:
    old = load(state, at)
    store(state, extrapolated, value + (value - old))
    store(state, at, old + (value - old) * rho)


@inlined
def _primal_step(
    state: np.ndarray,
    awake: np.ndarray,
    start: int,
    stop: int,
    strides: tuple[int, int, int],
    steps: np.ndarray,
    rho: float,
) -> None:
    """u ← inverse @ (u + τ div p) + pull, the data term's proximal step; w ← w + τ (p + div q)."""
    n, free = state.shape[1], len(state) == _FREE_SLOPE
    tau, tau_w = steps[0], steps[2]
    for i in range(start, stop, WIDTH):
        if _sleeps(awake, i):
            continue
        p, pull, m = _P * n + i, _PULL * n + i, _INVERSE * n + i
        a = load(state, i) + _divergence(state, p, 3 * n, strides) * tau
        b = load(state, n + i) + _divergence(state, p + n, 3 * n, strides) * tau
        c = load(state, 2 * n + i) + _divergence(state, p + 2 * n, 3 * n, strides) * tau
        zy, zx, yx = load(state, m + 3 * n), load(state, m + 4 * n), load(state, m + 5 * n)
        z = load(state, pull) + load(state, m) * a + zy * b + zx * c
        y = load(state, pull + n) + zy * a + load(state, m + n) * b + yx * c
        x = load(state, pull + 2 * n) + zx * a + yx * b + load(state, m + 2 * n) * c
        _advance(state, i, _U_BAR * n + i, z, rho)
        _advance(state, n + i, (_U_BAR + 1) * n + i, y, rho)
        _advance(state, 2 * n + i, (_U_BAR + 2) * n + i, x, rho)
    for edge in range(9 if free else 0):
        for i in range(start, stop, WIDTH):
            if _sleeps(awake, i):
                continue
            at = (_W + edge) * n + i
            push = load(state, (_P + edge) * n + i)
            push += _divergence(state, (_Q + edge) * n + i, 9 * n, strides)
            _advance(state, at, (_W_BAR + edge) * n + i, load(state, at) + push * tau_w, rho)


@kernel
def _sweep(
    state: np.ndarray,
    awake: np.ndarray,
    extent: tuple[int, int, int],
    diamond: tuple[int, int, int],
    strides: tuple[int, int, int],
    steps: np.ndarray,
    relaxations: np.ndarray,
) -> None:
    """Work through a diamond, with each iteration one `reach` behind the one before it."""
    (first, count, reach), iterations = extent, len(relaxations)
    ahead, behind, width = diamond
    for front in range(ahead, ahead + width, _CHUNK):
        end = min(front + _CHUNK, ahead + width)
        earliest = max((front - behind - width) // (2 * reach), 0)
        for t in range(earliest, min((end - behind) // (2 * reach) + 1, iterations)):
            rho = relaxations[t]
            low, high = max(front - t * reach, 0), min(end - t * reach, count)
            side = behind + t * reach
            start, stop = first + max(low, side), first + min(high, side + width)
            _dual_step(state, awake, start, stop, strides, steps, rho)
            side += reach
            start, stop = first + max(low, side), first + min(high, side + width)
            _primal_step(state, awake, start, stop, strides, steps, rho)


@inlined
def _excess(total: Any, count: Any, rule: np.ndarray) -> Any:
    """Return how far a summed residual stands out, in the terms of `EdgeRule`."""
    _, residual_scale, _, _, _, scatter = rule
    excess = sqrt(total * total / (count + 1e-6)) / scatter - _QUIET
    return where_less(excess, 0.0, 0.0, excess) / residual_scale


@kernel
def _set_data(
    state: np.ndarray,
    awake: np.ndarray,
    start: int,
    stop: int,
    factor: float,
    damping: float,
    rule: np.ndarray,
) -> None:
    """Turn the tensor T and the force F around the field u₀ into the data term's proximal step.

    That is u ↦ inverse @ u + pull, with inverse = (I + τ T)⁻¹ and pull = u₀ + inverse @ (τ F - u₀).
    `damping` is added to τ T. For a node that is held, the inverse is zero.
    """
    n = state.shape[1]
    for i in range(start, stop, WIDTH):
        for channel in range(3):
            store(state, (_U_BAR + channel) * n + i, load(state, channel * n + i))
        for edge in range(9 if len(state) == _FREE_SLOPE else 0):
            store(state, (_W_BAR + edge) * n + i, load(state, (_W + edge) * n + i))
        if _sleeps(awake, i):
            continue
        m, pull = _INVERSE * n + i, _PULL * n + i
        excess = _excess(load(state, _RESIDUAL * n + i), load(state, _COUNT * n + i), rule)
        share = 1.0 / (1.0 + excess * rule[3])
        weight, own = share * factor * load(state, _TRUST * n + i), share * damping + 1.0
        zz, yy = load(state, m) * weight + own, load(state, m + n) * weight + own
        xx, zy = load(state, m + 2 * n) * weight + own, load(state, m + 3 * n) * weight
        zx, yx = load(state, m + 4 * n) * weight, load(state, m + 5 * n) * weight
        a, d, e = yy * xx - yx * yx, zx * yx - zy * xx, zy * yx - zx * yy
        b, c, f = zz * xx - zx * zx, zz * yy - zy * zy, zy * zx - zz * yx
        determinant = zz * a + zy * d + zx * e
        scale = load(state, _MOBILE * n + i) / where_less(determinant, 1.0, 1.0, determinant)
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
    state: np.ndarray,
    awake: np.ndarray,
    start: int,
    stop: int,
    strides: tuple[int, int, int],
    rule: np.ndarray,
) -> None:
    """limit = stiffness / ((1 + excess) √(1 + |Δu - w| / jump_scale)), as `EdgeRule` explains.

    `rule` holds its numbers, and then the scatter.
    """
    n = state.shape[1]
    stiffness, _, jump_scale, _, in_air, _ = rule
    for i in range(start, stop, WIDTH):
        if _sleeps(awake, i):
            continue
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
            limit *= where_less(0.0, count, stiffness, stiffness * in_air)
            store(state, (_LIMIT + k) * n + i, limit)


def relaxations(iterations: int) -> np.ndarray:
    """Return ρ for each iteration.

    The first is plain, as the dual may start outside its limits. Ringing is damped in proportion
    to ρ (2 - ρ), so ρ falls back to 1 at the end.
    """
    left = np.arange(iterations, dtype=np.float32)[::-1]
    rho = 1 + (_RELAXATION - 1) * np.minimum(left / _CALMING, 1)
    rho[:1] = 1
    return rho


class EdgeRule(NamedTuple):
    """How an edge's limit falls where there are signs of a crack.

    A crack that opens leaves a dark sheet in the residual even where it is too thin to see, and
    one that has been found should not be shrunk by the penalty on its jump.

    Attributes:
        stiffness: The limit where there is no such sign.
        residual_scale: A residual this many standard deviations above `_QUIET` halves it.
        jump_scale: A jump of three times this many voxels halves it too.
        distrust: How much that residual also lowers the data term, which a dark sheet biases.
        in_air: The share of the limit between nodes without data. More lets the air drag on the
            surface, where it ties the faces of cracks and notches together.
    """

    stiffness: float = 1.0
    residual_scale: float = 2.0
    jump_scale: float = 0.07
    distrust: float = 1.0
    in_air: float = 0.1


class Regulariser:
    """The solver's state on one grid. Without `bending`, the slope stays as it is set.

    `damping` ties each solve to the field that it starts from.

    Attributes:
        field: (3, z, y, x).
        slope: (axis, component, z, y, x): the smooth part of the step to the next node.
        stress: Likewise: the dual variable of the edge to the next node.
        sums: The data term around the present field, as `gather_data_term` gives it. It must be
            set anew before each solve.
        trust: (z, y, x): a factor on each node's data term.
    """

    def __init__(
        self, shape: Shape, tau: float, bending: float = 0.0, damping: float = 0.0
    ) -> None:
        self._damping = damping
        self._strides = (shape[1] * shape[2], shape[2], 1)
        self._packed = Packed(_FREE_SLOPE if bending else _FIXED_SLOPE, shape, self._strides[0])
        self.field, self.sums = self._packed.view(_U, 3), self._packed.view(_INVERSE, CHANNELS)
        self.slope, self.stress = self._packed.view(_W, 3, 3), self._packed.view(_P, 3, 3)
        # Diagonal preconditioning after Pock and Chambolle, with w on a smaller scale than u.
        slope_scale = _SLOPE_SCALE * 6 * tau if bending else 0.0
        sigma = 1 / (12 * tau + slope_scale)
        sigma_q = 1 / (2 * slope_scale) if bending else 0.0
        self.steps = np.array([tau, sigma, slope_scale / 7, sigma_q, bending], np.float32)
        self.trust = self._packed.view(_TRUST)
        self.trust[...] = self._packed.view(_MOBILE)[...] = 1
        self._awake = np.ones(self._packed.rows.shape[1] // WIDTH, bool)

    def set_mobile(self, mobile: np.ndarray) -> None:
        """Let only these nodes move. With a fixed slope, the others then cost next to no time."""
        packed = self._packed
        packed.view(_MOBILE)[...] = mobile
        needed = np.full(packed.rows.shape[1], len(packed.rows) == _FREE_SLOPE)
        # A node keeps the edges that lead on from it, so those before a mobile one work too.
        for stride in (0, *self._strides):
            needed[packed.first - stride :][: packed.count] |= mobile.reshape(-1)
        self._awake = needed.view(f"u{WIDTH}") > 0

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
        numbers, factor = np.array([*rule, scatter], np.float32), weight * float(steps[0])

        def prepare(span: tuple[int, int]) -> None:
            start, stop = first + span[0], first + span[1]
            _set_limits(state, self._awake, start, stop, strides, numbers)
            _set_data(state, self._awake, start, stop, factor, self._damping, numbers)

        each(prepare, slabs(packed.count))
        if adjust is not None:
            adjust(packed.view(_LIMIT, 3))
        state[_LIMIT : _LIMIT + 3, first + packed.count :] = 0
        limits = packed.view(_LIMIT, 3)
        limits[0, -1] = limits[1, :, -1] = limits[2, :, :, -1] = 0
        count, reach = (size + -size % WIDTH for size in (packed.count, strides[0]))
        sweep = partial(_sweep, state, self._awake, (first, count, reach))
        rho = relaxations(iterations)
        for row in diamonds(count, reach, iterations, len(state) * state.itemsize):
            each(lambda diamond: sweep(diamond, strides, steps, rho), row)
