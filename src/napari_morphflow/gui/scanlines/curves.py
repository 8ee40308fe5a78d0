"""From what the user chose in the scanline dock to the curves of its plot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from napari_morphflow.analysis.gauge import describe_gauge
from napari_morphflow.analysis.profile import Profile, take_profile
from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.core.blocks import Array, VoxelSize
from napari_morphflow.gui.scanlines.line_set import ScanlineSet
from napari_morphflow.gui.scanlines.plot import Curve
from napari_morphflow.gui.view.map_data import MapChoice, choice_of, has_scans, shown_stages
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY, RunView
from napari_morphflow.gui.view.scan_layers import Scan
from napari_morphflow.pipeline.maps import MAPS
from napari_morphflow.pipeline.parameters import Parameters
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.scanlines import ALONG, GREY, SCANS, Sampler, scan_of

PYRAMIDS: tuple[str, ...] = get_args(Parameters.model_fields["pyramid"].annotation)
OVERLAYS = {
    "lines": "All lines",
    "stages": "All stages",
    "levels": "Pyramid levels",
    "kinds": "Pyramid kinds",
    "nothing": "Nothing",
}
VISIBLE, ON_VIEW = "visible", "on_view"
_GROUPS = {
    "components": ("Displacement z, y and x", [f"displacement_{axis}" for axis in "zyx"]),
    "greys": ("Reference and warped scan", ["reference", "warped"]),
    "residuals": ("Both residuals", ["initial_residual", "residual"]),
}
_TITLES = {ALONG: "Displacement along the line"} | SCANS | {n: MAPS[n].title for n in MAPS}


@dataclass(frozen=True)
class PlotChoice:
    """`subject` is an image layer, or one of the keys that `subjects` lists."""

    subject: Any = VISIBLE
    overlay: str = "lines"
    level: int = 6
    pyramid: str = "min"

    @property
    def is_scan(self) -> bool:
        return not isinstance(self.subject, str) or self.subject in (VISIBLE, *SCANS)


class Drawing(NamedTuple):
    curves: list[Curve]
    length: float  # of the current line
    gauge: str


class _Source(NamedTuple):
    """A scan, with the map from voxels of the reference to its own, or else a result's map."""

    name: str
    stage: str = ""
    scan: Array = None
    transform: np.ndarray | None = None
    result: Result | None = None
    map: str = ""
    level: int = 0
    pyramid: str = "min"


def volumes_in(viewer: ViewerModel) -> list[Image]:
    images = (layer for layer in viewer.layers if isinstance(layer, Image))
    return [layer for layer in images if layer.ndim in (3, 4) and not layer.rgb]


def subjects(viewer: ViewerModel, view: RunView | None) -> list[tuple[str, Any]]:
    """Return what can be plotted, as (title, subject), with the best first."""
    choices: list[tuple[str, Any]] = []
    if view is not None and view.stages:
        titles = {ALONG: _TITLES[ALONG], ON_VIEW: "The map on view"}
        titles |= {key: title for key, (title, _) in _GROUPS.items()} | _TITLES
        for key, title in titles.items():
            names = _GROUPS[key][1] if key in _GROUPS else [key]
            if has_scans(view.stages) or not any(map(_needs_scans, names)):
                choices.append((title, key))
    choices.append(("Visible scans", VISIBLE))
    own: Any = [] if view is None else view.layers
    return choices + [(f"Layer: {x.name}", x) for x in volumes_in(viewer) if x not in own]


