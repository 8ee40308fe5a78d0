"""Layers that are updated in place."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points, Shapes, Surface, Vectors
from napari.utils.events import EventEmitter
from napari.utils.notifications import show_info

from napari_morphflow.gui.view.levels import is_large

Wrapped = TypeVar("Wrapped")

_PLACEMENT = {"scale", "translate", "affine", "units", "axis_labels"}
# Setting these is slow, or would undo what the user set, so it is done only for another value.
_ON_CHANGE = {"name", "colormap", "contrast_limits", *_PLACEMENT}
# These apply only to a new layer.
_ON_CREATION = {"opacity", "visible", "blending", "multiscale", "rgb"}
# A new layer takes no keyword for these.
_AFTER_CREATION = {"contour", "editable"}


def unwrapped(value: Wrapped) -> Wrapped:
    """Take off the proxy that napari puts around a dock's viewer.

    The proxy spreads to every object of a package whose name starts with "napari", ours too.
    """
    return getattr(value, "__wrapped__", value)


def slice_along(viewer: ViewerModel, axis: int) -> None:
    """Make the slider move along z (0), y (1) or x (2)."""
    first = viewer.dims.ndim - 3
    if first >= 0:
        in_plane = (first + other for other in range(3) if other != axis)
        viewer.dims.order = (*range(first), first + axis, *in_plane)


def slice_axis(viewer: ViewerModel) -> int | None:
    dims = viewer.dims
    axis = dims.order[-3] - (dims.ndim - 3) if dims.ndim >= 3 else -1
    return axis if axis >= 0 else None


def before_napari(event: EventEmitter, method: Callable[[], None]) -> None:
    """Have an event call a method before napari acts on it, for as long as its owner lives."""
    reference = weakref.WeakMethod(method)

    def call() -> None:
        if (alive := reference()) is not None:
            alive()

    call.__module__ = "napari.plugins"  # At any position, napari calls its own modules first.
    event.connect(call, position="first")


class LayerSet:
    """Layers under keys. The user may rename or delete any of them at any time."""

    def __init__(self, viewer: ViewerModel, metadata: dict[str, Any]) -> None:
        self._viewer = viewer
        self._metadata = metadata
        self._had_window = has_window(viewer)
        self._layers: dict[str, Layer] = {}
        self._asked: dict[str, dict[str, Any]] = {}
        self._flat: list[Layer] = []  # hidden for the 3D view
        before_napari(viewer.dims.events.ndisplay, self._hide_what_has_no_3d)
        viewer.dims.events.ndisplay.connect(self._show_again_in_2d)
        viewer.layers.events.removing.connect(self._make_canvas_current)

    @property
    def is_closed(self) -> bool:
        """Whether napari's window has gone, which a job can outlive."""
        return self._had_window and not has_window(self._viewer)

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
        before, self._asked[key] = self._asked.get(key, {}), dict(options)
        # In 3D, napari would compute all of a volume as soon as it has it.
        is_too_large = self._viewer.dims.ndisplay == 3 and _is_too_large_for_3d(data)
        if layer is not None and _can_take(layer, options) and not is_too_large:
            for name in _ON_CHANGE & options.keys():
                if _same(options[name], before.get(name)):
                    del options[name]
            _update(layer, data, options)
            return layer
        layers = self._viewer.layers
        place = _place_for(kind, layers) if layer is None else layers.index(layer)
        later = {name: options.pop(name) for name in _AFTER_CREATION & options.keys()}
        new = Layer.create(data, {"metadata": dict(self._metadata), **options}, kind)
        for name, value in later.items():
            setattr(new, name, value)
        if self.is_closed:
            return new
        self._layers[key] = new
        self._hide_what_has_no_3d()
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

    def adopt(self, key: str, layer: Layer) -> None:
        self._layers[key] = layer

    def _hide_what_has_no_3d(self) -> None:
        """Hide outlines of labels, which become a solid block, and volumes that are too large."""
        if self._viewer.dims.ndisplay == 2:
            return
        for layer in self._layers.values():
            if layer.visible and (getattr(layer, "contour", 0) or _is_too_large_for_3d(layer.data)):
                layer.visible = False
                self._flat.append(layer)
                if not getattr(layer, "contour", 0):
                    show_info(f"{layer.name} is too large for 3D. Choose a coarser resolution.")

    def _show_again_in_2d(self) -> None:
        while self._flat and self._viewer.dims.ndisplay == 2:
            self._flat.pop().visible = True

    def _make_canvas_current(self) -> None:
        """napari runs waiting OpenGL commands when a layer goes, in whichever context is current.

        If that is not the canvas's, the next drawing can crash.
        """
        with suppress(AttributeError, RuntimeError):  # There is no window, or no longer.
            self._viewer.window._qt_viewer.canvas.native.makeCurrent()

    def _keep_stage_axis_in_front(self) -> None:
        """Make napari's roll button turn through the three slice directions only."""
        dims = self._viewer.dims
        if dims.ndim > 3:
            dims.rollable = (False,) * (dims.ndim - 3) + (True,) * 3


def show_colour_bar(layer: Image | Surface) -> None:
    """Show a layer's colour bar with its name, which says what the colours mean."""
    layer.name_overlay.position = layer.colorbar.position = "top_left"  # where they stack
    layer.name_overlay.box = True
    layer.name_overlay.visible = layer.colorbar.visible = True


def _is_too_large_for_3d(data: Any) -> bool:
    """napari loads the whole of a volume, or the coarsest of its levels."""
    volume = data[-1] if isinstance(data, Sequence) and len(data) else data
    return len(shape := getattr(volume, "shape", ())) > 2 and is_large(shape)


def _place_for(kind: str, layers: Sequence[Layer]) -> int:
    """Put a new volume below what is drawn on top of the other visible volumes."""
    place = len(layers)
    if kind in ("image", "labels"):
        for index, layer in reversed(list(enumerate(layers))):
            if isinstance(layer, Shapes | Points):
                place = index
            elif layer.visible and not getattr(layer, "contour", 0):
                break
    return place


def has_window(viewer: ViewerModel) -> bool:
    """Say whether the viewer has an open window. napari has no public way to ask."""
    window = getattr(viewer, "window", None)
    if hasattr(window, "_qt_window"):
        return True
    try:
        return window is not None and bool(window.geometry())
    except (AttributeError, RuntimeError):
        return False


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other)
    return one is other or (isinstance(one, str | tuple) and one == other)


def _can_take(layer: Layer, options: dict[str, Any]) -> bool:
    """napari fixes the number of axes, and whether there are levels, when a layer is made."""
    return layer.ndim == len(options.get("scale", layer.scale)) and (
        layer.multiscale == options.get("multiscale", False)
    )


def _update(layer: Layer, data: Any, options: dict[str, Any]) -> None:
    visible = shown = layer.visible
    if isinstance(layer, Vectors):
        shown = True  # They must be sliced as they change, or their colours go out of step.
    elif options.keys() & _PLACEMENT or not isinstance(layer, Image):
        shown = False  # A hidden layer is not sliced, so it is never computed half updated.
    if shown != visible:
        layer.visible = shown
    try:
        layer.data = data
        for name, value in options.items():
            if name == "contrast_limits":
                layer.contrast_limits_range = value
            if name not in _ON_CREATION:
                setattr(layer, name, value)
    finally:
        if shown != visible:
            layer.visible = visible
