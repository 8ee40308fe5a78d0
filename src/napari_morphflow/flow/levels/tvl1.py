"""The TV-L1 iteration, on any of the three lattices.

It minimises the total variation of the field u, plus a data term on a second field v that is tied
to it (Zach, Pock and Bischof, "A duality based approach for realtime TV-L1 optical flow", 2007):

    Σ |∇u| + |u - v|² / 2θ + λ |ρ(v)|,    ρ(v) = I1(x + u0) + g · (v - u0) - I0(x)

ρ is the grey difference, linearised about the field u0 of the last warp, and g the image gradient.
∇ takes weighted one-sided differences along the lattice's edges, div is its negative adjoint, and
the dual variable p lives on the edges. The iteration settles if τ is below 2 / ‖∇‖², which is
1/6 on the cubic lattice, 1/2 on the dodecahedral and 2/5 on the cuboidal one.
"""

import operator
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from napari_morphflow.core.blocks import Shape, grid_shape
from napari_morphflow.core.lanes import WIDTH, load, splat, sqrt, store, where_less
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.flow.packed import SMALLEST_SLAB, Packed, slabs
from napari_morphflow.multiscale.lattice import Lattice

# Channels: u, g, ρ at u = 0, the weight of each edge, then p by component of u and by edge.
_FIELD, _GRADIENT, _RESIDUAL, _EDGES = 0, 3, 6, 7


@kernel
def _primal_step(
    state: np.ndarray, start: int, stop: int, behind: np.ndarray, reach: float, theta: float
) -> None:
    """v = u - clamp(ρ(u) / |g|², ±λθ) g, then u = v + θ div p. `reach` is λθ."""
    n, faces = state.shape[1], len(behind)
    for i in range(start, stop, WIDTH):
        rho, square = load(state, _RESIDUAL * n + i), splat(1e-20)
        for c in range(3):
            g = load(state, (_GRADIENT + c) * n + i)
            rho += g * load(state, (_FIELD + c) * n + i)
            square += g * g
        move = rho / square
        move = where_less(move, -reach, -reach, where_less(move, reach, move, reach))
        for c in range(3):
            divergence = splat(0.0)
            for k in range(faces):
                edge, dual = (_EDGES + k) * n + i, (_EDGES + (1 + c) * faces + k) * n + i
                divergence += load(state, edge) * load(state, dual)
                divergence -= load(state, edge + behind[k]) * load(state, dual + behind[k])
            at = (_FIELD + c) * n + i
            v = load(state, at) - move * load(state, (_GRADIENT + c) * n + i)
            store(state, at, v + divergence * theta)


@kernel
def _projected_step(
    state: np.ndarray, start: int, stop: int, ahead: np.ndarray, rate: float
) -> None:
    """p = q / max(1, |q|) with q = p + (τ/θ) ∇u, for each component of u. `rate` is τ/θ.

    This is the projected gradient step of Chambolle, "Total variation minimization and a class of
    binary MRF models" (2005).
    """
    n, faces = state.shape[1], len(ahead)
    for i in range(start, stop, WIDTH):
        for c in range(3):
            at, duals = (_FIELD + c) * n + i, (_EDGES + (1 + c) * faces) * n + i
            square = splat(0.0)
            for k in range(faces):
                difference = load(state, at + ahead[k]) - load(state, at)
                p = load(state, duals + k * n)
                p += difference * load(state, (_EDGES + k) * n + i) * rate
                store(state, duals + k * n, p)
                square += p * p
            shrink = 1.0 / sqrt(where_less(square, 1.0, 1.0, square))
            for k in range(faces):
                store(state, duals + k * n, load(state, duals + k * n) * shrink)


@kernel
def _damped_step(state: np.ndarray, start: int, stop: int, ahead: np.ndarray, rate: float) -> None:
    """p = (p + (τ/θ) ∇u) / (1 + (τ/θ) Σ |∇u_c|), with the sum over the components c of u.

    This is the step of Chambolle, "An algorithm for total variation minimization and applications"
    (2004), with the sum of MorphFlow's own program. It lets all components jump where one does,
    but smooths noise only a third as much.
    """
    n, faces = state.shape[1], len(ahead)
    for i in range(start, stop, WIDTH):
        damping = splat(1.0)
        for c in range(3):
            at, duals = (_FIELD + c) * n + i, (_EDGES + (1 + c) * faces) * n + i
            square = splat(0.0)
            for k in range(faces):
                difference = load(state, at + ahead[k]) - load(state, at)
                change = difference * load(state, (_EDGES + k) * n + i) * rate
                store(state, duals + k * n, load(state, duals + k * n) + change)
                square += change * change
            damping += sqrt(square)
        shrink = 1.0 / damping
        for k in range(3 * faces):
            dual = (_EDGES + faces + k) * n + i
            store(state, dual, load(state, dual) * shrink)


DUAL_STEPS = {"projected": _projected_step, "damped": _damped_step}


