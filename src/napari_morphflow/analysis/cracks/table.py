"""One row of figures for each crack."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from napari_morphflow.analysis.cracks.points import Points, row_numbers

Vector = tuple[float, float, float]

_LARGEST = 0.99  # the quantile that counts as largest: single points at a rim can be far off
_MEAN_ERROR = 0.43  # of a point's error is shared by the whole crack, and stays in its mean
_NORMAL_ERROR = 0.01  # of the jump, as roughness finer than the normals turns some of it
_TOUCHING = 4.5  # voxels; a junction hides the rim of the thinner crack


@dataclass(frozen=True, kw_only=True)
class CrackRow:
    """One crack at one stage. Lengths are in µm if the voxel size is known, otherwise in voxels.

    Attributes
    ----------
    number : int
        The crack's value in the labels.
    area : float
        The area of one face.
    mean_opening : float
        The mean over that area. It is negative for a crack that closed.
    opening_uncertainty : float or None
        The standard error of `mean_opening`. None if the run has no uncertainty.
    largest_opening : float
        The opening that is furthest from zero, leaving out 1% of the crack.
    widest : float
        The largest positive opening, likewise. It is zero for a crack that only closed.
    mean_sliding, largest_sliding : float
        The length of the jump's part along the crack, likewise.
    volume : float
        The area times the mean opening.
    length : float
        The crack's extent in the direction in which it is longest.
    front : float or None
        The length of its edge in whole material: not at the surface, nor on another crack. None
        for cracks that were saved without it.
    normal : tuple of float
        The crack's mean normal as (z, y, x), of unit length.
    tilt : float
        The angle between the crack and the z slices, in degrees from 0 to 90.
    azimuth : float
        The direction of the normal within a z slice, in degrees from x toward y.
    centre : tuple of float
        A point on the crack near its middle, as (z, y, x) in voxels of the reference.
    witnesses : tuple of str
        "jump", and "dark sheet" too if a quarter of the crack or more has darkened the scan.
    joins : tuple of int
        The cracks that it touches.
    parents : tuple of int
        The other cracks of earlier stages that it has taken in, or has split off from.
    first_stage : str
        The label of the stage at which the crack was first found.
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
    opening_uncertainty: float | None
    widest: float
    volume: float
    length: float
    front: float | None
    witnesses: tuple[str, ...]
    joins: tuple[int, ...]
    parents: tuple[int, ...]


def crack_rows(
    points: Points,
    first_stages: Mapping[int, str],
    parents: Mapping[int, Sequence[int]],
    step: int,
    edges: np.ndarray,
) -> tuple[CrackRow, ...]:
    order = np.argsort(points.number, kind="stable")
    numbers, starts = np.unique(points.number[order], return_index=True)
    pairs = touching(points, step)
    return tuple(
        _row(
            points.selected(members),
            edges,
            number=number,
            first_stage=first_stages[number],
            joins=tuple(pairs[pairs[:, 0] == number, 1].tolist()),
            parents=tuple(parents.get(number, ())),
        )
        for number, members in zip(numbers.tolist(), np.split(order, starts)[1:], strict=True)
    )


def touching(points: Points, step: int) -> np.ndarray:
    """Return the (n, 2) pairs of cracks that touch, each both ways round."""
    reach = _TOUCHING * max(step / 2, 1)
    keys = np.column_stack([points.number, np.rint(points.position * 2 / reach).astype(np.int64)])
    few = points.selected(np.unique(row_numbers(keys), return_index=True)[1])
    pairs = few.number[KDTree(few.position).query_pairs(reach, output_type="ndarray")]
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    return np.unique(np.concatenate([pairs, pairs[:, ::-1]]), axis=0)


def _row(points: Points, edges: np.ndarray, **known: Any) -> CrackRow:
    area = points.area.astype(np.float64)
    # The normals have either sign, so they are averaged as axes.
    normal = np.linalg.eigh((points.normal.T * area) @ points.normal).eigenvectors[:, -1]
    z, y, x = (normal * np.copysign(1, normal[0])).tolist()
    middle = np.average(points.position, axis=0, weights=area)
    nearest = np.argmin(np.linalg.norm(points.position - middle, axis=1))
    lowest, highest = np.quantile(points.opening, [1 - _LARGEST, _LARGEST]).tolist()
    mean_opening = float(np.average(points.opening, weights=area))
    jump = np.average(np.hypot(points.opening, points.sliding), weights=area)
    # The median, since a few points lie where the field is unknown.
    uncertainty = np.hypot(_MEAN_ERROR * np.median(points.error), _NORMAL_ERROR * jump)
    place = (points.position - middle) * edges
    along = place @ np.linalg.eigh(place.T @ place).eigenvectors[:, -1]
    is_dark = np.average(points.dark, weights=area) >= 0.25
    return CrackRow(
        area=float(area.sum()),
        mean_opening=mean_opening,
        opening_uncertainty=_known(uncertainty),
        widest=max(highest, 0.0),
        volume=float(area.sum()) * mean_opening,
        length=float(np.ptp(along) + np.sqrt(np.median(area))),
        front=_known(points.front.sum()),
        witnesses=("jump", "dark sheet") if is_dark else ("jump",),
        largest_opening=max(highest, lowest, key=abs),
        mean_sliding=float(np.average(points.sliding, weights=area)),
        largest_sliding=float(np.quantile(points.sliding, _LARGEST)),
        normal=(z, y, x),
        tilt=math.degrees(math.acos(min(z, 1.0))),
        azimuth=math.degrees(math.atan2(y, x)) % 360,
        centre=tuple(points.position[nearest].tolist()),
        **known,
    )


def _known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def length_text(length: float, unit: str, digits: int = 2, up: bool = False) -> str:
    """Return a length with its unit. A limit is rounded `up`, so that it stays true."""
    if unit == "µm" and length >= 1000:
        length, unit = length / 1000, "mm"
    # One digit is too rough for 14, but right for 9.
    digits += digits == 1 and f"{length:e}"[0] in "12"
    if up and length > 0:
        last_digit = 10.0 ** (math.floor(math.log10(length)) + 1 - digits)
        length = math.ceil(length / last_digit - 1e-6) * last_digit
    number = rounded_text(length, digits)
    return f"{number} {'voxel' if unit == 'voxels' and float(number) <= 1 else unit}"


def area_unit(unit: str) -> tuple[float, str]:
    """Return the factor and the unit with which an area reads best."""
    return (1e-6, "mm²") if unit == "µm" else (1.0, f"{unit}²")


def rounded_text(value: float, digits: int) -> str:
    """Return `value` to some significant digits, and never with an exponent."""
    return np.format_float_positional(value, digits, unique=False, fractional=False, trim="-")
