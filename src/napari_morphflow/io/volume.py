"""A scan, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_morphflow.core.blocks import Array, VoxelSize


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D scan.

    Parameters
    ----------
    data : array-like, shape (z, y, x)
        The grey values: a NumPy, Dask or Zarr array, or the like. From a file they may be read
        lazily. A series in one file has the shape (stage, z, y, x).
    voxel_size : tuple of 3 floats, optional
        (z, y, x) in µm. Without it, results are in voxels.
    name : str, optional
        A short name, for layers and reports.
    source : str, optional
        The absolute path that it was read from, by which a saved run finds it again.
    options : mapping, optional
        The keywords with which ``read_volume(source, **options)`` reads it again.
    notes : tuple of str, optional
        What the reader assumed, or found doubtful.

    See Also
    --------
    read_volume : Opens a file as a `Volume`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_morphflow as mf
    >>> scan = mf.Volume(np.zeros((40, 50, 60), "uint16"), (25.0, 12.5, 12.5), name="unloaded")
    >>> scan.data.shape, scan.voxel_size
    ((40, 50, 60), (25.0, 12.5, 12.5))
    """

    data: Array
    voxel_size: VoxelSize | None = None
    name: str = field(default="", kw_only=True)
    source: str | None = field(default=None, kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
