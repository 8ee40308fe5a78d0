"""A virtual clip gauge between two markers on a scanline."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.profile import Probe, across_width, distance_axis
from napari_morphflow.analysis.scanline import Scanline, line_length
from napari_morphflow.core.blocks import VoxelSize

_FLANK_SAMPLES = 13
_SHORTEST_FLANK = 12  # voxels
_LEAST_STEP = 0.01  # in voxels over two samples; below it no crack is looked for
_SQUARE = math.cos(math.radians(0.5))  # No crack's normal is known more exactly.
_SIDEWAYS = 3  # samples to either side of the line, over which the material's turn is taken


@dataclass(frozen=True, kw_only=True)
class GaugeReading:
    """What happened between the two markers. NaN where a marker lies outside the mask.

    Attributes
    ----------
    length : float
        The distance between the markers in the reference.
    elongation : float
        How much that distance grew, the material's own stretch included.
    opening : float
        The jump along `normal`, or along the line if that is None, without that stretch.
        Negative where a crack closed.
    sliding : float
        The size of the rest of the jump, without the material's shear and rotation.
    unit : str
        Of all four: "µm" where the voxel size is known, and otherwise "voxels".
    normal : tuple of float or None
        The unit normal (z, y, x) of the crack that the line crosses between the markers, at the
        crossing. Of several cracks it is the one with the largest jump. None if it crosses none.
    """

    length: float
    elongation: float
    opening: float
    sliding: float
    unit: str
    normal: tuple[float, float, float] | None = None


def measure_gauge(
    displacement: Probe,
    line: Scanline,
    voxel_size: VoxelSize | None,
    step: int,
    normal_at: Callable[[np.ndarray], np.ndarray | None],
) -> GaugeReading:
    """Read the gauge from a displacement in voxels, which was sampled every `step` voxels.

    `normal_at` gives the normal of the crack at a voxel, or None.
    """
    size = np.array(voxel_size or (1, 1, 1), float)
    first, last = line.gauge
    flank = max(last - first, max(_SHORTEST_FLANK, 3 * step) / line_length(line))
    outward = np.linspace(0, flank, _FLANK_SAMPLES)
    fractions = np.stack([first - outward, last + outward])
    moved = across_width(displacement, line, fractions.ravel(), voxel_size) * size[:, None]
    moved = moved.reshape(3, *fractions.shape)

    before = np.subtract(line.stop, line.start) * size * (last - first)
    after = before + moved[:, 1, 0] - moved[:, 0, 0]
    # Where the second marker would be if the material between them were like that beside them.
    intact = before + _bulk_slope(moved, fractions) * (last - first)
    jump, direction = after - intact, intact / np.linalg.norm(intact)
    crossing = _largest_step(displacement, line, step) if np.isfinite(jump).all() else None
    normal = None if crossing is None else normal_at(crossing)
    if normal is not None:
        normal = normal * np.copysign(1, normal @ before)
    if normal is not None and normal @ before < _SQUARE * np.linalg.norm(before):
        # The jump is a vector of the deformed specimen, so the normal must turn with the specimen.
        gradient = _bulk_gradient(displacement, _on(line, fractions.ravel()), step)
        direction = normal @ np.linalg.pinv(np.eye(3) + gradient * size[:, None] / size)
        direction /= np.linalg.norm(direction)
    opening = float(jump @ direction)
    return GaugeReading(
        length=math.hypot(*before),
        elongation=math.hypot(*after) - math.hypot(*before),
        opening=opening,
        sliding=math.hypot(*(jump - opening * direction)),
        unit="voxels" if voxel_size is None else "µm",
        normal=None if normal is None else tuple(normal.tolist()),
    )


def _on(line: Scanline, fractions: np.ndarray) -> np.ndarray:
    return line.start + np.outer(fractions, np.subtract(line.stop, line.start))


def _largest_step(displacement: Probe, line: Scanline, step: int) -> np.ndarray | None:
    """Return the voxel between the markers at which the displacement changes most abruptly."""
    first, last = line.gauge
    count = max(math.ceil((last - first) * line_length(line) / step) + 1, 3)
    points = _on(line, np.linspace(first, last, count))
    moved = displacement(points)
    steps = moved[:, 2:] - moved[:, :-2]
    known = np.isfinite(steps).all(axis=0)
    if not known.any():
        return None
    steps = steps[:, known]
    if steps.shape[1] > 6:  # Of fewer, the crack's own may be the median.
        steps = steps - np.median(steps, axis=1, keepdims=True)
    sizes = np.linalg.norm(steps, axis=0)
    return points[1:-1][known][sizes.argmax()] if sizes.max() > _LEAST_STEP else None


def _bulk_gradient(displacement: Probe, points: np.ndarray, step: int) -> np.ndarray:
    """Return the median gradient at (n, 3) points, as [component, axis]."""
    gradient, reach = np.zeros((3, 3)), _SIDEWAYS * step
    offsets = reach * np.eye(3)[:, None]
    moved = displacement(np.stack([points + offsets, points - offsets]))
    for axis in range(3):
        slopes = (moved[:, 0, axis] - moved[:, 1, axis]) / (2 * reach)
        if (known := np.isfinite(slopes).all(axis=0)).any():
            gradient[:, axis] = np.median(slopes[:, known], axis=1)
    return gradient


def _bulk_slope(moved: np.ndarray, fractions: np.ndarray) -> np.ndarray:
    """Return the median slope between pairs of points on a flank, which ignores other cracks."""
    near, far = np.triu_indices(fractions.shape[1], 1)
    slopes = (moved[..., far] - moved[..., near]) / (fractions[:, far] - fractions[:, near])
    known = np.isfinite(slopes).all(axis=0)
    return np.median(slopes[:, known], axis=1) if known.any() else np.zeros(3)


def describe_gauge(reading: GaugeReading) -> str:
    if math.isnan(reading.opening):
        return "A gauge marker lies outside the specimen."
    largest = max(abs(reading.opening), reading.sliding, abs(reading.elongation))
    digits = 0 if largest >= 100 else 1 if largest >= 10 else 2

    def written(value: float) -> str:
        return f"{value:z.{digits}f} {reading.unit}"

    factor, unit = distance_axis(reading.length, reading.unit)
    opening, sliding = written(reading.opening), written(reading.sliding)
    jump = f"Opening {opening}, sliding {sliding}"
    if reading.normal is None:
        jump = f"Jump along the line {opening}, across it {sliding}"
    length = f"{reading.length * factor:.4g} {unit}"
    return f"{jump}\nElongation {written(reading.elongation)} over {length}"