class LevelSolver:
    """Holds the field and its dual variable on a lattice, from warp to warp.

    Arrays go in and out on the lattice's cubic grid, where only its points count.
    `dual_step` is one of `DUAL_STEPS`.
    """

    def __init__(self, shape: Shape, lattice: Lattice, dual_step: str = "projected") -> None:
        self._shape, self._dual_step = shape, DUAL_STEPS[dual_step]
        self._period, self._points = lattice.period, np.array(lattice.points)
        part = np.array(grid_shape(shape, lattice.period))
        strides = np.array([part[1] * part[2], part[2], 1])
        # Each parity is one sub-array; spare planes between them keep their vectors apart.
        self._layout = (len(self._points), int(part[0]) + 2, int(part[1]), int(part[2]))
        self._part_size = int(np.prod(self._layout[1:]))
        # Where each parity lies in an array on the cubic grid, and in the packed channels.
        self._places: list[tuple[Any, Any]] = []
        for index, point in enumerate(lattice.points):
            points = [slice(odd, None, lattice.period) for odd in point]
            own = [slice(len(range(size)[span])) for size, span in zip(shape, points, strict=True)]
            self._places.append(((slice(None), *points), (slice(None), index, *own)))
        faces = np.array(lattice.faces)
        self._edges = (faces * np.array(lattice.edge_weights)[:, None]).astype(np.float32)
        self._packed = Packed(_EDGES + 4 * len(faces), self._layout, int(2 * strides.sum()))
        self._ahead, self._behind = (self._neighbours(f, strides) for f in (faces, -faces))
        for k, (face, weight) in enumerate(zip(faces, lattice.edge_weights, strict=True)):
            exists = np.zeros(shape, np.float32)
            spans = zip(face, shape, strict=True)
            exists[tuple(slice(max(-d, 0), size - max(d, 0)) for d, size in spans)] = weight
            self._put(_EDGES + k, exists[None])

    def linearise(self, field: np.ndarray, gradient: np.ndarray, residual: np.ndarray) -> None:
        """Start from `field`, at which ρ is `residual`. NaN marks points with no data term."""
        at_zero = residual - (gradient * field).sum(axis=0)
        unknown = np.isnan(at_zero)
        self._put(_FIELD, field)
        self._put(_GRADIENT, np.where(unknown, 0, gradient))
        self._put(_RESIDUAL, np.where(unknown, 0, at_zero)[None])

    def iterate(self, count: int, attachment: float, tightness: float, time_step: float) -> None:
        state, first = self._packed.rows, self._packed.first
        size = self._part_size - 2 * self._layout[2] * self._layout[3]
        starts = [first + part * self._part_size for part in range(len(self._points))]
        ranges = slabs(size)
        spans = [(i, at + low, at + high) for i, at in enumerate(starts) for low, high in ranges]
        reach, rate = attachment * tightness, time_step / tightness
        primal = [
            partial(_primal_step, state, a, b, self._behind[i], reach, tightness)
            for i, a, b in spans
        ]
        dual = [partial(self._dual_step, state, a, b, self._ahead[i], rate) for i, a, b in spans]
        for _ in range(count):
            if size < SMALLEST_SLAB:
                check_cancelled()
                for step in (*primal, *dual):
                    step()
            else:
                each(operator.call, primal)
                each(operator.call, dual)

    def read(self, field: np.ndarray) -> None:
        """Write the solution into `field`, at the lattice's points."""
        for points, part in self._pairs(field, _FIELD):
            points[...] = part

    def flux(self) -> np.ndarray:
        """Return p as Cartesian vectors, (component of u, axis, z, y, x), for another lattice.

        On every lattice the weighted edges e have Σ e eᵀ = 1. So the vector is Σ p(e) e, and
        its part on an edge is its product with e.
        """
        flux, faces = np.zeros((3, 3, *self._shape), np.float32), len(self._edges)
        for c, vectors in enumerate(flux):
            duals = np.zeros((faces, *self._shape), np.float32)
            for points, part in self._pairs(duals, _EDGES + (1 + c) * faces):
                points[...] = part
            np.einsum("ka,k...->a...", self._edges, duals, out=vectors)
        return flux

    def set_flux(self, flux: Iterable[np.ndarray]) -> None:
        """Start p from vectors such as `flux` returns."""
        for c, vectors in enumerate(flux):
            duals = np.einsum("ka,a...->k...", self._edges, vectors)
            self._put(_EDGES + (1 + c) * len(self._edges), duals)

    def _put(self, channel: int, values: np.ndarray) -> None:
        for points, part in self._pairs(values, channel):
            part[...] = points

    def _pairs(self, values: np.ndarray, channel: int) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = self._packed.view(channel, len(values))
        return [(values[points], parts[part]) for points, part in self._places]

    def _neighbours(self, offsets: np.ndarray, strides: np.ndarray) -> np.ndarray:
        """Return the flat distance to each neighbour, for each parity."""
        parities = self._points.tolist()
        table = np.empty((len(parities), len(offsets)), np.intp)
        for index, point in enumerate(self._points):
            for k, offset in enumerate(offsets):
                move, parity = np.divmod(point + offset, self._period)
                other = parities.index(parity.tolist())
                table[index, k] = (other - index) * self._part_size + move @ strides
        return table
