"""One body of a block, which is solved as a specimen by itself."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from napari_morphflow.core.blocks import Box, Shape, read_box
from napari_morphflow.flow.finishing.finisher import Finisher
from napari_morphflow.flow.finishing.grid import Grid, detached
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.flow.preparation.specimen import Specimen
from napari_morphflow.multiscale.filters import BINOMIAL_TAPS, resample, smooth

CELL = 4


@dataclass(frozen=True)
class _Part(Specimen):
    """The voxels of `mask`, which begins at the voxel `start`."""

    start: Shape = (0, 0, 0)

    def inside(self, box: Box, step: int = 1) -> np.ndarray:
        first = Box(self.start, self.start).sampled(step)
        return read_box(np.asarray(self.mask)[::step, ::step, ::step], box.within(first))

    def touches(self, box: Box, step: int) -> bool:
        """Look at every voxel, since a fibre may pass between the samples."""
        mask = np.asarray(self.mask)
        voxels = box.scaled(step).within(Box(self.start, self.start)).clipped(mask.shape)
        return bool(mask[voxels.slices].any())


def confined(finisher: Finisher, box: Box, mask: np.ndarray) -> Finisher:
    """Return a finisher whose specimen is `mask`, on `box`. The faces of that box are free."""
    part = _Part(mask, air=finisher.pair.specimen.air, start=box.start)
    return replace(finisher, pair=replace(finisher.pair, specimen=part), domain=box)


@dataclass(frozen=True)
class Layer:
    """A field on cells of four, for the voxels that it `owns`. They include the air beside it.

    A layer that `is_stiff` keeps its motion as it is, which may be off by `doubt` voxels more than
    noise explains. `loosened` marks the nodes that were solved with less smoothing. `given` is the
    field on cells of two, if that has been solved already.
    """

    finisher: Finisher
    grid: Grid
    owns: np.ndarray
    is_stiff: bool = False
    doubt: float = 0.0
    loosened: np.ndarray | None = None
    given: Grid | None = None

    @classmethod
    def whole(cls, finisher: Finisher, fine: Grid) -> "Layer":
        """Return all of a field on cells of two as one layer."""
        arrays = (x[..., ::2, ::2, ::2].copy() for x in (fine.field, fine.slope, fine.stress))
        grid = Grid(fine.box, CELL, *arrays)
        grid.slope[...] *= 2
        everywhere = np.broadcast_to(True, fine.box.shape)
        return cls(replace(finisher, domain=fine.box), grid, everywhere, given=fine)

    @cached_property
    def inside(self) -> np.ndarray:
        """The nodes in the body."""
        return self.grid.inside(self.finisher.pair.specimen)

    @cached_property
    def solid(self) -> np.ndarray:
        """The voxels in the body."""
        return self.finisher.pair.specimen.inside(self.grid.box)

    @cached_property
    def greys(self) -> np.ndarray:
        """The reference, with less noise."""
        return smooth(self.finisher.pair.reference.read(self.grid.box), BINOMIAL_TAPS)

    @cached_property
    def fine(self) -> Grid:
        """The field on cells of two."""
        if self.is_stiff:
            return self.grid.refined(2)
        return self.given or detached(self.finisher.relax(self.grid, 2))

    @cached_property
    def finished(self) -> Grid:
        """The field at every voxel."""
        box = self.grid.box
        return Grid.of_field(box, 1, self.finisher.samples(self.fine, box, 1, not self.is_stiff)[0])

    def nodes_in(self, boxes: np.ndarray) -> np.ndarray:
        """Return the nodes in and on the marked boxes of a misfit."""
        return resample(boxes, -0.5, CELL / BOX, self.inside.shape) > 0
