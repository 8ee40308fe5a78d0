"""Giving the blocks of a finished field a second look, and taking in what that finds."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from napari_morphflow.analysis.diagnosis import SURE_JUMP, Diagnosis
from napari_morphflow.core.blocks import Array, Box, grid_shape
from napari_morphflow.core.monitor import silenced
from napari_morphflow.flow.finishing.finisher import HALOS, Finisher
from napari_morphflow.flow.finishing.grid import Grid, whole_cells
from napari_morphflow.flow.finishing.misfit import CLEAR
from napari_morphflow.flow.finishing.normal_equations import BOX
from napari_morphflow.flow.review.review import far_jumps, review
from napari_morphflow.io.atomic import write_bytes

Samples: TypeAlias = tuple[Array, Array]  # a field and its mask


@dataclass(frozen=True)
class Doubts:
    """The (n, 3) voxels where the misfit is clear, or None if that is not known.

    A review needs the grey of `air` too, and the edge of the largest `block` that it may take.
    """

    voxels: np.ndarray | None
    air: float
    block: int

    @classmethod
    def of(cls, diagnosis: Diagnosis, air: float, block: int) -> "Doubts":
        if diagnosis.misfit is None:
            return cls(None, air, block)
        return cls(np.argwhere(diagnosis.misfit > CLEAR) * diagnosis.step, air, block)

    def within(self, box: Box) -> "Doubts":
        return self if self.voxels is None else replace(self, voxels=_in(box, self.voxels))

    def touch(self, box: Box) -> bool:
        return self.voxels is None or len(_in(box, self.voxels)) > 0


class Findings(NamedTuple):
    """The new error and misfit around (n, 3) voxels, and the (m, 3) points of false sheets."""

    voxels: np.ndarray
    error: np.ndarray
    misfit: np.ndarray
    false_sheets: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Findings"] = ()) -> "Findings":
        points = np.empty((0, 3), np.float32)
        none = points, points[:, 0], points[:, 0], points
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def write(self, path: Path) -> None:
        content = io.BytesIO()
        if len(self.error):
            np.savez(content, *self)
        write_bytes(path, content.getbuffer())

    @classmethod
    def read(cls, path: Path) -> "Findings":
        if not path.stat().st_size:
            return cls.joined()
        with np.load(path) as file:
            return cls(*file.values())

    def applied_to(self, diagnosis: Diagnosis) -> Diagnosis:
        if not len(self.error):
            return diagnosis
        samples = np.rint((self.voxels - diagnosis.origin) / diagnosis.step).astype(int)
        at = tuple(np.clip(samples, 0, np.subtract(diagnosis.error.shape, 1)).T)
        error, least_jump = diagnosis.error.copy(), diagnosis.least_jump.copy()
        in_band = least_jump[at] > SURE_JUMP * error[at]
        error[at] = self.error
        least_jump[at] = np.maximum(SURE_JUMP * self.error, in_band * least_jump[at])
        misfit = diagnosis.misfit
        if misfit is not None:
            misfit = misfit.copy()
            misfit[at] = self.misfit
        gaps = KDTree(self.false_sheets).query(diagnosis.sheets.position, distance_upper_bound=0.01)
        sheets = diagnosis.sheets.selected(gaps[0] > 0)
        return replace(diagnosis, error=error, least_jump=least_jump, misfit=misfit, sheets=sheets)


def last_samples(
    finisher: Finisher, grid: Grid, box: Box, step: int, doubts: Doubts | None
) -> tuple[Samples, Findings]:
    """Return the field and mask of `box`, with each block reviewed that there are doubts about.

    Only a field on cells of two is reviewed.
    """
    field, mask = finisher.samples(grid, box, step, solve_voxels=step == 1)
    if doubts is None or grid.cell != 2:
        return (field, mask), Findings.joined()
    found = []
    for block in _even_blocks(box, doubts.block):
        near = grid.crop(whole_cells(block, BOX).grown(HALOS[2]))
        if not (doubts.touch(block) or far_jumps(near, near.inside(finisher.pair.specimen)).any()):
            continue
        with silenced():
            revision = review(finisher, near, doubts.air)
        if revision.field is not None:
            new = revision.field[:, *block.within(near.box).slices][:, ::step, ::step, ::step]
            place = block.sampled(step).within(box.sampled(step)).slices
            field[:, *place] = new
            mask[place] = finisher.pair.measured(new, block.sampled(step), step)
        boxes = block.sampled(BOX)
        middles = (np.argwhere(np.ones(boxes.shape, bool)) + boxes.start) * BOX + (BOX - 1) / 2
        own = boxes.within(near.box.sampled(BOX)).slices
        maps = revision.error[own].ravel(), revision.misfit[own].ravel()
        found.append(Findings(middles.astype(np.float32), *maps, _in(block, revision.false_sheets)))
    return (field, mask), Findings.joined(found)


def _even_blocks(box: Box, edge: int) -> list[Box]:
    counts = zip(box.shape, grid_shape(box.shape, edge), strict=True)
    return box.split([BOX * -(-size // (BOX * count)) for size, count in counts])


def _in(box: Box, points: np.ndarray) -> np.ndarray:
    return points[((points >= box.start) & (points < box.stop)).all(axis=1)]
