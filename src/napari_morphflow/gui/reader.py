"""Drag and drop: scans and saved runs as layers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_morphflow.blocks import Array
from napari_morphflow.io.read import SUFFIXES, read_volume
from napari_morphflow.io.volume import Volume

LayerData = tuple[Any, ...]


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    paths = [path] if isinstance(path, str) else path
    known = all(Path(item).is_dir() or Path(item).suffix.lower() in SUFFIXES for item in paths)
    return read_layers if known else None


def read_layers(path: str | Sequence[str]) -> list[LayerData]:
    paths = [path] if isinstance(path, str) else path
    return [scan_layer(read_volume(item)) for item in paths]


def scan_layer(volume: Volume) -> LayerData:
    """Return a scan as napari's (data, options, type), in mm where its voxel size is known."""
    stage_axes = volume.data.ndim - 3
    scale = np.divide(volume.voxel_size, 1000) if volume.voxel_size else np.ones(3)
    options = {
        "name": volume.name,
        "rgb": False,
        "multiscale": False,
        "scale": (1.0,) * stage_axes + tuple(scale.tolist()),
        "units": ("pixel",) * stage_axes + ("mm" if volume.voxel_size else "pixel",) * 3,
        "axis_labels": ("stage",) * stage_axes + ("z", "y", "x"),
        "contrast_limits": contrast_limits(volume.data),
        "metadata": {"volume": volume},
    }
    return volume.data, options, "image"


def contrast_limits(data: Array) -> tuple[float, float]:
    """Return limits from three slices, so that a large scan is not read whole."""
    depth, height, width = data.shape[-3:]
    thinned = (slice(None, None, height // 256 + 1), slice(None, None, width // 256 + 1))
    first_stage = (0,) * (data.ndim - 3)
    slices = [data[(*first_stage, depth * quarter // 4, *thinned)] for quarter in (1, 2, 3)]
    sample = np.asarray(slices, float)
    sample = sample[np.isfinite(sample)]
    if not sample.size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.001, 0.999])
    if low == high:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + max(1, abs(low)))
