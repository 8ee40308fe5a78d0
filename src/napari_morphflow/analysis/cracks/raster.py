"""Painting the points of cracks into arrays, whole or one requested box at a time."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from napari_morphflow.core.blocks import Array, Box, Shape
from napari_morphflow.core.lazy import lazy_array

_MOST_SAMPLES_IN_MEMORY = 256**3
# Moved points are off the grid. A brush half a sample wide closes the holes between them.
_BRUSH = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 2


@dataclass(frozen=True, eq=False)
class Raster:
    """A map that holds `values` at `positions`, and `fill` elsewhere.

    With `strokes`, each point is drawn as that vector, centred on it. Lengths are in samples.
    """

    shape: Shape
    positions: np.ndarray
    values: np.ndarray
    fill: float = 0
    strokes: np.ndarray | None = None
    _sorted: dict[int, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def whole(self) -> Array:
        """Return a NumPy array, or a lazy one where that would be large."""
        if math.prod(self.shape) <= _MOST_SAMPLES_IN_MEMORY:
            return self._paint(Box.whole(self.shape))
        return self.lazy()

    def lazy(self) -> Array:
        return lazy_array(self._paint, self.shape, self.values.dtype)

    @cached_property
    def _longest_stroke(self) -> float:
        return 0.0 if self.strokes is None else float(np.abs(self.strokes).max(initial=0))

    def _between(self, axis: int, first: int, last: int) -> np.ndarray:
        """Return, in their own order, the points whose sample along `axis` lies in this range."""
        if axis not in self._sorted:
            # In a small type, since NumPy sorts those by radix.
            planes = np.clip(self.positions[:, axis], 0, self.shape[axis])
            planes = planes.astype(np.min_scalar_type(self.shape[axis]))
            counts = np.bincount(planes, minlength=self.shape[axis] + 1)
            order = np.argsort(planes, kind="stable").astype(np.uint32)
            self._sorted[axis] = order, np.r_[0, np.cumsum(counts)]
        order, starts = self._sorted[axis]
        first, last = np.clip((first, last), 0, self.shape[axis])
        return np.sort(order[starts[first] : starts[last + 1]])

    def _paint(self, box: Box) -> np.ndarray:
        canvas = np.full(box.shape, self.fill, self.values.dtype)
        reached = box.grown(1 + math.ceil(self._longest_stroke / 2))
        thin, *others = np.argsort(box.shape).tolist()
        near = self._between(thin, reached.start[thin], reached.stop[thin])
        for axis in others:
            along = self.positions[near, axis]
            near = near[(along >= reached.start[axis]) & (along <= reached.stop[axis])]
        positions, values = self.positions[near], self.values[near]

        def dab(where: np.ndarray) -> None:
            index = np.rint(where).astype(np.intp) - box.start
            inside = ((index >= 0) & (index < box.shape)).all(axis=1)
            canvas[tuple(index[inside].T)] = values[inside]

        if self.strokes is None:
            dab(positions)
        elif len(near):
            strokes, dabs = self.strokes[near], max(math.ceil(self._longest_stroke), 1)
            for share in (np.arange(dabs) + 0.5) / dabs - 0.5:
                for bristle in _BRUSH:
                    dab(positions + share * strokes + bristle)
        return canvas
