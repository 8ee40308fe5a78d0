"""The deformed scan brought back to the reference, and what still differs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.lazy import read
from napari_morphflow.core.sampling import cubic_at, inside, nearest_at, positions
from napari_morphflow.multiscale.filters import upsampled

_SAME_SCALE = 0.1  # of the spread of the greys


@dataclass(frozen=True, eq=False)
class GreyMatch:
    """Smooth maps for which reference ≈ gain * warped scan + offset, in the scans' own greys.

    They lie on the reference, with sample i at voxel i * step, and are linear in between.
    """

    gain: np.ndarray
    offset: np.ndarray
    step: int


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two scans and the field between them. Boxes count samples that lie `step` voxels apart."""

    field: Field
    reference: Array
    deformed: Array
    greys: GreyMatch | None = None

    def fixed(self, box: Box, step: int) -> np.ndarray:
        """Return the reference."""
        return _samples(self.reference, box, step)

    def unwarped(self, box: Box, step: int) -> np.ndarray:
        """Return the deformed scan as it lies, in the reference's greys."""
        return self.matched(_samples(self.deformed, box, step), box, step)

    def warped(self, box: Box, step: int, *, matched: bool = True) -> np.ndarray:
        """Return the deformed scan moved back; NaN where the material has left its view."""
        points = self.field.moved(box, step)
        values = cubic_at(self.deformed, points)
        values[~(inside(points, self.deformed.shape) & np.isfinite(values))] = np.nan
        return self.matched(values, box, step) if matched else values

    def residual(self, box: Box, step: int, *, initial: bool = False) -> np.ndarray:
        other = self.unwarped(box, step) if initial else self.warped(box, step)
        difference = np.abs(self.fixed(box, step) - other)
        return np.where(self.field.measured(box, step), difference, np.nan)

    def matched(self, values: np.ndarray, box: Box, step: int) -> np.ndarray:
        if self.greys is None:
            gain, offset = self._overall_match
            return values * gain + offset
        gains, offsets = (
            upsampled(smooth, self.greys.step, box, step)
            for smooth in (self.greys.gain, self.greys.offset)
        )
        return values * gains + offsets

    @cached_property
    def grey_range(self) -> float:
        """The span of the reference's greys in the mask, less 0.1% at either end."""
        blocks = [self.fixed(box, 1)[self.field.measured(box, 1)] for box in self._survey]
        greys = np.concatenate([np.empty(0), *(block[np.isfinite(block)] for block in blocks)])
        low, high = np.percentile(greys, (0.1, 99.9)) if greys.size else (0, 0)
        return float(high - low) or 1.0

    @cached_property
    def _survey(self) -> list[Box]:
        return self.field.survey(24, 64, step=1)

    @cached_property
    def _overall_match(self) -> tuple[float, float]:
        """Match the two histograms, for a run that did not match greys, if they clearly differ."""
        (low, middle, high), (other_low, other_middle, other_high) = np.percentile(
            self._grey_samples, (5, 50, 95), axis=1
        ).T.tolist()
        spread, other_spread = high - low, other_high - other_low
        change = max(abs(spread - other_spread), abs(middle - other_middle))
        if change <= _SAME_SCALE * spread or not (spread and other_spread):
            return 1.0, 0.0
        return spread / other_spread, middle - other_middle * spread / other_spread

    @cached_property
    def _grey_samples(self) -> np.ndarray:
        """(2, n) greys of the same material. Not interpolated, as that would smooth the noise."""
        samples = [np.empty((2, 0), np.float32)]
        for box in self._survey:
            points = self.field.moved(box, 1)
            both = np.stack([self.fixed(box, 1), nearest_at(self.deformed, points)], dtype="f4")
            usable = self.field.measured(box, 1) & inside(points, self.deformed.shape)
            samples.append(both[:, usable & np.isfinite(both).all(axis=0)])
        joined = np.concatenate(samples, axis=1)
        return joined if joined.size else np.zeros((2, 1), np.float32)


def _samples(scan: Array, box: Box, step: int) -> np.ndarray:
    last = tuple((stop - 1) * step + 1 for stop in box.stop)
    if step == 1:
        values = read(scan, box).astype(np.float32)
    else:
        values = nearest_at(scan, positions(box, step)).astype(np.float32)
    if any(end > size for end, size in zip(last, scan.shape, strict=True)):
        values[~inside(positions(box, step), scan.shape)] = np.nan
    values[np.isinf(values)] = np.nan
    return values
