"""The displacement field as the crack finder reads it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from napari_morphflow.analysis.cracks.points import row_numbers
from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import Array, Box, Shape, groups_of
from napari_morphflow.core.parallel import each

BLOCK_EDGE = 96  # a multiple of every stride; more wastes less on halos, but takes more memory

# Returns `work(field, item)` for each item, in order. The calls may run in other processes.
Spread: TypeAlias = Callable[[Callable[..., Any], "SearchedField", Sequence[Any]], list[Any]]


class Window(NamedTuple):
    """A part of the field in memory, from the sample `start` on. Nothing beyond it is measured."""

    displacement: np.ndarray
    measured: np.ndarray
    start: Shape


@dataclass(frozen=True, eq=False)
class SearchedField:
    """A (3, z, y, x) displacement in voxels and its mask, with sample i at voxel i * step."""

    displacement: Array
    mask: Array
    step: int

    @property
    def grid(self) -> Shape:
        return tuple(self.displacement.shape[1:])

    @property
    def reach(self) -> int:
        """How many samples to either side of a crack its jump may be spread over."""
        return 2 if self.step == 1 else 1

    @property
    def flank(self) -> int:
        """How many samples beyond that reach give the stretch of each side."""
        return 11 if self.step == 1 else 7

    def window(self, box: Box) -> Window:
        """Return a window that holds `box`, and the lines of samples through it."""
        arrays = (self.displacement, np.float32), (self.mask, bool)
        if all(isinstance(a, np.ndarray) and a.dtype == t and a.flags.carray for a, t in arrays):
            return Window(self.displacement, self.mask, (0, 0, 0))
        stride = 2 * self.reach  # the screening keeps every so many samples, from the first on
        outer = box.grown(self.reach + self.flank)
        start = tuple(first - first % stride for first in outer.start)
        outer = Box(start, outer.stop).clipped(self.grid)
        displacement, measured = (
            np.require(lazy.read(array, outer), kind, ["C", "W", "A", "E"])
            for array, kind in arrays
        )
        return Window(displacement, measured, outer.start)


def at_points(
    work: Callable[..., np.ndarray], field: SearchedField, spread: Spread, *columns: np.ndarray
) -> np.ndarray:
    """Return a row of `work(field, columns)` for each point, reading the field block by block.

    The first of the `columns` holds the (n, 3) positions in samples. There must be some.
    """
    groups = groups_of(row_numbers(columns[0].astype(np.intp) // BLOCK_EDGE))
    parts = spread(work, field, [tuple(each[members] for each in columns) for members in groups])
    values = np.empty((len(columns[0]), *parts[0].shape[1:]), parts[0].dtype)
    values[np.concatenate(groups)] = np.concatenate(parts)
    return values


def on_all_cores(work: Callable[..., Any], field: SearchedField, items: Sequence[Any]) -> list[Any]:
    """The `Spread` of this machine."""
    return each(lambda item: work(field, item), items, reporting=True)
