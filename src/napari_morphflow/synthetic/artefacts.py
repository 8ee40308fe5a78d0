"""What a scanner and a loading rig add to generated scans."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage as ndi
from scipy.special import ndtr

from napari_morphflow.synthetic.material import AIR

_CONE_SLOPE = 0.18  # a half-angle of about 10°
_RING_STEP = 0.25  # voxels between the radii at which rings are drawn
_PLATEN, _TUBE = 0.85, 0.35  # greys
PLATEN_SHARE = 0.14  # of the volume's height, at either end


@dataclass(frozen=True, kw_only=True)
class Artefacts:
    """A scanner's faults. Greys are 0.1 for air and about 0.55 for concrete; lengths are voxels.

    Attributes
    ----------
    rings
        The standard deviation of the rings, 20 voxels from the axis. Nearer it they are stronger.
        Each half of a ring has its own grey, as in a scan over half a turn.
    shadow
        The share by which the scans darken past the cone of rays, near the last slices.
    cupping
        The share by which they darken from the axis to half the volume's width from it.
    axis, off_centre
        The scanner's axis is along 0 (z), 1 (y) or 2 (x), so far from the middle on the other two.
    grain
        σ of the smoothing of the noise, which keeps its standard deviation.
    softer, noisier
        σ of a further blur of the deformed scan, and its noise over the reference's.
    rig
        Platens at both ends of z, which follow the specimen only along z, and a tube that stands
        still. It needs a specimen in air.
    """

    rings: float = 0.0
    shadow: float = 0.0
    cupping: float = 0.0
    axis: int = 0
    off_centre: Sequence[float] = (0.0, 0.0)
    grain: float = 0.0
    softer: float = 0.0
    noisier: float = 1.0
    rig: bool = False

    def scanned(
        self, greys: np.ndarray, noise: float, seed: int, stage: int, rise: float = 0.0
    ) -> np.ndarray:
        """Return clean greys as this scanner records them. The platens have moved by `rise`."""
        if self.rig:
            greys = _in_rig(greys, rise)
        if stage and self.softer:
            greys = ndi.gaussian_filter(greys, self.softer)
        slices = np.moveaxis(greys, self.axis, 0)
        depth, rows, columns = slices.shape
        y = np.arange(rows)[:, None] - (rows - 1) / 2 - self.off_centre[0]
        x = np.arange(columns) - (columns - 1) / 2 - self.off_centre[1]
        radius = np.hypot(y, x)
        past_cone = np.arange(depth)[:, None, None] + _CONE_SLOPE * radius - (depth - 5)
        shading = (1 - self.shadow * ndtr(past_cone / 0.6)) * (
            1 - self.cupping * (2 * radius / columns) ** 2
        )
        shape = (2, depth, int(radius.max() / _RING_STEP) + 1)
        detector = np.random.default_rng([seed, 3]).standard_normal(shape)
        detector = ndi.gaussian_filter1d(detector, 0.6 / _RING_STEP, axis=2)
        half, ring = (y + 0 * x > 0).astype(int), (radius / _RING_STEP).astype(int)
        rings = np.moveaxis(detector[half, :, ring], -1, 0) / detector.std()
        slices = slices * shading + self.rings * rings * np.sqrt(21 / (radius + 1))

        grains = np.random.default_rng([seed, 4, stage]).standard_normal(greys.shape, np.float32)
        grains = ndi.gaussian_filter(grains, self.grain)
        noise *= self.noisier if stage else 1
        return np.moveaxis(slices, 0, self.axis) + grains * (noise / grains.std())


def _in_rig(greys: np.ndarray, rise: float) -> np.ndarray:
    z, y, x = np.ix_(*(np.arange(size, dtype=np.float32) - (size - 1) / 2 for size in greys.shape))
    width = min(greys.shape[1:])
    radius = np.hypot(y, x)
    ends = ndtr((np.abs(z - rise) - (0.5 - PLATEN_SHARE) * len(greys)) / 0.75)
    platens = AIR + (_PLATEN - AIR) * ndtr((0.45 * width - radius) / 0.75)
    tube = (_TUBE - AIR) * np.exp(-0.5 * ((radius - 0.52 * width) / 1.2) ** 2)
    return greys + ends * (platens - greys) + tube