class CurveMaker:
    """Reads the viewer in the main thread, and returns work that may run in another."""

    def __init__(self, viewer: ViewerModel, lines: ScanlineSet) -> None:
        self._viewer, self._lines = viewer, lines
        self.forget()

    def forget(self) -> None:
        """Call this when scans or results have changed."""
        self._sampler = Sampler()
        self._scans: dict[Scan, Array] = {}
        self._stages: dict[MapChoice, Sequence[Result]] = {}

    def plan(self, view: RunView | None, choice: PlotChoice) -> Callable[[], Drawing]:
        """Raises ValueError, with advice, where there is nothing to plot."""
        view = view if view is not None and view.stages else None
        options = MapChoice() if view is None else choice_of(view)
        overlay = choice.overlay
        if overlay in ("levels", "kinds") and not choice.is_scan:
            overlay = "lines"
        if isinstance(choice.subject, str) and choice.subject != VISIBLE and view is not None:
            sources = self._run_sources(view, choice.subject, options, overlay == "stages")
        else:
            sources = self._layer_sources(choice.subject, overlay == "stages")
        if overlay in ("levels", "kinds"):
            sources = _pyramid_sources(sources[0], choice)

        lines, current = list(self._lines.lines), self._lines.index
        on_stage = view is not None and 1 <= view.position <= len(view.stages)
        return _Plan(
            self._sampler,
            sources,
            dict(enumerate(lines)) if overlay == "lines" else {current: lines[current]},
            current,
            self._lines.placement.voxel_size,
            options,
            Parameters() if view is None else view.stages[0].parameters,
            gauged=self._measured(view, options)[view.stage] if view and on_stage else None,
            raw=view.stages[view.stage] if view and view.raw and on_stage else None,
        )

    def _measured(self, view: RunView, options: MapChoice) -> Sequence[Result]:
        key = MapChoice(step=options.step, increment=options.increment)
        if key not in self._stages:
            self._stages[key] = shown_stages(view, key)
        return self._stages[key]

    def _run_sources(
        self, view: RunView, subject: str, options: MapChoice, every_stage: bool
    ) -> list[_Source]:
        names = _GROUPS[subject][1] if subject in _GROUPS else [subject]
        names = [options.name] if subject == ON_VIEW else names
        sources = []
        if "reference" in names or (view.position == 0 and set(names) <= {"deformed", "warped"}):
            sources.append(
                _Source(SCANS["reference"], scan=scan_of(view.stages[0], "reference").data)
            )
        for index, stage in enumerate(view.stages):
            if not every_stage and index + 1 != view.position:
                continue
            label = stage.label or f"Stage {index + 1}"
            for name in names:
                if name == "deformed":
                    sources.append(
                        _Source(SCANS[name], label, scan_of(stage, name).data, np.eye(4))
                    )
                elif name != "reference":
                    chosen = replace(
                        options, increment=options.increment and not _needs_scans(name)
                    )
                    result = self._measured(view, chosen)[index]
                    sources.append(_Source(_TITLES[name], label, result=result, map=name))
        if not sources:
            state = "the reference, which has not moved" if view.position < 1 else "no result yet"
            raise ValueError(f"The stage slider is on {state}. Move it to a stage.")
        return sources

    def _layer_sources(self, subject: Any, every_stage: bool) -> list[_Source]:
        layers = [subject] if isinstance(subject, Image) else _visible_scans(self._viewer)
        if not layers:
            raise ValueError("There is no visible 3D scan. Open one, or choose what to plot.")
        units, sources = self._viewer.layers.units, []
        corners = self._lines.placement.to_world(np.eye(4, 3, k=-1), units)
        for layer in layers:
            origin, *ends = Placement.of_layer(layer).to_voxels(corners, units)
            transform = np.eye(4)
            transform[:3] = np.column_stack([*(end - origin for end in ends), origin])
            for frame in self._frames(layer, every_stage):
                scan = Scan(layer, frame)
                if scan not in self._scans:
                    self._scans[scan] = scan.volume().data
                stage = "" if frame is None else f"[{frame}]"
                sources.append(_Source(layer.name, stage, self._scans[scan], transform))
        if not sources:
            raise ValueError("The layer has nothing at this stage. Move the stage slider.")
        return sources

    def _frames(self, layer: Image, every_stage: bool) -> Sequence[int | None]:
        if layer.ndim == 3:
            return [None]
        frames = range(layer.data.shape[0])
        on_view = round(layer.world_to_data(self._viewer.dims.point)[0])
        return frames if every_stage else [frame for frame in frames if frame == on_view]


