"""The cracks of one loading stage."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_morphflow.analysis.cracks.finding import finding
from napari_morphflow.analysis.cracks.points import OPTIONAL, VECTORS, Points
from napari_morphflow.analysis.cracks.raster import Raster
from napari_morphflow.analysis.cracks.surface import Surface, mesh
from napari_morphflow.analysis.cracks.table import CrackRow, crack_rows
from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, grid_shape

_BOX_EDGE = 32
_THINNEST_JUMP = 0.15  # in voxels, at any sensitivity; from benchmarks/thinnest_crack.py


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Cracks:
    """The cracks that `find_cracks` found at one stage. `len()` counts them.

    Lengths are in `unit`. The maps lie on the result's grid, are one sample thick, and are zero
    off the cracks. They are NumPy arrays, or Dask arrays above 256³ samples.

    Attributes
    ----------
    step : int
        Sample i of the maps lies at voxel i * step of the reference.
    shape : tuple of int
        The shape of the reference scan.
    voxel_size : tuple of float or None
        (z, y, x) in µm, or None where it is not known.
    threshold : float
        The jump that a crack without a dark sheet had to pass to be reported.
    limit : float
        The opening of the thinnest crack through the specimen that would have been found.
        It is infinite where the specimen has too few samples to tell.
    sensitivity : float
        The setting with which the cracks were found.
    searched_volume : float
        The volume of the specimen that was searched. NaN for cracks that were saved without it.
    searched_share : float
        That volume over the whole specimen's. It is below 1 for a refined preview.
    label : str
        The name of the loading stage.
    load : float or None
        The load at this stage, in `load_unit`.
    load_unit : str
        Such as "kN", or "" where none was given.
    """

    _points: Points
    _first_stages: Mapping[int, str]
    step: int
    shape: Shape
    voxel_size: VoxelSize | None
    threshold: float
    limit: float
    sensitivity: float
    searched_volume: float = math.nan
    searched_share: float = 1.0
    _parents: Mapping[int, Sequence[int]] = field(default_factory=dict)
    _rejected: Points = field(default_factory=Points.none)
    label: str = ""
    load: float | None = None
    load_unit: str = ""

    def __len__(self) -> int:
        return len(np.unique(self._points.number))

    def __repr__(self) -> str:
        return f"<Cracks: {self.summary}>"

    @property
    def unit(self) -> str:
        """The unit of length: "µm" where the voxel size is known, otherwise "voxels"."""
        return "µm" if self.voxel_size else "voxels"

    @cached_property
    def labels(self) -> Array:
        """The number of the crack at each sample."""
        return raster(self, "number").whole()

    @cached_property
    def opening(self) -> Array:
        """The part of the jump along the crack's normal. It is negative where a crack closed."""
        return raster(self, "opening").whole()

    @cached_property
    def sliding(self) -> Array:
        """The length of the rest of the jump."""
        return raster(self, "sliding").whole()

    @cached_property
    def table(self) -> tuple[CrackRow, ...]:
        """One row for each crack, in the order of their numbers."""
        return self._rows(self._points)

    @cached_property
    def rejected(self) -> tuple[CrackRow, ...]:
        """The rows of the cracks that were rejected, which count for nothing else."""
        return self._rows(self._rejected)

    @property
    def area_density(self) -> float:
        """The area of all cracks over the searched volume, in 1 / `unit`."""
        return float(self._points.area.sum(dtype=float)) / (self.searched_volume or math.nan)

    @property
    def volume_fraction(self) -> float:
        """The volume that the cracks have opened, over the searched volume."""
        opened = self._points.area * np.maximum(self._points.opening, 0)
        return float(opened.sum(dtype=float)) / (self.searched_volume or math.nan)

    @property
    def summary(self) -> str:
        """The finding in one line, such as "Stage 2: one crack, up to 38 µm wide"."""
        text = finding(self.table, self.limit, self.unit, self.step, self.searched_share)
        if self.rejected:
            text += f" ({len(self.rejected)} rejected)"
        return f"{self.label}: {text}" if self.label else text[0].upper() + text[1:]

    def histogram(self, bins: int | ArrayLike = 20) -> tuple[np.ndarray, np.ndarray]:
        """Return how much crack area has each opening.

        Parameters
        ----------
        bins : int or array_like
            The number of bins, or their edges in `unit`. Give edges to compare stages.

        Returns
        -------
        area : ndarray, shape (bins,)
            In `unit` squared.
        edges : ndarray, shape (bins + 1,)
            In `unit`.
        """
        return np.histogram(self._points.opening, bins, weights=self._points.area.astype(float))

    def rejecting(self, numbers: Iterable[int]) -> "Cracks":
        """Return these cracks with exactly the given ones rejected.

        Parameters
        ----------
        numbers : iterable of int
            Numbers that this stage lacks are passed over, so one list serves a whole series. Any
            crack that was rejected before and is not listed comes back.

        Returns
        -------
        Cracks
            The rejected cracks are left out of the maps, the table and all sums, but are saved.
        """
        points = Points.joined(self._points, self._rejected)
        is_rejected = np.isin(points.number, list(numbers))
        return replace(
            self, _points=points.selected(~is_rejected), _rejected=points.selected(is_rejected)
        )

    def _rows(self, points: Points) -> tuple[CrackRow, ...]:
        edges = np.array(self.voxel_size or (1, 1, 1))
        return crack_rows(points, self._first_stages, self._parents, self.step, edges)

    def surface(self, *, deformed: bool = False, most_vertices: int | None = None) -> Surface:
        """Return a triangle mesh of the cracks.

        Parameters
        ----------
        deformed : bool
            Place it where the cracks lie in the deformed scan.
        most_vertices : int, optional
            Make the mesh coarser where it would have more than about that many.

        Returns
        -------
        Surface
            With `vertices` (n, 3) in voxels, `faces` (m, 3), and the `opening`, `sliding` and
            `number` at each vertex.
        """
        points = self._points
        if deformed:
            points = points._replace(position=points.position + points.motion)
        if most_vertices is not None and most_vertices < 1:
            raise ValueError(f"most_vertices is {most_vertices}. Give 1 or more, or None.")
        crowding = len(points.number) / (most_vertices or math.inf)
        spacing = self.step * max(1.0, math.sqrt(crowding))
        return mesh(points, np.array(self.voxel_size or (1, 1, 1), np.float32), spacing)

    def deformed_map(self, name: str = "labels") -> Array:
        """Return a map of the cracks where they lie in the deformed scan.

        Parameters
        ----------
        name : {"labels", "opening", "sliding"}
            Which map.

        Returns
        -------
        array, shape (z, y, x)
            Of the shape of the other maps. It fills the gap between each crack's faces.
        """
        if name not in ("labels", "opening", "sliding"):
            raise ValueError(f"There is no crack map {name!r}. Use labels, opening or sliding.")
        return raster(self, name.replace("labels", "number"), deformed=True).whole()

    def boxes(self, *, margin: int | None = None) -> list[Box]:
        """Return boxes of voxels that cover the cracks tightly, and do not overlap.

        Parameters
        ----------
        margin : int, optional
            How many voxels they reach beyond the cracks. By default, one sample.

        Returns
        -------
        list of Box
            In voxels of the reference.
        """
        margin = self.step if margin is None else margin
        if margin < 0:
            raise ValueError(f"The margin is {margin}. Give a number of voxels from 0 up.")
        voxels = np.rint(self._points.position).astype(np.int32)
        tiles = grid_shape(self.shape, _BOX_EDGE)
        starts = np.full((math.prod(tiles), 3), np.iinfo(np.int32).max, np.int32)
        stops = np.zeros_like(starts)
        shifts = {*range(-margin, margin, _BOX_EDGE), margin}
        for shift in itertools.product(shifts, repeat=3):
            reached = np.clip(voxels + shift, 0, np.subtract(self.shape, 1)) // _BOX_EDGE
            tile = np.ravel_multi_index(tuple(reached.T), tiles)
            for axis in range(3):
                np.minimum.at(starts[:, axis], tile, voxels[:, axis] - margin)
                np.maximum.at(stops[:, axis], tile, voxels[:, axis] + margin + 1)
        whole = Box.whole(self.shape).split(_BOX_EDGE)
        return [
            Box(tuple(starts[tile].tolist()), tuple(stops[tile].tolist())).overlap(whole[tile])
            for tile in np.flatnonzero(stops.any(axis=1))
        ]

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the cracks as compact arrays, and a record that JSON can hold."""
        record = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        if math.isnan(self.searched_volume):
            del record["searched_volume"]
        record["limit"] = self.limit if self.limit < math.inf else None
        record["first_stages"] = [list(pair) for pair in self._first_stages.items()]
        record["parents"] = [[number, list(parents)] for number, parents in self._parents.items()]
        record["rejected"] = np.unique(self._rejected.number).tolist()
        return Points.joined(self._points, self._rejected)._asdict(), record

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], record: Mapping[str, Any]) -> "Cracks":
        """Rebuild the cracks from what `to_arrays` gave."""
        try:
            count = len(arrays["number"][...])
            columns = {name: np.full(count, value) for name, value in OPTIONAL.items()}
            columns |= {name: arrays[name][...] for name in Points._fields if name in arrays}
            points = Points.of(**columns)
            first_stages = {int(number): str(label) for number, label in record["first_stages"]}
            if set(first_stages) != set(np.unique(points.number).tolist()) or any(
                column.shape != ((count, 3) if name in VECTORS else (count,))
                for name, column in points._asdict().items()
            ):
                raise ValueError("their arrays do not agree")
            voxel_size = tuple(record["voxel_size"]) if record["voxel_size"] else None
            threshold = float(record["threshold"])
            return cls(
                _points=points,
                _first_stages=first_stages,
                _parents={int(number): tuple(p) for number, p in record.get("parents", ())},
                step=int(record["step"]),
                shape=tuple(record["shape"]),
                voxel_size=voxel_size,
                threshold=threshold,
                limit=float(record.get("limit", jump_limit(threshold, voxel_size)) or math.inf),
                sensitivity=float(record["sensitivity"]),
                searched_volume=float(record.get("searched_volume", math.nan)),
                searched_share=float(record.get("searched_share", 1.0)),
                label=str(record["label"]),
                load=record["load"],
                load_unit=str(record.get("load_unit", "")),
            ).rejecting(record.get("rejected", ()))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The saved cracks are damaged ({error}). Find them again.") from None


def jump_limit(threshold: float, voxel_size: VoxelSize | None) -> float:
    """Return the thinnest crack that its jump alone would show.

    The solver flattens thin cracks, so a crack must be wider than the jump that it leaves.
    """
    return max(2 * threshold, _THINNEST_JUMP * max(voxel_size or (1,)))


def raster(cracks: Cracks, column: str, *, deformed: bool = False, fill: float = 0) -> Raster:
    """Return a column of the cracks' points as a map on the result's grid."""
    points, grid = cracks._points, grid_shape(cracks.shape, cracks.step)
    values = getattr(points, column)
    if not deformed:
        return Raster(grid, points.position / cracks.step, values, fill)
    positions = (points.position + points.motion) / cracks.step
    gaps = np.where(points.opening[:, None] > 0, points.jump / cracks.step, 0)
    return Raster(grid, positions, values, fill, gaps)


def deformed_position(cracks: Cracks, voxel: np.ndarray) -> np.ndarray:
    """Return where a point on a crack lies in the deformed scan: midway between the faces."""
    points = cracks._points
    return voxel + points.motion[np.argmin(np.linalg.norm(points.position - voxel, axis=1))]
