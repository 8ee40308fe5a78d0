"""Arrays that stay in their files until they are sliced.

They hold paths and offsets, but no open file and no voxels. So they pickle cheaply, any thread
may read them, and they keep no file locked on Windows.
"""

import math
import operator
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from napari_morphflow.core.blocks import Shape
from napari_morphflow.io.readers.checks import check_fits_memory, check_shape, reading

# These methods of a NumPy array work too, by reading the whole volume.
_WHOLE_ARRAY_METHODS = frozenset(
    {"all", "any", "astype", "max", "mean", "min", "ravel", "reshape", "std", "sum", "transpose"}
)


class FileArray(NDArrayOperatorsMixin):
    """A read-only array in a file. Slicing it gives a NumPy array in native byte order."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
        check_shape(path, shape, dtype)
        self.path = path
        self.shape: Shape = tuple(int(size) for size in shape)
        self.dtype = dtype.newbyteorder("=")
        self.token = uuid.uuid4().hex

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        """Fill `out` with a box that is not empty. Its slices are complete and run forward."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> Any:
        box, within = _split_key(key, self.shape)
        shape = [len(range(part.start, part.stop, part.step)) for part in box]
        check_fits_memory(self.path, math.prod(shape) * self.dtype.itemsize)
        out = np.empty(shape, self.dtype)
        if out.size:
            with reading(self.path):
                self.read_into(out, box)
        return out[within]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(array, FileArray) for array in options.get("out", ())):
            raise ValueError("A scan in a file is read-only. Change a copy: numpy.array(data).")
        arrays = [np.asarray(item) if isinstance(item, FileArray) else item for item in inputs]
        return getattr(ufunc, method)(*arrays, **options)

    def __getattr__(self, name: str) -> Any:
        if name not in _WHOLE_ARRAY_METHODS:
            raise AttributeError(f"A scan in a file has no {name!r}. Use numpy.asarray(data).")
        return lambda *arguments, **options: getattr(self[...], name)(*arguments, **options)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape} in {self.path}>"


class LazySeries(FileArray):
    """Volumes of one shape as (stage, z, y, x). A single stage of it is lazy too."""

    def __init__(self, stages: Sequence[FileArray]) -> None:
        super().__init__(stages[0].path, (len(stages), *stages[0].shape), stages[0].dtype)
        self.stages = list(stages)

    def __getitem__(self, key: Any) -> Any:
        return self.stages[key] if isinstance(key, int | np.integer) else super().__getitem__(key)

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        for volume, stage in zip(out, self.stages[box[0]], strict=True):
            stage.read_into(volume, box[1:])


def one_or_series(stages: Sequence[FileArray]) -> FileArray:
    return stages[0] if len(stages) == 1 else LazySeries(stages)


def _split_key(key: Any, shape: Shape) -> tuple[tuple[slice, ...], tuple[Any, ...]]:
    """Split a NumPy index into the box to read, and the index to apply to that box."""
    parts = list(key) if isinstance(key, tuple) else [key]
    spare = len(shape) - sum(_axes_taken(part) for part in parts)
    if spare < 0:
        raise IndexError(f"Too many indices for an array of shape {shape}.")
    box: list[slice] = []
    within: list[Any] = []
    for part in parts:
        sizes = shape[len(box) :]
        if part is None or part is Ellipsis or np.asarray(part).dtype == bool:
            taken = spare if part is Ellipsis else _axes_taken(part)
            box += [slice(0, size, 1) for size in sizes[:taken]]
            within.append(part)
        else:
            span, rest = _split_index(part, sizes[0])
            box.append(span)
            within.append(rest)
    box += [slice(0, size, 1) for size in shape[len(box) :]]
    return tuple(box), tuple(within)


def _axes_taken(part: Any) -> int:
    if part is None or part is Ellipsis:
        return 0
    return np.ndim(part) if np.asarray(part).dtype == bool else 1


def _split_index(index: Any, size: int) -> tuple[slice, Any]:
    if isinstance(index, slice):
        wanted = range(size)[index]
        if not wanted:
            return slice(0, 0, 1), slice(None)
        first, last = sorted((wanted[0], wanted[-1]))
        return slice(first, last + 1, abs(wanted.step)), slice(None, None, np.sign(wanted.step))
    if np.ndim(index) == 0:
        first = range(size)[operator.index(index)]
        return slice(first, first + 1, 1), 0
    positions = np.arange(size)[index]
    first, last = (int(positions.min()), int(positions.max())) if positions.size else (0, -1)
    return slice(first, last + 1, 1), positions - first
