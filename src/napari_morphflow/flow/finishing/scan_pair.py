"""Two scans, made comparable: aligned, equally sharp, on one grey scale, and free of rings."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_morphflow.core.blocks import Box, Shape
from napari_morphflow.core.parallel import each, kernel
from napari_morphflow.core.sampling import for_kernel
from napari_morphflow.flow.finishing.grid import Grid
from napari_morphflow.flow.node_rows import SUPPORT, NodeRows, node_rows, padded, reached
from napari_morphflow.flow.preparation.scanner import Scanner, blur_taps
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.flow.scan_window import ScanWindow
from napari_morphflow.flow.warp import UNMATCHED, warp_block
from napari_morphflow.multiscale.filters import SPLINE_TAPS, correlate

_MASK_BLOCK = (64, 128, 256)


@dataclass(frozen=True)
class ScanPair:
    """Two scans at one resolution, with what is known of them as a whole.

    Attributes
    ----------
    greys
        Gain and offset of the deformed scan, at every `greys_step`th full voxel, from the sample
        `greys_start` on.
    step
        Their voxel i is voxel i * step of the full scans.
    scanner
        How the scans differ in sharpness, and the axis of their rings.
    blur
        σ of a further smoothing of both, for noisy scans.
    noise
        The standard deviation of the residual, in the reference's greys.
    """

    reference: ScanWindow
    deformed: ScanWindow
    specimen: Specimen
    greys: np.ndarray
    greys_step: int
    step: int = 1
    scanner: Scanner = Scanner()  # noqa: RUF009 (it is a tuple)
    blur: float = 0.0
    noise: float = 1.0
    greys_start: Shape = (0, 0, 0)

    @property
    def sheet_reach(self) -> float:
        """How far to each side a thin dark sheet spreads, in voxels: about three σ of all blurs."""
        return 3 * math.sqrt(1 + self.blur**2 + abs(self.scanner.softer))

    def compare(
        self, grid: Grid, box: Box, needed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what `aligned` returns, less the patterns that circle the scanner's axis.

        The warp leaves out the cells around the nodes that are not `needed`.
        """
        rim = box.grown(1)
        motion = grid.rows(rim, self.step, needed)
        reference, warped = self._aligned(motion, rim)
        if self.scanner.axis is not None:
            unloaded = self._unloaded._warped(motion, rim, self._blurs[0], warped == warped)
            self.scanner.axis.remove_rings(reference, warped, unloaded, rim.start, self.step)
        return reference, warped

    def aligned(self, grid: Grid, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed reference and the matched, warped scan on `box` and a rim of one.

        `box` is in this pair's voxels. Rows are padded to whole vectors. The warped scan is NaN
        outside the specimen, and where either scan has no value.
        """
        rim = box.grown(1)
        return self._aligned(grid.rows(rim, self.step), rim)

    def _aligned(self, motion: NodeRows, box: Box) -> tuple[np.ndarray, np.ndarray]:
        rows, (_, other_taps, own_taps) = padded(box), self._blurs
        wanted = None
        if not self.specimen.is_everywhere:
            wanted = np.require(self.specimen.inside(rows, self.step), bool, ["C", "W"])
        reference = correlate(self.reference.read(rows.grown(len(own_taps) // 2)), own_taps)
        return reference, self._warped(motion, box, other_taps, wanted)

    def _warped(
        self, motion: NodeRows, box: Box, taps: np.ndarray, wanted: np.ndarray | None
    ) -> np.ndarray:
        usable, valid, readable = self._limits
        source, reach = reached(motion, box, readable), len(taps) // 2
        if 0 in source.shape:
            return np.full(padded(box).shape, np.nan, np.float32)
        if reach:
            block = correlate(self.deformed.read(source.grown(reach)), taps)
        else:
            block = self.deformed.read(source)
        greys = node_rows(self.greys, self.greys_start, self.greys_step // self.step, box)
        return warp_block(block, source.start, valid, motion, box, greys, usable, wanted)

    @cached_property
    def _unloaded(self) -> "ScanPair":
        return replace(self, deformed=self.reference, greys=UNMATCHED)

    @cached_property
    def _limits(self) -> tuple[Box, Box, Box]:
        """The voxels to use in the reference; those in the deformed scan; and what they draw on."""
        valid = self._within_faces(self.deformed).overlap(self.deformed.box)
        return self._within_faces(self.reference), valid, valid.grown(2)

    @cached_property
    def _blurs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The taps for each scan; and for the reference with the smoothing that a warp adds."""
        softer = self.scanner.softer / self.step**2
        own, other = (blur_taps(self.blur**2 + max(side * softer, 0)) for side in (1, -1))
        return own, other, np.convolve(own, SPLINE_TAPS)

    def _within_faces(self, scan: ScanWindow) -> Box:
        """Leave out the values at the faces: smoothing made up what lies beyond them."""
        is_copy = self.step > 1 and min(scan.shape) > 12
        return Box.whole(scan.shape).grown(-2 if is_copy else -1)

    def measured(self, field: np.ndarray, box: Box, step: int) -> np.ndarray:
        """Return which samples of `box` are in the specimen, and are seen by both scans."""
        measured = np.empty(box.shape, bool)
        has_gaps = self.reference.has_gaps or self.deformed.has_gaps

        def check(block: Box) -> None:
            index = block.within(box).slices
            part = field[:, *index]
            seen = _lands_inside(
                for_kernel(part), block.scaled(step).start, step, self.deformed.shape
            )
            if not self.specimen.is_everywhere:
                seen &= self.specimen.inside(block, step)
            points = [axis * step for axis in np.ogrid[block.slices]] if has_gaps else []
            if self.reference.has_gaps:
                seen &= self.reference.finite_at(points)
            if self.deformed.has_gaps:
                moved = (p.astype(np.float32) + u for p, u in zip(points, part, strict=True))
                seen &= self.deformed.finite_at([np.rint(p).astype(int) for p in moved])
            measured[index] = seen

        # Gaps and the user's mask are read with all the voxels between the samples.
        spread = step if has_gaps or self.specimen.mask is not None else 1
        each(check, box.split([max(edge // spread, 8) for edge in _MASK_BLOCK]))
        return measured

    def window(self, box: Box, field: np.ndarray) -> "ScanPair":
        """Read into memory what `box` needs, for a field like the given one."""
        margin = 16
        motion = field.reshape(3, -1)
        least, most = (np.floor(x.reduce(motion, axis=1)).astype(int) for x in (np.fmin, np.fmax))
        there = Box.around(np.array([box.start + least, box.stop + most])).grown(margin + SUPPORT)
        here = box.grown(margin)
        if self.scanner.axis is not None:
            here = Box(
                tuple(map(min, here.start, there.start)), tuple(map(max, here.stop, there.stop))
            )
        return replace(
            self, reference=self.reference.window(here), deformed=self.deformed.window(there)
        )


@kernel
def _lands_inside(field: np.ndarray, start: Shape, step: int, shape: Shape) -> np.ndarray:
    """Return whether x + u lies in a voxel of `shape`, for samples from the voxel `start` on."""
    inside = np.ones(field.shape[1:], np.bool_)
    for axis in range(3):
        low, high = np.float32(-0.5), np.float32(shape[axis] - 0.5)
        along = np.float32(step if axis == 2 else 0)
        for z in range(field.shape[1]):
            for y in range(field.shape[2]):
                first = np.float32(start[axis] + step * (z, y, 0)[axis])
                for x in range(field.shape[3]):
                    moved = first + along * np.float32(np.int32(x)) + field[axis, z, y, x]
                    inside[z, y, x] &= (moved >= low) & (moved <= high)
    return inside
