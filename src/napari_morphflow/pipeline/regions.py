"""Parts of a scan: drawn regions and boxes, and their masks."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import lazy_array

_CYLINDER_SIDES = 128
_FURTHEST = 1e6  # voxels


@dataclass(frozen=True, kw_only=True)
class Region:
    """An outline in one slice, carried through a range of slices.

    Make one with `box`, `cylinder` or `polygon`. All positions are voxels of the reference.

    Attributes
    ----------
    outline : tuple of (float, float)
        The corners, along the two other axes in their order, such as (y, x).
    axis : int
        The axis across the slice: 0, 1 or 2 for z, y or x.
    slices : (int, int)
        The first slice, and the one after the last.
    exclude : bool
        Whether the region is left out of a run, instead of being what is measured.
    name : str
        For legends and the report.

    Examples
    --------
    >>> core = mf.Region.cylinder((50, 50), 40, slices=(10, 90))
    >>> rebar = mf.Region.box((0, 45, 45), (100, 55, 55), exclude=True)
    >>> rebar.slices
    (0, 100)
    """

    outline: tuple[tuple[float, float], ...]
    axis: int = 0
    slices: tuple[int, int]
    exclude: bool = False
    name: str = ""

    def __post_init__(self) -> None:
        try:
            corners = np.array(self.outline, float).reshape(len(self.outline), 2)
            first, stop = (int(end) for end in self.slices)
        except (TypeError, ValueError, OverflowError):
            corners, first, stop = np.empty((0, 2)), 0, 0
        if len(corners) < 3 or not (np.abs(corners) < _FURTHEST).all():
            raise ValueError("A region needs three or more corners in voxels, and two slices.")
        if first >= stop or not np.ptp(corners, axis=0).all():
            raise ValueError(f"{self.name or 'A region'} is empty. Give its lower end first.")
        if self.axis not in (0, 1, 2):
            raise ValueError(f"A region's axis is {self.axis!r}. Give 0, 1 or 2 for z, y or x.")
        # Plain Python values, so that regions compare equal and go into JSON.
        object.__setattr__(self, "outline", tuple(map(tuple, corners.tolist())))
        object.__setattr__(self, "slices", (first, stop))

    @classmethod
    def box(
        cls, start: Sequence[int], stop: Sequence[int], *, exclude: bool = False, name: str = "Box"
    ) -> Self:
        """Return the voxels from `start` up to, but not including, `stop`.

        Parameters
        ----------
        start, stop : (int, int, int)
            The corners, as (z, y, x) in voxels.
        exclude, name
            As the attributes.

        Returns
        -------
        Region
        """
        if len(start) != 3 or len(stop) != 3 or not np.less(start, stop).all():
            raise ValueError(f"A box is from {start} to {stop}. Give (z, y, x), the lower first.")
        (top, left), (bottom, right) = (np.subtract(end[1:], 0.5) for end in (start, stop))
        outline = (top, left), (top, right), (bottom, right), (bottom, left)
        return cls(outline=outline, slices=(start[0], stop[0]), exclude=exclude, name=name)

    @classmethod
    def cylinder(
        cls,
        centre: Sequence[float],
        radius: float,
        *,
        slices: tuple[int, int],
        axis: int = 0,
        exclude: bool = False,
        name: str = "Cylinder",
    ) -> Self:
        """Return a cylinder along `axis`.

        Parameters
        ----------
        centre : (float, float)
            In voxels along the other two axes, such as (y, x).
        radius : float
            In voxels.
        slices : (int, int)
            The first slice along `axis`, and the one after the last.
        axis : int, default 0
            0, 1 or 2 for z, y or x.
        exclude, name
            As the attributes.

        Returns
        -------
        Region
        """
        outline = ellipse(centre, (radius, 0), (0, radius))
        return cls.polygon(outline, slices=slices, axis=axis, exclude=exclude, name=name)

    @classmethod
    def polygon(
        cls,
        corners: Any,
        *,
        slices: tuple[int, int],
        axis: int = 0,
        exclude: bool = False,
        name: str = "Polygon",
    ) -> Self:
        """Return a prism along `axis`.

        Parameters
        ----------
        corners : (n, 2) array-like
            In voxels along the other two axes, such as (y, x).
        slices : (int, int)
            The first slice along `axis`, and the one after the last.
        axis : int, default 0
            0, 1 or 2 for z, y or x.
        exclude, name
            As the attributes.

        Returns
        -------
        Region
        """
        return cls(outline=corners, slices=slices, axis=axis, exclude=exclude, name=name)


def ellipse(centre: Any, one_radius: Any, other_radius: Any) -> np.ndarray:
    """Return the corners of a polygon that stands for an ellipse. The radii are vectors."""
    angles = np.linspace(0, 2 * math.pi, _CYLINDER_SIDES, endpoint=False)[:, None]
    return np.asarray(centre) + np.cos(angles) * one_radius + np.sin(angles) * other_radius


def as_regions(given: Any) -> list[Region]:
    """Return a region, a box, or several of either, as a list of regions."""
    is_one = isinstance(given, Region | Box) or not isinstance(given, Iterable)
    listed = [] if given is None else [given] if is_one else list(given)
    for region in listed:
        if not isinstance(region, Region | Box):
            raise ValueError(f"A region is {region!r}. Give a Region or a Box.")
    return [Region.box(*each) if isinstance(each, Box) else each for each in listed]


def bounds_of(regions: Sequence[Region], shape: Shape) -> Box:
    """Return the box around the regions that are not excluded; without any, the whole scan."""
    corners = []
    for region in regions:
        if not region.exclude:
            low, high = np.min(region.outline, axis=0), np.max(region.outline, axis=0)
            corners.append(np.insert(np.ceil(low), region.axis, region.slices[0]))
            corners.append(np.insert(np.floor(high), region.axis, region.slices[1] - 1))
    return Box.around(np.array(corners, int)).clipped(shape) if corners else Box.whole(shape)


def inside_regions(regions: Sequence[Region], box: Box, step: int = 1) -> np.ndarray:
    """Return which samples of a box lie in any region, if there is one, and in no excluded one."""
    inside = np.full(box.shape, all(region.exclude for region in regions))
    for region in sorted(regions, key=lambda region: region.exclude):
        voxels = [step * np.arange(a, b) for a, b in zip(*box, strict=True)]
        across = voxels.pop(region.axis)
        slices = np.flatnonzero((region.slices[0] <= across) & (across < region.slices[1]))
        if slices.size:
            slab = np.moveaxis(inside, region.axis, 0)[slices[0] : slices[-1] + 1]
            slab[:, _inside_outline(region.outline, *voxels)] = not region.exclude
    return inside


def _inside_outline(outline: Any, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A point lies inside if an odd number of edges cross its row before it."""
    first = np.array(outline)
    last = np.roll(first, -1, axis=0)
    row, edge = np.nonzero((first[:, 0] <= rows[:, None]) != (last[:, 0] <= rows[:, None]))
    down, right = (last - first)[edge].T
    crossed = first[edge, 1] + (rows[row] - first[edge, 0]) * right / down
    counts = np.zeros((len(rows), len(columns) + 1), np.int32)
    np.add.at(counts, (row, np.searchsorted(columns, crossed)), 1)
    return counts.cumsum(axis=1)[:, :-1] % 2 == 1


def region_mask(boxes: Sequence[Box], shape: Shape) -> Array:
    """Return a lazy uint8 volume that is 1 inside the boxes."""
    starts, stops = np.array(boxes, int).reshape(-1, 2, 3).transpose(1, 0, 2)

    def paint(block: Box) -> np.ndarray:
        values = np.zeros(block.shape, np.uint8)
        for index in np.flatnonzero(((starts < block.stop) & (stops > block.start)).all(axis=1)):
            values[boxes[int(index)].overlap(block).within(block).slices] = 1
        return values

    return lazy_array(paint, shape, np.uint8)
