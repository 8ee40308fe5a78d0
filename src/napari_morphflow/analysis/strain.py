"""Strain from a displacement field, one box at a time."""

import math
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from napari_morphflow.analysis.field import Field
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.lazy import read

COMPONENTS = ("zz", "yy", "xx", "zy", "zx", "yx")
PRINCIPAL = ("max_principal", "mid_principal", "min_principal")
STRAINS = ("von_mises", *PRINCIPAL, "volumetric", *COMPONENTS, *(f"green_{c}" for c in COMPONENTS))
LONGEST_GAUGE = 128  # samples; a block needs half of this around it

Tensor = dict[tuple[int, int], np.ndarray]


def check_gauge(field: Field, gauge: float | None, unit: str) -> None:
    longest = LONGEST_GAUGE * field.step * min(field.spacing)
    if gauge is not None and not 0 <= gauge <= longest:
        raise ValueError(
            f"The gauge length is {gauge:g} {unit}. Give one from 0 to {longest:g} {unit}, or use "
            "a result of coarser resolution for a longer one."
        )


def strain(
    field: Field, box: Box, name: str, *, gauge: float | None = None, remove_rigid: bool = False
) -> np.ndarray:
    """Return one of `STRAINS` in a box of the field's grid; NaN outside the mask."""
    differentiate = partial(_gradient, field, box, gauge=gauge)
    return strain_from(field, differentiate, name, remove_rigid=remove_rigid)


def strain_from(
    field: Field,
    differentiate: Callable[[set[tuple[int, int]]], Tensor],
    name: str,
    *,
    remove_rigid: bool = False,
) -> np.ndarray:
    """Return one of `STRAINS`, given a function that finds ∂u_i/∂x_j for a set of (i, j)."""
    if name in COMPONENTS:
        i, j = _axes(name)
        if not remove_rigid:
            gradient = differentiate({(i, j), (j, i)})
            return (gradient[i, j] + gradient[j, i]) / 2
        turn = field.rigid.rotation.tolist()
        gradient = differentiate({(k, m) for k in range(3) for m in (i, j)})
        turned = _total(turn[k][i] * gradient[k, j] + turn[k][j] * gradient[k, i] for k in range(3))
        return (turned + (turn[i][j] + turn[j][i] - 2 * (i == j))) / 2

    gradient = differentiate({(i, j) for i in range(3) for j in range(3)})
    if name.startswith("green_"):
        return _green(gradient, *_axes(name))
    if name == "volumetric":
        return _determinant({(i, j): g + (i == j) for (i, j), g in gradient.items()}) - 1
    # Stretch less one: blind to rotation, like Green-Lagrange strain, but linear in the stretch.
    high, middle, low = (
        2 * value / (np.sqrt(np.maximum(1 + 2 * value, 0)) + 1)
        for value in _eigenvalues({_axes(c): _green(gradient, *_axes(c)) for c in COMPONENTS})
    )
    if name == "von_mises":
        return np.sqrt(((high - middle) ** 2 + (middle - low) ** 2 + (low - high) ** 2) * (2 / 9))
    return (high, middle, low)[PRINCIPAL.index(name)]


def _axes(name: str) -> tuple[int, int]:
    return "zyx".index(name[-2]), "zyx".index(name[-1])


def _total(terms: Iterable[np.ndarray]) -> np.ndarray:
    return np.asarray(sum(terms))


def _green(gradient: Tensor, i: int, j: int) -> np.ndarray:
    squares = _total(gradient[k, i] * gradient[k, j] for k in range(3))
    return (gradient[i, j] + gradient[j, i] + squares) / 2


def _determinant(m: Tensor) -> np.ndarray:
    return _total(
        m[0, a] * (m[1, b] * m[2, c] - m[1, c] * m[2, b])
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1))
    )


def _eigenvalues(upper: Tensor) -> list[np.ndarray]:
    """Solve symmetric tensors in closed form, largest first. LAPACK takes 30 times as long."""
    mean = (upper[0, 0] + upper[1, 1] + upper[2, 2]) / 3
    rest = {(i, j): value - mean if i == j else value for (i, j), value in upper.items()}
    size = np.sqrt(_total(v * v * (1 if i == j else 2) for (i, j), v in rest.items()) / 6)
    unit = {pair: value / np.maximum(size, 1e-12) for pair, value in rest.items()}
    unit |= {(j, i): value for (i, j), value in unit.items()}
    angle = np.arccos(np.clip(_determinant(unit) / 2, -1, 1)) / 3
    return [mean + 2 * size * np.cos(angle + turn * 2 * math.pi / 3) for turn in (0, -1, 1)]


def _gradient(field: Field, box: Box, pairs: set[tuple[int, int]], gauge: float | None) -> Tensor:
    """Return ∂u_i/∂x_j for each (i, j), from differences between measured samples alone."""
    windows = [_window((gauge or 0) / (field.step * edge)) for edge in field.spacing]
    reach = np.array([len(window) // 2 for window in windows])
    averaged = Box(tuple((box.start - reach).tolist()), tuple((box.stop + reach).tolist()))
    outer = averaged.grown(1)
    displacement = read(field.displacement, outer).astype(np.float32, copy=False)
    measured = np.zeros(outer.shape, bool)
    known = outer.clipped(field.grid)
    measured[known.within(outer).slices] = field.measured(known)

    middle = (slice(1, -1),) * 3
    outside = ~measured[box.within(outer).slices]
    gradient = {}
    for j in {j for _, j in pairs}:
        behind, ahead = ((*middle[:j], s, *middle[j + 1 :]) for s in (slice(-2), slice(2, None)))
        back, forth = ((measured[middle] & measured[s]).astype(np.float32) for s in (behind, ahead))
        count = _averaged(back + forth, windows)
        count[outside | (count == 0)] = np.nan
        for i in (i for i in range(3) if (i, j) in pairs):
            u = displacement[i]
            change = back * (u[middle] - u[behind]) + forth * (u[ahead] - u[middle])
            scale = float(field.spacing[i] / (field.spacing[j] * field.step))
            gradient[i, j] = _averaged(change, windows) * scale / count
    return gradient


def _window(length: float) -> np.ndarray:
    """Return how much of each sample a centred gauge of this many samples covers."""
    half = max(length, 1) / 2
    reach = math.ceil(half - 0.5 - 1e-6)
    return np.minimum(half + 0.5 - np.abs(np.arange(-reach, reach + 1)), 1)


def _averaged(values: np.ndarray, windows: list[np.ndarray]) -> np.ndarray:
    """Sum under the windows, wherever they fit whole."""
    for axis in np.argsort(values.shape):  # the thinnest first, which leaves least to do
        if len(windows[axis]) > 1:
            shifted = np.moveaxis(sliding_window_view(values, len(windows[axis]), axis), -1, 0)
            values = (shifted[0] + shifted[-1]) * float(windows[axis][0])
            for whole in shifted[1:-1]:
                values += whole
    return values
