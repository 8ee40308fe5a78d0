"""Reading scans and masks out of the user's layers."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_morphflow.core.blocks import Array, Box, Shape, VoxelSize, grid_shape
from napari_morphflow.core.lazy import lazy_array, read
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.gui.unsaved import UNSAVED_KEY
from napari_morphflow.gui.view.contrast import contrast_limits
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY
from napari_morphflow.gui.view.stage_stack import enlarged
from napari_morphflow.io.loads import load_text
from napari_morphflow.io.segmentations import is_named_no_stage
from napari_morphflow.io.stage_order import loading_order
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.saved.origins import stage_of
from napari_morphflow.pipeline.saved.records import mask_checksum

LayerData = tuple[Any, ...]

_GIVEN_KEY = "morphflow_given"
_MASK_KEY = "morphflow_mask"  # its step, the shape of its scan, and its name in the report
_LARGEST_PAINTED = 512**3


@dataclass(frozen=True)
class Scan:
    """A layer, or one frame of a 4D layer."""

    layer: Layer
    frame: int | None = None

    @property
    def name(self) -> str:
        return self.layer.name if self.frame is None else f"{self.layer.name} [{self.frame}]"

    @property
    def shape(self) -> Shape:
        return tuple(self.layer.data.shape[-3:])

    @property
    def load(self) -> str:
        """The load that came with the layer, as text."""
        load = self.layer.metadata.get("load")
        return (
            load_text(load)
            if isinstance(load, int | float)
            else load
            if isinstance(load, str)
            else ""
        )

    @property
    def given(self) -> dict[str, Any]:
        """What the user has typed or drawn for this scan. In its layer, it outlives the dock."""
        return self.layer.metadata.setdefault(_GIVEN_KEY, {}).setdefault(self.frame, {})

    def give(self, **values: Any) -> None:
        self.given.update(values)
        self.layer.metadata[UNSAVED_KEY] = True

    def shows(self, volume: Volume) -> bool:
        if not self.is_volume or self.shape != tuple(volume.data.shape):
            return False
        own = self.volume()
        if self.frame is not None:
            return own.name == volume.name
        same_file = own.source and (own.source, own.options) == (volume.source, volume.options)
        return bool(same_file) or own.data is volume.data

    @property
    def is_volume(self) -> bool:
        return self.layer.ndim == 3 + (self.frame is not None) and not _is_rgb(self.layer)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of its file wants the user to know."""
        metadata = self.layer.metadata
        return (*metadata.get("series_notes", ()), *getattr(metadata.get("volume"), "notes", ()))

    def volume(self) -> Volume:
        """Return the scan with the layer's voxel size, and with its file if it is unchanged."""
        if _is_rgb(self.layer):
            raise ValueError(f"{self.name} is an RGB image. Choose a 3D scan of grey values.")
        if not self.is_volume:
            raise ValueError(
                f"{self.name} is {self.layer.ndim}D. Choose a 3D scan, or a 4D layer of stages."
            )
        data, size = _finest(self.layer), Placement.of_layer(self.layer).voxel_size
        volume = self.layer.metadata.get("volume")
        if volume is None and (path := self.layer.source.path):  # Another reader opened it.
            volume = Volume(data, source=os.path.abspath(path))
        elif not isinstance(volume, Volume) or volume.data is not data:
            volume = Volume(data)
        if self.frame is not None:
            volume = stage_of(volume, self.frame)
        return replace(volume, voxel_size=size, name=self.name)


def scans_in(viewer: ViewerModel) -> list[Scan]:
    """Return every image that is not a result, with a 4D layer as its frames."""
    scans = []
    for layer in _inputs(viewer):
        if isinstance(layer, Image):
            is_series = layer.ndim == 4 and not layer.rgb
            frames = range(layer.data.shape[0]) if is_series else [None]
            scans += [Scan(layer, frame) for frame in frames]
    return scans


def likely_stages(scans: Sequence[Scan], reference: Scan) -> list[Scan]:
    """Return the scans that seem to be of the reference's test, and not of another that is open."""
    volumes = [scan for scan in scans if scan.is_volume]
    if not reference.is_volume:
        return volumes
    volumes = [scan for scan in volumes if not is_named_no_stage(scan.name)] or volumes
    frames = [scan for scan in volumes if scan.layer is reference.layer]
    if (test := reference.layer.metadata.get("series")) is not None:
        volumes = [scan for scan in volumes if scan.layer.metadata.get("series") in (test, None)]
    alike = [scan for scan in volumes if np.allclose(scan.shape, reference.shape, rtol=0.25)]
    return frames or alike or volumes


def in_loading_order(scans: Sequence[Scan]) -> list[Scan]:
    """Return the scans in the order of loading if their names tell it, and else as they are."""
    order = loading_order([scan.name for scan in scans])
    return list(scans) if order.doubt else [scans[index] for index in order.indices]


def masks_in(viewer: ViewerModel) -> list[Layer]:
    return sorted(_inputs(viewer), key=lambda layer: not isinstance(layer, Labels))


