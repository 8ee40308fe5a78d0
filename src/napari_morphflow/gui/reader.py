"""Drag and drop: scans and saved runs as layers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from napari import current_viewer
from napari.utils.notifications import show_info

from napari_morphflow.blocks import Array
from napari_morphflow.gui.placement import Placement
from napari_morphflow.io.read import SUFFIXES, read_volume
from napari_morphflow.io.readers.raw import UnknownLayout
from napari_morphflow.io.store import is_run
from napari_morphflow.io.volume import Volume

LayerData = tuple[Any, ...]
NO_LAYERS: list[LayerData] = [(None,)]  # napari's sign for: read, but nothing to add

_SAMPLE_EDGE = 256


def get_reader(path: str | Sequence[str]) -> Callable[..., list[LayerData]] | None:
    known = (item.is_dir() or item.suffix.lower() in SUFFIXES for item in _paths(path))
    return read_layers if all(known) else None


def read_layers(path: str | Sequence[str]) -> list[LayerData]:
    """Return a layer per scan. A saved run goes to the main dock instead."""
    layers = []
    for item in _paths(path):
        if is_run(item):
            # Imported here, because the dock itself builds layers with this module.
            from napari_morphflow.gui.saved_run import read_run

            read_run(item)
        elif volume := _read_or_ask(item):
            layers.append(scan_layer(volume))
            if volume.notes:
                # The invisible space keeps napari from reading a name as markup.
                show_info(" ".join((f"{volume.name}:", *volume.notes)).replace("<", "<\u200b"))
            if volume.voxel_size and (viewer := current_viewer()):
                viewer.canvas.overlays.scale_bar.visible = True
    return layers or NO_LAYERS


def scan_layer(volume: Volume) -> LayerData:
    """Return a scan as napari's (data, options, type), in mm where its voxel size is known."""
    first_stage = 0 if volume.data.ndim == 4 else None
    options = {
        **Placement.of_voxel_size(volume.voxel_size).layer_options(first_stage=first_stage),
        "name": volume.name,
        "rgb": False,
        "multiscale": False,
        "contrast_limits": contrast_limits(volume.data),
        "metadata": {"volume": volume},
    }
    return volume.data, options, "image"


def contrast_limits(data: Array) -> tuple[float, float]:
    """Return limits from three slices, so that a large scan is not read whole."""
    depth, *plane = data.shape[-3:]
    thinned = [slice(None, None, size // _SAMPLE_EDGE + 1) for size in plane]
    first_stage = (0,) * (data.ndim - 3)
    slices = [data[(*first_stage, depth * quarter // 4, *thinned)] for quarter in (1, 2, 3)]
    sample = np.asarray(slices)
    sample = sample[np.isfinite(sample)].astype(float)
    if not sample.size:
        return 0.0, 1.0
    low, high = np.quantile(sample, [0.001, 0.999])
    if low == high:
        low, high = sample.min(), sample.max()
    return float(low), float(high if high > low else low + max(1, abs(low)))


def _paths(path: str | Sequence[str]) -> list[Path]:
    return [Path(item) for item in ([path] if isinstance(path, str | Path) else path)]


def _read_or_ask(path: Path) -> Volume | None:
    """Read a scan. For a bare raw file the user confirms the layout, or cancels."""
    viewer = current_viewer()
    try:
        volume = read_volume(path)
        if viewer is None or "shape" not in volume.options:
            return volume
    except UnknownLayout:
        if viewer is None:
            raise
    from napari_morphflow.gui.raw_form import ask_for_raw

    return ask_for_raw(path, viewer)
