"""Dask arrays that compute just the part that is asked for.

A plain Dask array computes every chunk that a slice touches, which for one plane of a volume
is many times the work.
"""

import math
import uuid
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import dask.array as da
import numpy as np
from dask.array.slicing import normalize_index
from numpy.typing import DTypeLike

from napari_morphflow.core.blocks import Array, Box, Shape, read_box
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.core.parallel import each

# Edges of a chunk, in a volume and in a few planes. Larger chunks waste less on halos and on
# Dask's graph, but take more memory and delay a cancel.
_CHUNK = 64
_THIN_CHUNK = 256
_REMEMBERED = 128  # blocks, which is enough for a volume of 256³


class _Source:
    """Computes any box of an array with (z, y, x) last. `leading` is its chunk on other axes."""

    def __init__(
        self, compute: Callable[[Box], np.ndarray], shape: Shape, dtype: DTypeLike, leading: Shape
    ) -> None:
        self.compute = compute
        self.shape = shape
        self.ndim = len(shape)
        self.dtype = np.dtype(dtype)
        self.leading = leading

    def chunks(self, shape: Shape) -> Shape:
        edge = _THIN_CHUNK if _is_thin(shape) else _CHUNK
        return (*self.leading, edge, edge, edge)

    def part(self, box: Box) -> "_Source":
        def compute(inner: Box) -> np.ndarray:
            start, stop = (tuple(map(sum, zip(box.start, end, strict=True))) for end in inner)
            return self.compute(Box(start, stop))

        return _Source(compute, box.shape, self.dtype, self.leading)

    def __getitem__(self, key: Any) -> np.ndarray:
        box, rest = _bounds(normalize_index(key, self.shape), self.shape)
        values = np.empty(box.shape, self.dtype)
        if values.size:
            small = math.prod(box.shape[-3:]) <= 2 * _CHUNK**3
            for piece in [box] if small else box.split(self.chunks(box.shape)):
                check_cancelled()
                values[piece.within(box).slices] = self.compute(piece)
        return values[rest]


class _LazyArray(da.Array):
    _source: _Source
    _source_name: str

    def __reduce__(self) -> Any:
        # Dask's own way gives a worker a plain array, which computes whole chunks.
        source = _source_of(self)
        return super().__reduce__() if source is None else (_from_source, (source,))

    def __array__(self, dtype: Any = None, *args: Any, **options: Any) -> np.ndarray:
        source = _source_of(self)
        if source is None or not (self.size and _is_thin(source.shape)):
            return super().__array__(dtype, *args, **options)
        # For a slice, Dask's scheduler can take as long as the work.
        values = np.empty(source.shape, dtype or source.dtype)

        def fill(piece: Box) -> None:
            values[piece.slices] = source.compute(piece)

        each(fill, Box.whole(source.shape).split(source.chunks(source.shape)))
        return values

    def __getitem__(self, key: Any) -> da.Array:
        entries = key if isinstance(key, tuple) else (key,)
        plain = all(
            e is ... or type(e) in (int, slice) or isinstance(e, np.integer) for e in entries
        )
        if not plain or (source := _source_of(self)) is None:
            return super().__getitem__(key)
        box, rest = _bounds(normalize_index(key, self.shape), self.shape)
        part = _from_source(source.part(box))
        if all(entry == slice(None) for entry in rest):
            return part
        if rest[0] == 0 and self.ndim > 3:  # one stage or component stays as cheap to slice
            return _from_source(_first_of(source.part(box)))[rest[1:]]
        return da.Array.__getitem__(part, rest)


def lazy_array(
    compute: Callable[[Box], np.ndarray], shape: Sequence[int], dtype: DTypeLike = np.float32
) -> da.Array:
    """Return the array for which `compute` gives any box of the last three axes."""

    def compute_part(box: Box) -> np.ndarray:
        return compute(Box(box.start[-3:], box.stop[-3:]))[box.slices[:-3]]

    return _from_source(_Source(compute_part, tuple(shape), dtype, tuple(shape[:-3])))


def stack(arrays: Sequence[Array]) -> da.Array:
    """Join arrays of one shape along a new first axis, and keep their slices cheap."""
    shapes = {tuple(array.shape) for array in arrays}
    if len(shapes) != 1:
        raise ValueError(f"Arrays of the shapes {sorted(shapes)} cannot be stacked. Use one shape.")
    (shape,) = shapes
    sources = [_source_of(array) or array for array in arrays]

    def compute(box: Box) -> np.ndarray:
        return np.stack([np.asarray(one[box.slices[1:]]) for one in sources[box.slices[0]]])

    dtype = np.result_type(*(array.dtype for array in arrays))
    return _from_source(_Source(compute, (len(arrays), *shape), dtype, (1, *shape[:-3])))


def remembering(array: Array) -> Array:
    """Return a lazy array that keeps the blocks that it has computed last."""
    if (source := _source_of(array)) is None:
        return array
    compute = lru_cache(_REMEMBERED)(source.compute)
    return _from_source(_Source(compute, source.shape, source.dtype, source.leading))


def read(array: Array, box: Box) -> np.ndarray:
    """Read a box as `read_box` does, but compute a lazy array in this thread, with no graph."""
    return read_box(_source_of(array) or array, box)


def _is_thin(shape: Shape) -> bool:
    return min(shape[-3:]) <= 4


def _source_of(array: Array) -> _Source | None:
    # Assigning to a Dask array renames it, and its source no longer describes it.
    if isinstance(array, _LazyArray) and array.name == array._source_name:
        return array._source
    return None


def _from_source(source: _Source) -> _LazyArray:
    plain = da.from_array(
        source,
        source.chunks(source.shape),
        name=f"morphflow-{uuid.uuid4().hex}",
        fancy=False,
        meta=np.empty((0,) * source.ndim, source.dtype),
    )
    array = _LazyArray(plain.dask, plain.name, plain.chunks, source.dtype)
    array._source, array._source_name = source, plain.name
    return array


def _first_of(source: _Source) -> _Source:
    def compute(box: Box) -> np.ndarray:
        return source.compute(Box((0, *box.start), (1, *box.stop)))[0]

    return _Source(compute, source.shape[1:], source.dtype, source.leading[1:])


def _bounds(index: tuple[Any, ...], shape: Shape) -> tuple[Box, tuple[Any, ...]]:
    """Split numbers and slices into the box that they span, and what to take from that box."""
    spans, rest = [], list[Any]()
    for entry, size in zip(index, shape, strict=True):
        if isinstance(entry, slice):
            taken = range(size)[entry]
            ends = sorted((taken[0], taken[-1])) if taken else (0, -1)
            spans.append((ends[0], ends[1] + 1))
            rest.append(slice(None) if taken.step == 1 else slice(None, None, taken.step))
        else:
            spans.append((int(entry), int(entry) + 1))
            rest.append(0)
    return Box(*zip(*spans, strict=True)), tuple(rest)