def mask_of(layer: Layer) -> Volume:
    """Return a layer as a mask. Labels painted at any position of a stage axis count."""
    data = _finest(layer)
    if _is_rgb(layer):
        raise ValueError(f"The mask {layer.name} is an RGB image. Choose a 3D labels layer.")
    data = da.asarray(data, name=False).any(axis=0) if layer.ndim == 4 else data
    step, shape, name = layer.metadata.get(_MASK_KEY, (1, data.shape, ""))
    # Its file's header may place it.
    source = getattr(layer.metadata.get("volume"), "source", None) or layer.source.path
    return Volume(
        enlarged(data, step, shape), name=name or f"The layer {layer.name}", source=source
    )


def mask_step(layer: Layer) -> int:
    return int(layer.metadata.get(_MASK_KEY, (1,))[0])


def paintable(mask: Array) -> tuple[np.ndarray, int]:
    """Return a mask as labels in memory, and its step: above 1 where it would be too large."""
    step = 1
    while np.prod(mask.shape) > _LARGEST_PAINTED * step**3:
        step *= 2
    labels = np.empty(grid_shape(mask.shape, step), np.uint8)
    for box in Box.whole(mask.shape).split(128):
        check_cancelled()
        labels[box.sampled(step).slices] = read(mask, box)[::step, ::step, ::step]
    return labels, step


def add_mask(
    viewer: ViewerModel, data: Array, step: int, scan: Scan, name: str, origin: str = ""
) -> Layer:
    """Add a mask of `scan` whose samples lie `step` voxels apart. `origin` is for the report."""
    options = Placement.of_layer(scan.layer).layer_options(step)
    options |= {"name": name, "opacity": 0.35, "metadata": {_MASK_KEY: (step, scan.shape, origin)}}
    layer = Layer.create(data, options | {"multiscale": False}, "labels")
    viewer.layers.append(layer)
    return layer


def open_mask(viewer: ViewerModel, mask: Volume, scan: Scan) -> Layer:
    """Return the layer that holds a run's mask, after adding it if need be."""
    checksum = mask_checksum(mask.data)
    for layer in masks_in(viewer):
        is_like = isinstance(layer, Labels) and layer.data.shape == mask.data.shape
        if (
            is_like
            and layer.data.size <= _LARGEST_PAINTED
            and mask_checksum(layer.data) == checksum
        ):
            return layer
    return add_mask(viewer, lazy_labels(mask.data), 1, scan, "Mask", mask.name)


def lazy_labels(mask: Array) -> Array:
    """Return a mask as labels, which are in memory and can be painted unless it is large."""
    data: Array = lazy_array(lambda box: read(mask, box), mask.shape, np.uint8)
    return np.asarray(data) if data.size <= _LARGEST_PAINTED else data


def set_voxel_size(layers: Iterable[Layer], voxel_size: VoxelSize) -> None:
    """Scale layers to a voxel size in µm. Their offsets stay the same number of voxels."""
    for layer in layers:
        if (before := Placement.of_layer(layer)).voxel_size != voxel_size:
            rescale(layer, before, voxel_size)


def rescale(layer: Layer, scan: Placement, voxel_size: VoxelSize) -> None:
    """Keep a layer in its place over a scan that is given another voxel size."""
    wanted = Placement.of_voxel_size(voxel_size)
    factors = np.r_[np.ones(layer.ndim - 3), np.divide(wanted.scale, np.abs(scan.scale))]
    layer.scale, layer.translate = layer.scale * factors, layer.translate * factors
    layer.units = (*layer.units[:-3], *wanted.units)


def make_way(viewer: ViewerModel) -> None:
    """Hide the scans, which the run's own scan layer stands in for, and line up any 4D one."""
    for layer in _inputs(viewer):
        layer.visible = False
        if layer.ndim == 4:
            layer.scale, layer.translate = (1, *layer.scale[1:]), (0, *layer.translate[1:])
            layer.units = ("pixel", *layer.units[1:])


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


def open_scan(viewer: ViewerModel, volume: Volume, placement: Placement, name: str) -> Scan:
    """Return the scan among the layers that shows this volume, after adding it if need be."""
    for scan in scans_in(viewer):
        if scan.shows(volume):
            return scan
    data, options, kind = scan_layer(replace(volume, name=volume.name or name))
    layer = Layer.create(data, options | placement.layer_options() | {"visible": False}, kind)
    viewer.layers.insert(len(_inputs(viewer)), layer)
    return Scan(layer)


def _inputs(viewer: ViewerModel) -> list[Layer]:
    return [
        layer
        for layer in viewer.layers
        if isinstance(layer, Image | Labels) and METADATA_KEY not in layer.metadata
    ]


def _finest(layer: Layer) -> Array:
    return layer.data[0] if layer.multiscale else layer.data


def _is_rgb(layer: Layer) -> bool:
    return bool(getattr(layer, "rgb", False))
