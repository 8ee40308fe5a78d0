"""Painting the points of cracks into arrays, whole or one requested part at a time."""

import math
import uuid
from typing import Any

import dask.array as da
import numpy as np

from napari_morphflow.blocks import Array, Box, Shape

_MOST_SAMPLES_IN_MEMORY = 256**3
_CHUNK = 256


class Raster:
    """An array that holds `values` at `positions`, and `fill` elsewhere.

    With `spans`, each point is a stroke of that vector, centred on it. Lengths are in samples.
    """

    ndim = 3

    def __init__(
        self,
        shape: Shape,
        positions: np.ndarray,
        values: np.ndarray,
        fill: float = 0,
        spans: np.ndarray | None = None,
    ) -> None:
        self.shape, self.dtype = tuple(shape), values.dtype
        self._positions, self._values, self._fill, self._spans = positions, values, fill, spans
        self._reach = 1 + (0 if spans is None else np.abs(spans).max(initial=0) / 2)

    def whole(self) -> Array:
        """Return a NumPy array, or a lazy one where that would be large."""
        if math.prod(self.shape) <= _MOST_SAMPLES_IN_MEMORY:
            return self._paint(Box.whole(self.shape))
        return self.lazy()

    def lazy(self) -> da.Array:
        name, meta = f"cracks-{uuid.uuid4().hex}", np.empty((0, 0, 0), self.dtype)
        return da.from_array(self, chunks=_CHUNK, name=name, fancy=False, meta=meta)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Take one integer or slice for each axis, as Dask asks."""
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        spans = [range(pick, pick + 1) if isinstance(pick, int) else pick for pick in picks]
        box = Box(
            tuple(min(span, default=0) for span in spans),
            tuple(max(span, default=-1) + 1 for span in spans),
        )
        within = (0 if isinstance(pick, int) else slice(None, None, pick.step) for pick in picks)
        return self._paint(box)[tuple(within)]

    def _paint(self, box: Box) -> np.ndarray:
        canvas = np.full(box.shape, self._fill, self.dtype)
        near = np.arange(len(self._values))
        for axis in np.argsort(box.shape):
            along = self._positions[near, axis]
            low, high = box.start[axis] - self._reach, box.stop[axis] + self._reach
            near = near[(along >= low) & (along <= high)]
        positions, values = self._positions[near], self._values[near]

        def dab(where: np.ndarray) -> None:
            index = np.rint(where).astype(np.intp) - box.start
            inside = ((index >= 0) & (index < box.shape)).all(axis=1)
            canvas[tuple(index[inside].T)] = values[inside]

        if self._spans is None:
            dab(positions)
            return canvas
        # Moved points are off the grid. A brush half a sample wide closes the holes between them.
        brush = (np.indices((2, 2, 2)).reshape(3, -1).T - 0.5) / 2
        dabs = math.ceil(2 * (self._reach - 1))
        for share in (np.arange(dabs) + 0.5) / dabs - 0.5 if dabs else [0.0]:
            for bristle in brush:
                dab(positions + share * self._spans[near] + bristle)
        return canvas
