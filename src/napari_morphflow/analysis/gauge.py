"""A virtual clip gauge between two markers on a scanline."""

import math
from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.profile import Probe, across_width, distance_axis
from napari_morphflow.analysis.scanline import Scanline, line_length
from napari_morphflow.core.blocks import VoxelSize

_FLANK_SAMPLES = 13
_SHORTEST_FLANK = 12  # voxels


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
        The jump along the line, without that stretch. Negative where a crack closed.
    sliding : float
        The size of the jump across the line, without the material's shear and rotation.
    unit : str
        Of all four: "µm" where the voxel size is known, and otherwise "voxels".
    """

    length: float
    elongation: float
    opening: float
    sliding: float
    unit: str


def measure_gauge(
    displacement: Probe, line: Scanline, voxel_size: VoxelSize | None, step: int = 1
) -> GaugeReading:
    """Read the gauge from a displacement in voxels, which was sampled every `step` voxels."""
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
    opening = float(jump @ direction)
    return GaugeReading(
        length=math.hypot(*before),
        elongation=math.hypot(*after) - math.hypot(*before),
        opening=opening,
        sliding=math.hypot(*(jump - opening * direction)),
        unit="voxels" if voxel_size is None else "µm",
    )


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
    return (
        f"Opening {written(reading.opening)}, sliding {written(reading.sliding)}\n"
        f"Elongation {written(reading.elongation)} over {reading.length * factor:.4g} {unit}"
    )
