"""From results to the arrays that napari shows. This may take a while, and touches no layer."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from napari_morphflow.core.blocks import Array, Box
from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.gui.view.colours import overlay_colours
from napari_morphflow.gui.view.contrast import contrast_limits
from napari_morphflow.gui.view.levels import (
    factors_for,
    one_or_all,
    saved_stages,
    thinned,
    warped_scan,
)
from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.gui.view.stage_stack import enlarged, stack_stages
from napari_morphflow.gui.widgets import resolution_name
from napari_morphflow.pipeline.compose import increment
from napari_morphflow.pipeline.maps import (
    DEFAULT_MAP,
    MAPS,
    carry_points,
    carry_to_deformed,
    get_map,
    map_limits,
)
from napari_morphflow.pipeline.regions import region_mask
from napari_morphflow.pipeline.result import Result, field_of
from napari_morphflow.pipeline.sureness import unsure_from

_ARROWS_ALONG_AN_EDGE = 20


@dataclass(frozen=True)
class MapChoice:
    """What the user wants to see. `step` None is the finest resolution."""

    name: str = DEFAULT_MAP
    step: int | None = None
    gauge: float | None = None
    remove_rigid: bool = False
    increment: bool = False
    arrows: bool = False


class LayerPlan(NamedTuple):
    kind: str
    data: Any
    options: dict[str, Any]
    step: int = 1
    first_stage: int = 1


@dataclass(frozen=True)
class Display:
    """The stages on view, of which the last may be coarser, and how to show them."""

    stages: Sequence[Result]
    choice: MapChoice
    raw: bool
    has_stage_axis: bool

    def plans(self, in_3d: int | None = None) -> dict[str, LayerPlan | None]:
        """Return each layer by its key, from the bottom up. None is a layer that is not shown.

        `in_3d` is a position of the stage slider, at which the coarsest levels are computed now.
        """
        plans = {
            "scan": self._scans(),
            "map": self._map(),
            "refined": self._refined() if self._chosen()[0].refined else None,
            "arrows": self._arrows() if self.choice.arrows else None,
        }
        for plan in plans.values():
            if plan is not None and plan.kind == "image":
                # napari slices in the main thread, which must not be the one to compile kernels.
                data = plan.data[0] if isinstance(plan.data, list) else plan.data
                np.asarray(data[tuple(slice(size // 2, size // 2 + 1) for size in data.shape)])
                if in_3d is not None and isinstance(plan.data, list):
                    stage = max(in_3d - plan.first_stage, 0)
                    coarsest = plan.data[-1]  # It remembers its blocks.
                    np.asarray(coarsest[stage : stage + 1] if self.has_stage_axis else coarsest)
        return plans

    def sources(self) -> Sequence[Result]:
        return self._measured(self._chosen())

    def _scans(self) -> LayerPlan:
        stages = self._chosen()
        scans = [stages[0].reference, *(stage.deformed for stage in stages)]
        volumes = [scan.data for scan in scans if scan is not None]
        if len(volumes) < len(scans):
            return self._specimen()
        low, high = contrast_limits(volumes[-1])
        levels = []
        for factor in factors_for(stages[0].shape):
            shown = [thinned(volume, factor) for volume in volumes]
            if not self.raw:
                shown[1:] = [warped_scan(stage, factor) for stage in stages]
            levels.append(stack_stages(shown) if self.has_stage_axis else shown[1])
        options = {
            "name": "Scan (raw)" if self.raw else "Scan (warped back)",
            "contrast_limits": (
                low,
                low + 1.4 * (high - low),
            ),  # Dimmed, so that the map stands out
        }
        return LayerPlan("image", one_or_all(levels), options, first_stage=0)

    def _specimen(self) -> LayerPlan:
        """The mask stands in for scans that are missing."""
        stages = self._chosen()
        masks = [carry_to_deformed(s.mask, s) if self.raw else s.mask for s in stages]
        data = stack_stages([stages[0].mask, *masks])
        options = {"name": "Specimen", "contrast_limits": (0.0, 2.5)}
        return LayerPlan(
            "image", data if self.has_stage_axis else data[1], options, stages[0].step, 0
        )

    def _map(self) -> LayerPlan:
        choice, kind = self.choice, MAPS[self.choice.name]
        stages = self._chosen()
        options: dict[str, Any] = {"gauge": choice.gauge, "remove_rigid": choice.remove_rigid}
        measured = (lambda level: level) if kind.needs_scans else self._measured
        sources = measured(stages)
        levels = [
            self._joined([get_map(each, choice.name, **options) for each in measured(level)], level)
            for level in saved_stages(stages)
        ]
        step = min(stage.step for stage in stages)
        limits = map_limits(sources, choice.name, **options)
        if choice.name == "uncertainty":  # Fixed, so that only what is unsure has a colour.
            limits = 0.0, unsure_from(stages[0])
        is_motion = choice.name.startswith("displacement")
        details = [
            kind.unit(stages[0]),
            "no rigid motion" if choice.remove_rigid and is_motion else "",
            "change" if sources is not stages else "",
            resolution_name(step).lower() if step > 1 else "",
        ]
        style = {
            "name": f"{kind.title} ({', '.join(filter(None, details))})".removesuffix(" ()"),
            "blending": "translucent_no_depth",  # In 3D it shows through the scan.
            "contrast_limits": limits,
            "colormap": "gray"
            if choice.name == "warped"
            else overlay_colours(kind.signed, see_through=not is_motion),
        }
        return LayerPlan("image", one_or_all(levels), style, step)

    def _joined(self, volumes: Sequence[Array], stages: Sequence[Result]) -> Array:
        if self.raw:
            volumes = [carry_to_deformed(*pair) for pair in zip(volumes, stages, strict=True)]
        step = min(stage.step for stage in stages)
        grid = max(volumes, key=lambda volume: volume.size).shape
        volumes = [
            enlarged(volume, stage.step // step, grid)
            for volume, stage in zip(volumes, stages, strict=True)
        ]
        return stack_stages(volumes) if self.has_stage_axis else volumes[0]

    def _refined(self) -> LayerPlan:
        stages = self._chosen()
        masks = [region_mask(stage.refined or (), stage.shape) for stage in stages]
        style = {
            "name": "Refined parts",
            "colormap": {1: "lime", None: "transparent"},
            "contour": 1,
            "editable": False,
        }
        return LayerPlan("labels", self._joined(masks, stages), style, stages[0].step)

    def _arrows(self) -> LayerPlan:
        """Thin the field to a grid of its own, so that every slice has a plane of arrows near."""
        stages = self._chosen()
        wanted = max(stages[0].shape) / _ARROWS_ALONG_AN_EDGE
        for level in saved_stages(stages):
            stages = list(level) if level[0].step <= wanted / 4 else stages
        coarsest = max(stage.step for stage in stages)
        spacing = coarsest * max(round(wanted / coarsest), 1)
        parts = []
        for index, (stage, source) in enumerate(zip(stages, self._measured(stages), strict=True)):
            motion = _thinned_motion(source, spacing // stage.step, self.choice.remove_rigid)
            inside = np.isfinite(motion[..., 0])
            starts = np.argwhere(inside) * spacing
            starts = carry_points(starts, stage) if self.raw else starts
            arrows = np.stack([starts, motion[inside]], axis=1) / spacing
            parts.append(
                np.insert(arrows, 0, (index, 0), axis=2) if self.has_stage_axis else arrows
            )
        arrows = np.concatenate(parts)
        longest = np.quantile(np.linalg.norm(arrows[:, 1], axis=1), 0.95) if len(arrows) else 0
        length = float(f"{0.9 / longest:.1g}") if longest > 1e-6 else 1.0
        style = {
            "name": f"Arrows (× {length:g})",
            "length": length,
            "edge_width": 0.08,
            "edge_color": "cyan",
            "vector_style": "arrow",
        }
        return LayerPlan("vectors", arrows, style, spacing)

    def _chosen(self) -> list[Result]:
        return [
            next((result for result in stage.coarser if result.step == self.choice.step), stage)
            for stage in self.stages
        ]

    def _measured(self, stages: Sequence[Result]) -> Sequence[Result]:
        if not self.choice.increment or len(stages) < 2:
            return stages
        return [stages[0], *map(increment, stages, stages[1:])]


def choice_of(view: RunView) -> MapChoice:
    """Return the user's choice, as far as the run on view allows it."""
    saved = view.state.get("maps", {})
    choice = MapChoice(**{f.name: saved[f.name] for f in fields(MapChoice) if f.name in saved})
    kind = MAPS.get(choice.name)
    if kind is None or (kind.needs_scans and not has_scans(view.stages)):
        return replace(choice, name=DEFAULT_MAP)
    return choice


def shown_stages(view: RunView, choice: MapChoice) -> Sequence[Result]:
    """Return the results from which the chosen strain or displacement is taken."""
    return Display(view.stages, choice, view.raw, view.has_stage_axis).sources()


def has_scans(stages: Sequence[Result]) -> bool:
    return all(stage.reference is not None and stage.deformed is not None for stage in stages)


def _thinned_motion(result: Result, stride: int, remove_rigid: bool) -> np.ndarray:
    """Return every few samples as (z, y, x, 3) voxels, and read only their slices."""
    field, planes = field_of(result), []
    for z in range(0, field.grid[0], stride):
        plane = Box((z, 0, 0), (z + 1, *field.grid[1:]))
        vectors = field.vectors(plane, remove_rigid=remove_rigid)[:, 0, ::stride, ::stride]
        planes.append(np.where(field.measured(plane)[0, ::stride, ::stride], vectors, np.nan))
        check_cancelled()
    return np.moveaxis(np.array(planes), 1, -1) / np.array(field.spacing)
