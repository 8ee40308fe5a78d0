"""Layers that are updated in place."""

from typing import Any, TypeVar

from napari.components import ViewerModel
from napari.layers import Layer

Wrapped = TypeVar("Wrapped")

# The user may have changed these, so they apply only to a new layer.
_ON_CREATION = {"opacity", "visible", "blending", "multiscale", "rgb"}


def unwrapped(value: Wrapped) -> Wrapped:
    """Take off the proxy that napari puts around a dock's viewer.

    The proxy spreads to every object of a package whose name starts with "napari", ours too.
    """
    return getattr(value, "__wrapped__", value)


class LayerSet:
    """Layers under keys. The user may rename or delete any of them at any time."""

    def __init__(self, viewer: ViewerModel, metadata: dict[str, Any]) -> None:
        self._viewer = viewer
        self._metadata = metadata
        self._layers: dict[str, Layer] = {}

    def get(self, key: str) -> Layer | None:
        layer = self._layers.get(key)
        return layer if layer is not None and layer in self._viewer.layers else None

    def __contains__(self, layer: Layer) -> bool:
        return any(layer is own for own in self._layers.values())

    def show(self, key: str, kind: str, data: Any, **options: Any) -> Layer:
        """Update the layer under `key`, or add one of `kind`, such as "image" or "surface"."""
        if kind == "image":
            options["rgb"] = False
        if kind in ("image", "labels"):
            options["multiscale"] = isinstance(data, list)
        layer = self.get(key)
        if layer is not None and _can_take(layer, options):
            _update(layer, data, options)
            return layer
        layers = self._viewer.layers
        place = len(layers) if layer is None else layers.index(layer)
        new = Layer.create(data, {"metadata": dict(self._metadata), **options}, kind)
        self._layers[key] = new
        layers.insert(place, new)
        if layer is not None:
            layers.remove(layer)
            new.name = options.get("name", new.name)  # It was taken until now.
        self._keep_stage_axis_in_front()
        return new

    def remove(self, key: str) -> None:
        if (layer := self.get(key)) is not None:
            self._viewer.layers.remove(layer)
        self._layers.pop(key, None)

    def _keep_stage_axis_in_front(self) -> None:
        """Make napari's roll button turn through the three slice directions only."""
        dims = self._viewer.dims
        if dims.ndim > 3:
            dims.rollable = (False,) * (dims.ndim - 3) + (True,) * 3


def _can_take(layer: Layer, options: dict[str, Any]) -> bool:
    """napari fixes the number of axes, and whether there are levels, when a layer is made."""
    return layer.ndim == len(options.get("scale", layer.scale)) and (
        layer.multiscale == options.get("multiscale", False)
    )


def _update(layer: Layer, data: Any, options: dict[str, Any]) -> None:
    # A hidden layer is not sliced, so a lazy map is computed once, and never half updated.
    visible, layer.visible = layer.visible, False
    try:
        layer.data = data
        for name, value in options.items():
            if name == "contrast_limits":
                layer.contrast_limits_range = value
            if name not in _ON_CREATION:
                setattr(layer, name, value)
    finally:
        layer.visible = visible
