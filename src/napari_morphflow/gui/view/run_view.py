"""One run as a viewer shows it. The docks share it, and talk to each other through it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from numpy.typing import ArrayLike
from qtpy.QtCore import QObject, Signal

from napari_morphflow.analysis.scanline import Scanline
from napari_morphflow.gui.view.layers import LayerSet, unwrapped
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.io.store.folder import plain
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.regions import Region
from napari_morphflow.pipeline.result import Result

METADATA_KEY = "morphflow"
_USERS_OWN = ("regions", "report")  # the keys of `state` that are more than a choice of view


class KeptRun(NamedTuple):
    name: str
    stages: list[Result]
    scanlines: list[Scanline]
    regions: list[Region]


class RunView(QObject):
    """The results in a viewer. A new run takes over the view and its layers.

    A series has a stage axis in front. Its position 0 is the reference, and `stages[i]` lies at
    position i + 1, as in a 4D layer of scans. A pair has no such axis.

    Attributes:
        stages: The finished stages, all on one grid. Empty until the first has finished.
        partial: The coarse field of the stage that is being measured, if any.
        placement: Where the reference's voxels lie in the world.
        has_stage_axis: Whether the layers are 4D.
        scanlines: The lines that are saved with the run. The scanline dock keeps them current.
        state: What else is saved with the run: JSON values, under one key for each dock.
        kept: Other runs, whose curves are compared with this one's.
        outdated_cracks: Those from before the stages changed, until a new search has taken over
            their rejections.
        path: Where the run was last saved or opened.
        scheduler: The address of the Dask scheduler that the Run dock names, if any.
        layers: The layers of the run, each under a key.
    """

    changed = Signal()  # The stages or the raw switch changed: draw everything again.
    stage_changed = Signal()  # The stage slider moved.
    cracks_changed = Signal()
    restored = Signal()  # A saved run was opened: take over `scanlines` and `state`.
    partial_changed = Signal()
    marks_changed = Signal()  # The scanlines or the regions changed.

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self.viewer = unwrapped(viewer)
        self.stages: list[Result] = []
        self.partial: Result | None = None
        self.placement = Placement()
        self.has_stage_axis = False
        self.scanlines: list[Scanline] = []
        self.state: dict[str, Any] = {}
        self.layers = LayerSet(self.viewer, {METADATA_KEY: _Link(self)})
        self.kept: list[KeptRun] = []
        self.outdated_cracks: list[Cracks] = []
        self.path: Path | None = None
        self.scheduler: str | None = None
        self._saved: tuple[Any, ...] = ()
        self._cracks: list[Cracks] | None = None
        self._raw = False
        self._position = 0
        self.viewer.dims.events.point.connect(self._on_slider)

    def begin(self, placement: Placement, has_stage_axis: bool) -> None:
        """Forget the last run."""
        self.placement, self.has_stage_axis = placement, has_stage_axis
        self.path, self.outdated_cracks = None, []
        self.set_stages([])

    def set_stages(self, stages: Sequence[Result], cracks: Sequence[Cracks] | None = None) -> None:
        self.stages, self.partial = list(stages), None
        self.cracks = cracks
        self.changed.emit()

    def work(self) -> tuple[Any, ...]:
        """Return what would be lost without a save, to compare with later."""
        return work_of(self.stages, self.cracks, self.scanlines, self.state)

    def mark_saved(self, path: Path | None, work: tuple[Any, ...] | None = None) -> None:
        self.path, self._saved = path, work or self.work()

    @property
    def is_unsaved(self) -> bool:
        return bool(self.stages) and self.work() != self._saved

    def set_report_field(self, name: str, value: object) -> None:
        fields = self.state.get("report", {}) | {name: value}
        self.state["report"] = {key: each for key, each in fields.items() if each}

    def set_partial(self, result: Result | None) -> None:
        self.partial = result
        self.partial_changed.emit()

    @property
    def cracks(self) -> list[Cracks] | None:
        """The cracks of each stage, or None if they have not been looked for."""
        return self._cracks

    @cracks.setter
    def cracks(self, cracks: Sequence[Cracks] | None) -> None:
        self._cracks = None if cracks is None else list(cracks)
        if cracks:
            self.outdated_cracks = []
        self.cracks_changed.emit()

    @property
    def raw(self) -> bool:
        """Whether each stage is shown as scanned, and not warped back to the reference."""
        return self._raw

    @raw.setter
    def raw(self, raw: bool) -> None:
        if raw != self._raw:
            self._raw = raw
            self.changed.emit()

    @property
    def position(self) -> int:
        """The position of the stage slider: 0 on the reference, and always 1 for a pair."""
        dims = self.viewer.dims
        return round(dims.point[-4]) if self.has_stage_axis and dims.ndim > 3 else 1

    @property
    def stage(self) -> int:
        """The index in `stages` of the stage on view, or of the nearest one."""
        return max(min(self.position, len(self.stages)) - 1, 0)

    @stage.setter
    def stage(self, index: int) -> None:
        if self.has_stage_axis and self.viewer.dims.ndim > 3:
            self.viewer.dims.set_point(self.viewer.dims.ndim - 4, index + 1)

    def voxel_to_world(self, voxels: ArrayLike) -> np.ndarray:
        """Map (..., 3) voxels of the reference to the units of `viewer.dims.point`."""
        return self.placement.to_world(voxels, self.viewer.layers.units)

    def world_to_voxel(self, world: ArrayLike) -> np.ndarray:
        """Map world positions to voxels of the reference. A stage axis in front is dropped."""
        return self.placement.to_voxels(np.asarray(world)[..., -3:], self.viewer.layers.units)

    def go_to(self, voxel: ArrayLike) -> None:
        """Move the slice and the camera to a voxel."""
        dims, world = self.viewer.dims, self.voxel_to_world(voxel)
        dims.set_point(range(dims.ndim - 3, dims.ndim), world.tolist())
        self.viewer.scene.camera.center = tuple(dims.point[axis] for axis in dims.displayed)

    def layer_options(self, step: int = 1, first_stage: int = 1) -> dict[str, Any]:
        """Return the scale, offset and units of a layer, with the stage axis if there is one."""
        return self.placement.layer_options(
            step, first_stage=first_stage if self.has_stage_axis else None
        )

    def with_stage(self, voxels: np.ndarray, stage: int) -> np.ndarray:
        """Turn (n, 3) voxels of `stages[stage]` into points of a layer with `layer_options()`."""
        return np.insert(voxels, 0, stage, axis=1) if self.has_stage_axis else voxels

    def _on_slider(self) -> None:
        if self.viewer.dims.ndim > 3 and self.position != self._position:
            self._position = self.position
            self.stage_changed.emit()


class RunFollower(QObject):
    """Gives a dock the viewer's run, whenever there is one, and passes its signals on."""

    changed = Signal()
    stage_changed = Signal()
    cracks_changed = Signal()
    restored = Signal()
    marks_changed = Signal()

    def __init__(self, viewer: ViewerModel, dock: QObject) -> None:
        QObject.__init__(self, dock)
        self.view: RunView | None = None
        self._viewer = unwrapped(viewer)
        self._viewer.layers.events.inserted.connect(self._look, position="last")
        self._look()

    def _look(self) -> None:
        view = run_view_of(self._viewer)
        if view is None or view is self.view:
            return
        for name in ("changed", "stage_changed", "cracks_changed", "restored", "marks_changed"):
            if self.view is not None:
                getattr(self.view, name).disconnect(getattr(self, name))
            getattr(view, name).connect(getattr(self, name))
        self.view = view
        self.restored.emit()
        self.changed.emit()


def work_of(
    stages: Sequence[Result],
    cracks: Sequence[Cracks] | None = None,
    scanlines: Sequence[Scanline] = (),
    state: Mapping[str, Any] | None = None,
) -> tuple[Any, ...]:
    own = [plain((state or {}).get(key)) or None for key in _USERS_OWN]
    return list(stages), list(cracks or ()), list(scanlines), own


def run_view_of(viewer: ViewerModel) -> RunView | None:
    """Return the run that the viewer shows, if any."""
    for layer in reversed(unwrapped(viewer).layers):
        if isinstance(link := layer.metadata.get(METADATA_KEY), _Link):
            return link.view
    return None


class _Link:
    """Ties a layer to its run. A duplicate of the layer is the user's own, and is not tied."""

    def __init__(self, view: RunView) -> None:
        self.view = view

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        return None
