"""The cracks of one loading stage."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from napari_morphflow.analysis.cracks.points import VECTORS, Points
from napari_morphflow.analysis.cracks.raster import Raster
from napari_morphflow.analysis.cracks.surface import Surface, mesh
from napari_morphflow.analysis.cracks.table import CrackRow, crack_rows, finding
from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, grid_shape

_BOX_EDGE = 32
_THINNEST = 0.15  # in voxels, at any sensitivity; from benchmarks/thinnest_crack.py


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Cracks:
    """The cracks that `find_cracks` found at one stage. `len()` counts them.

    Lengths are in `unit`. The maps lie on the result's grid, are one sample thick, and are zero
    off the cracks. They are NumPy arrays, or Dask arrays above 256³ samples.

    Attributes:
        step: Sample i of the maps lies at voxel i * step of the reference.
        shape: The shape of the reference scan.
        voxel_size: (z, y, x) in µm, or None where it is not known.
        threshold: The jump that a crack had to pass to be reported.
        sensitivity: The setting with which the cracks were found.
        label: The name of the loading stage.
        load: The load at this stage, in `load_unit`.
        load_unit: Such as "kN", or "" where none was given.
    """

    _points: Points
    _first_stages: Mapping[int, str]
    step: int
    shape: Shape
    voxel_size: VoxelSize | None
    threshold: float
    sensitivity: float
    label: str = ""
    load: float | None = None
    load_unit: str = ""

    def __len__(self) -> int:
        return len(self._first_stages)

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
        return crack_rows(self._points, self._first_stages)

    @property
    def summary(self) -> str:
        """The finding in one line, such as "Stage 2: one crack, up to 38 µm wide"."""
        # The solver flattens thin cracks, so a crack must be wider than the jump that it leaves.
        sure = max(2 * self.threshold, _THINNEST * max(self.voxel_size or (1,)))
        text = finding(self.table, sure, self.unit)
        return f"{self.label}: {text}" if self.label else text[0].upper() + text[1:]

    def surface(self, *, deformed: bool = False, most_vertices: int | None = None) -> Surface:
        """Return a triangle mesh of the cracks, with the opening and sliding at each vertex.

        With `deformed` it lies where the cracks are in the deformed scan. `most_vertices` makes
        the mesh coarser where it would have more than about that many.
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
        """Return "labels", "opening" or "sliding" where the cracks lie in the deformed scan.

        The map has the shape of the others, and fills the gap between each crack's faces.
        """
        if name not in ("labels", "opening", "sliding"):
            raise ValueError(f"There is no crack map {name!r}. Use labels, opening or sliding.")
        return raster(self, name.replace("labels", "number"), deformed=True).whole()

    def boxes(self, *, margin: int | None = None) -> list[Box]:
        """Return boxes of voxels that cover the cracks tightly, and do not overlap.

        They reach `margin` voxels beyond the cracks. Unless given, that is one sample.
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
        first_stages = [list(pair) for pair in self._first_stages.items()]
        return self._points._asdict(), record | {"first_stages": first_stages}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], record: Mapping[str, Any]) -> "Cracks":
        """Rebuild the cracks from what `to_arrays` gave."""
        try:
            points = Points.of(**{name: arrays[name][...] for name in Points._fields})
            count = len(points.number)
            first_stages = {int(number): str(label) for number, label in record["first_stages"]}
            if set(first_stages) != set(np.unique(points.number).tolist()) or any(
                column.shape != ((count, 3) if name in VECTORS else (count,))
                for name, column in points._asdict().items()
            ):
                raise ValueError("their arrays do not agree")
            return cls(
                _points=points,
                _first_stages=first_stages,
                step=int(record["step"]),
                shape=tuple(record["shape"]),
                voxel_size=tuple(record["voxel_size"]) if record["voxel_size"] else None,
                threshold=float(record["threshold"]),
                sensitivity=float(record["sensitivity"]),
                label=str(record["label"]),
                load=record["load"],
                load_unit=str(record.get("load_unit", "")),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The saved cracks are damaged ({error}). Find them again.") from None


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
