"""The scanlines of a viewer, and how they follow its slice."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.components import ViewerModel
from numpy.typing import ArrayLike
from qtpy.QtCore import QObject, Signal

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.gui.view.placement import Placement


class ScanlineSet(QObject):
    """Lines in voxels of the scan that `placement` describes.

    Attributes:
        index: That of the current line.
        follow: Whether the lines in the slice move along with it.
        slice: The axis across the slice on view and the slice's number, or None in a 3D view.
    """

    changed = Signal()

    def __init__(self, viewer: ViewerModel, parent: QObject) -> None:
        QObject.__init__(self, parent)
        self.lines: list[Scanline] = []
        self.index = 0
        self.placement = Placement()
        self.follow = True
        self.slice: tuple[int, float] | None = None
        self._viewer = viewer
        # Chosen at each edit, so that scrolling does not pick up the lines of other slices.
        self._riding: list[int] = []

    @property
    def current(self) -> Scanline | None:
        return self.lines[self.index] if self.lines else None

    def set_lines(self, lines: Sequence[Scanline], index: int | None = None) -> None:
        self.lines = []
        for line in lines:
            self.lines.append(line if line.name else line.replace(name=self._free_name(lines)))
        self.index = max(min(self.index if index is None else index, len(lines) - 1), 0)
        self.slice = self._slice_on_view()
        self._riding = [i for i, line in enumerate(self.lines) if self.lies_in_slice(line)]
        self.changed.emit()

    def add(self, line: Scanline) -> None:
        self.set_lines([*self.lines, line], len(self.lines))

    def edit(self, **changes: Any) -> None:
        """Change the current line."""
        if self.current is not None:
            self.lines[self.index] = self.current.replace(**changes)
            self.set_lines(self.lines)

    def remove_current(self) -> None:
        self.set_lines([line for i, line in enumerate(self.lines) if i != self.index])

    def choose(self, index: int) -> None:
        """Make a line the current one, and show its slice if it lies in one like that on view."""
        self.index, line = index, self.lines[index]
        flat = self.slice is not None and line.start[self.slice[0]] == line.stop[self.slice[0]]
        self.go_to(line.start if flat else None)

    def go_to(self, voxel: ArrayLike | None) -> None:
        """Move the slice to a voxel, and leave the lines where they are."""
        if self.slice is not None and voxel is not None:
            dims, axis, self._riding = self._viewer.dims, self.slice[0], []
            world = self.placement.to_world(np.rint(np.asarray(voxel)), self._viewer.layers.units)
            dims.set_point(dims.ndim - 3 + axis, world[axis])
        self.set_lines(self.lines)

    def follow_view(self) -> None:
        """Call this when the viewer's slice may have changed."""
        before, now = self.slice, self._slice_on_view()
        if now == before:
            return
        if now is None or before is None or now[0] != before[0] or not self.follow:
            self.set_lines(self.lines)
            return
        self.slice = now
        for i in self._riding:
            start, stop = self.projected([self.lines[i].start, self.lines[i].stop])
            self.lines[i] = self.lines[i].replace(start=start, stop=stop)
        self.changed.emit()

    def voxel_at(self, world: ArrayLike) -> np.ndarray:
        return self.placement.to_voxels(np.asarray(world)[..., -3:], self._viewer.layers.units)

    def projected(self, voxels: ArrayLike) -> np.ndarray:
        """Return the voxels moved into the slice on view."""
        flat = np.array(voxels, float)
        if self.slice is not None:
            flat[..., self.slice[0]] = self.slice[1]
        return flat

    def lies_in_slice(self, line: Scanline) -> bool:
        return self.slice is not None and all(abs(gap) <= 0.5 for gap in self._gaps(line))

    def meets_slice(self, line: Scanline) -> bool:
        gaps = self._gaps(line)
        return min(gaps) <= 0.5 and max(gaps) >= -0.5

    def _gaps(self, line: Scanline) -> list[float]:
        if self.slice is None:
            return [0.0]
        return [end[self.slice[0]] - self.slice[1] for end in (line.start, line.stop)]

    def _slice_on_view(self) -> tuple[int, float] | None:
        dims = self._viewer.dims
        across = [axis - dims.ndim + 3 for axis in dims.not_displayed if axis >= dims.ndim - 3]
        if dims.ndim < 3 or len(across) != 1 or len(dims.point) < 3:
            return None
        return across[0], float(np.round(self.voxel_at(dims.point)[across[0]]))

    def _free_name(self, others: Sequence[Scanline]) -> str:
        taken = {line.name for line in (*self.lines, *others)}
        return next(name for i in itertools.count(1) if (name := f"Line {i}") not in taken)