@dataclass(frozen=True)
class _Plan:
    sampler: Sampler
    sources: Sequence[_Source]
    lines: dict[int, Scanline]
    current: int
    voxel_size: VoxelSize | None
    options: MapChoice
    parameters: Parameters
    gauged: Result | None
    raw: Result | None  # the stage that is shown as scanned

    def __call__(self) -> Drawing:
        names = list(dict.fromkeys(source.name for source in self.sources))
        stages = list(dict.fromkeys(source.stage for source in self.sources))
        by_stage = len(set(stages) - {""}) > 1
        curves, length, gauge = [], 0.0, ""
        for index, drawn in self.lines.items():
            # What lies under a line on a raw stage was elsewhere in the reference.
            line = drawn if self.raw is None else self.sampler.in_reference(self.raw, drawn)
            for source in self.sources:
                profile = self._profile(source, line if source.transform is None else drawn)
                parts = [
                    drawn.name if len(self.lines) > 1 else "",
                    source.name if len(names) > 1 else "",
                    source.stage if by_stage else "",
                ]
                name = ", ".join(filter(None, parts)) or f"{drawn.name} {source.stage}".strip()
                colour, dash = names.index(source.name), 0
                if by_stage:
                    colour, dash = stages.index(source.stage), colour
                elif len(self.lines) > 1 or len(names) == 1:
                    colour, dash = index, colour
                curves.append(Curve(replace(profile, name=name), colour, dash))
            if index == self.current:
                length = float(curves[-1].profile.distance[-1])
                if self.gauged is not None:
                    gauge = describe_gauge(self.sampler.gauge(self.gauged, line))
        return Drawing(curves, length, gauge)

    def _profile(self, source: _Source, line: Scanline) -> Profile:
        if source.result is not None:
            gauge, rigid = self.options.gauge, self.options.remove_rigid
            profile = self.sampler.profile(
                source.result, line, source.map, gauge=gauge, remove_rigid=rigid
            )
            changed = self.options.increment and not _needs_scans(source.map)
            return replace(profile, quantity=f"{profile.quantity}, change") if changed else profile
        parameters = None
        if source.level:
            parameters = self.parameters.replace(pyramid=source.pyramid, operators=None)
        probe = self.sampler.scan_probe(source.scan, source.level, parameters)
        matrix = np.eye(4) if source.transform is None else source.transform

        def placed(points: np.ndarray) -> np.ndarray:
            return probe(points @ matrix[:3, :3].T + matrix[:3, 3])

        return take_profile(placed, line, self.voxel_size, GREY)


def _needs_scans(name: str) -> bool:
    return name in SCANS or (name in MAPS and MAPS[name].needs_scans)


def _visible_scans(viewer: ViewerModel) -> list[Image]:
    """Leave out the maps, whose values have another scale than greys."""
    layers = [layer for layer in volumes_in(viewer) if layer.visible]
    return [x for x in layers if METADATA_KEY not in x.metadata or x.colormap.name == "gray"]


def _pyramid_sources(scan: _Source, choice: PlotChoice) -> list[_Source]:
    if choice.overlay == "kinds":
        # Only lifting has the levels between the cubic ones.
        kinds = PYRAMIDS if choice.level % 3 == 0 else ("min", "max")
        coarse = [(kind.capitalize(), choice.level, kind) for kind in kinds]
    else:
        levels = sorted({*range(3, choice.level, 3), choice.level})
        coarse = [(f"Level {level}", level, choice.pyramid) for level in levels]
    return [
        scan._replace(name=name, level=level, pyramid=kind)
        for name, level, kind in [("Scan", 0, choice.pyramid), *coarse]
    ]
