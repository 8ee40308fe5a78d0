"""Every map of a result by name, for the docks, the exports and the command line."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import dask.array as da
import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.analysis.carry import carried
from napari_morphflow.analysis.strain import COMPONENTS
from napari_morphflow.core.blocks import Array, Box, grid_shape
from napari_morphflow.core.lazy import lazy_array, read
from napari_morphflow.core.parallel import each
from napari_morphflow.flow.finishing.misfit import CLEAR
from napari_morphflow.pipeline.result import Result, check_name, field_of

DEFAULT_MAP = "von_mises"
_PATCH, _PATCH_MARGIN, _MOST_PATCHES = 64, 8, 48


@dataclass(frozen=True)
class MapKind:
    """`signed` maps take a diverging colour map, centred on zero."""

    title: str
    quantity: Literal["strain", "length", "grey", "score"]
    signed: bool
    make: Callable[..., da.Array]

    @property
    def needs_scans(self) -> bool:
        return self.quantity == "grey"

    def unit(self, result: Result) -> str:
        units = {"length": result.unit, "grey": "grey values", "score": "standard deviations"}
        return units.get(self.quantity, "")


def _strain(name: str, title: str, signed: bool = True) -> MapKind:
    return MapKind(title, "strain", signed, partial(Result.strain, name=name))


def _motion(name: str, title: str, signed: bool = True) -> MapKind:
    return MapKind(title, "length", signed, partial(Result.motion, name=name))


MAPS: dict[str, MapKind] = {
    "von_mises": _strain("von_mises", "Von Mises strain", signed=False),
    "max_principal": _strain("max_principal", "Largest principal strain"),
    "mid_principal": _strain("mid_principal", "Middle principal strain"),
    "min_principal": _strain("min_principal", "Smallest principal strain"),
    "volumetric": _strain("volumetric", "Volumetric strain"),
    **{c: _strain(c, f"Strain {c}") for c in COMPONENTS},
    **{f"green_{c}": _strain(f"green_{c}", f"Green–Lagrange strain {c}") for c in COMPONENTS},
    **{f"displacement_{axis}": _motion(axis, f"Displacement {axis}") for axis in "zyx"},
    "displacement": _motion("magnitude", "Displacement magnitude", signed=False),
    "uncertainty": MapKind(
        "Uncertainty", "length", False, lambda result, **_: result.uncertainty()
    ),
    "misfit": MapKind("Misfit", "score", False, Result.misfit),
    "residual": MapKind("Residual", "grey", False, Result.residual),
    "initial_residual": MapKind("Initial residual", "grey", False, Result.initial_residual),
    "warped": MapKind("Warped scan", "grey", False, Result.warped),
}


def get_map(
    result: Result,
    name: str = DEFAULT_MAP,
    *,
    gauge: float | None = None,
    remove_rigid: bool = False,
) -> da.Array:
    """Return any map of a result by its name.

    Parameters
    ----------
    result : Result
        One stage.
    name : str
        A name that `Result.strain` takes; "displacement", or "displacement_z" and so on;
        "uncertainty" or "misfit"; "residual", "initial_residual" or "warped".
    gauge, remove_rigid
        As for `Result.strain`. A map that lacks them ignores them.

    Returns
    -------
    dask.array.Array of float32, shape (z, y, x)
        On the result's grid. Lengths are in `result.unit`.
    """
    check_name(name, list(MAPS), "map")
    kind = MAPS[name]
    if kind.quantity == "strain":
        return kind.make(result, gauge=gauge, remove_rigid=remove_rigid)
    if kind.quantity == "length":
        return kind.make(result, remove_rigid=remove_rigid)
    return kind.make(result)


def map_limits(
    results: Result | Sequence[Result],
    name: str = DEFAULT_MAP,
    *,
    gauge: float | None = None,
    remove_rigid: bool = False,
) -> tuple[float, float]:
    """Return colour limits for a map, from quantiles of a sample.

    Parameters
    ----------
    results : Result or sequence of Result
        The stages for which the limits must hold.
    name, gauge, remove_rigid
        As for `get_map`.

    Returns
    -------
    low, high : float
        In the map's unit. Those of a signed map are centred on zero.
    """
    if name == "misfit":  # Fixed, so that noise has no colour.
        return 0.0, 2 * CLEAR
    stages = [results] if isinstance(results, Result) else list(results)
    # Both residuals share their limits, so that they can be compared.
    source = "initial_residual" if name == "residual" else name
    maps = [get_map(stage, source, gauge=gauge, remove_rigid=remove_rigid) for stage in stages]
    # Planes are sure to cut a crack. Scattered blocks weigh all parts alike, and find a small mask.
    planes = [(array, plane) for array in maps for plane in _patches_of_planes(array.shape)]
    values = _finite([] if MAPS[name].needs_scans else planes)
    if not values.size:
        surveys = (field_of(stage).survey(max(16 // stage.step, 4), 128) for stage in stages)
        parts = zip(maps, surveys, strict=True)
        values = _finite([(array, box) for array, boxes in parts for box in boxes])
    if not values.size:
        values = np.zeros(1)

    if name == "warped":
        low, high = np.percentile(values, (0.1, 99.9)).tolist()
        return low, high if high > low else low + 1
    if source == "initial_residual":
        return 0.0, float(np.percentile(values, 90)) or 1.0
    middle, upper, high = np.percentile(np.abs(values), (50, 84, 99.5)).tolist()
    if MAPS[name].quantity == "strain":
        # Where nothing has cracked, the noise must not fill the colour map.
        high = max(high, middle + 10 * (upper - middle))
    high = max(high, 1e-6)
    return (-high if MAPS[name].signed else 0.0), high


def carry_to_deformed(array: Array, result: Result) -> da.Array:
    """Move a map or labels to where their material lies in the deformed scan, lazily.

    Parameters
    ----------
    array : array, shape (..., z, y, x)
        On the result's grid, or on the reference's.
    result : Result
        The stage to move it to.

    Returns
    -------
    dask.array.Array
        With the same step, and covering the deformed scan. A crack's own values fill its gap.
    """
    steps = {tuple(result.shape): 1, field_of(result).grid: result.step}
    step = steps.get(tuple(array.shape[-3:]))
    if step is None:
        raise ValueError(
            f"An array of the shape {tuple(array.shape)} does not lie on this result. Give one of "
            f"the shape {' or '.join(map(str, steps))}."
        )
    shape = result.shape if result.deformed is None else result.deformed.data.shape
    return lazy_array(
        partial(carried, field_of(result), array, step=step),
        (*array.shape[:-3], *grid_shape(shape, step)),
        array.dtype,
    )


def carry_points(points: ArrayLike, result: Result) -> np.ndarray:
    """Move points to where their material lies in the deformed scan.

    Parameters
    ----------
    points : array_like, shape (n, 3)
        (z, y, x), in voxels of the reference.
    result : Result
        The stage to move them to.

    Returns
    -------
    ndarray, shape (n, 3)
        In voxels of the deformed scan.
    """
    points = np.asarray(points, float).reshape(-1, 3)
    return points + field_of(result).at(points.T).T if points.size else points


def _patches_of_planes(shape: Sequence[int]) -> list[Box]:
    planes = []
    for axis, size in enumerate(shape):
        for share in (0.5,) if np.prod(shape) > 192**3 else (0.25, 0.5, 0.75):
            start, stop = [0, 0, 0], list(shape)
            start[axis], stop[axis] = int(share * size), int(share * size) + 1
            planes += _thinned(Box(tuple(start), tuple(stop)), axis)
    return planes


def _thinned(plane: Box, axis: int) -> list[Box]:
    """Of a large plane, take patches along diagonals, so that each row and column has some."""
    patches = plane.split(_PATCH)
    if (every := len(patches) // _MOST_PATCHES) < 2:
        return [plane]
    # With its halo a patch stays in one shard of a saved run.
    inset = [0 if other == axis else _PATCH_MARGIN for other in range(3)]
    chosen = (
        Box(tuple(np.add(start, inset).tolist()), tuple(np.subtract(stop, inset).tolist()))
        for start, stop in patches
        if sum(first // _PATCH for first in start) % every == 0
    )
    return [patch for patch in chosen if all(patch.shape)]


def _finite(parts: list[tuple[Array, Box]]) -> np.ndarray:
    blocks = each(lambda part: read(*part), parts)
    return np.concatenate([np.empty(0), *(block[np.isfinite(block)] for block in blocks)])
