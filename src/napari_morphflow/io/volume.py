"""A scan, with what its file says about it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_morphflow.core.blocks import Array, VoxelSize


@dataclass(frozen=True, eq=False)
class Volume:
    """A 3D scan.

    Attributes:
        data: The voxels as (z, y, x). From a file they may be read lazily.
        voxel_size: (z, y, x) in µm, or None where it is not known.
        name: A short name, for layers and reports.
        source: The absolute path that it was read from, if any.
        options: The keywords with which `read_volume(source, **options)` reads it again.
        notes: What the reader assumed, or wants the user to know.
    """

    data: Array
    voxel_size: VoxelSize | None = None
    name: str = field(default="", kw_only=True)
    source: str | None = field(default=None, kw_only=True)
    options: Mapping[str, Any] = field(default_factory=dict, kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)
