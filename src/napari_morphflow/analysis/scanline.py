"""A straight line through a scan, and the points at which it is sampled."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

Point = tuple[float, float, float]

MAX_WIDTH = 101
MAX_COORDINATE = 30_000


@dataclass(frozen=True)
class Scanline:
    """A straight line, in voxels of the reference scan.

    Parameters
    ----------
    start, stop : tuple of float
        Its ends, as (z, y, x).
    width : int, optional
        Values are averaged over this many parallel lines, one voxel apart.
    plane : int, optional
        The axis (0, 1 or 2 for z, y, x) of the slice in which these lines lie side by side.
        Unless given, it is the axis along which the line moves least.
    gauge : tuple of float, optional
        The two markers of the gauge, as fractions of the way from start to stop.
    name : str, optional
        A name for legends and reports.

    Raises
    ------
    ValueError
        The ends coincide, or a value is out of range.

    Examples
    --------
    >>> mf.Scanline((20, 52, 30), (85, 52, 30)).replace(width=3).width
    3
    """

    start: Point
    stop: Point
    _: KW_ONLY
    width: int = 1
    plane: int | None = None
    gauge: tuple[float, float] = (0.25, 0.75)
    name: str = ""

    def __post_init__(self) -> None:
        start, stop = _point(self.start, "start"), _point(self.stop, "stop")
        if math.dist(start, stop) < 1e-6:
            raise ValueError(f"The scanline starts and stops at {start}. Give two different ends.")
        if self.width not in range(1, MAX_WIDTH + 1):
            raise ValueError(
                f"The width is {self.width!r}. Give a whole number of voxels from 1 to {MAX_WIDTH}."
            )
        if self.plane not in (None, 0, 1, 2):
            raise ValueError(f"The scanline's plane is {self.plane!r}. Give 0, 1, 2 or None.")
        gauge = sorted(_numbers(self.gauge))
        if len(gauge) != 2 or not 0 <= gauge[0] < gauge[1] <= 1:
            raise ValueError(
                f"The gauge is {self.gauge!r}. Give two different fractions from 0 to 1."
            )
        # Plain Python values, so that lines compare equal and go into JSON.
        plane = None if self.plane is None else int(self.plane)
        plain = {"start": start, "stop": stop, "gauge": tuple(gauge), "plane": plane}
        for name, value in (plain | {"width": int(self.width), "name": str(self.name)}).items():
            object.__setattr__(self, name, value)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed.

        Parameters
        ----------
        **changes
            Any of the constructor's arguments.

        Returns
        -------
        Scanline
            The changed copy.
        """
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> dict[str, Any]:
        """Return the line in a form that JSON can hold."""
        values = dataclasses.asdict(self)
        return values | {name: list(values[name]) for name in ("start", "stop", "gauge")}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Return the line that `to_dict` described."""
        try:
            return cls(**values)
        except TypeError:
            raise ValueError(f"{values!r} does not describe a scanline.") from None


def _numbers(values: Any) -> tuple[float, ...]:
    try:
        return tuple(float(value) for value in values)
    except (TypeError, ValueError):
        return ()


def _point(values: Any, name: str) -> tuple[float, ...]:
    point = _numbers(values)
    if len(point) != 3 or not all(abs(value) <= MAX_COORDINATE for value in point):
        raise ValueError(
            f"The scanline's {name} is {values!r}. Give (z, y, x) in voxels of the reference, "
            f"each within ±{MAX_COORDINATE}."
        )
    return point


def line_length(line: Scanline, voxel_size: Sequence[float] | None = None) -> float:
    """Return the length in the unit of `voxel_size`, or else in voxels."""
    span = np.subtract(line.stop, line.start)
    return float(np.linalg.norm(span if voxel_size is None else span * voxel_size))


def sample_fractions(line: Scanline) -> np.ndarray:
    """Return even steps from 0 to 1, at most a voxel apart."""
    return np.linspace(0, 1, max(math.ceil(line_length(line) - 1e-6), 1) + 1)


def points_at(line: Scanline, fractions: np.ndarray | float) -> np.ndarray:
    """Return the points at these fractions of the line, with (z, y, x) along the last axis."""
    return np.add(line.start, np.multiply.outer(fractions, np.subtract(line.stop, line.start)))


def band_points(
    line: Scanline, fractions: np.ndarray, voxel_size: Sequence[float] | None = None
) -> np.ndarray:
    """Return the points of all the parallel lines, as (width, fractions, 3)."""
    size = np.ones(3) if voxel_size is None else np.asarray(voxel_size, float)
    along = np.subtract(line.stop, line.start) * size
    plane = line.plane
    if plane is None or not np.delete(along, plane).any():
        plane = int(np.argmin(np.abs(along)))
    # Square to the line in space, which differs from square in voxels if their edges differ.
    across = np.cross(along, np.eye(3)[plane]) / size
    offsets = np.arange(line.width) - (line.width - 1) / 2
    shifts = np.multiply.outer(offsets, across / np.linalg.norm(across))
    return points_at(line, fractions) + shifts[:, None]
