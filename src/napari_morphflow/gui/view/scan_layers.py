"""Reading scans and masks out of the user's layers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer

from napari_morphflow.core.blocks import Array, Shape, VoxelSize
from napari_morphflow.gui.view.contrast import contrast_limits
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.saved.origins import stage_of

LayerData = tuple[Any, ...]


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
    def load(self) -> float | None:
        load = self.layer.metadata.get("load")
        return float(load) if isinstance(load, int | float) else None

    @property
    def is_volume(self) -> bool:
        return self.layer.ndim == 3 + (self.frame is not None) and not _is_rgb(self.layer)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the reader of its file wants the user to know."""
        return getattr(self.layer.metadata.get("volume"), "notes", ())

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
        if not isinstance(volume, Volume) or volume.data is not data:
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
    frames = [scan for scan in volumes if scan.layer is reference.layer]
    alike = [scan for scan in volumes if np.allclose(scan.shape, reference.shape, rtol=0.25)]
    return frames or alike or volumes


def masks_in(viewer: ViewerModel) -> list[Layer]:
    return sorted(_inputs(viewer), key=lambda layer: not isinstance(layer, Labels))


def mask_of(layer: Layer) -> Array:
    """Return a layer as a mask. Labels painted at any position of a stage axis count."""
    data = _finest(layer)
    if _is_rgb(layer):
        raise ValueError(f"The mask {layer.name} is an RGB image. Choose a 3D labels layer.")
    return da.asarray(data, name=False).any(axis=0) if layer.ndim == 4 else data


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
        if scan.is_volume and scan.shape == volume.data.shape:
            own = scan.volume()
            same_file = own.source and (own.source, own.options) == (volume.source, volume.options)
            same_frame = scan.frame is not None and own.name == volume.name
            if same_file or same_frame or own.data is volume.data:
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
