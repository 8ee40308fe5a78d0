"""What a saved run keeps of the viewer, beside the results."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from napari_morphflow.gui.view.layers import slice_along, slice_axis
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import RunView
from napari_morphflow.pipeline.saved.run import SavedRun


@dataclass(frozen=True)
class Pose:
    """Where the sliders should stand, once there are layers for them to move through."""

    position: int
    voxel: Sequence[float] | None = None
    slice_axis: int | None = None

    def take(self, view: RunView) -> bool:
        """Move the sliders, and return True, unless the layers do not reach that far yet."""
        layer = view.layers.get("map")
        if layer is None or (layer.ndim > 3 and layer.data.shape[0] < self.position):
            return False
        if self.slice_axis is not None:
            slice_along(view.viewer, self.slice_axis)
        if self.voxel is not None:
            view.go_to(self.voxel)
            view.viewer.reset_view()
        view.stage = self.position - 1
        return True


def state_of(view: RunView) -> dict[str, Any]:
    """Return the state of every dock, and of the viewer."""
    point = view.viewer.dims.point
    own = {
        "placement": asdict(view.placement),
        "has_stage_axis": view.has_stage_axis,
        "raw": view.raw,
        "position": view.position,
        "slice_axis": slice_axis(view.viewer),
        "voxel": view.world_to_voxel(point).tolist() if len(point) >= 3 else None,
    }
    return view.state | {"view": own}


def restore(view: RunView, run: SavedRun) -> Pose:
    """Put a run on view as it was saved. One that a script saved has no state, and needs none."""
    stages, own = run.stages, run.state.get("view", {})
    placement = Placement.of_voxel_size(stages[0].voxel_size)
    if "placement" in own:
        saved = Placement.from_dict(own["placement"])
        # A script may have given the run another voxel size since.
        placement = saved if saved.voxel_size == stages[0].voxel_size else placement
    view.begin(placement, len(stages) > 1 or own.get("has_stage_axis", False))
    view.raw = own.get("raw", False)
    view.set_stages(stages, run.cracks)
    # Only now, since the docks write down their present state when the stages change.
    view.state, view.scanlines = dict(run.state), list(run.scanlines)
    view.restored.emit()
    view.changed.emit()
    return Pose(
        min(own.get("position", len(stages)), len(stages)),
        own.get("voxel") or [size // 2 for size in stages[0].shape],
        own.get("slice_axis"),
    )
