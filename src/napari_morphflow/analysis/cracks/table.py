"""One row of figures for each crack, and the finding in words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.cracks.points import Points

Vector = tuple[float, float, float]

_LARGEST = 0.99  # the quantile that counts as largest: single points at a rim can be far off
_COUNTS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine")


@dataclass(frozen=True, kw_only=True)
class CrackRow:
    """One crack at one stage. Lengths are in µm if the voxel size is known, otherwise in voxels.

    Attributes:
        number: The crack's value in the labels.
        area: The area of one face.
        mean_opening: The mean over that area. It is negative for a crack that closed.
        largest_opening: The opening that is furthest from zero, leaving out 1% of the crack.
        mean_sliding: The mean length of the jump's part along the crack.
        largest_sliding: The largest sliding, likewise leaving out 1%.
        normal: The crack's mean normal as (z, y, x), of unit length.
        tilt: The angle between the crack and the z slices, in degrees from 0 to 90.
        azimuth: The direction of the normal within a z slice, in degrees from x toward y.
        centre: A point on the crack near its middle, as (z, y, x) in voxels of the reference.
        first_stage: The label of the stage at which the crack was first found.
    """

    number: int
    area: float
    mean_opening: float
    largest_opening: float
    mean_sliding: float
    largest_sliding: float
    normal: Vector
    tilt: float
    azimuth: float
    centre: Vector
    first_stage: str


def crack_rows(points: Points, first_stages: Mapping[int, str]) -> tuple[CrackRow, ...]:
    order = np.argsort(points.number, kind="stable")
    numbers, starts = np.unique(points.number[order], return_index=True)
    return tuple(
        _row(number, points.selected(members), first_stages[number])
        for number, members in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True)
    )


def _row(number: int, points: Points, first_stage: str) -> CrackRow:
    area = points.area.astype(np.float64)
    # The normals have either sign, so they are averaged as axes.
    normal = np.linalg.eigh((points.normal.T * area) @ points.normal).eigenvectors[:, -1]
    z, y, x = (normal * np.copysign(1, normal[0])).tolist()
    middle = np.average(points.position, axis=0, weights=area)
    nearest = np.argmin(np.linalg.norm(points.position - middle, axis=1))
    lowest, highest = np.quantile(points.opening, [1 - _LARGEST, _LARGEST]).tolist()
    return CrackRow(
        number=number,
        area=float(area.sum()),
        mean_opening=float(np.average(points.opening, weights=area)),
        largest_opening=max(highest, lowest, key=abs),
        mean_sliding=float(np.average(points.sliding, weights=area)),
        largest_sliding=float(np.quantile(points.sliding, _LARGEST)),
        normal=(z, y, x),
        tilt=math.degrees(math.acos(min(z, 1.0))),
        azimuth=math.degrees(math.atan2(y, x)) % 360,
        centre=tuple(points.position[nearest].tolist()),
        first_stage=first_stage,
    )


def finding(rows: Sequence[CrackRow], limit: float, unit: str) -> str:
    """Say what was found, starting in lower case. `limit` is the thinnest crack that would be."""
    if not rows:
        return f"no crack wider than about {length_text(limit, unit, digits=1)}"
    count = _COUNTS[len(rows) - 1] if len(rows) <= len(_COUNTS) else str(len(rows))
    # Each crack speaks for the way in which it mostly moved.
    largest: dict[str, float] = {}
    for row in rows:
        if row.mean_sliding > 2 * abs(row.mean_opening):
            wording, size = "slid by up to {}", row.largest_sliding
        elif row.largest_opening < 0:
            wording, size = "closed by up to {}", -row.largest_opening
        else:
            wording, size = "up to {} wide", row.largest_opening
        largest[wording] = max(size, largest.get(wording, 0.0))
    sizes = " or ".join(
        wording.format(length_text(size, unit))
        for wording, size in sorted(largest.items(), reverse=True)
    )
    return f"{count} crack{'s' if len(rows) > 1 else ''}, {sizes}"


def length_text(length: float, unit: str, digits: int = 2) -> str:
    if unit == "µm" and length >= 1000:
        length, unit = length / 1000, "mm"
    # One digit is too rough for 14, but right for 9.
    digits += digits == 1 and f"{length:e}"[0] in "12"
    number = rounded_text(length, digits)
    return f"{number} {'voxel' if unit == 'voxels' and float(number) <= 1 else unit}"


def area_unit(unit: str) -> tuple[float, str]:
    """Return the factor and the unit with which an area reads best."""
    return (1e-6, "mm²") if unit == "µm" else (1.0, f"{unit}²")


def rounded_text(value: float, digits: int) -> str:
    """Return `value` to some significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")
