"""Arrays of other libraries, with any axes in any order, as lazy (z, y, x) volumes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_morphflow.core.blocks import Array
from napari_morphflow.io.readers.axes import Axes
from napari_morphflow.io.readers.checks import UnreadableFile, check_shape
from napari_morphflow.io.readers.file_array import FileArray, one_or_series
from napari_morphflow.io.readers.planes import PlaneStack

# A block of the solver touches few chunks that are narrower than this.
_WIDE_CHUNK = 256
_USUAL_NAMES = ("volume", "vol", "reconstruction", "recon", "rec", "raw", "image", "data")
_NAMES_LISTED = 8


class AxisView(FileArray):
    """One volume of `source`, which must pickle as a reference to its file."""

    def __init__(self, path: Path, source: Array, axes: Axes, stage: int) -> None:
        self.order = (axes.z, axes.y, axes.x)
        super().__init__(path, [source.shape[axis] for axis in self.order], np.dtype(source.dtype))
        self.source = source
        self.fixed = [stage if axis == axes.stage else 0 for axis in range(len(source.shape))]

    def read_into(self, out: np.ndarray, box: tuple[slice, ...]) -> None:
        spans = dict(zip(self.order, box, strict=True))
        key = tuple(spans.get(axis, index) for axis, index in enumerate(self.fixed))
        out[:] = np.transpose(self.source[key], np.argsort(np.argsort(self.order)))


@dataclass(frozen=True)
class _ViewPlane:
    view: AxisView
    z: int

    @property
    def path(self) -> Path:
        return self.view.path

    def decode(self) -> np.ndarray:
        return np.asarray(self.view[self.z])


def view_volume(
    path: Path, source: Array, axes: Axes, chunks: Sequence[int] | None = None
) -> FileArray:
    """Return the volume, or the series of volumes, along `axes`."""
    stages = 1 if axes.stage is None else source.shape[axes.stage]
    shape = (stages, *(source.shape[axis] for axis in (axes.z, axes.y, axes.x)))
    check_shape(path, shape, np.dtype(source.dtype))
    views = [AxisView(path, source, axes, stage) for stage in range(stages)]
    if not chunks or chunks[axes.z] > 1 or min(chunks[axes.y], chunks[axes.x]) <= _WIDE_CHUNK:
        return one_or_series(views)
    # Chunks that are slices are best decoded once, like the pages of a compressed TIFF.
    return one_or_series(
        [
            PlaneStack(path, [_ViewPlane(view, z) for z in range(len(view))], shape[2:], view.dtype)
            for view in views
        ]
    )


def view_in_memory(path: Path, voxels: np.ndarray, axes: Axes) -> np.ndarray:
    """Return what `view_volume` does, for voxels that have been read."""
    order = [axis for axis in (axes.stage, axes.z, axes.y, axes.x) if axis is not None]
    shape = [voxels.shape[axis] for axis in order]
    check_shape(path, shape, voxels.dtype)
    turned = np.moveaxis(voxels, order, range(len(order))).reshape(shape)
    return turned.astype(voxels.dtype.newbyteorder("="), copy=False)


def choose_dataset(
    path: Path, sizes: dict[str, int], wanted: str | None, preferred: Sequence[str] = ()
) -> tuple[str, tuple[str, ...]]:
    """Pick one of a file's volumes, given their numbers of voxels. Returns its name, and notes."""
    names = ", ".join(list(sizes)[:_NAMES_LISTED]) + (", ..." if len(sizes) > _NAMES_LISTED else "")
    if not sizes:
        raise UnreadableFile(path, "it holds no 3D array of numbers. Open the reconstructed scan.")
    if wanted is not None:
        if wanted.strip("/") not in sizes:
            raise UnreadableFile(path, f"it holds no volume {wanted!r}. Name one of {names}.")
        return wanted.strip("/"), ()

    def rank(name: str) -> tuple[int, ...]:
        last = name.rsplit("/", 1)[-1].lower()
        usual = _USUAL_NAMES[::-1].index(last) + 1 if last in _USUAL_NAMES else 0
        # A name counts only among the large ones: dark fields are called "data" too.
        is_large = 4 * sizes[name] >= largest
        return name in preferred, is_large, usual * is_large, sizes[name]

    largest = max(sizes.values())
    chosen = max(sizes, key=rank)
    note = f"It holds several volumes ({names}). {chosen} was read; `dataset` picks another."
    return chosen, (note,) if len(sizes) > 1 else ()
