"""What the main dock does: measuring, refining, saving and opening a run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qtpy.QtCore import QObject, Signal
from qtpy.QtWidgets import QWidget

from napari_morphflow.core.blocks import Box, VoxelSize
from napari_morphflow.gui import dialogs
from napari_morphflow.gui.run.request import Machine, RunRequest, StageName, refine_on
from napari_morphflow.gui.unsaved import forget_unsaved_marks
from napari_morphflow.gui.view.map_layers import MapLayers
from napari_morphflow.gui.view.placement import Placement
from napari_morphflow.gui.view.run_view import METADATA_KEY, RunView, work_of
from napari_morphflow.gui.view.scan_layers import rescale, scans_in
from napari_morphflow.gui.view.state import Pose, restore, state_of
from napari_morphflow.gui.worker import Job, Work
from napari_morphflow.io.store.folder import DamagedRun, UnfinishedRun
from napari_morphflow.io.volume import Volume
from napari_morphflow.pipeline.cracks import Cracks
from napari_morphflow.pipeline.levels import level_of, step_of
from napari_morphflow.pipeline.rejections import rejected_numbers, search_again
from napari_morphflow.pipeline.result import Result
from napari_morphflow.pipeline.saved.records import with_scans
from napari_morphflow.pipeline.saved.run import OFFER, SavedRun, open_run, save, scans_among
from napari_morphflow.pipeline.series_inputs import checked_loads
from napari_morphflow.pipeline.stage_names import named, named_like
from napari_morphflow.synthetic import sample_series

Remedy = Callable[[Exception | None], bool]  # Tells whether it has dealt with a job's error
_LARGEST_SAMPLE = 160  # voxels along an edge


class Controller(QObject):
    """Does one job at a time. Until a job has something to show, the run on view stays."""

    said = Signal(str)
    warned = Signal(str)
    began = Signal()  # A new run took over the view.
    measured = Signal()
    opened = Signal()

    def __init__(self, view: RunView, dock: QWidget) -> None:
        QObject.__init__(self, dock)
        self.view = view
        self.job = Job(dock)
        self.maps = MapLayers(view, dock)
        self.missing_scans: list[str] = []
        self._request: RunRequest | None = None
        self._has_begun = self._is_part = False
        self._pose: Pose | None = None
        self._then: Callable[[Any], None] = lambda _: None
        self._remedy: Remedy | None = None
        self.job.field_ready.connect(self._on_field)
        self.job.succeeded.connect(self._on_success)
        self.job.failed.connect(self._on_failure)
        self.job.cancelled.connect(self._on_cancel)
        self.maps.drawn.connect(self._move_sliders)
        self.maps.job.failed.connect(self.warned)

    def run(self, request: RunRequest) -> None:
        def again(machine: Machine) -> None:
            self.run(replace(request, machine=machine))

        self._start(request.run, self._on_measured, self._overwriting(request.machine, again))
        self._request, self._has_begun = request, False

    def refine(self, boxes: Sequence[Box] | None, machine: Machine) -> None:
        """Take the stages to full resolution inside `boxes`, or with None around their cracks."""
        stages, cracks = self.view.stages, self.view.cracks
        self._start(
            lambda _: refine_on(machine, stages, boxes, cracks),
            self._on_refined,
            self._overwriting(machine, partial(self.refine, boxes)),
        )

    def save(self, path: Path) -> None:
        """Save the run on view, over any run at `path`."""
        view = self.view
        stages, cracks, lines = view.stages, view.cracks or [], list(view.scanlines)
        state, work = state_of(view), view.work()

        def saved(_: None) -> None:
            self._is_part = False
            view.mark_saved(path, work)
            forget_unsaved_marks(view.viewer)
            self.said.emit(f"Saved as {path}.")

        self._start(
            lambda _: save(
                stages, path, cracks=cracks, scanlines=lines, state=state, overwrite=True
            ),
            saved,
        )

    def open(self, path: Path, in_part: bool = False) -> None:
        def finished_part_if_wanted(error: Exception | None) -> bool:
            if not isinstance(error, UnfinishedRun) or not error.finished_stages:
                return False
            question = (
                f"{path} is not finished. Open the {error.finished_stages} finished stage(s)?"
            )
            if isinstance(error, DamagedRun):
                question = f"{str(error).removesuffix(OFFER)}\n\nOpen what is whole?"
            if wanted := self._confirm(question):
                self.open(path, in_part=True)
            return wanted

        at_hand = [scan.volume() for scan in scans_in(self.view.viewer) if scan.is_volume]
        self._start(
            lambda _: _with_tables(_open_with(path, in_part, at_hand)),
            lambda run: self._on_opened(run, path),
            finished_part_if_wanted,
        )

    def locate_scans(self, scans: Path | Sequence[Any], size: VoxelSize | None = None) -> None:
        """Give the opened run its scans again: their folder, or all of them in order.

        With `size`, the run takes that voxel size.
        """
        path, in_part = self.view.path, self._is_part
        if path is not None:
            self._start(
                lambda _: open_run(path, scans=scans, partial=in_part),
                partial(self._on_located, size=size),
            )

    def rename(self, names: Sequence[StageName]) -> None:
        """Give each stage on view a label and a load, as typed. Nothing is computed again."""
        view = self.view
        loads, unit = checked_loads([name[1] for name in names])
        keys = ("label", "load", "load_unit", "load_log", "log_rows")
        wanted = [
            dict(zip(keys, (label, load, unit, *logged), strict=True))
            for (label, _, *logged), load in zip(names, loads, strict=True)
        ]
        if wanted != [{key: getattr(stage, key) for key in keys} for stage in view.stages]:
            stages = [named(s, **given) for s, given in zip(view.stages, wanted, strict=True)]
            view.set_stages(stages, view.cracks and named_like(view.cracks, stages))

    def resize(self, name: str, before: Placement, after: Placement) -> None:
        """Pass a typed voxel size on to the results, whose fields are in voxels and stay valid."""
        view, size = self.view, after.voxel_size
        is_its_scan = view.placement == before and any(
            stage.reference and stage.reference.name == name for stage in view.stages
        )
        for layer in view.viewer.layers:
            derived = METADATA_KEY in layer.metadata and (is_its_scan or layer not in view.layers)
            if size and derived and Placement.of_layer(layer).units == before.units:
                rescale(layer, before, size)
        if is_its_scan:
            view.placement = after
            self._replace_stages([_with_voxel_size(stage, size) for stage in view.stages])

    def _replace_stages(self, stages: list[Result]) -> None:
        """Show changed stages. If cracks were rejected, search at once, to keep that work."""
        view, earlier = self.view, self.view.cracks or self.view.outdated_cracks
        view.set_stages(stages)
        if not rejected_numbers(earlier):
            return
        view.outdated_cracks = earlier

        def found(searched: tuple[list[Cracks], str]) -> None:
            if view.stages == stages:
                view.cracks, note = searched
                self.said.emit(f"Found the cracks again. {note}")

        sensitivity, scheduler = earlier[0].sensitivity, view.scheduler
        self._start(lambda _: search_again(stages, earlier, sensitivity, scheduler), found)

    def show(self, stages: Sequence[Result], axis: int) -> None:
        """Show results that a script has computed, in slices along `axis`."""
        self.missing_scans = []
        self._pose = Pose(len(stages), [size // 2 for size in stages[0].shape], axis)
        self.view.begin(Placement.of_voxel_size(stages[0].voxel_size), len(stages) > 1)
        self.view.set_stages(stages)
        self.view.mark_saved(None)  # The script has them.
        self.opened.emit()

    def _start(
        self,
        work: Work,
        then: Callable[[Any], None],
        remedy: Remedy | None = None,
    ) -> None:
        self._request, self._then, self._remedy = None, then, remedy
        self.job.start(work)

    def _overwriting(self, machine: Machine, again: Callable[[Machine], None]) -> Remedy:
        def ask(error: Exception | None) -> bool:
            if not isinstance(error, FileExistsError) or machine.overwrite:
                return False
            if allowed := self._confirm(f"{error}\n\nOverwrite it?"):
                again(replace(machine, overwrite=True))
            return allowed

        return ask

    def _confirm(self, question: str) -> bool:
        dock = self.parent()
        return isinstance(dock, QWidget) and dialogs.confirm(dock, question)

    def _on_field(self, stage: int, result: Result) -> None:
        view, request = self.view, self._request
        if request is None:
            return
        if not self._has_begun:
            self._has_begun, self.missing_scans = True, []
            view.begin(request.placement, request.has_stage_axis)
            view.state["mask_is_drawn"] = request.mask is None
            self.maps.choose(step=None)
            self.began.emit()
        # Follow the run from stage to stage, unless the user has gone back to look at one.
        if stage == 0 or self._pose is not None or view.position >= stage:
            self._pose = Pose(stage + 1)
        if result.step > step_of(request.parameters.end_level):
            view.set_partial(result)
        else:
            view.set_stages([*view.stages[:stage], result])

    def _on_success(self, value: Any) -> None:
        self._then(value)

    def _on_measured(self, stages: list[Result]) -> None:
        # Those on disk are no longer growing, so their multiscale levels can be shown.
        path = None if self._request is None else self._request.machine.output
        if path is not None:
            self.view.set_stages(stages)
            self.view.mark_saved(path, work_of(stages))
            forget_unsaved_marks(self.view.viewer)
        self.said.emit("Done." if path is None else f"Done, and saved as {path}.")
        self.measured.emit()

    def _on_refined(self, stages: list[Result]) -> None:
        self._replace_stages(stages)
        self.maps.choose(step=None)
        self.said.emit("Refined.")

    def _on_opened(self, run: SavedRun, path: Path) -> None:
        self.missing_scans = run.missing_scans
        self._is_part, self._pose = not run.complete, restore(self.view, run)
        self.view.mark_saved(path)
        self._pose.take(self.view)  # At once too, or the scanlines would ride along later.
        self.opened.emit()
        self.said.emit(f"Opened {path}." if run.complete else f"Opened a part of {path}.")
        if run.damage:
            self.warned.emit(" ".join(run.damage))

    def _on_located(self, run: SavedRun, size: VoxelSize | None) -> None:
        view, self.missing_scans = self.view, run.missing_scans
        if len(run.stages) < len(view.stages):
            self.warned.emit(f"{view.path} has changed since it was opened. Open it again.")
            return
        pairs = zip(view.stages, run.stages, strict=False)
        stages = [with_scans(own, found.reference, found.deformed) for own, found in pairs]
        size = size or stages[0].voxel_size
        if size != view.placement.voxel_size:
            view.placement = Placement.of_voxel_size(size)
        resized = [_with_voxel_size(stage, size) for stage in stages]
        if size == stages[0].voxel_size:
            view.set_stages(resized, view.cracks)
        else:
            self._replace_stages(resized)
        self.opened.emit()
        self.said.emit("Some scans are not there." if run.missing_scans else "Found the scans.")

    def _on_failure(self, message: str) -> None:
        if self._remedy is None or not self._remedy(self.job.error):
            self.warned.emit(message + self._salvage(keep_coarse=False))

    def _on_cancel(self) -> None:
        self.said.emit("Cancelled." + self._salvage(keep_coarse=True))

    def _salvage(self, keep_coarse: bool) -> str:
        """Leave on view only what an interrupted run can stand by, and say what that is."""
        view = self.view
        if self._request is None or not self._has_begun:
            return ""
        if keep_coarse and not view.stages and (coarse := view.partial) is not None:
            parameters = coarse.parameters.replace(
                end_level=level_of(coarse.step), start_level=None
            )
            view.set_stages([replace(coarse, parameters=parameters)])
            return f" The preview at 1/{coarse.step} is kept."
        if view.partial is not None:
            view.set_partial(None)
        self._pose = Pose(len(view.stages)) if self._pose else None
        return f" Finished stages are kept: {len(view.stages)}." if view.stages else ""

    def _move_sliders(self) -> None:
        if self._pose is not None and self._pose.take(self.view):
            self._pose = None


def _open_with(path: Path, in_part: bool, at_hand: list[Volume]) -> SavedRun:
    """Open a run. Scans that came from no file may be among the layers, or be the sample's."""
    run = open_run(path, partial=in_part)
    if not run.missing_scans:
        return run
    scans, shape = scans_among(path, at_hand, in_part), run.stages[0].shape
    if not all(scans) and len(set(shape)) == 1 and shape[0] <= _LARGEST_SAMPLE:
        scans = scans_among(path, [*at_hand, *sample_series(shape[0]).scans], in_part)
    return open_run(path, scans=scans, partial=in_part) if any(scans) else run


def _with_tables(run: SavedRun) -> SavedRun:
    """Have the cracks make their tables, which they keep. That is too slow for the main thread."""
    for cracks in run.cracks or ():
        _ = cracks.table, cracks.rejected
    return run


def _with_voxel_size(result: Result, size: VoxelSize | None) -> Result:
    reference, deformed = (
        scan and replace(scan, voxel_size=size) for scan in (result.reference, result.deformed)
    )
    coarser = tuple(_with_voxel_size(each, size) for each in result.coarser)
    return replace(result, voxel_size=size, reference=reference, deformed=deformed, coarser=coarser)
