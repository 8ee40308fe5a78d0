"""The layers that show a run's cracks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels, Layer
from napari.utils.colormaps import Colormap, CyclicLabelColormap, ensure_colormap
from qtpy.QtCore import QObject, Signal

from napari_morphflow.analysis.cracks.model import raster
from napari_morphflow.analysis.cracks.raster import Raster
from napari_morphflow.analysis.cracks.surface import Surface
from napari_morphflow.core import lazy
from napari_morphflow.core.blocks import grid_shape
from napari_morphflow.gui.plot_style import crack_colour
from napari_morphflow.gui.view.colours import overlay_colours
from napari_morphflow.gui.view.layers import show_colour_bar, slice_along
from napari_morphflow.gui.view.levels import factors_for, one_or_all
from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.gui.worker import Job
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.exports.crack_growth import jump_limits
from napari_morphflow.pipeline.outline import wire_frame

LABELS, MAP, SURFACE, OUTLINE = "crack labels", "crack map", "crack surface", "outline"
_FROM_ABOVE = (0.45, -0.78, -0.43), (-1.0, 0, 0)  # the directions of view and of up; z runs down
_MOST_VERTICES = 400_000  # over all stages; more would make the stage slider drag
_MOST_OF_A_STAGE = 200_000  # about what a screen can show

_Meshes = tuple[dict[int, Surface], np.ndarray]  # by stage, and the specimen's outline


class CrackLayers(QObject):
    """Keeps the labels, the opening or sliding map, and the surface of one view up to date.

    It belongs to the view and not to a dock, so the layers stay right after the dock is closed.

    Attributes:
        colour_by: "number", "opening" or "sliding".
        in_3d: Whether the cracks are shown alone, as surfaces.
    """

    drawn = Signal()

    def __init__(self, view: RunView) -> None:
        QObject.__init__(self, view)
        self.view = view
        self.colour_by = "number"
        self.in_3d = False
        self.job = Job(self)
        self.job.succeeded.connect(self._on_meshed)
        self._hidden: list[Layer] = []
        self._covered: Layer | None = None
        self._had_cracks = False
        self._order_in_2d: tuple[int, ...] = ()
        self._meshed: _Meshes | None = None
        view.viewer.dims.events.ndisplay.connect(self._on_ndisplay)
        view.changed.connect(self._on_change)
        view.cracks_changed.connect(self._on_change)
        self._draw()

    @classmethod
    def of(cls, view: RunView) -> "CrackLayers":
        return view.findChild(cls) or cls(view)

    def choose(self, colour_by: str, in_3d: bool) -> None:
        if (colour_by, in_3d) != (self.colour_by, self.in_3d):
            self.colour_by, self.in_3d = colour_by, in_3d
            self._draw()

    def _on_change(self) -> None:
        self._meshed = None
        self._draw()

    def _draw(self) -> None:
        view, stages = self.view, self.view.cracks or []
        self.in_3d &= any(stages)
        self.job.abandon()
        if self.in_3d and (meshed := self._meshed):
            self.job.start(lambda _: meshed)
        elif self.in_3d:
            # Many cracks take a while, so the stage on view is shown before the others are made.
            self._mesh([view.stage if stages[view.stage] else _last_cracked(stages)], {})
        else:
            self._leave_3d()
        if stages:
            self._show_labels(stages)
        else:
            view.layers.remove(LABELS)
        if stages and self.colour_by != "number":
            name = f"Crack {self.colour_by} ({stages[0].unit})"
            style = _style(stages, self.colour_by)
            show_colour_bar(self._show(MAP, "image", self.colour_by, name=name, **style))
        else:
            view.layers.remove(MAP)
        self._make_way(any(stages))
        self.drawn.emit()

    def _mesh(self, indices: Sequence[int], made: dict[int, Surface]) -> None:
        stages, raw, first = self.view.cracks or [], self.view.raw, self.view.stages[0]
        most = min(_MOST_VERTICES // len(stages), _MOST_OF_A_STAGE)

        def work(_: object) -> _Meshes:
            more = {i: stages[i].surface(deformed=raw, most_vertices=most) for i in indices}
            return made | more, wire_frame(first)

        self.job.start(work)

    def _on_meshed(self, made: _Meshes) -> None:
        (surfaces, frame), stages = made, self.view.cracks
        if not (self.in_3d and stages):
            return
        self._meshed = made
        if missing := [i for i, stage in enumerate(stages) if stage and i not in surfaces]:
            self._mesh(missing, surfaces)
        if any(len(surface.faces) for surface in surfaces.values()):
            self._show_surface(stages, surfaces, frame)

    def _make_way(self, has_cracks: bool) -> None:
        """Hide the strain when cracks appear: it is brightest just where they are drawn."""
        strain = self.view.layers.get("map")
        if has_cracks and not self._had_cracks and strain is not None and strain.visible:
            self._covered, strain.visible = strain, False
        elif not has_cracks and self._covered is not None:
            self._covered.visible, self._covered = True, None
        self._had_cracks = has_cracks

    def _show_labels(self, stages: Sequence[Cracks]) -> None:
        highest = max((row.number for stage in stages for row in stage.table), default=1)
        # Each crack has the colour of its curve in the plot.
        listed = [crack_colour(number) for number in range(1, highest + 1)]
        colours = CyclicLabelColormap(colors=["transparent", *listed])
        self._show(LABELS, "labels", "number", name="Cracks", colormap=colours).editable = False

    def select(self, number: int) -> None:
        if isinstance(labels := self.view.layers.get(LABELS), Labels):
            labels.selected_label = number

    def _show(self, key: str, kind: str, column: str, **options: Any) -> Layer:
        view, fill = self.view, np.nan if kind == "image" else 0
        stages = view.cracks or []
        rasters = [raster(s, column, deformed=view.raw, fill=fill) for s in stages]
        if kind == "labels" and all(one.values.max(initial=0) < 2**16 for one in rasters):
            # For wider labels napari first compiles code, which stops the window for seconds.
            rasters = [replace(one, values=one.values.astype(np.uint16)) for one in rasters]
        levels = []
        for factor in factors_for(rasters[0].shape):
            volumes = [_coarser(one, factor).lazy() for one in rasters]
            levels.append(lazy.stack(volumes) if view.has_stage_axis else volumes[0])
        data = one_or_all(levels)
        placement = view.layer_options(stages[0].step)
        is_behind_surface = view.layers.get(key) is None and bool(self._hidden)
        layer = view.layers.show(
            key, kind, data, opacity=1.0, visible=not is_behind_surface, **placement, **options
        )
        if is_behind_surface:
            self._hidden.append(layer)
        return layer

    def _show_surface(
        self, stages: Sequence[Cracks], by_stage: dict[int, Surface], frame: np.ndarray
    ) -> None:
        view, surfaces = self.view, list(by_stage.values())
        shown = "sliding" if self.colour_by == "sliding" else "opening"
        firsts = np.cumsum([0, *(len(surface.vertices) for surface in surfaces)])
        data = (
            np.concatenate([view.with_stage(s.vertices, i) for i, s in by_stage.items()]),
            np.concatenate([s.faces + firsts[i] for i, s in enumerate(surfaces)]),
            np.concatenate([getattr(surface, shown) for surface in surfaces]),
        )
        # Volumes would hide the surface, and a large one would have to be loaded whole.
        for layer in view.viewer.layers:
            if isinstance(layer, Image | Labels) and layer.visible:
                layer.visible = False
                self._hidden.append(layer)
        entering = view.viewer.dims.ndisplay == 2
        if entering:
            self._order_in_2d = view.viewer.dims.order
        slice_along(view.viewer, 0)  # napari draws a 3D surface as if its axes were in order.
        view.viewer.dims.ndisplay = 3
        view.layers.show(
            OUTLINE,
            "vectors",
            np.stack([frame[:, 0], frame[:, 1] - frame[:, 0]], axis=1),
            name="Specimen outline",
            vector_style="line",
            edge_color="#a0a0a0",
            edge_width=float(np.ptp(frame.reshape(-1, 3), axis=0).max()) / 170,
            **view.placement.layer_options(),
        )
        layer = view.layers.show(
            SURFACE,
            "surface",
            data,
            name=f"Crack surface, {shown} ({stages[0].unit})",
            shading="flat",
            **_style(stages, shown),
            **view.layer_options(),
        )
        show_colour_bar(layer)
        if entering:
            view.viewer.scene.camera.set_view_direction(*_FROM_ABOVE)
            view.viewer.fit_to_view()
            view.viewer.canvas.overlays.axes.visible = True

    def _leave_3d(self) -> None:
        hidden, self._hidden = self._hidden, []
        if hidden or self.view.layers.get(SURFACE) is not None:
            self.view.layers.remove(SURFACE)
            self.view.layers.remove(OUTLINE)
            self.view.viewer.canvas.overlays.axes.visible = False
            self.view.viewer.dims.ndisplay = 2
            if len(self._order_in_2d) == self.view.viewer.dims.ndim:
                self.view.viewer.dims.order = self._order_in_2d
            self._order_in_2d = ()
        for layer in hidden:
            layer.visible = True

    def _on_ndisplay(self) -> None:
        if self.view.viewer.dims.ndisplay == 2 and self._hidden:
            self.choose(self.colour_by, in_3d=False)


def _coarser(fine: Raster, factor: int) -> Raster:
    """Paint the points anew, since thinning the map would leave holes in a crack."""
    if factor == 1:
        return fine
    strokes = None if fine.strokes is None else fine.strokes / factor
    shape = grid_shape(fine.shape, factor)
    return replace(fine, shape=shape, positions=fine.positions / factor, strokes=strokes)


def _last_cracked(stages: Sequence[Cracks]) -> int:
    return max(index for index, stage in enumerate(stages) if stage)


def _style(stages: Sequence[Cracks], name: str) -> dict[str, Any]:
    limits, colours = jump_limits(stages, name), ensure_colormap("viridis")
    if limits[0] < 0:
        diverging = overlay_colours(signed=True, see_through=False).colors[:, :3]
        colours = Colormap(np.insert(diverging, 3, 1, axis=1), name="closing to opening")
    return {"colormap": colours, "contrast_limits": limits}
