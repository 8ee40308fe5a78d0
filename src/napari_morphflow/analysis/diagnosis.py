"""What a run learned from the scans beside the field: how sure it is, and where they darkened."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from napari_morphflow.analysis.field import Field
from napari_morphflow.core.blocks import Box
from napari_morphflow.core.sampling import linear_at
from napari_morphflow.core.sheets import DarkSheets
from napari_morphflow.multiscale.filters import resample

SURE_JUMP = 3.0  # times the field's uncertainty, for a jump to count
_MAPS = ("error", "least_jump", "misfit")


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnosis:
    """Lengths are in voxels. Sample i of the maps lies at the voxel `origin` + i * `step`.

    Attributes
    ----------
    error
        The expected length of the field's error, away from its jumps.
    least_jump
        What a jump without a dark sheet must pass to count: more where the field is unsure, and
        in a band of smooth strain.
    misfit
        How hard the greys still pull on the field, in standard deviations of their noise. Runs
        that were saved without it have None.
    least_opening
        The thinnest crack through the specimen that this run would have found.
    knows_sheets, sheets
        Whether the whole specimen was searched for dark sheets, and those that were found.
    softer, axis, air
        What refining needs: the scans' difference in blur, the scanner's axis as its direction
        and its two other coordinates, and the reference's grey of air.
    """

    error: np.ndarray
    least_jump: np.ndarray
    step: int
    origin: tuple[float, ...]
    least_opening: float
    misfit: np.ndarray | None = None
    knows_sheets: bool = False
    sheets: DarkSheets = field(default_factory=DarkSheets.joined)
    softer: float = 0.0
    axis: tuple[int, float, float] | None = None
    air: float | None = None

    def at(self, values: np.ndarray, voxels: np.ndarray) -> np.ndarray:
        """Interpolate one of the maps at (n, 3) voxels."""
        return linear_at(values, (voxels - self.origin).T / self.step)

    def sampled(self, values: np.ndarray, box: Box, step: int) -> np.ndarray:
        """Interpolate one of the maps at a box of samples, which lie `step` voxels apart."""
        first = (np.multiply(box.start, step) - self.origin) / self.step
        return resample(values, first, step / self.step, box.shape)

    def voxels(self) -> np.ndarray:
        """Return the (n, 3) voxels at which the samples of the maps lie."""
        return np.indices(self.error.shape, np.float32).reshape(3, -1).T * self.step + self.origin

    def moved(self, by: np.ndarray) -> "Diagnosis":
        """Return the same on a reference in which everything lies further by (z, y, x) voxels."""
        axis = self.axis
        if axis is not None:
            first, second = (np.delete(by, axis[0]) + axis[1:]).tolist()
            axis = axis[0], first, second
        sheets = self.sheets._replace(position=(self.sheets.position + by).astype(np.float32))
        return replace(self, origin=tuple((self.origin + by).tolist()), sheets=sheets, axis=axis)

    def with_error_of(self, other: "Diagnosis", voxels: np.ndarray) -> "Diagnosis":
        """Return that of a field made from two, whose `voxels` in the other match these samples.

        It has no dark sheets, and holds only for cracks that both would have found.
        """
        error, least_jump = (
            np.hypot(ours, other.at(theirs, voxels).reshape(ours.shape))
            for ours, theirs in ((self.error, other.error), (self.least_jump, other.least_jump))
        )
        least_opening = self.least_opening + other.least_opening
        misfit = None
        if self.misfit is not None and other.misfit is not None:
            misfit = np.maximum(self.misfit, other.at(other.misfit, voxels).reshape(error.shape))
        return replace(
            self,
            misfit=misfit,
            error=error,
            least_jump=least_jump,
            least_opening=least_opening,
            knows_sheets=False,
            sheets=DarkSheets.joined(),
        )

    def to_arrays(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """Return the arrays, and a record of the rest that JSON can hold."""
        record = {f.name: getattr(self, f.name) for f in fields(self)}
        arrays = {f"sheet_{name}": x for name, x in record.pop("sheets")._asdict().items()}
        maps = {name: record.pop(name) for name in _MAPS}
        return arrays | {name: x for name, x in maps.items() if x is not None}, record

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], record: Mapping[str, Any]
    ) -> "Diagnosis":
        """Rebuild what `to_arrays` gave."""
        return cls(
            error=arrays["error"],
            least_jump=arrays["least_jump"],
            misfit=arrays.get("misfit"),
            sheets=DarkSheets(*(arrays[f"sheet_{name}"] for name in DarkSheets._fields)),
            step=int(record["step"]),
            origin=tuple(record["origin"]),
            least_opening=float(record["least_opening"]),
            knows_sheets=bool(record["knows_sheets"]),
            softer=float(record["softer"]),
            axis=record["axis"] and tuple(record["axis"]),
            air=record["air"],
        )


def uncertainty(field: Field, diagnosis: Diagnosis | None, box: Box) -> np.ndarray:
    """Return the expected length of the error in physical units; NaN outside the mask.

    A sample beside a jump may belong to the other side, so its second differences add to the error.
    """
    if diagnosis is None:
        return np.full(box.shape, np.nan, np.float32)
    square = diagnosis.sampled(diagnosis.error, box, field.step) ** 2
    square *= np.mean(np.square(field.spacing))
    around = field.vectors(box.grown(1))
    inner = (slice(1, -1),) * 3
    for axis in range(3):
        bend = np.diff(around, 2, axis + 1)[:, *inner[:axis], :, *inner[axis + 1 :]]
        # The repeated edge would read as a bend.
        along = np.arange(box.start[axis], box.stop[axis])
        np.moveaxis(bend, axis + 1, 0)[(along == 0) | (along == field.grid[axis] - 1)] = 0
        square += np.einsum("c...,c...->...", bend, bend) / 12
    return np.where(field.measured(box), np.sqrt(square), np.nan)


def misfit(field: Field, diagnosis: Diagnosis | None, box: Box) -> np.ndarray:
    """Return the misfit in standard deviations; NaN outside the mask."""
    if diagnosis is None or diagnosis.misfit is None:
        return np.full(box.shape, np.nan, np.float32)
    values = diagnosis.sampled(diagnosis.misfit, box, field.step)
    return np.where(field.measured(box), values, np.nan)
