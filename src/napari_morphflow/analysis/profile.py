"""The values along a scanline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from napari_morphflow.analysis.probing import weighted_mean
from napari_morphflow.analysis.scanline import Scanline, band_points, line_length, sample_fractions
from napari_morphflow.core.blocks import VoxelSize

# Gives the values at points in voxels of the reference, which have (z, y, x) along the last axis.
Probe = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """One quantity along one scanline.

    Attributes
    ----------
    distance : (n,) ndarray
        How far each sample is from the start of the line, in `distance_unit`.
    points : (n, 3) ndarray
        Where each sample lies, as (z, y, x) in voxels of the reference.
    values : (n,) ndarray
        The quantity, in `unit`. NaN outside the scan, and for maps outside the mask.
    quantity : str
        What the values are.
    unit : str
        The unit of the values, or "" if they have none.
    distance_unit : str
        "µm" where the voxel size is known, and otherwise "voxels".
    name : str
        Tells this curve from others in a legend.
    """

    distance: np.ndarray
    points: np.ndarray
    values: np.ndarray
    quantity: str
    unit: str
    distance_unit: str
    name: str = ""

    @property
    def title(self) -> str:
        """The quantity with its unit, as on an axis."""
        return f"{self.quantity} ({self.unit})" if self.unit else self.quantity


def across_width(
    probe: Probe, line: Scanline, fractions: np.ndarray, voxel_size: VoxelSize | None
) -> np.ndarray:
    """Return the mean over the line's width, at these fractions of its length."""
    return weighted_mean(probe(band_points(line, fractions, voxel_size)), 1 / line.width)


def take_profile(
    probe: Probe, line: Scanline, voxel_size: VoxelSize | None, quantity: str, unit: str = ""
) -> Profile:
    fractions = sample_fractions(line)
    return Profile(
        distance=fractions * line_length(line, voxel_size),
        points=np.linspace(line.start, line.stop, len(fractions)),
        values=across_width(probe, line, fractions, voxel_size),
        quantity=quantity,
        unit=unit,
        distance_unit="voxels" if voxel_size is None else "µm",
        name=line.name,
    )


def distance_axis(longest: float, unit: str) -> tuple[float, str]:
    """Return the factor and the unit in which distances up to `longest` read best."""
    return (1e-3, "mm") if unit == "µm" and longest >= 1000 else (1.0, unit)


def shared_title(profiles: Sequence[Profile]) -> str:
    """Return a title for the axis on which these profiles are plotted together."""
    quantities = {profile.quantity for profile in profiles}
    units = sorted({profile.unit for profile in profiles} - {""})
    words = profiles[-1].quantity.split()
    shared = [w for w in words if all(w.lower() in each.lower().split() for each in quantities)]
    title = " ".join(shared) or "Value"
    title = title[0].upper() + title[1:]
    return f"{title} ({', '.join(units)})" if units else title
