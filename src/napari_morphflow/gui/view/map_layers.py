"""Keeping the scan, the map and the arrows of a run up to date in the viewer."""

from dataclasses import asdict, replace
from typing import Any

from napari.components import LayerList
from napari.layers import Image, Labels, Layer, Points, Shapes
from napari.utils.notifications import show_info
from qtpy.compat import isalive
from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_morphflow.gui.view.layers import before_napari, show_colour_bar
from napari_morphflow.gui.view.map_data import Display, LayerPlan, MapChoice, choice_of
from napari_morphflow.gui.view.run_view import METADATA_KEY, RunView
from napari_morphflow.gui.worker import Job

_KEYS = ("scan", "map", "refined", "arrows")


class MapLayers(QObject):
    """Prepares the layers in a thread, then updates them in place."""

    drawn = Signal()

    def __init__(self, view: RunView, dock: QWidget) -> None:
        QObject.__init__(self, dock)
        self.view = view
        self.job = Job(dock)
        self._reveal = False
        self._behind = False
        self._awaited: list[Layer] = []  # hidden until their volumes are computed
        self.job.succeeded.connect(self._draw)
        self.job.failed.connect(self._show_awaited)
        self.job.cancelled.connect(self._show_awaited)
        before_napari(view.viewer.dims.events.ndisplay, self._on_ndisplay)
        view.changed.connect(self.refresh)
        view.partial_changed.connect(self._catch_up)

    @property
    def choice(self) -> MapChoice:
        return choice_of(self.view)

    def choose(self, **changes: Any) -> None:
        self.view.state["maps"] = asdict(replace(self.choice, **changes))
        self._reveal = True  # Even if its layer is hidden
        self.refresh()

    def refresh(self) -> None:
        view, choice = self.view, self.choice
        stages = list(view.stages)
        # A change between stages needs both on one grid.
        if view.partial is not None and not (stages and choice.increment):
            stages.append(view.partial)
        display = Display(stages, choice, view.raw, view.has_stage_axis)
        self._behind = False
        in_3d = view.viewer.dims.ndisplay == 3 and (self._awaited or self._shown_with_levels())
        position = view.position if in_3d else None
        self.job.start(lambda _: display.plans(position) if stages else dict.fromkeys(_KEYS))

    def keep(self) -> None:
        """Copy the map on view into a layer of its own, which later choices leave alone."""
        if (layer := self.view.layers.get("map")) is not None:
            data, options, kind = layer.as_layer_data_tuple()
            options.update(name=f"{layer.name} kept", metadata={METADATA_KEY: None}, visible=False)
            layers = self.view.viewer.layers
            kept = Layer.create(data, options, kind)
            layers.insert(layers.index(layer), kept)
            show_colour_bar(kept)

    def _shown_with_levels(self) -> list[Layer]:
        layers = map(self.view.layers.get, _KEYS)
        return [x for x in layers if isinstance(x, Image) and x.multiscale and x.visible]

    def _on_ndisplay(self) -> None:
        """In 3D, napari would compute the coarsest levels whole while its window stands still."""
        if not isalive(self) or self.job.signalsBlocked():  # The dock is closed.
            return
        if self.view.viewer.dims.ndisplay == 3 and (layers := self._shown_with_levels()):
            for layer in layers:
                layer.visible = False
            self._awaited += layers
            show_info("Computing the volumes for the 3D view…")
        if self._awaited:
            self.refresh()

    def _show_awaited(self) -> None:
        while self._awaited:
            self._awaited.pop().visible = True

    def _catch_up(self) -> None:
        # Starting afresh for each of several quick fields would show none of them.
        if self.job.running:
            self._behind = True
        else:
            self.refresh()

    def _draw(self, plans: dict[str, LayerPlan | None]) -> None:
        view = self.view
        for key, plan in plans.items():
            if plan is None:
                view.layers.remove(key)
                continue
            before = view.layers.get(key)
            options = plan.options | view.layer_options(plan.step, plan.first_stage)
            layer = view.layers.show(key, plan.kind, plan.data, **options)
            # Adding a layer lets Qt handle other events, among them the closing of napari.
            if view.layers.is_closed or not isalive(self):
                return
            is_new = layer is not before
            if key == "map":
                if is_new:
                    show_colour_bar(layer)
                    _put_below_labels(layer, view)
                if self._reveal and not layer.visible:
                    layer.visible = True
                self._reveal = False
            if is_new and key == "scan":
                _sink(layer, view.viewer.layers)
        self._show_awaited()
        if not isalive(self):
            return
        self.drawn.emit()
        if self._behind:
            self.refresh()


def _put_below_labels(layer: Layer, view: RunView) -> None:
    """The cracks of an opened run are there before its map, which would cover them."""
    layers = view.viewer.layers
    own = (i for i, x in enumerate(layers) if isinstance(x, Labels) and x in view.layers)
    if (place := next(own, len(layers))) < layers.index(layer):
        layers.move(layers.index(layer), place)


def _sink(scan: Layer, layers: LayerList) -> None:
    """Move the opaque scan below all maps, also those kept from an earlier run, and all lines."""
    lowest = next(
        index
        for index, layer in enumerate(layers)
        if METADATA_KEY in layer.metadata or isinstance(layer, Shapes | Points)
    )
    # The scans are hidden as a run begins. But one that was shown again must not cover it.
    shown = [i for i, x in enumerate(layers) if x.visible and METADATA_KEY not in x.metadata]
    covering = [index + 1 for index in shown if isinstance(layers[index], Image)]
    if (place := max([lowest, *covering])) < layers.index(scan):
        layers.move(layers.index(scan), place)
